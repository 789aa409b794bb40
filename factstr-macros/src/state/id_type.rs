//! The type of a state's id, which comes from its events, and the checks that they agree on it.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::{Ident, ext::IdentExt};

use super::State;
use crate::{
    stand_ins::{self, CheckedEvent},
    tokens::{Runtime, near},
};

/// The type, and the items that it needs together with the checks.
pub(super) fn expand(
    runtime: &Runtime,
    state: &State,
    events: &[CheckedEvent],
) -> (TokenStream, TokenStream) {
    let parts = part_names(state);
    let items =
        state.id_kinds.iter().zip(&parts).map(|(kind, part)| expand_part(runtime, state, events, kind, part));
    let id_type = match parts.as_slice() {
        [] => quote!(()),
        [only] => quote!(#only),
        _ => quote! {
            <#runtime::If<{ #(#runtime::Probe::<#parts>::IS_UNKNOWN_ID)||* }, #runtime::UnknownId, (#(#parts),*)>
                as #runtime::Choice>::Type
        },
    };
    (id_type, items.collect())
}

/// The names that the types of the id's parts have in the state's scope.
pub(super) fn part_names(state: &State) -> Vec<Ident> {
    (0..state.id_kinds.len()).map(|part| format_ident!("__IdPart{part}")).collect()
}

/// Defines `part` as the type of one kind of id.
fn expand_part(
    runtime: &Runtime,
    state: &State,
    events: &[CheckedEvent],
    kind: &Ident,
    part: &Ident,
) -> TokenStream {
    let state_type = &state.kind;
    let all_events = quote!(#runtime::type_of::<#state_type>().events);
    let kind_name = kind.unraw().to_string();
    let mut items = runtime.check(near(kind), &quote!(names_a_kind(#all_events, #kind_name)));
    let mut candidates = Vec::new();
    for (number, (fold, CheckedEvent { wrapper, .. })) in state.folds.iter().zip(events).enumerate() {
        let span = near(&fold.event);
        let has_id =
            format_ident!("__HAS_{}_{number}", part.to_string().trim_start_matches('_').to_uppercase());
        let probe = stand_ins::has_id(runtime, &fold.event, &kind_name);
        let own_type = stand_ins::id_type(runtime, &fold.event, &kind_name, &has_id);
        items.extend(quote!(const #has_id: ::core::primitive::bool = #probe;));
        items.extend(runtime.check(
            span,
            &quote!(carries_id(<#wrapper as #runtime::Event>::SHAPE, #kind_name, #has_id, #all_events)),
        ));
        if number > 0 {
            items.extend(stand_ins::check_same_id(runtime, span, &own_type, &quote!(#part)));
        }
        candidates.push((has_id, own_type));
    }
    // If the first event lacks the id, the rest of the program is still checked against the type that the second has.
    let (first_has_id, first_type) = &candidates[0];
    let second_type = candidates.get(1).map_or(first_type, |(_, id_type)| id_type);
    items.extend(quote!(type #part = <#runtime::If<#first_has_id, #first_type, #second_type> as #runtime::Choice>::Type;));
    items
}
