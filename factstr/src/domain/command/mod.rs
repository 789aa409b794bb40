//! Commands: what their handlers are given, and executing them.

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
pub(crate) mod unit_of_work;

use std::ops::{Deref, Range};

use needed::NeededStates;
use services::Services;

use super::{
    event::event_type::Shape,
    state::{
        self,
        cached::CachedState,
        state_type::{StateId, StateType},
    },
};
use crate::{AsId, Domain, Metadata, NewEvent, State, Timestamp, error::Result};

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

    #[doc(hidden)]
    fn select(&self, needed: &mut NeededStates) -> Result<()>;

    #[doc(hidden)]
    fn decide(
        &self,
        context: &Context<'_>,
    ) -> impl Future<Output = Result<Result<Vec<NewEvent>, Self::Error>>> + Send;

    #[doc(hidden)]
    fn describe(domain: &mut Domain);
}

/// What the generated code takes a handler's arguments from.
pub struct Context<'a> {
    services: &'a Services,
    states: &'a [CachedState],
    /// For each of the handler's parameters, its range of `states`.
    parameters: &'a [Range<usize>],
    metadata: &'a Metadata,
    now: Timestamp,
}

impl<'a> Context<'a> {
    pub fn one<S: State>(&self, parameter: usize) -> &'a S {
        state::downcast(&*self.states[self.parameters[parameter].start].value)
    }

    pub fn many<S: State>(&self, parameter: usize) -> Vec<S> {
        let states = &self.states[self.parameters[parameter].clone()];
        states.iter().map(|cached| state::downcast::<S>(&*cached.value).clone()).collect()
    }

    pub fn service<T: ?Sized + 'static>(&self) -> Result<&'a T> {
        self.services.get()
    }
}

/// What a handler can take without an attribute.
#[diagnostic::on_unimplemented(
    message = "a command handler cannot take `{Self}` as it stands",
    label = "mark a state with `#[id(...)]` and a service with `#[service]`",
    note = "a `Timestamp`, a `&Metadata` and a projection without an id need no attribute"
)]
pub trait CommandArgument<'a> {
    const STATE: Option<&'static StateType> = None;

    fn select(needed: &mut NeededStates) -> Result<()> {
        needed.end_parameter();
        Ok(())
    }

    fn get(context: &Context<'a>, parameter: usize) -> Self;
}

#[diagnostic::do_not_recommend]
impl CommandArgument<'_> for Timestamp {
    fn get(context: &Context<'_>, _: usize) -> Self {
        context.now
    }
}

#[diagnostic::do_not_recommend]
impl<'a> CommandArgument<'a> for &'a Metadata {
    fn get(context: &Context<'a>, _: usize) -> Self {
        context.metadata
    }
}

#[diagnostic::do_not_recommend]
impl<'a, S: State<Id: NoId>> CommandArgument<'a> for &'a S {
    const STATE: Option<&'static StateType> = Some(S::TYPE);

    fn select(needed: &mut NeededStates) -> Result<()> {
        needed.ids.push(StateId { state_type: S::TYPE, id: ().to_id(state::Seal)? });
        needed.end_parameter();
        Ok(())
    }

    fn get(context: &Context<'a>, parameter: usize) -> Self {
        context.one(parameter)
    }
}

pub trait NoId {}

impl NoId for () {}

/// The command's id field is reached through this, so that the compiler's "no field" error names the cure.
pub struct AddThisFieldToTheCommandOrSetItsIdInTheAttribute<'a, C>(pub &'a C);

impl<C> Deref for AddThisFieldToTheCommandOrSetItsIdInTheAttribute<'_, C> {
    type Target = C;

    fn deref(&self) -> &C {
        self.0
    }
}
