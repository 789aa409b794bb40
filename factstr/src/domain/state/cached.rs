//! One id's state, and how far along the log it is known to be right.

use std::sync::Arc;

use super::state_type::{self, AnyState, StateId};
use crate::{
    Cursor, EventFilter, EventRecord,
    backend::Scan,
    error::{ErrorKind, Result},
    log::{EventView, Matcher, ParsedEvent},
    store::{
        Condition,
        paged_read::{Page, PagedRead},
        user_code,
    },
};

/// It may be behind the log, but it is never wrong, because it says up to where it holds. Clones share the value until
/// one of them folds in an event.
#[derive(Clone)]
pub(crate) struct CachedState {
    pub(crate) id: StateId,
    /// Picks the state's events.
    pub(crate) matcher: Arc<Matcher>,
    pub(crate) value: Arc<dyn AnyState>,
    /// How many events are folded in.
    pub(crate) version: u64,
    /// The sequence number of the last event that the matcher has accepted.
    pub(crate) context_version: Option<u64>,
    /// Every one of its events up to here is folded in.
    pub(crate) cursor: Cursor,
    /// The version of the last snapshot that this process knows of.
    pub(crate) saved_version: u64,
}

impl CachedState {
    /// The state before its first event.
    pub(crate) fn empty(id: StateId) -> Result<Self> {
        Ok(Self {
            matcher: Arc::new(id.state_type.query(&id.id)?.matcher()?),
            value: user_code::call("a state's `Default`", id.state_type.empty)?,
            id,
            version: 0,
            context_version: None,
            cursor: Cursor::BEGINNING,
            saved_version: 0,
        })
    }

    /// The read that finds the events after the cursor.
    pub(crate) fn unread_events(&self) -> PagedRead {
        PagedRead::from(self.matcher.clone(), self.cursor).expecting(Scan::SHORT_PAGE_RECORDS as u64)
    }

    /// The condition that the state has no events beyond those that are folded in.
    pub(crate) fn condition(&self) -> Condition {
        Condition::new(self.matcher.clone(), self.context_version, Some(self.cursor))
    }

    /// Folds in records that the matcher accepts. After an error the state must be dropped.
    pub(crate) fn fold<'a>(&mut self, records: impl IntoIterator<Item = &'a EventRecord>) -> Result<()> {
        records
            .into_iter()
            .try_for_each(|record| self.fold_with(record.into(), |value| value.fold_record(record)))
    }

    /// As [`unread_events`](Self::unread_events), for [`fold_page`](Self::fold_page), which may need less of each event.
    pub(crate) fn events_to_fold(&self) -> PagedRead {
        self.unread_events().payloads_suffice(self.id.state_type.fold_payload.is_some())
    }

    /// As [`fold`](Self::fold), for a page of [`events_to_fold`](Self::events_to_fold).
    pub(crate) fn fold_page(&mut self, page: &Page) -> Result<()> {
        let Some(fold) = self.id.state_type.fold_payload else {
            return match page {
                Page::Records(records) => self.fold(records),
                Page::Payloads(_) => Err(ErrorKind::Definition.error("this state needs whole records")),
            };
        };
        let fold_event = |event| self.fold_with(event, |value| fold(value, event));
        match page {
            Page::Records(records) => records.iter().map(EventView::from).try_for_each(fold_event),
            Page::Payloads(page) => page.events().try_for_each(fold_event),
        }
    }

    fn fold_with(
        &mut self,
        event: EventView<'_>,
        apply: impl FnOnce(&mut dyn AnyState) -> Result<()>,
    ) -> Result<()> {
        if self.is_own(event)? {
            let value = &mut self.value;
            let applied = user_code::call("its `#[apply]` method", || {
                if Arc::get_mut(value).is_none() {
                    *value = value.duplicate();
                }
                Arc::get_mut(value).map_or(Ok(()), apply)
            });
            let name = self.id.state_type.name;
            applied.map_err(|panic| {
                panic.context(format_args!("{name:?} cannot apply event {:?}", event.event_type))
            })??;
            self.version += 1;
        }
        self.context_version = Some(event.sequence_number);
        Ok(())
    }

    /// Whether an event that the matcher accepts is really this state's.
    ///
    /// The matcher looks for the id in the fields of every version of the event. A field that holds the id in one version
    /// may mean something else in another, so this checks the fields of the event's own version.
    pub(crate) fn is_own(&self, event: EventView<'_>) -> Result<bool> {
        let StateId { state_type, id } = &self.id;
        let with_versions =
            state_type.events.find(event.event_type).filter(|newest| newest.previous.is_some());
        let Some((newest, id_kind)) = with_versions.zip(state_type.id) else { return Ok(true) };
        let Some(own) = newest.chain().find(|link| link.version == event.schema_version) else {
            return Ok(true);
        };
        if newest.chain().all(|link| link.id_fields(id_kind).eq(own.id_fields(id_kind))) {
            return Ok(true);
        }
        let filter =
            EventFilter::all().with_payload_predicates(state_type::predicates(own.id_fields(id_kind), id));
        Matcher::new(&[filter])?.matches(&ParsedEvent::from_view(event))
    }
}
