//! States: what the macros know about them, and folding events into one.

pub(crate) mod cached;
pub(crate) mod id;
pub(crate) mod id_layout;
pub(crate) mod pending;
pub(crate) mod state_type;
pub(crate) mod stored;

use std::{any::Any, sync::Arc};

use id::{AsId, Seal};
use serde::de::DeserializeOwned;
use state_type::{AnyId, AnyState, StateId, StateType};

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
    /// The type of the id that it is loaded by: a tuple if that has several parts, and `()` if it folds the whole log.
    type Id;
    /// The enum of the events that it applies.
    type Event: Event;

    #[doc(hidden)]
    const TYPE: &'static StateType;

    /// Calls the `#[apply]` method for the event, with the time and metadata of its record.
    ///
    /// # Panics
    ///
    /// If that method takes the state's id. Use [`fold_for`](Self::fold_for) for such a state.
    fn fold(&mut self, event: &Self::Event, record: &EventRecord) {
        self.__fold(None, event, record);
    }

    /// As [`fold`](Self::fold), for the state with this id.
    fn fold_for(&mut self, id: &Self::Id, event: &Self::Event, record: &EventRecord) {
        self.__fold(Some(id), event, record);
    }

    #[doc(hidden)]
    fn __fold(&mut self, id: Option<&Self::Id>, event: &Self::Event, record: &EventRecord);

    /// The query that picks one id's events, for raw reads and conditions.
    fn query_for(id: impl AsId<Self::Id>) -> Result<EventQuery> {
        Self::TYPE.query(&id.to_id(Seal)?)
    }
}

/// What an `#[apply]` method can take after the event.
#[diagnostic::on_unimplemented(
    message = "an `#[apply]` method cannot take `{Self}`",
    label = "after the event, take any of a `Timestamp`, a `&Metadata` and the state's id, marked with `#[id]`"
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

    fn fold_record(&mut self, id: Option<&AnyId>, record: &EventRecord) -> Result<()> {
        S::Event::from_record(record).map(|event| self.__fold(typed_id::<S>(id), &event, record))
    }
}

/// Generated code calls this where `S::TYPE` would have the compiler report a missing `Default` or `Clone` again.
pub const fn type_of<S: State>() -> &'static StateType {
    S::TYPE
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
    id: Option<&AnyId>,
    event: EventView<'_>,
    apply: fn(&mut S, Option<&S::Id>, &S::Event),
) -> Result<()> {
    let state = (state as &mut dyn Any)
        .downcast_mut()
        .unwrap_or_else(|| unreachable!("a state is filed under its own type"));
    S::Event::__from_view(event).map(|event| apply(state, typed_id::<S>(id), &event))
}

fn typed_id<S: State>(id: Option<&AnyId>) -> Option<&S::Id> {
    id?.downcast_ref()
}

/// The id for an `#[apply]` method that takes it.
pub fn own_id<Id>(id: Option<&Id>) -> &Id {
    id.expect("this `#[apply]` method takes the state's id, so call `State::fold_for` and not `fold`")
}

pub fn decode_id<S: State<Id: DeserializeOwned + Send + Sync>>(id: &Payload) -> Result<Arc<AnyId>> {
    Ok(Arc::new(read_id::<S>(id)?))
}

pub(crate) fn read_id<S: State<Id: DeserializeOwned>>(id: &Payload) -> Result<S::Id> {
    id.decode().map_err(|error| {
        error
            .with_kind(ErrorKind::InvalidInput)
            .context(format_args!("an id of {:?} cannot be read back", S::TYPE.name))
    })
}

impl StateId {
    pub(crate) fn of<S: State>(id: &impl AsId<S::Id>) -> Result<Self> {
        Ok(Self { state_type: S::TYPE, id: id.to_id(Seal)? })
    }
}
