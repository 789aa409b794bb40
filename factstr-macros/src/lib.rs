//! The macros of factstr. Use them, and read their documentation, through that crate.
//!
//! Each one parses its input into a model of its own, notes every mistake on the way, and expands whatever
//! was usable into thin trait impls. So one mistake gives one error, and the logic lives in the runtime.

mod arguments;
mod command;
mod conditional;
mod errors;
mod event;
mod handlers;
mod manifest;
mod signature;
mod sort_key;
mod stand_ins;
mod state;
mod tokens;

use errors::Errors;
use proc_macro::TokenStream;
use proc_macro2::TokenStream as Tokens;

/// Runs an expansion, with the mistakes that it noted placed first.
fn expand(expansion: impl FnOnce(&mut Errors) -> Tokens) -> TokenStream {
    let mut errors = Errors::default();
    let output = expansion(&mut errors);
    quote::quote!(#errors #output).into()
}

/// As [`expand`], for an attribute on an impl block.
fn expand_block<Role>(
    name: &str,
    expansion: fn(Role, Tokens, Tokens, &mut Errors) -> Tokens,
    role: Role,
    arguments: TokenStream,
    item: TokenStream,
) -> TokenStream {
    let arguments = arguments.into();
    let item = item.into();
    expand(|errors| {
        conditional::split(name, &arguments, &item)
            .unwrap_or_else(|| expansion(role, arguments, item, errors))
    })
}

#[allow(missing_docs, reason = "documented where factstr exports it")]
#[proc_macro_derive(Event, attributes(event, id, ids, personal, serde, schemars))]
pub fn derive_event(input: TokenStream) -> TokenStream {
    expand(|errors| event::derive(input.into(), errors))
}

#[allow(missing_docs, reason = "documented where factstr exports it")]
#[proc_macro_derive(Ids, attributes(id, ids, serde, schemars))]
pub fn derive_ids(input: TokenStream) -> TokenStream {
    expand(|errors| event::nested::derive(input.into(), errors))
}

#[allow(missing_docs, reason = "documented where factstr exports it")]
#[proc_macro_derive(SortKey)]
pub fn derive_sort_key(input: TokenStream) -> TokenStream {
    expand(|errors| sort_key::derive(input.into(), errors))
}

#[allow(missing_docs, reason = "documented where factstr exports it")]
#[proc_macro_attribute]
pub fn aggregate(arguments: TokenStream, item: TokenStream) -> TokenStream {
    expand_block("aggregate", state::expand, state::Role::Aggregate, arguments, item)
}

#[allow(missing_docs, reason = "documented where factstr exports it")]
#[proc_macro_attribute]
pub fn projection(arguments: TokenStream, item: TokenStream) -> TokenStream {
    expand_block("projection", state::expand, state::Role::Projection, arguments, item)
}

#[allow(missing_docs, reason = "documented where factstr exports it")]
#[proc_macro_attribute]
pub fn command(arguments: TokenStream, item: TokenStream) -> TokenStream {
    expand(|errors| command::expand_function(arguments.into(), item.into(), errors))
}

#[allow(missing_docs, reason = "documented where factstr exports it")]
#[proc_macro_attribute]
pub fn reactor(arguments: TokenStream, item: TokenStream) -> TokenStream {
    expand_block("reactor", handlers::expand, handlers::Role::Reactor, arguments, item)
}

#[allow(missing_docs, reason = "documented where factstr exports it")]
#[proc_macro_attribute]
pub fn read_model(arguments: TokenStream, item: TokenStream) -> TokenStream {
    expand_block("read_model", handlers::expand, handlers::Role::ReadModel, arguments, item)
}
