//! Typed events: what the derive knows about them, and how they become records and back.

pub(crate) mod checks;
pub(crate) mod codec;
pub(crate) mod event_type;
pub(crate) mod ids;
pub(crate) mod registry;

use event_type::Shape;
use futures_util::future::BoxFuture;

use crate::{AppendResult, EventQuery, EventRecord, NewEvent, Store, error::Result, log::EventView};

/// A struct that is an event, or an enum of events. Implemented by [`#[derive(Event)]`](macro@crate::Event) only.
///
/// It is in the prelude, so it gains no methods in later releases: they could clash with those of your traits.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an event",
    label = "add `#[derive(Serialize, Deserialize, JsonSchema, Event)]` to `{Self}`"
)]
pub trait Event: Sized + Send + Sync + 'static {
    #[doc(hidden)]
    const SHAPE: Shape;

    /// The raw form, to add metadata or a time to. It is validated when it is appended.
    fn into_new_event(self) -> Result<NewEvent>;

    /// Decodes a record, upgrading it if it is of an older version.
    fn from_record(record: &EventRecord) -> Result<Self> {
        Self::__from_view(record.into())
    }

    #[doc(hidden)]
    fn __from_view(event: EventView<'_>) -> Result<Self>;

    /// Matches every event of this type, under its former names too.
    fn query() -> EventQuery {
        Self::SHAPE.query()
    }

    /// The record as an older version of its event, for a consumer that only knows that one. Each step
    /// down must be declared with `#[event(downgrades)]`. A record that is no newer comes back as it is.
    fn downgrade(record: &EventRecord, version: u32) -> Result<EventRecord> {
        let event = Self::SHAPE
            .find(&record.event_type)
            .ok_or_else(|| codec::not_one_of(record.into(), std::any::type_name::<Self>()))?;
        let mut record = record.clone();
        while record.schema_version > version {
            let step = event
                .chain()
                .find(|link| link.version == record.schema_version)
                .and_then(|link| link.downgrade);
            let step = step.ok_or_else(|| {
                codec::undecodable((&record).into(), "that version has no `#[event(downgrades)]`")
            })?;
            let older = step(&record)?;
            record.event_type = older.event_type;
            record.schema_version = older.schema_version;
            record.payload = older.payload;
        }
        Ok(record)
    }
}

#[diagnostic::do_not_recommend]
impl<E: Event> Event for Box<E> {
    const SHAPE: Shape = <E as Event>::SHAPE;

    fn into_new_event(self) -> Result<NewEvent> {
        (*self).into_new_event()
    }

    fn __from_view(event: EventView<'_>) -> Result<Self> {
        E::__from_view(event).map(Self::new)
    }
}

/// Any number of events, in order: one [`Event`], `()`, or an `Option`, `Vec`, array or tuple of these.
///
/// It is for bounds, and not for implementing: its hidden items can change in any release.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an event, or an option, list or tuple of events",
    label = "every event needs `#[derive(Serialize, Deserialize, JsonSchema, Event)]`"
)]
pub trait Events: Sized {
    #[doc(hidden)]
    const SHAPE: Shape;

    #[doc(hidden)]
    fn push_to(self, list: &mut Vec<NewEvent>) -> Result<()>;

    /// The raw forms, for [`Store::append_if`] or an [`Append`](crate::Append). They are validated when
    /// they are appended.
    fn into_new_events(self) -> Result<Vec<NewEvent>> {
        let mut list = Vec::new();
        self.push_to(&mut list).map(|()| list)
    }
}

#[diagnostic::do_not_recommend]
impl<E: Event> Events for E {
    const SHAPE: Shape = <E as Event>::SHAPE;

    fn push_to(self, list: &mut Vec<NewEvent>) -> Result<()> {
        self.into_new_event().map(|event| list.push(event))
    }
}

macro_rules! collections {
    ($([$($generics:tt)*] $collection:ty;)*) => {$(
        #[diagnostic::do_not_recommend]
        impl<$($generics)*> Events for $collection {
            const SHAPE: Shape = E::SHAPE;

            fn push_to(self, list: &mut Vec<NewEvent>) -> Result<()> {
                self.into_iter().try_for_each(|events| events.push_to(list))
            }
        }
    )*};
}

collections! {
    [E: Events] Option<E>;
    [E: Events] Vec<E>;
    [E: Events, const N: usize] [E; N];
}

macro_rules! tuples {
    ($($member:ident)*) => {
        #[diagnostic::do_not_recommend]
        impl<$($member: Events),*> Events for ($($member,)*) {
            const SHAPE: Shape = Shape::Many(&[$($member::SHAPE),*]);

            #[allow(non_snake_case, unused_variables)]
            fn push_to(self, list: &mut Vec<NewEvent>) -> Result<()> {
                let ($($member,)*) = self;
                $($member.push_to(list)?;)*
                Ok(())
            }
        }
        tuples!(@shorter $($member)*);
    };
    (@shorter) => {};
    (@shorter $first:ident $($rest:ident)*) => { tuples!($($rest)*); };
}

tuples!(A B C D E F G H I J K L);

/// A decoded event, with the record it came from.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Recorded<E> {
    /// The event, in its newest version.
    pub event: E,
    /// What is stored: its sequence number, time and metadata, and the payload as it was written.
    pub record: EventRecord,
    /// The event's number among those of its state, from 1. It is the [version](crate::Loaded::version) that the state
    /// has with this event. A state with `last_event_only` does not count its events, so a watch of it always gives 1.
    pub version: u64,
}

impl<E: Event> Recorded<E> {
    pub(crate) fn decode(record: EventRecord, version: u64) -> Result<Self> {
        Ok(Self { event: E::from_record(&record)?, record, version })
    }
}

impl Store {
    /// Validates typed events and commits them together, without a condition.
    ///
    /// # Errors
    ///
    /// [`InvalidEvent`](crate::ErrorKind::InvalidEvent) if an event breaks its schema,
    /// [`Definition`](crate::ErrorKind::Definition) if two types share a stored name, and those of
    /// [`append`](Self::append).
    pub fn append_events<E: Events>(&self, events: E) -> BoxFuture<'_, Result<AppendResult>> {
        let events = self.domain().registry.register(E::SHAPE).and_then(|()| events.into_new_events());
        Box::pin(async move { self.append(events?).await })
    }
}
