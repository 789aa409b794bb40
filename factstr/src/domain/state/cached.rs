//! One id's state, and how far along the log it is known to be right.

use std::sync::Arc;

use super::state_type::{AnyId, AnyState, StateId};
use crate::{
    Cursor, EventRecord,
    backend::Scan,
    domain::personal,
    error::{ErrorKind, Result},
    log::{EventView, Matcher, ParsedEvent},
    store::{
        Condition,
        paged_read::{Page, PagedRead},
        personal::{opening::Opened, subject::Subjects},
        user_code,
    },
};

/// It may be behind the log, but it is never wrong, because it says up to where it holds. Clones share the value until
/// one of them folds in an event.
#[derive(Clone)]
pub(crate) struct CachedState {
    pub(crate) id: StateId,
    /// The id as its own type, if an `#[apply]` method takes it.
    pub(crate) typed_id: Option<Arc<AnyId>>,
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
    /// Whose personal data has gone into the value. Once one of them is erased, it must be folded again.
    pub(crate) subjects: Option<Subjects>,
}

impl CachedState {
    /// The state before its first event.
    pub(crate) fn empty(id: StateId) -> Result<Self> {
        let decode_id = |decode: fn(&_) -> _| user_code::call("deserialising an id", || decode(&id.id))?;
        Ok(Self {
            typed_id: id.state_type.decode_id.map(decode_id).transpose()?,
            matcher: Arc::new(id.state_type.query(&id.id)?.matcher()?),
            value: user_code::call("a state's `Default`", id.state_type.empty)?,
            id,
            version: 0,
            context_version: None,
            cursor: Cursor::BEGINNING,
            saved_version: 0,
            subjects: None,
        })
    }

    /// The version that users see. A state that only reads its last event cannot count the others.
    pub(crate) fn public_version(&self) -> u64 {
        if self.id.state_type.is_last_event_only { self.version.min(1) } else { self.version }
    }

    /// The read that finds the events after the cursor.
    pub(crate) fn unread_events(&self) -> PagedRead {
        PagedRead::from(self.matcher.clone(), self.cursor).expecting(Scan::SHORT_PAGE_RECORDS as u64)
    }

    /// The condition that the state has no events beyond those that are folded in.
    pub(crate) fn condition(&self) -> Condition {
        let condition = Condition::new(self.matcher.clone(), self.context_version, Some(self.cursor));
        Condition { subjects: self.subjects.clone(), ..condition }
    }

    /// Folds in records that the matcher accepts, and that are not stored yet. After an error the state must be dropped.
    pub(crate) fn fold<'a>(&mut self, records: impl IntoIterator<Item = &'a EventRecord>) -> Result<()> {
        self.fold_stored(records, &Opened::default())
    }

    /// As [`fold`](Self::fold), for records from the log. `opened` has their personal data.
    pub(crate) fn fold_stored<'a>(
        &mut self,
        records: impl IntoIterator<Item = &'a EventRecord>,
        opened: &Opened,
    ) -> Result<()> {
        records.into_iter().try_for_each(|record| {
            self.fold_with(record.into(), opened, |value, id| value.fold_record(id, &opened.record(record)))
        })
    }

    /// As [`unread_events`](Self::unread_events), for [`fold_page`](Self::fold_page), which may need less of each event.
    pub(crate) fn events_to_fold(&self) -> PagedRead {
        let read = self.unread_events().payloads_suffice(self.id.state_type.fold_payload.is_some());
        if self.id.state_type.is_last_event_only { read.backwards(true).expecting(1) } else { read }
    }

    /// As [`fold_stored`](Self::fold_stored), for a page of [`events_to_fold`](Self::events_to_fold). Returns whether it needs
    /// the next page.
    pub(crate) fn fold_page(&mut self, page: &Page, opened: &Opened) -> Result<bool> {
        match (page, self.id.state_type.fold_payload) {
            (Page::Records(records), _) if self.id.state_type.is_last_event_only => {
                return self.fold_newest(records, opened);
            }
            (Page::Records(records), None) => self.fold_stored(records, opened)?,
            (_, Some(fold)) => page.events().try_for_each(|event| {
                self.fold_with(event, opened, |value, id| fold(value, id, opened.view(event)))
            })?,
            (Page::Payloads(_), None) => {
                return Err(ErrorKind::Definition.error("this state needs whole records"));
            }
        }
        Ok(true)
    }

    /// Folds in the first of the records, which come newest first, that is the state's own. Returns whether none was.
    fn fold_newest(&mut self, records: &[EventRecord], opened: &Opened) -> Result<bool> {
        let context_version = self.context_version.max(records.first().map(|newest| newest.sequence_number));
        let version_before = self.version;
        for record in records {
            if self.version == version_before {
                self.fold_stored([record], opened)?;
            }
        }
        self.context_version = context_version;
        Ok(self.version == version_before)
    }

    fn fold_with(
        &mut self,
        event: EventView<'_>,
        opened: &Opened,
        apply: impl FnOnce(&mut dyn AnyState, Option<&AnyId>) -> Result<()>,
    ) -> Result<()> {
        if self.is_own(event)? {
            let state_type = self.id.state_type;
            let fold =
                || state_type.apply(&mut self.value, event, |value| apply(value, self.typed_id.as_deref()));
            personal::track_fold(state_type, &mut self.subjects, event, opened, fold)?;
            self.version += 1;
        }
        self.context_version = Some(event.sequence_number);
        Ok(())
    }

    /// Whether an event that the matcher accepts is really this state's. Fails for one that the state denies.
    ///
    /// The matcher looks for the id in the fields of every version of the event. A field that holds the id in one version
    /// may mean something else in another, so this checks the fields of the event's own version.
    pub(crate) fn is_own(&self, event: EventView<'_>) -> Result<bool> {
        let StateId { state_type, id } = &self.id;
        state_type.check_allowed(event)?;
        match state_type.id_layout().further_check(event) {
            Some(filter_for) => Matcher::new(&[filter_for(&state_type.id_parts(id)?)])?
                .matches(&ParsedEvent::from_view(event)),
            None => Ok(true),
        }
    }
}
