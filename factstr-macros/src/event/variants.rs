//! `#[derive(Event)]` on an enum.
//!
//! A variant with fields of its own is stored as a hidden struct with the same fields and serde options.
//! So the payload never holds the enum's tag, however the enum itself is serialised.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::{DataEnum, DeriveInput, Fields, Meta, Variant, ext::IdentExt, visit_mut::VisitMut};

use super::{
    serde_options::SerdeOptions,
    single::Single,
    union::{self, Member},
};
use crate::{
    errors::Errors,
    stand_ins::{self, CheckedEvent},
    tokens::{ReplaceSelf, Runtime, near},
};

pub(super) fn expand(
    runtime: &Runtime,
    input: &DeriveInput,
    data: &DataEnum,
    errors: &mut Errors,
) -> TokenStream {
    let owner = &input.ident;
    refuse_ours(
        &input.attrs,
        "each variant is an event of its own; put this on the variants and their fields",
        errors,
    );
    let mut members = Vec::new();
    let mut event_types = Vec::new();
    let mut structs = TokenStream::new();
    for variant in &data.variants {
        match &variant.fields {
            Fields::Unnamed(fields) if fields.unnamed.len() == 1 => {
                let advice =
                    "this variant wraps an event, which has its own name and ids; put this on that struct";
                refuse_ours(variant.attrs.iter().chain(&fields.unnamed[0].attrs), advice, errors);
                let event = &fields.unnamed[0].ty;
                let checked = CheckedEvent::new(runtime, event, members.len());
                members.push(Member::wrapping(runtime, owner, &variant.ident, event, &checked));
                event_types.push(quote!(#event));
                structs.extend(checked.items);
            }
            Fields::Unnamed(fields) => {
                errors.add(fields, "name these fields, or wrap one event struct");
                return quote!();
            }
            Fields::Named(_) | Fields::Unit => {
                let (member, items) = hidden_struct(runtime, input, variant, errors);
                event_types.push(member.event.clone());
                members.push(member);
                structs.extend(items);
            }
        }
    }
    let Some((first, rest)) = event_types.split_first() else {
        return errors.none(owner, "add a variant for each event").unwrap_or_default();
    };
    let union = union::expand(runtime, owner, &members);
    let items = quote! {
        #structs
        #union

        #[automatically_derived]
        #[allow(private_bounds)]
        impl<const __KIND: u64, __Id> #runtime::HasId<__KIND> for #owner
        where
            #first: #runtime::HasId<__KIND, Id = __Id>,
            #(#rest: #runtime::HasId<__KIND, Id = __Id>,)*
        {
            type Id = __Id;
        }
    };
    stand_ins::scope(runtime, &items)
}

fn refuse_ours<'a>(
    attributes: impl IntoIterator<Item = &'a syn::Attribute>,
    advice: &str,
    errors: &mut Errors,
) {
    attributes
        .into_iter()
        .filter(|found| ["event", "id", "ids", "personal"].iter().any(|name| found.path().is_ident(name)))
        .for_each(|found| errors.add(found, advice));
}

fn hidden_struct(
    runtime: &Runtime,
    input: &DeriveInput,
    variant: &Variant,
    errors: &mut Errors,
) -> (Member, TokenStream) {
    let owner = &input.ident;
    let visibility = &input.vis;
    let name = &variant.ident;
    let outer = SerdeOptions::read("serde", &input.attrs);
    let own = SerdeOptions::read("serde", &variant.attrs);
    if let Some(option) = own.find(&[
        "skip",
        "skip_serializing",
        "skip_deserializing",
        "with",
        "serialize_with",
        "deserialize_with",
        "other",
    ]) {
        errors.add(
            option,
            "an event is stored as its fields, so this has no effect; remove it, or wrap an event struct",
        );
    }
    let options = inherited(&outer, &own);
    let mut fields = variant.fields.clone();
    ReplaceSelf(&syn::parse_quote!(#owner)).visit_fields_mut(&mut fields);

    let ident = format_ident!("__{}{}", owner.unraw(), name.unraw(), span = near(name));
    let bindings: Vec<_> = fields.iter().map(|field| &field.ident).collect();
    let as_variant = quote!(#owner::#name { #(#bindings),* });
    let as_event = quote!(#ident { #(#bindings),* });
    let title = name.unraw().to_string();
    let stored_name = own.variant_name(&outer, &name.unraw().to_string());
    let mut single = Single::parse(
        ident.clone(),
        format!("{owner}::{title}"),
        stored_name,
        &variant.attrs,
        &options,
        &fields,
        errors,
    );
    single.aliases.extend(own.all("alias"));
    let wrong_variant = format!("the conversion did not give `{owner}::{title}`");
    let from_enum = quote!(|__value| match __value {
        #as_variant => ::core::result::Result::Ok(#as_event),
        #[allow(unreachable_patterns)]
        _ => ::core::result::Result::Err(::core::convert::From::from(#wrong_variant)),
    });
    single.through = Some((owner.clone(), quote!(|#as_event: #ident| #as_variant), from_enum));

    let declarations = fields.iter().map(|syn::Field { attrs, ident, ty, .. }| {
        let kept = attrs.iter().filter(|found| {
            ["serde", "schemars", "validate", "garde", "doc"].iter().any(|name| found.path().is_ident(name))
        });
        quote!(#(#kept)* #ident: #ty)
    });
    let kept = variant
        .attrs
        .iter()
        .filter(|found| found.path().is_ident("doc") || found.path().is_ident("schemars"));
    let serde = runtime.text("serde");
    let schemars = runtime.text("schemars");
    let options = &options.0;
    let single = single.expand(runtime);
    let items = quote! {
        #[derive(#runtime::serde::Serialize, #runtime::serde::Deserialize, #runtime::schemars::JsonSchema)]
        #[serde(crate = #serde, rename = #title, #(#options),*)]
        #[schemars(crate = #schemars)]
        #(#kept)*
        #[allow(non_camel_case_types, non_snake_case)]
        #visibility struct #ident { #(#declarations),* }

        #single
    };
    (Member { event: quote!(#ident), as_variant, as_event, span: near(name) }, items)
}

/// The options of the enum and the variant that bear on the variant's fields, as a struct would have them.
fn inherited(outer: &SerdeOptions, own: &SerdeOptions) -> SerdeOptions {
    let renaming =
        own.find(&["rename_all"]).or(outer.find(&["rename_all_fields"])).cloned().map(|mut entry| {
            match &mut entry {
                Meta::Path(path)
                | Meta::List(syn::MetaList { path, .. })
                | Meta::NameValue(syn::MetaNameValue { path, .. }) => {
                    *path = syn::parse_quote!(rename_all);
                }
            }
            entry
        });
    SerdeOptions(renaming.into_iter().chain(outer.find(&["deny_unknown_fields"]).cloned()).collect())
}
