//! What a command's handler is given.

use std::{
    borrow::Cow,
    ops::{Deref, Range},
};

use serde::de::DeserializeOwned;

use super::{needed::NeededStates, services::Services};
use crate::{
    AsId, IdGenerator, Metadata, State, Timestamp,
    domain::state::{
        self,
        cached::CachedState,
        id::Seal,
        state_type::{StateId, StateType},
    },
    error::Result,
};

/// What the generated code takes a handler's arguments from.
pub struct Context<'a> {
    pub states: StateArguments<'a>,
    pub(super) services: &'a Services,
    pub(super) id_generator: &'a IdGenerator,
    pub(super) metadata: &'a Metadata,
    pub(super) now: Timestamp,
}

impl<'a> Context<'a> {
    pub fn service<T: ?Sized + 'static>(&self) -> Result<&'a T> {
        self.services.get()
    }
}

/// A command's states, by the handler's parameters.
pub struct StateArguments<'a> {
    pub(super) states: &'a [CachedState],
    /// For each parameter, its range of `states`.
    pub(super) parameters: Cow<'a, [Range<usize>]>,
}

impl<'a> StateArguments<'a> {
    pub fn one<S: State>(&self, parameter: usize) -> &'a S {
        state::downcast(&*self.of(parameter)[0].value)
    }

    pub fn optional<S: State>(&self, parameter: usize) -> Option<&'a S> {
        self.of(parameter).first().map(|cached| state::downcast(&*cached.value))
    }

    pub fn many<S: State>(&self, parameter: usize) -> Vec<S> {
        self.of(parameter).iter().map(|cached| state::downcast::<S>(&*cached.value).clone()).collect()
    }

    /// The id of the aggregate that the command belongs to.
    pub fn own_id<S: State<Id: DeserializeOwned>>(&self) -> Result<S::Id> {
        state::read_id::<S>(&self.states[0].id.id)
    }

    fn of(&self, parameter: usize) -> &'a [CachedState] {
        &self.states[self.parameters[parameter].clone()]
    }
}

/// What a handler can take without an attribute.
#[diagnostic::on_unimplemented(
    message = "a command handler cannot take `{Self}` as it stands",
    label = "mark a state with `#[id(...)]` and a service with `#[service]`",
    note = "a `Timestamp`, a `&Metadata`, an `&IdGenerator` and a projection without an id need no attribute"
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
impl<'a> CommandArgument<'a> for &'a IdGenerator {
    fn get(context: &Context<'a>, _: usize) -> Self {
        context.id_generator
    }
}

#[diagnostic::do_not_recommend]
impl<'a, S: State<Id: NoId>> CommandArgument<'a> for &'a S {
    const STATE: Option<&'static StateType> = Some(S::TYPE);

    fn select(needed: &mut NeededStates) -> Result<()> {
        needed.ids.push(StateId { state_type: S::TYPE, id: AsId::<()>::to_id(&(), Seal)? });
        needed.end_parameter();
        Ok(())
    }

    fn get(context: &Context<'a>, parameter: usize) -> Self {
        context.states.one(parameter)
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
