//! The macros of factstr. Use them, and read their documentation, through that crate.
//!
//! Each one parses its input into a model of its own, notes every mistake on the way, and expands whatever
//! was usable into thin trait impls. So one mistake gives one error, and the logic lives in the runtime.

mod arguments;
mod command;
mod errors;
mod event;
mod handlers;
mod signature;
mod state;
mod tokens;

use errors::Errors;
use proc_macro::TokenStream;

/// Runs an expansion, with the mistakes that it noted placed first.
fn expand(expansion: impl FnOnce(&mut Errors) -> proc_macro2::TokenStream) -> TokenStream {
    let mut errors = Errors::default();
    let output = expansion(&mut errors);
    quote::quote!(#errors #output).into()
}

#[allow(missing_docs, reason = "documented where factstr exports it")]
#[proc_macro_derive(Event, attributes(event, id, serde, schemars))]
pub fn derive_event(input: TokenStream) -> TokenStream {
    expand(|errors| event::derive(input.into(), errors))
}

#[allow(missing_docs, reason = "documented where factstr exports it")]
#[proc_macro_attribute]
pub fn aggregate(arguments: TokenStream, item: TokenStream) -> TokenStream {
    expand(|errors| state::expand(state::Role::Aggregate, arguments.into(), item.into(), errors))
}

#[allow(missing_docs, reason = "documented where factstr exports it")]
#[proc_macro_attribute]
pub fn projection(arguments: TokenStream, item: TokenStream) -> TokenStream {
    expand(|errors| state::expand(state::Role::Projection, arguments.into(), item.into(), errors))
}

#[allow(missing_docs, reason = "documented where factstr exports it")]
#[proc_macro_attribute]
pub fn command(arguments: TokenStream, item: TokenStream) -> TokenStream {
    expand(|errors| command::expand_function(arguments.into(), item.into(), errors))
}

#[allow(missing_docs, reason = "documented where factstr exports it")]
#[proc_macro_attribute]
pub fn reactor(arguments: TokenStream, item: TokenStream) -> TokenStream {
    expand(|errors| handlers::expand(handlers::Role::Reactor, arguments.into(), item.into(), errors))
}

#[allow(missing_docs, reason = "documented where factstr exports it")]
#[proc_macro_attribute]
pub fn read_model(arguments: TokenStream, item: TokenStream) -> TokenStream {
    expand(|errors| handlers::expand(handlers::Role::ReadModel, arguments.into(), item.into(), errors))
}
