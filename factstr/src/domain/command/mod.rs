//! Commands, and executing them.

pub(crate) mod arguments;
mod basis;
pub(crate) mod decision;
pub(crate) mod error;
pub(crate) mod execute;
pub(crate) mod executed;
pub(crate) mod needed;
pub(crate) mod options;
pub(crate) mod queue;
pub(crate) mod repeat;
pub(crate) mod services;
pub(crate) mod timer;
pub(crate) mod unit_of_work;
mod unit_runs;

use arguments::Context;
use needed::{KnownStates, NeededStates};

use super::event::event_type::Shape;
use crate::{Domain, NewEvent, error::Result};

/// A value that a store can [execute](crate::Store::execute). Implemented by [`#[command]`](macro@crate::command) only.
#[diagnostic::on_unimplemented(
    message = "`{Self}` has no command handler",
    label = "write a `#[command]` method or function that takes `&{Self}`"
)]
pub trait Command: Sized + Send + Sync + 'static {
    /// What the handler rejects with; `Infallible` if it returns no `Result`.
    type Error: Send;

    #[doc(hidden)]
    const EMITS: Shape;

    /// The name of the command's type, without its path.
    #[doc(hidden)]
    fn command_name(&self) -> &'static str;

    /// Names the states that it needs, as far as they follow from the `known` ones.
    #[doc(hidden)]
    fn select(&self, needed: &mut NeededStates, known: KnownStates<'_>) -> Result<()>;

    #[doc(hidden)]
    fn decide(
        &self,
        context: &Context<'_>,
    ) -> impl Future<Output = Result<Result<Vec<NewEvent>, Self::Error>>> + Send;

    /// Sees the states with the new events folded in. An error keeps those from being committed.
    #[doc(hidden)]
    fn check_outcome(&self, _states: KnownStates<'_>) -> Result<()> {
        Ok(())
    }

    #[doc(hidden)]
    fn describe(domain: &mut Domain);
}
