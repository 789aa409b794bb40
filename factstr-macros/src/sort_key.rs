//! `#[derive(SortKey)]`, which gives a type the order that `#[derive(Ord)]` would.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::{Data, DataEnum, DeriveInput, Fields};

use crate::{
    errors::Errors,
    tokens::{Runtime, near},
};

/// A struct, or one variant of an enum.
struct Case<'a> {
    path: TokenStream,
    fields: &'a Fields,
    /// The number by which a variant sorts.
    rank: Option<TokenStream>,
}

pub(crate) fn derive(input: TokenStream, errors: &mut Errors) -> TokenStream {
    let Some(input) = errors.ok(syn::parse2::<DeriveInput>(input)) else { return quote!() };
    let name = &input.ident;
    let cases = match &input.data {
        _ if !input.generics.params.is_empty() => {
            errors.none(&input.generics, "a type that views sort by cannot be generic; name concrete types")
        }
        Data::Struct(data) => Some(vec![Case { path: quote!(Self), fields: &data.fields, rank: None }]),
        Data::Enum(data) => Some(variants(data)),
        Data::Union(_) => errors.none(name, "`SortKey` is for a struct or an enum"),
    };
    let Some(cases) = cases else { return quote!() };
    let runtime = Runtime::find();
    let shapes = cases.iter().map(|case| case.shape(&runtime));
    let arms = cases.iter().map(|case| case.arm(&runtime));
    quote! {
        #[automatically_derived]
        impl #runtime::SortKey for #name {
            type Owned = Self;
            const SHAPE: ::core::primitive::u64 = #runtime::shape("derived", &[#(#shapes),*]);

            fn write_key(&self, __key: &mut ::std::string::String) {
                match *self { #(#arms)* }
            }
        }
    }
}

/// Variants sort by their discriminants, which count up from the last one that is given.
fn variants(data: &DataEnum) -> Vec<Case<'_>> {
    let has_discriminants = data.variants.iter().any(|variant| variant.discriminant.is_some());
    let mut last_given = quote!(0);
    let mut offset = 0_u16;
    let mut cases = Vec::new();
    for variant in &data.variants {
        if let Some((_, given)) = &variant.discriminant {
            last_given = quote!(#given);
            offset = 0;
        }
        let rank = match has_discriminants {
            true => quote!(((#last_given) as ::core::primitive::i128 + #offset as ::core::primitive::i128)),
            false => quote!(#offset),
        };
        let name = &variant.ident;
        cases.push(Case { path: quote!(Self::#name), fields: &variant.fields, rank: Some(rank) });
        offset = offset.saturating_add(1);
    }
    cases
}

impl Case<'_> {
    fn shape(&self, runtime: &Runtime) -> TokenStream {
        let members: Vec<_> = self.fields.members().collect();
        let Self { path, rank, .. } = self;
        let description = quote!(#path #(#members)* #rank).to_string();
        let shapes = self.fields.iter().map(|field| {
            let kind = &field.ty;
            let runtime = runtime.at(near(kind));
            quote_spanned!(near(kind)=> <#kind as #runtime::SortKey>::SHAPE)
        });
        quote!(#runtime::shape(#description, &[#(#shapes),*]))
    }

    fn arm(&self, runtime: &Runtime) -> TokenStream {
        let path = &self.path;
        let members = self.fields.members();
        let values: Vec<_> = (0..self.fields.len()).map(|number| format_ident!("__field{number}")).collect();
        let rank = self.rank.iter();
        let writes = self.fields.iter().zip(&values).map(|(field, value)| {
            let kind = &field.ty;
            let runtime = runtime.at(near(kind));
            quote_spanned!(near(kind)=> <#kind as #runtime::SortKey>::write_key(#value, __key);)
        });
        quote! {
            #path { #(#members: ref #values),* } => {
                #(#runtime::SortKey::write_key(&#rank, __key);)*
                #(#writes)*
            }
        }
    }
}
