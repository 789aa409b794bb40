//! `#[command]`, on a free function or on a method of an aggregate.

mod expand;
mod parameter;
mod rounds;
pub(crate) mod set;

use parameter::Parameter;
use proc_macro2::TokenStream;
use quote::quote;
use syn::{Attribute, Expr, Ident, Item, Pat, PatType, ReturnType, Signature, Type};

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
    /// Those after the command.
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
    /// The command's fields of these names, one for each part of the id.
    Fields(Vec<Ident>),
    Given(Box<Expr>),
    /// The handler is a timer with this name. Its hidden command holds the id, and is not passed to the method.
    OfTimer {
        name: String,
    },
}

impl Handler {
    /// Reads the signature and takes our attributes off its parameters, even if it has mistakes.
    pub(crate) fn parse(
        signature: &mut Signature,
        attributes: &[Attribute],
        errors: &mut Errors,
    ) -> Option<Self> {
        let markers: Vec<_> = signature::parameters_mut(signature)
            .map(|typed| arguments::take_marker(&mut typed.attrs, &["id", "service"], errors))
            .collect();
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
        let output = (**output).clone();
        let is_method = signature.receiver().is_some();
        let mut parameters = signature::parameters(signature).zip(markers);
        let binding = (*parameters.next()?.0.pat).clone();
        let parameters: Vec<_> =
            parameters.map(|(typed, marker)| Parameter::parse(typed, marker, is_method, errors)).collect();
        let mut parameters: Vec<_> = parameters.into_iter().collect::<Option<_>>()?;
        rounds::assign(&mut parameters, is_method, errors)?;
        for (number, typed) in signature::parameters_mut(signature).skip(1).enumerate() {
            if parameters.iter().any(|parameter| parameter.sources.contains(&number)) {
                allow_unused(typed);
            }
        }
        Some(Self {
            parameters,
            signature: signature.clone(),
            command,
            binding,
            output,
            doc: tokens::doc(attributes),
            owner: None,
        })
    }
}

pub(crate) fn allow_unused_command(signature: &mut Signature) {
    signature::parameters_mut(signature).take(1).for_each(allow_unused);
}

/// The user may name a parameter only for the sake of an id expression, which is evaluated elsewhere.
pub(crate) fn allow_unused(parameter: &mut PatType) {
    parameter.attrs.push(syn::parse_quote!(#[allow(unused_variables)]));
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
