//! States: what the macros know about them, and folding events into one.

pub(crate) mod cached;
pub(crate) mod pending;
pub(crate) mod state_type;

use std::{any::Any, sync::Arc};

use serde::Serialize;
use state_type::{AnyState, StateId, StateType};

use crate::{
    Event, EventQuery, EventRecord, Metadata, Payload, Timestamp,
    error::{ErrorKind, Result},
    log::EventView,
};

/// A query and a fold. Implemented by [`#[aggregate]`](macro@crate::aggregate) and
/// [`#[projection]`](macro@crate::projection) only.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an aggregate or a projection",
    label = "put `#[aggregate]` or `#[projection]` on an impl block of `{Self}`"
)]
pub trait State: Default + Clone + Send + Sync + 'static {
    /// The type of the id that it is loaded by; `()` if it folds the whole log.
    type Id;
    /// The enum of the events that it applies.
    type Event: Event;

    #[doc(hidden)]
    const TYPE: &'static StateType;

    /// Calls the `#[apply]` method for the event, with the time and metadata of its record.
    fn fold(&mut self, event: &Self::Event, record: &EventRecord);

    /// The query that picks one id's events, for raw reads and conditions.
    fn query_for(id: impl AsId<Self::Id>) -> Result<EventQuery> {
        Self::TYPE.query(&id.to_id(Seal)?)
    }
}

/// A value that names an id of type `Id`: the id itself, a reference to it, or a `&str` for a `String`.
/// It is sealed: other crates cannot implement it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be used as an id of type `{Id}`",
    label = "give this the type that the events' `#[id]` field has: `{Id}`"
)]
pub trait AsId<Id> {
    #[doc(hidden)]
    fn to_id(&self, _: Seal) -> Result<Payload>;
}

/// Other crates cannot name this, so they cannot write the method of [`AsId`].
pub struct Seal;

macro_rules! ids {
    ($([$($generics:tt)*] $value:ty => $id:ty;)*) => {$(
        #[diagnostic::do_not_recommend]
        impl<$($generics)*> AsId<$id> for $value {
            fn to_id(&self, _: Seal) -> Result<Payload> {
                Payload::encode(self).map_err(|error| error.with_kind(ErrorKind::InvalidInput).context("invalid id"))
            }
        }
    )*};
}

ids! {
    [Id: Serialize] Id => Id;
    [Id: Serialize] &Id => Id;
    [] &str => String;
    [] &&str => String;
}

/// An event carries ids of the kind whose name hashes to `KIND`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` does not carry the id named in `id = ...`",
    label = "mark its field with `#[id]`, or with `#[id(the_id)]` if the field has another name"
)]
pub trait HasId<const KIND: u64> {
    type Id;
}

#[diagnostic::do_not_recommend]
impl<const KIND: u64, E: HasId<KIND>> HasId<KIND> for Box<E> {
    type Id = E::Id;
}

#[diagnostic::on_unimplemented(
    message = "this id has the type `{Self}`, but the others of its kind have `{Other}`",
    label = "use one type for this id in every event"
)]
pub trait SameId<Other> {}

#[diagnostic::do_not_recommend]
impl<T> SameId<T> for T {}

pub const fn same_id<This: SameId<Other>, Other>() {}

/// What an `#[apply]` method can take after the event.
#[diagnostic::on_unimplemented(
    message = "an `#[apply]` method cannot take `{Self}`",
    label = "after the event, take a `Timestamp`, a `&Metadata` or both"
)]
pub trait ApplyArgument<'a> {
    fn get(occurred_at: Timestamp, metadata: &'a Metadata) -> Self;
}

impl ApplyArgument<'_> for Timestamp {
    fn get(occurred_at: Timestamp, _: &Metadata) -> Self {
        occurred_at
    }
}

impl<'a> ApplyArgument<'a> for &'a Metadata {
    fn get(_: Timestamp, metadata: &'a Metadata) -> Self {
        metadata
    }
}

impl<S: State> AnyState for S {
    fn duplicate(&self) -> Arc<dyn AnyState> {
        Arc::new(self.clone())
    }

    fn fold_record(&mut self, record: &EventRecord) -> Result<()> {
        S::Event::from_record(record).map(|event| self.fold(&event, record))
    }
}

pub fn empty<S: State>() -> Arc<dyn AnyState> {
    Arc::new(S::default())
}

pub(crate) fn downcast<S: State>(state: &dyn AnyState) -> &S {
    (state as &dyn Any).downcast_ref().unwrap_or_else(|| unreachable!("a state is filed under its own type"))
}

/// Decodes the event and gives it to `apply`, which is the state's generated method for that.
pub fn fold_payload<S: State>(
    state: &mut dyn AnyState,
    event: EventView<'_>,
    apply: fn(&mut S, &S::Event),
) -> Result<()> {
    let state = (state as &mut dyn Any)
        .downcast_mut()
        .unwrap_or_else(|| unreachable!("a state is filed under its own type"));
    S::Event::__from_view(event).map(|event| apply(state, &event))
}

impl StateId {
    pub(crate) fn of<S: State>(id: &impl AsId<S::Id>) -> Result<Self> {
        Ok(Self { state_type: S::TYPE, id: id.to_id(Seal)? })
    }
}
