//! `#[derive(Event)]`.

mod ids;
pub(crate) mod nested;
mod personal;
mod serde_options;
mod single;
pub(crate) mod union;
mod variants;

use proc_macro2::TokenStream;
use quote::quote;
use serde_options::SerdeOptions;
use single::Single;
use syn::{Data, DeriveInput, ext::IdentExt};

use crate::{errors::Errors, tokens::Runtime};

pub(crate) fn derive(input: TokenStream, errors: &mut Errors) -> TokenStream {
    let Some(input) = errors.ok(syn::parse2::<DeriveInput>(input)) else { return quote!() };
    if !input.generics.params.is_empty() {
        errors.add(
            &input.generics,
            "an event cannot be generic: it has one stored name and one schema, so name concrete types",
        );
        return quote!();
    }
    let runtime = Runtime::find();
    match &input.data {
        Data::Struct(data) => {
            let serde = SerdeOptions::read("serde", &input.attrs);
            let rust_name = input.ident.unraw().to_string();
            let name = serde.text("rename").unwrap_or_else(|| rust_name.clone());
            Single::parse(input.ident.clone(), rust_name, name, &input.attrs, &serde, &data.fields, errors)
                .expand(&runtime)
        }
        Data::Enum(data) => variants::expand(&runtime, &input, data, errors),
        Data::Union(data) => {
            errors.none(data.union_token, "an event is a struct, or an enum of events").unwrap_or_default()
        }
    }
}
