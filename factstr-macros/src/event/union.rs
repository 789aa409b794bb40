//! An enum whose variants are events, whether the user wrote it or an aggregate generated it.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote};
use syn::{Ident, Type};

use crate::{
    stand_ins::CheckedEvent,
    tokens::{Runtime, near},
};

pub(crate) struct Member {
    /// The event type that the variant stands for.
    pub(crate) event: TokenStream,
    /// The variant and the event, each both a pattern and an expression over the same bindings.
    pub(crate) as_variant: TokenStream,
    pub(crate) as_event: TokenStream,
    pub(crate) span: Span,
}

impl Member {
    pub(crate) fn wrapping(
        runtime: &Runtime,
        owner: &Ident,
        variant: &Ident,
        event: &Type,
        checked: &CheckedEvent,
    ) -> Self {
        Self {
            event: checked.wrapper.to_token_stream(),
            as_variant: quote!(#owner::#variant(__event)),
            as_event: quote!(#runtime::CheckedEvent(__event)),
            span: near(event),
        }
    }
}

pub(crate) fn shape_of<'a>(
    runtime: &Runtime,
    events: impl IntoIterator<Item = &'a (impl ToTokens + 'a)>,
) -> TokenStream {
    let events = events.into_iter();
    quote!(#runtime::Shape::Many(&[#(<#events as #runtime::Event>::SHAPE),*]))
}

/// For each member of the list `shape`, a check that no earlier one has its stored name.
pub(crate) fn check_distinct(
    runtime: &Runtime,
    shape: &TokenStream,
    members: impl Iterator<Item = Span>,
) -> TokenStream {
    members
        .enumerate()
        .skip(1)
        .map(|(index, span)| runtime.check(span, &quote!(distinct(#shape, #index))))
        .collect()
}

pub(crate) fn expand(runtime: &Runtime, owner: &Ident, members: &[Member]) -> TokenStream {
    let shape = shape_of(runtime, members.iter().map(|member| &member.event));
    let encode = members.iter().map(|Member { event, as_variant, as_event, .. }| quote!(#as_variant => <#event as #runtime::Event>::into_new_event(#as_event)));
    let decode = members.iter().map(|Member { event, as_variant, as_event, .. }| {
        quote! {
            if <#event as #runtime::Event>::SHAPE.has_name(__view.event_type) {
                return <#event as #runtime::Event>::__from_view(__view).map(|#as_event| #as_variant);
            }
        }
    });
    let distinct = check_distinct(
        runtime,
        &quote!(<#owner as #runtime::Event>::SHAPE),
        members.iter().map(|member| member.span),
    );
    let name = owner.to_string();
    quote! {
        #[automatically_derived]
        impl #runtime::Event for #owner {
            const SHAPE: #runtime::Shape = #shape;

            fn into_new_event(self) -> #runtime::Result<#runtime::NewEvent> {
                match self {
                    #(#encode,)*
                }
            }

            fn __from_view(__view: #runtime::EventView<'_>) -> #runtime::Result<Self> {
                #(#decode)*
                ::core::result::Result::Err(#runtime::not_one_of(__view, #name))
            }
        }

        #distinct
    }
}
