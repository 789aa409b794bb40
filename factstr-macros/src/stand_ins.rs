//! Output that compiles whether or not the user's types fit, so that each mistake gets only the error of its own check.
//!
//! The runtime's module of the same name has the types that this uses.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::{Ident, Type};

use crate::tokens::{self, Runtime, near};

/// Puts items into a scope of their own, in which probes can be used.
pub(crate) fn scope(runtime: &Runtime, items: &TokenStream) -> TokenStream {
    quote! {
        const _: () = {
            #[allow(unused_imports)]
            use #runtime::Otherwise as _;
            #items
        };
    }
}

/// A type that the user has named as an event.
pub(crate) struct CheckedEvent {
    /// The name of a wrapper that is an event in any case.
    pub(crate) wrapper: Ident,
    /// The name of the constant that says whether the type itself is one.
    pub(crate) is_event: Ident,
    /// The definitions of those two, and the check.
    pub(crate) items: TokenStream,
}

impl CheckedEvent {
    /// `number` keeps the names apart within one [`scope`].
    pub(crate) fn new(runtime: &Runtime, event: &Type, number: usize) -> Self {
        let wrapper = format_ident!("__Event{number}");
        let is_event = format_ident!("__IS_EVENT_{number}");
        let name = type_text(event);
        let check = runtime.check(near(event), &quote!(is_event(#is_event, #name)));
        let items = quote! {
            const #is_event: ::core::primitive::bool = #runtime::Probe::<#event>::IS_EVENT;
            type #wrapper = #runtime::CheckedEvent<#event, #is_event>;
            #check
        };
        Self { wrapper, is_event, items }
    }

    pub(crate) fn all<'a>(runtime: &Runtime, events: impl IntoIterator<Item = &'a Type>) -> Vec<Self> {
        events.into_iter().enumerate().map(|(number, event)| Self::new(runtime, event, number)).collect()
    }
}

/// How an error names a type.
pub(crate) fn type_text(kind: &Type) -> String {
    tokens::type_name(kind).map_or_else(|| kind.to_token_stream().to_string(), ToString::to_string)
}

/// Whether a type has ids of a kind, as a constant expression.
pub(crate) fn has_id(runtime: &Runtime, owner: &impl ToTokens, kind: &str) -> TokenStream {
    let kind = tokens::digest(kind);
    quote!(#runtime::Probe::<#runtime::IdOf<#owner, #kind, true>>::HAS_ID)
}

/// The type of those ids, or a stand-in unless the constant `has_id` is true.
pub(crate) fn id_type(
    runtime: &Runtime,
    owner: &impl ToTokens,
    kind: &str,
    has_id: &impl ToTokens,
) -> TokenStream {
    let kind = tokens::digest(kind);
    quote!(<#runtime::IdOf<#owner, #kind, #has_id> as #runtime::Choice>::Type)
}

/// A check that two types of id are the same, unless one of them is a stand-in.
pub(crate) fn check_same_id(
    runtime: &Runtime,
    span: Span,
    own: &TokenStream,
    other: &TokenStream,
) -> TokenStream {
    let runtime = runtime.at(span);
    // The compiler blames the first argument, so all of it is placed on the user's token.
    let own = tokens::respanned(own, span);
    quote_spanned! {span=>
        const _: () = #runtime::same_id::<
            #own,
            #other,
            { #runtime::Probe::<#own>::IS_UNKNOWN_ID || #runtime::Probe::<#other>::IS_UNKNOWN_ID },
        >();
    }
}

/// A type for the right side of `type Name = ...;` in a public impl, which may not name a private one. It is reached through
/// a `where` clause, which may.
pub(crate) struct Disguised {
    pub(crate) name: TokenStream,
    /// What must be in the same [`scope`].
    pub(crate) items: TokenStream,
}

impl Disguised {
    /// `marker` must be a name that nothing else in the scope has.
    pub(crate) fn new(runtime: &Runtime, marker: &str, real: &TokenStream) -> Self {
        let private = format_ident!("{marker}Private");
        let marker = format_ident!("{marker}");
        // The `where` clause must not hold the real type itself. The compiler resolves projections there poorly.
        let items = quote! {
            #[allow(dead_code)]
            struct #private;

            #[automatically_derived]
            impl #runtime::Choice for #private {
                type Type = #real;
            }

            #[doc(hidden)]
            #[allow(dead_code, missing_copy_implementations, missing_debug_implementations, unnameable_types, unreachable_pub)]
            pub struct #marker;

            #[automatically_derived]
            #[allow(private_bounds)]
            impl<__Real> #runtime::Choice for #marker
            where
                #private: #runtime::Choice<Type = __Real>,
            {
                type Type = __Real;
            }
        };
        Self { name: quote!(<#marker as #runtime::Choice>::Type), items }
    }
}
