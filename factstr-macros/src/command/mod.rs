//! `#[command]`, on a free function or on a method of an aggregate.

mod expand;
pub(crate) mod set;

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Attribute, Expr, FnArg, Ident, Item, Pat, PatType, ReturnType, Signature, Type};

use crate::{
    arguments::{self, Arguments},
    errors::Errors,
    signature,
    tokens::{self, Runtime},
};

pub(crate) struct Handler {
    pub(crate) signature: Signature,
    pub(crate) command: Type,
    /// What the user calls the command, for their id expressions.
    binding: Pat,
    parameters: Vec<Parameter>,
    pub(crate) output: Type,
    doc: String,
    pub(crate) owner: Option<Owner>,
}

/// The aggregate whose method a handler is.
pub(crate) struct Owner {
    pub(crate) state: Type,
    pub(crate) id: OwnId,
}

pub(crate) enum OwnId {
    /// The aggregate has no id.
    None,
    /// The command's field of this name.
    Field(Ident),
    Given(Box<Expr>),
}

enum Parameter {
    One {
        state: Type,
        id: Expr,
    },
    Many {
        state: Type,
        ids: Expr,
    },
    Service(Type),
    /// The runtime supplies it by its type.
    Plain(Type),
}

impl Handler {
    /// Reads the signature and takes our attributes off its parameters, even if it has mistakes.
    pub(crate) fn parse(
        signature: &mut Signature,
        attributes: &[Attribute],
        errors: &mut Errors,
    ) -> Option<Self> {
        let typed = signature
            .inputs
            .iter_mut()
            .filter_map(|input| if let FnArg::Typed(typed) = input { Some(typed) } else { None });
        let markers: Vec<_> =
            typed.map(|typed| arguments::take_marker(&mut typed.attrs, &["id", "service"], errors)).collect();
        if let Some(Some((_, marker))) = markers.first() {
            return errors
                .none(marker, "the first parameter is the command; put states and services after it");
        }
        if markers.iter().flatten().any(|(name, _)| *name == "id") {
            allow_unused_command(signature);
        }
        let command = signature::subject(signature, "command", errors)?;
        let ReturnType::Type(_, output) = &signature.output else {
            return errors.none(&signature.ident, "a command handler returns its events; add a return type such as `Result<Deposited, BankError>`");
        };
        let mut parameters = signature::parameters(signature).zip(markers);
        let binding = (*parameters.next()?.0.pat).clone();
        let parameters: Vec<_> =
            parameters.map(|(typed, marker)| Parameter::parse(typed, marker, errors)).collect();
        Some(Self {
            parameters: parameters.into_iter().collect::<Option<_>>()?,
            signature: signature.clone(),
            command,
            binding,
            output: (**output).clone(),
            doc: tokens::doc(attributes),
            owner: None,
        })
    }
}

/// The user may name the command only for the sake of an id expression, which is evaluated elsewhere.
pub(crate) fn allow_unused_command(signature: &mut Signature) {
    if let Some(FnArg::Typed(command)) =
        signature.inputs.iter_mut().find(|input| matches!(input, FnArg::Typed(_)))
    {
        command.attrs.push(syn::parse_quote!(#[allow(unused_variables)]));
    }
}

impl Parameter {
    fn parse(typed: &PatType, marker: Option<(&str, Attribute)>, errors: &mut Errors) -> Option<Self> {
        let Some((name, marker)) = marker else { return Some(Self::Plain((*typed.ty).clone())) };
        let list = arguments::list_of(&marker, errors);
        if name == "service" {
            Arguments::parse("`#[service]`", &[], [list], errors);
            return signature::referent(&typed.ty, "service", errors).map(Self::Service);
        }
        let id = syn::parse2(list)
            .ok()
            .or_else(|| errors.none(&marker, "say where the id comes from, as in `#[id(cmd.account_id)]`"))?;
        Some(match signature::referent(&typed.ty, "state", errors)? {
            Type::Slice(slice) => Self::Many { state: *slice.elem, ids: id },
            state => Self::One { state, id },
        })
    }
}

pub(crate) fn expand_function(given: TokenStream, item: TokenStream, errors: &mut Errors) -> TokenStream {
    Arguments::parse("`#[command]` on a free function", &[], [given], errors);
    let Ok(Item::Fn(mut function)) = syn::parse2(item.clone()) else {
        errors.add(quote!(#[here]), "put `#[command]` on a function");
        return item;
    };
    let handler = Handler::parse(&mut function.sig, &function.attrs, errors);
    let usable = match function.sig.receiver() {
        Some(receiver) => {
            errors.none(receiver, "a `#[command]` method needs `#[aggregate]` on its impl block")
        }
        None => signature::check_concrete(&function.sig, errors),
    };
    let implementation = usable.and(handler).map(|handler| handler.expand(&Runtime::find()));
    quote!(#function #implementation)
}
