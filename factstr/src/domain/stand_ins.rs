//! How one mistake in a domain gets one compile error.
//!
//! Generated code uses a type in many places, and the compiler would report an unfit one at each. So the macros ask a
//! [`Probe`] whether the type fits, and go on with a stand-in if it does not. One of the [checks](super::event::checks)
//! then fails the build, so no stand-in ever runs.

use std::marker::PhantomData;

use serde_json::Value;

use super::{
    command::decision::{Decision, Fails, Fallibility, Never},
    event::{
        codec::DerivesJsonSchema,
        event_type::{IdField, NestedIds, Shape},
    },
    state::id::HasId,
};
use crate::{
    Event, NewEvent,
    error::{Error, ErrorKind, Result},
    log::EventView,
};

/// Answers questions about a concrete type. The compiler takes an item of its own where that item's bounds hold, and
/// that of [`Otherwise`] where they do not.
pub struct Probe<T>(PhantomData<T>);

pub trait Otherwise {
    const IS_EVENT: bool = false;
    const IS_DECISION: bool = false;
    const IS_RESULT: bool = false;
    const IS_UNKNOWN_ID: bool = false;
    const IS_PERSONAL: bool = false;
    const HAS_ID: bool = false;
    const NESTED_IDS: &'static [IdField] = &[];

    fn schema() -> Option<Value> {
        None
    }
}

impl<T> Otherwise for Probe<T> {}

impl<T: Event> Probe<T> {
    pub const IS_EVENT: bool = true;
}

impl<T: Decision> Probe<T> {
    pub const IS_DECISION: bool = true;
}

impl<T, E> Probe<Result<T, E>> {
    pub const IS_RESULT: bool = true;
}

impl Probe<UnknownId> {
    pub const IS_UNKNOWN_ID: bool = true;
}

impl<T: HasId<KIND>, const KIND: u64> Probe<IdOf<T, KIND, true>> {
    pub const HAS_ID: bool = true;
}

impl<T: NestedIds> Probe<T> {
    pub const NESTED_IDS: &'static [IdField] = T::IDS;
}

impl<T: schemars::JsonSchema> Probe<T> {
    pub fn schema() -> Option<Value> {
        Some(<T as DerivesJsonSchema>::schema())
    }
}

/// A type that is worked out at compile time.
pub trait Choice {
    type Type;
}

/// Chooses one of two types.
pub struct If<const CONDITION: bool, Then, Else>(PhantomData<(Then, Else)>);

impl<Then, Else> Choice for If<true, Then, Else> {
    type Type = Then;
}

impl<Then, Else> Choice for If<false, Then, Else> {
    type Type = Else;
}

/// Chooses the type of the ids of a kind that `T` has.
pub struct IdOf<T, const KIND: u64, const HAS_ID: bool>(PhantomData<T>);

impl<T: HasId<KIND>, const KIND: u64> Choice for IdOf<T, KIND, true> {
    type Type = T::Id;
}

impl<T, const KIND: u64> Choice for IdOf<T, KIND, false> {
    type Type = UnknownId;
}

/// Stands in for the type of an id that is missing. Every value can name one.
#[derive(serde::Deserialize)]
pub struct UnknownId;

/// The event in it, or a stand-in that has no stored names.
pub struct CheckedEvent<E, const IS_EVENT: bool>(pub E);

#[diagnostic::do_not_recommend]
impl<E: Event> Event for CheckedEvent<E, true> {
    const SHAPE: Shape = E::SHAPE;

    fn into_new_event(self) -> Result<NewEvent> {
        self.0.into_new_event()
    }

    fn __from_view(event: EventView<'_>) -> Result<Self> {
        E::__from_view(event).map(Self)
    }
}

#[diagnostic::do_not_recommend]
impl<E: Send + Sync + 'static> Event for CheckedEvent<E, false> {
    const SHAPE: Shape = Shape::Many(&[]);

    fn into_new_event(self) -> Result<NewEvent> {
        Err(stand_in_ran())
    }

    fn __from_view(_: EventView<'_>) -> Result<Self> {
        Err(stand_in_ran())
    }
}

/// Lets a state whose only event type is its own enum call its `#[apply]` method with either.
impl<E> std::ops::Deref for CheckedEvent<E, false> {
    type Target = E;

    fn deref(&self) -> &E {
        &self.0
    }
}

/// What follows from a handler's return type, whether or not that is a `Decision`.
pub trait Outcomes<Output> {
    type Fallibility: Fallibility;
    const EMITS: Shape = Shape::Many(&[]);

    #[allow(clippy::type_complexity)]
    fn into_events(_: Output) -> Result<Result<Vec<NewEvent>, <Self::Fallibility as Fallibility>::Error>> {
        Err(stand_in_ran())
    }
}

pub struct CheckedOutput<const IS_DECISION: bool, const IS_RESULT: bool>;

impl<D: Decision, const IS_RESULT: bool> Outcomes<D> for CheckedOutput<true, IS_RESULT> {
    type Fallibility = D::Fallibility;
    const EMITS: Shape = D::EMITS;

    fn into_events(decision: D) -> Result<Result<Vec<NewEvent>, <D::Fallibility as Fallibility>::Error>> {
        decision.into_events()
    }
}

impl<T, E: Send> Outcomes<Result<T, E>> for CheckedOutput<false, true> {
    type Fallibility = Fails<E>;
}

impl<T> Outcomes<T> for CheckedOutput<false, false> {
    type Fallibility = Never;
}

fn stand_in_ran() -> Error {
    ErrorKind::Definition.error("the domain has a mistake that should have failed its build")
}
