//! A handler's parameters after the command, and the code that names and passes each.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::{Attribute, Expr, Ident, Meta, Pat, PatType, Token, Type, parse::Parser, punctuated::Punctuated};

use crate::{
    arguments::{self, Arguments, MOST_ID_PARTS},
    errors::Errors,
    signature,
    tokens::{self, Runtime, near},
};

pub(super) struct Parameter {
    /// Its name, unless it is a pattern.
    pub(super) name: Option<Ident>,
    pub(super) kind: Kind,
    /// The numbers of the earlier parameters whose states its id comes from.
    pub(super) sources: Vec<usize>,
    /// The round in which its states are named; 0 if their ids come from the command alone.
    pub(super) round: usize,
}

pub(super) enum Kind {
    State {
        state: Type,
        count: Count,
        id: Box<Expr>,
    },
    /// The id of the aggregate that the handler belongs to.
    OwnId(Type),
    Service(Type),
    /// The runtime supplies it by its type.
    Plain(Type),
}

#[derive(Clone, Copy)]
pub(super) enum Count {
    One,
    Optional,
    Many,
}

impl Parameter {
    pub(super) fn parse(
        typed: &PatType,
        marker: Option<(&str, Attribute)>,
        is_method: bool,
        errors: &mut Errors,
    ) -> Option<Self> {
        let kind = match marker {
            None => Kind::Plain((*typed.ty).clone()),
            Some(("service", marker)) => {
                Arguments::parse("`#[service]`", &[], [arguments::list_of(&marker, errors)], errors);
                Kind::Service(signature::referent(&typed.ty, "service", errors)?)
            }
            Some((_, marker)) if is_method && matches!(marker.meta, Meta::Path(_)) => {
                Kind::OwnId(signature::referent(&typed.ty, "id", errors)?)
            }
            Some((_, marker)) => parse_state(&typed.ty, &marker, errors)?,
        };
        let name = if let Pat::Ident(pattern) = &*typed.pat { Some(pattern.ident.clone()) } else { None };
        Some(Self { name, kind, sources: Vec::new(), round: 0 })
    }

    /// Its type of state, and how many it takes, if it takes any.
    pub(super) fn state(&self) -> Option<(&Type, Count)> {
        match &self.kind {
            Kind::State { state, count, .. } => Some((state, *count)),
            Kind::Plain(plain) => {
                let Type::Reference(reference) = tokens::bare(plain) else { return None };
                let is_supplied = tokens::type_name(&reference.elem)
                    .is_some_and(|name| name == "Metadata" || name == "IdGenerator");
                (!is_supplied).then_some((&reference.elem, Count::One))
            }
            _ => None,
        }
    }

    /// The statement that adds its states to `__needed`.
    pub(super) fn select(&self, runtime: &Runtime) -> TokenStream {
        match &self.kind {
            Kind::State { state, count: Count::One, id } => {
                let id = borrowed_id(runtime, state, id);
                quote!(__needed.one::<#state>(#id)?;)
            }
            Kind::State { state, count: Count::Optional, id } => {
                let id = quote_spanned!(near(id)=> &(#id));
                quote!(__needed.optional::<#state>(#id)?;)
            }
            Kind::State { state, count: Count::Many, id: ids } => {
                // A field is borrowed; anything else already is something to iterate over.
                let is_place = matches!(**ids, Expr::Field(_) | Expr::Index(_));
                let ids = if is_place { quote_spanned!(near(ids)=> &#ids) } else { quote!(#ids) };
                quote!(__needed.many::<#state>(#ids)?;)
            }
            Kind::OwnId(_) | Kind::Service(_) => quote!(__needed.end_parameter();),
            Kind::Plain(plain) => {
                let source = command_argument(runtime, plain);
                quote!(#source::select(__needed)?;)
            }
        }
    }

    /// What the handler is passed. `place` is the number of its statement among those of [`select`](Self::select).
    pub(super) fn argument(&self, runtime: &Runtime, owner: Option<&Type>, place: usize) -> TokenStream {
        match &self.kind {
            Kind::State { state, count, .. } => {
                state_argument(&quote!(__context.states), state, *count, place)
            }
            Kind::OwnId(wanted) => signature::id_argument(
                runtime,
                wanted,
                &quote!(#owner),
                &quote!(&__context.states.own_id::<#owner>()?),
            ),
            Kind::Service(service) => quote!(__context.service::<#service>()?),
            Kind::Plain(plain) => {
                let source = command_argument(runtime, plain);
                quote!(#source::get(__context, #place))
            }
        }
    }

    /// Its type of state as an option, for the catalog.
    pub(super) fn listing(&self, runtime: &Runtime) -> TokenStream {
        match &self.kind {
            Kind::State { state, .. } => listed(runtime, state),
            Kind::OwnId(_) | Kind::Service(_) => tokens::optional(None::<TokenStream>),
            Kind::Plain(plain) => {
                let source = command_argument(runtime, plain);
                quote!(#source::STATE)
            }
        }
    }
}

fn parse_state(kind: &Type, marker: &Attribute, errors: &mut Errors) -> Option<Kind> {
    let list = arguments::list_of(marker, errors);
    let mut parts =
        Punctuated::<Expr, Token![,]>::parse_terminated.parse2(list.clone()).unwrap_or_default().into_iter();
    let id = match (parts.next(), parts.next()) {
        (Some(only), None) => only,
        (Some(first), Some(_)) => syn::parse_quote_spanned!(near(&first)=> (#list)),
        (None, _) => {
            return errors.none(marker, "say where the id comes from, as in `#[id(cmd.account_id)]`");
        }
    };
    let optional =
        tokens::first_argument(kind).filter(|_| tokens::type_name(kind).is_some_and(|name| name == "Option"));
    let (state, count) = match (signature::referent(optional.unwrap_or(kind), "state", errors)?, optional) {
        (Type::Slice(_), Some(_)) => {
            return errors.none(kind, "a list of states can be empty; remove the `Option`");
        }
        (Type::Slice(slice), None) => (*slice.elem, Count::Many),
        (state, Some(_)) => (state, Count::Optional),
        (state, None) => (state, Count::One),
    };
    Some(Kind::State { state, count, id: Box::new(id) })
}

/// A reference to the id that an expression gives. The parts of a tuple are borrowed one by one, so none is moved.
pub(super) fn borrowed_id(runtime: &Runtime, state: &Type, id: &Expr) -> TokenStream {
    match id {
        Expr::Tuple(tuple) if (2..=MOST_ID_PARTS).contains(&tuple.elems.len()) => {
            let parts = tuple.elems.iter().map(|part| quote_spanned!(near(part)=> &(#part)));
            joined_id(runtime, state, near(id), &parts.collect::<Vec<_>>())
        }
        _ => quote_spanned!(near(id)=> &(#id)),
    }
}

/// A reference to the state's id, made from references to its parts.
pub(super) fn joined_id(runtime: &Runtime, state: &Type, span: Span, parts: &[TokenStream]) -> TokenStream {
    let runtime = runtime.at(span);
    let function = format_ident!("id_of_{}", parts.len(), span = span);
    quote_spanned!(span=> &#runtime::#function::<<#state as #runtime::State>::Id>(#(#parts),*)?)
}

/// A parameter's value, taken from `states`.
pub(super) fn state_argument(states: &TokenStream, state: &Type, count: Count, place: usize) -> TokenStream {
    match count {
        Count::One => quote!(#states.one::<#state>(#place)),
        Count::Optional => quote!(#states.optional::<#state>(#place)),
        Count::Many => quote!(&#states.many::<#state>(#place)),
    }
}

pub(super) fn listed(runtime: &Runtime, state: &Type) -> TokenStream {
    tokens::optional(Some(quote!(#runtime::type_of::<#state>())))
}

fn command_argument(runtime: &Runtime, plain: &Type) -> TokenStream {
    let runtime = runtime.at(near(plain));
    quote_spanned!(near(plain)=> <#plain as #runtime::CommandArgument<'_>>)
}
