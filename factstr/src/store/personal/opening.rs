//! Opening the sealed values of stored events. The keys for all the events of a page are fetched together.

use std::{
    borrow::Cow,
    future::{Ready, ready},
    sync::Arc,
};

use futures_util::future::{BoxFuture, Either};

use super::{
    Found, IfMissing, Setup,
    fields::{PersonalField, PersonalValue},
    subject::{Subject, Subjects},
};
use crate::{
    Cursor, EventRecord, Payload,
    error::{Error, ErrorKind, Result},
    log::{
        EventView,
        personal::{self, Content, ERASED},
    },
    store::{blame, settings::Settings, source::Source},
};

/// What readers get in place of the payloads that have sealed values.
#[derive(Default)]
pub(crate) struct Opened {
    /// In the order of the log.
    events: Vec<OpenedEvent>,
    settings: Option<Arc<Settings>>,
}

struct OpenedEvent {
    sequence_number: u64,
    payload: String,
    /// `None` if all its values are erased.
    subjects: Option<Subjects>,
}

/// Events without sealed values are by far the most, and cost no allocation.
pub(crate) type Opening<'a> = Either<Ready<Result<Opened>>, BoxFuture<'a, Result<Opened>>>;

/// An event with its sealed values, of which it has at least one.
type SealedEvent<'a> = (EventView<'a>, Vec<PersonalValue<'a>>);

impl Opened {
    /// Opens the events with the keys that are left after the erasures which `settings` know of. Those must have been read
    /// together with the events, or later.
    pub(crate) fn new<'a, 'event: 'a>(
        source: Source<'a>,
        settings: &'a Arc<Settings>,
        events: impl IntoIterator<Item = EventView<'event>>,
    ) -> Opening<'a> {
        let at_once = |result| Either::Left(ready(result));
        let Some(setup) = &settings.personal else { return at_once(Ok(Self::default())) };
        let sealed = match sealed_events(setup, events) {
            Ok(sealed) if !sealed.is_empty() => sealed,
            none => return at_once(none.map(|_| Self::default())),
        };
        Either::Right(Box::pin(async move {
            let events = match open_all(source, setup, &sealed).await {
                // A key that this process remembers may be from a log that a backup has since replaced.
                Err(error) if error.kind() == ErrorKind::Corrupt => {
                    source.core.config.keyring.forget_keys();
                    open_all(source, setup, &sealed).await
                }
                result => result,
            };
            Ok(Self { events: events.inspect_err(blame::note)?, settings: Some(settings.clone()) })
        }))
    }

    /// The events as they would be if every subject were erased. That needs no key.
    pub(crate) fn all_erased<'a>(
        settings: &Settings,
        events: impl IntoIterator<Item = EventView<'a>>,
    ) -> Result<Self> {
        let Some(setup) = &settings.personal else { return Ok(Self::default()) };
        let erase = |(event, values): SealedEvent<'_>| {
            let values = values.into_iter().map(|value| Ok((value.place, ERASED)));
            let payload = personal::replace_values(event.payload, values)?;
            Ok(OpenedEvent { sequence_number: event.sequence_number, payload, subjects: None })
        };
        let events = sealed_events(setup, events)?.into_iter().map(erase).collect::<Result<_>>()?;
        Ok(Self { events, settings: None })
    }

    /// Opens records where they are.
    pub(crate) async fn in_place(
        source: Source<'_>,
        settings: &Arc<Settings>,
        records: &mut [EventRecord],
    ) -> Result<()> {
        let opened = Self::new(source, settings, views(records)).await?;
        for record in records {
            if let Some(event) = opened.find(record.sequence_number) {
                record.payload = Payload::from_json_unchecked(&event.payload);
            }
        }
        Ok(())
    }

    /// Takes an earlier erasure for the last that the subjects are known to have outlived.
    pub(crate) fn dated_back(mut self, last_erasure: Cursor) -> Self {
        for subjects in self.events.iter_mut().filter_map(|event| event.subjects.as_mut()) {
            subjects.last_erasure = last_erasure;
        }
        self
    }

    fn find(&self, sequence_number: u64) -> Option<&OpenedEvent> {
        let index = self.events.binary_search_by_key(&sequence_number, |event| event.sequence_number);
        self.events.get(index.ok()?)
    }

    pub(crate) fn view<'a>(&'a self, stored: EventView<'a>) -> EventView<'a> {
        self.find(stored.sequence_number)
            .map_or(stored, |event| EventView { payload: &event.payload, ..stored })
    }

    pub(crate) fn record<'a>(&self, stored: &'a EventRecord) -> Cow<'a, EventRecord> {
        let Some(event) = self.find(stored.sequence_number) else { return Cow::Borrowed(stored) };
        Cow::Owned(EventRecord { payload: Payload::from_json_unchecked(&event.payload), ..stored.clone() })
    }

    /// Whose values the event has, if it has any.
    pub(crate) fn subjects_of(&self, event: EventView<'_>) -> Option<&Subjects> {
        self.find(event.sequence_number)?.subjects.as_ref()
    }

    /// The fields that those values may be in.
    pub(crate) fn fields_of(&self, event: EventView<'_>) -> impl Iterator<Item = &PersonalField> {
        let setup = self.settings.as_ref().and_then(|settings| settings.personal.as_ref());
        setup.map(|setup| setup.fields.of(event)).into_iter().flatten()
    }
}

/// The records as [`Opened`] takes them.
pub(crate) fn views(records: &[EventRecord]) -> impl Iterator<Item = EventView<'_>> {
    records.iter().map(EventView::from)
}

fn sealed_events<'a, 'event: 'a>(
    setup: &'a Setup,
    events: impl IntoIterator<Item = EventView<'event>>,
) -> Result<Vec<SealedEvent<'a>>> {
    let mut sealed = Vec::new();
    for event in events {
        let mut values = setup.fields.values(event)?;
        values.retain(|value| matches!(value.content, Content::Sealed(_)));
        sealed.extend((!values.is_empty()).then_some((event, values)));
    }
    sealed.sort_unstable_by_key(|(event, _)| event.sequence_number);
    sealed.dedup_by_key(|(event, _)| event.sequence_number);
    Ok(sealed)
}

async fn open_all(source: Source<'_>, setup: &Setup, sealed: &[SealedEvent<'_>]) -> Result<Vec<OpenedEvent>> {
    let mut subjects: Vec<Subject> = Vec::with_capacity(sealed.len());
    for (event, values) in sealed {
        for value in values {
            subjects.push(value.subject.clone().ok_or_else(|| damaged(*event, value, "has no subject"))?);
        }
    }
    let keys = source.core.config.keyring.look_up(source, setup, &subjects, IfMissing::Report).await;
    let keys = keys.map_err(|error| error.context(format_args!("cannot read {}", sealed[0].0.label())))?;
    let mut keys = subjects.into_iter().zip(keys);
    sealed.iter().map(|(event, values)| open_event(setup, *event, values, &mut keys)).collect()
}

/// `keys` goes on with the subject and the key of each value.
fn open_event(
    setup: &Setup,
    event: EventView<'_>,
    values: &[PersonalValue<'_>],
    keys: &mut impl Iterator<Item = (Subject, Found)>,
) -> Result<OpenedEvent> {
    let mut subjects = None;
    let opened = values.iter().zip(keys).map(|(value, (subject, key))| {
        let text = match (key, &value.content) {
            (Found::Key(key), Content::Sealed(data)) => {
                let text = key.open(value.binding(event.event_type, &subject), data);
                Subjects::add(
                    &mut subjects,
                    &Subjects { only: Some(subject), last_erasure: setup.last_erasure },
                );
                Cow::Owned(
                    text.ok_or_else(|| damaged(event, value, "is damaged, or belongs somewhere else"))?,
                )
            }
            (Found::Erased, _) => Cow::Borrowed(ERASED),
            _ => {
                return Err(damaged(
                    event,
                    value,
                    &format!("has lost its key, though {subject} was not erased"),
                ));
            }
        };
        Ok((value.place.clone(), text))
    });
    let payload = personal::replace_values(event.payload, opened)?;
    Ok(OpenedEvent { sequence_number: event.sequence_number, payload, subjects })
}

fn damaged(event: EventView<'_>, value: &PersonalValue<'_>, problem: &str) -> Error {
    ErrorKind::Corrupt.error(format_args!(
        "the sealed field {:?} of {} {problem}",
        value.field,
        event.label()
    ))
}
