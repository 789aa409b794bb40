//! `#[derive(Ids)]`, for a struct within an event.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Data, DataStruct, DeriveInput, Fields};

use super::{
    ids::{self, Id},
    serde_options::SerdeOptions,
};
use crate::{errors::Errors, stand_ins, tokens::Runtime};

pub(crate) fn derive(input: TokenStream, errors: &mut Errors) -> TokenStream {
    let Some(input) = errors.ok(syn::parse2::<DeriveInput>(input)) else { return quote!() };
    let name = &input.ident;
    let Data::Struct(DataStruct { fields: Fields::Named(fields), .. }) = &input.data else {
        errors.add(
            name,
            "`Ids` is for a struct with named fields; a newtype of an id needs no derive of factstr's",
        );
        return quote!();
    };
    if !input.generics.params.is_empty() {
        errors.add(&input.generics, "a struct with ids cannot be generic; name concrete types");
        return quote!();
    }
    let serde = SerdeOptions::read("serde", &input.attrs);
    let ids: Vec<Id> = fields.named.iter().flat_map(|field| Id::parse(field, &serde, errors)).collect();
    let runtime = Runtime::find();
    let descriptions = ids.iter().map(|id| id.describe(&runtime));
    let has_ids = ids::expand(&runtime, name, &ids);
    let items = quote! {
        #[automatically_derived]
        impl #runtime::NestedIds for #name {
            const IDS: &'static [#runtime::IdField] = &[#(#descriptions),*];
        }

        #has_ids
    };
    stand_ins::scope(&runtime, &items)
}
