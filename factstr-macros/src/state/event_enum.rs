//! The enum of the events that a state applies.

use proc_macro2::TokenStream;
use quote::quote;
use syn::Ident;

use super::State;
use crate::{
    event::union::{self, Member},
    stand_ins::CheckedEvent,
    tokens::Runtime,
};

/// The enum with its traits from the standard library, and its impl of `Event`, which needs the `checked` events in scope.
pub(super) fn expand(
    runtime: &Runtime,
    state: &State,
    variants: &[Ident],
    checked: &[CheckedEvent],
) -> (TokenStream, TokenStream) {
    let name = &state.event_enum;
    let owner = &state.ident;
    let events: Vec<_> = state.folds.iter().map(|fold| &fold.event).collect();
    let members: Vec<_> = variants
        .iter()
        .zip(&events)
        .zip(checked)
        .map(|((variant, event), checked)| Member::wrapping(runtime, name, variant, event, checked))
        .collect();
    let union = union::expand(runtime, name, &members);
    let doc = format!("Any event that `{owner}` applies.");
    let docs = state.folds.iter().map(|fold| format!("Applied by `{owner}::{}`.", fold.signature.ident));
    let labels = variants.iter().map(Ident::to_string);
    // The `for` defers each bound, so the enum has a trait exactly if all its events do.
    let definition = quote! {
        #[doc = #doc]
        #[allow(dead_code, non_camel_case_types, private_interfaces, unreachable_pub)]
        #[allow(clippy::enum_variant_names, clippy::large_enum_variant)]
        pub enum #name {
            #(#[doc = #docs] #variants(#events),)*
        }

        #(
            #[automatically_derived]
            impl ::core::convert::From<#events> for #name {
                fn from(__event: #events) -> Self {
                    Self::#variants(__event)
                }
            }
        )*

        #[automatically_derived]
        impl ::core::fmt::Debug for #name where #(for<'__a> #events: ::core::fmt::Debug),* {
            fn fmt(&self, __formatter: &mut ::core::fmt::Formatter<'_>) -> ::core::fmt::Result {
                match self {
                    #(Self::#variants(__event) => __formatter.debug_tuple(#labels).field(__event).finish(),)*
                }
            }
        }

        #[automatically_derived]
        impl ::core::clone::Clone for #name where #(for<'__a> #events: ::core::clone::Clone),* {
            fn clone(&self) -> Self {
                match self {
                    #(Self::#variants(__event) => Self::#variants(::core::clone::Clone::clone(__event)),)*
                }
            }
        }

        #[automatically_derived]
        impl ::core::cmp::PartialEq for #name where #(for<'__a> #events: ::core::cmp::PartialEq),* {
            fn eq(&self, __other: &Self) -> bool {
                match (self, __other) {
                    #((Self::#variants(__left), Self::#variants(__right)) => __left == __right,)*
                    #[allow(unreachable_patterns)]
                    _ => false,
                }
            }
        }
    };
    (definition, union)
}
