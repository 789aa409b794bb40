//! Reading the impl blocks and methods that the attribute macros are put on.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::{FnArg, Ident, ItemImpl, PatType, ReceiverKind, Signature, Type};

use crate::{
    errors::Errors,
    tokens::{self, Runtime, near},
};

/// The impl block and its type's name. If the item is something else, the error is noted.
pub(crate) fn impl_block(owner: &str, item: &TokenStream, errors: &mut Errors) -> Option<(ItemImpl, Ident)> {
    let block = match syn::parse2(item.clone()) {
        Ok(syn::Item::Impl(block)) => block,
        Ok(_) => {
            return errors.none(
                quote!(#[here]),
                format_args!("put {owner} on an impl block, such as `impl Account {{ ... }}`"),
            );
        }
        Err(error) => return errors.ok(Err(error)),
    };
    if let Some((path, _)) = &block.trait_ {
        errors.add(path, format_args!("put {owner} on the type's own impl block, not on a trait's"));
    }
    if !block.generics.params.is_empty() {
        errors.add(&block.generics, format_args!("{owner} cannot be generic; name one concrete type"));
    }
    let name = tokens::type_name(&block.self_ty)
        .cloned()
        .or_else(|| errors.none(&block.self_ty, "name a struct or an enum"))?;
    Some((block, name))
}

/// Whether code can be generated for the block's type.
pub(crate) fn is_plain(block: &ItemImpl) -> bool {
    block.trait_.is_none() && block.generics.params.is_empty()
}

/// Checks that a method takes `&self`, or `&mut self` if `mutable`, and is not generic.
pub(crate) fn check_method(
    signature: &Signature,
    mutable: bool,
    advice: &str,
    errors: &mut Errors,
) -> Option<()> {
    match signature.receiver() {
        Some(receiver) if matches!(&receiver.kind, ReceiverKind::Reference(_, _, found) if found.is_some() == mutable) => {
            check_concrete(signature, errors)
        }
        Some(receiver) => errors.none(receiver, advice),
        None => errors.none(&signature.ident, advice),
    }
}

pub(crate) fn check_concrete(signature: &Signature, errors: &mut Errors) -> Option<()> {
    if signature.generics.params.is_empty() {
        Some(())
    } else {
        errors.none(&signature.generics, "a handler cannot be generic; name concrete types")
    }
}

pub(crate) fn parameters(signature: &Signature) -> impl Iterator<Item = &PatType> {
    signature
        .inputs
        .iter()
        .filter_map(|input| if let FnArg::Typed(typed) = input { Some(typed) } else { None })
}

pub(crate) fn parameters_mut(signature: &mut Signature) -> impl Iterator<Item = &mut PatType> {
    signature
        .inputs
        .iter_mut()
        .filter_map(|input| if let FnArg::Typed(typed) = input { Some(typed) } else { None })
}

/// The `T` of `&T`.
pub(crate) fn referent(kind: &Type, what: &str, errors: &mut Errors) -> Option<Type> {
    match tokens::bare(kind) {
        Type::Reference(reference) if reference.mutability.is_none() => {
            Some(tokens::bare(&reference.elem).clone())
        }
        Type::Reference(_) => {
            errors.none(kind, format_args!("the {what} cannot be changed; take it as `&`, not `&mut`"))
        }
        _ => errors.none(kind, format_args!("take the {what} by reference: add `&`")),
    }
}

/// The `T` of the first parameter after `self`, which is a `&T`.
pub(crate) fn subject(signature: &Signature, what: &str, errors: &mut Errors) -> Option<Type> {
    let missing = format_args!("add a parameter that takes the {what} by reference");
    referent(
        &parameters(signature).next().or_else(|| errors.none(&signature.ident, missing))?.ty,
        what,
        errors,
    )
}

/// `.await` if the function is async.
pub(crate) fn awaiting(signature: &Signature) -> Option<TokenStream> {
    signature.asyncness.map(|_| quote!(.await))
}

/// A method that handles one event, with further parameters that the runtime supplies by their type.
pub(crate) struct EventHandler {
    pub(crate) signature: Signature,
    pub(crate) event: Type,
    /// The numbers of the parameters that take the state's id, counted from the event's as 0, with the type behind the `&`.
    pub(crate) id_parameters: Vec<(usize, Type)>,
}

impl EventHandler {
    /// Adds the method to `handlers`, unless its event has one already.
    pub(crate) fn add(
        handlers: &mut Vec<Self>,
        signature: &Signature,
        id_parameters: Vec<(usize, Type)>,
        errors: &mut Errors,
    ) -> Option<()> {
        let event = subject(signature, "event", errors)?;
        if let Some(first) = handlers.iter().find(|other| tokens::same_type(&other.event, &event)) {
            return errors.none(
                event,
                format_args!("`{}` already handles this event; merge the two methods", first.signature.ident),
            );
        }
        handlers.push(Self { signature: signature.clone(), event, id_parameters });
        Some(())
    }

    /// The call of the method on `self`. Each further argument comes from `<Type as source>::get(inputs)`.
    pub(crate) fn call(
        &self,
        runtime: &Runtime,
        event: &TokenStream,
        source: &TokenStream,
        inputs: &TokenStream,
    ) -> TokenStream {
        let extras = parameters(&self.signature).enumerate().skip(1).map(|(number, PatType { ty, .. })| {
            if let Some((_, id)) = self.id_parameters.iter().find(|(other, _)| *other == number) {
                return id_argument(runtime, id, &quote!(Self), &quote!(#runtime::own_id(__id)));
            }
            let runtime = runtime.at(near(ty));
            quote_spanned!(near(ty)=> <#ty as #runtime::#source>::get(#inputs))
        });
        let name = &self.signature.ident;
        let awaiting = awaiting(&self.signature);
        quote!(Self::#name(self, #event, #(#extras),*) #awaiting)
    }
}

/// The argument for a parameter `#[id] name: &Wanted`. `id` is a reference to the id of the `state`.
pub(crate) fn id_argument(
    runtime: &Runtime,
    wanted: &Type,
    state: &TokenStream,
    id: &TokenStream,
) -> TokenStream {
    let runtime = runtime.at(near(wanted));
    quote_spanned!(near(wanted)=> <#wanted as #runtime::IdView<<#state as #runtime::State>::Id>>::of(#id))
}
