//! One id's state, and how far along the log it is known to be right.

use std::{any::TypeId, sync::Arc};

use super::{
    event_type::EventType,
    state::{self, AnyState, StateType},
};
use crate::{
    Cursor, EventFilter, EventRecord, Payload,
    error::{ErrorKind, Result},
    log::{Matcher, Subject},
    store::{
        Condition,
        tx::Source,
        user_code,
        walk::{Walk, Walks},
    },
};

/// A load of more states than this fills a read by itself.
const GROUPED_SLOTS: usize = 8;

/// Names a state: its type and its id.
#[derive(Clone)]
pub(crate) struct Target {
    pub(crate) kind: &'static StateType,
    pub(crate) id: Payload,
}

pub(super) type Key = (TypeId, String);

impl Target {
    pub(super) fn key(&self) -> Key {
        ((self.kind.type_id)(), self.id.as_str().to_owned())
    }
}

#[derive(Clone)]
pub(crate) struct Slot {
    pub(crate) target: Target,
    pub(crate) matcher: Arc<Matcher>,
    pub(super) state: Arc<dyn AnyState>,
    /// How many events are folded in.
    pub(crate) version: u64,
    pub(super) context_version: Option<u64>,
    pub(crate) through: Cursor,
    /// The version of the last snapshot that this process knows of.
    pub(crate) saved_version: u64,
}

impl Slot {
    pub(super) fn empty(target: Target) -> Result<Self> {
        let matcher = Arc::new(target.kind.query(&target.id)?.matcher()?);
        Self::with_matcher(target, matcher)
    }

    /// As [`empty`](Self::empty), but quicker, given the matcher of another id of the same state.
    pub(super) fn empty_like(target: Target, other: &Matcher) -> Result<Self> {
        match other.with_scalars(target.id.as_str()).filter(|_| state::is_usable_id(&target.id)) {
            Some(matcher) => Self::with_matcher(target, Arc::new(matcher)),
            None => Self::empty(target),
        }
    }

    fn with_matcher(target: Target, matcher: Arc<Matcher>) -> Result<Self> {
        let state = user_code::call("a state's `Default`", target.kind.empty)?;
        Ok(Self {
            target,
            matcher,
            state,
            version: 0,
            context_version: None,
            through: Cursor::BEGINNING,
            saved_version: 0,
        })
    }

    /// Folds in records that the matcher accepts. After an error the slot must be dropped.
    pub(crate) fn fold<'a>(&mut self, records: impl IntoIterator<Item = &'a EventRecord>) -> Result<()> {
        for record in records {
            if self.belongs(record)? {
                let state = &mut self.state;
                let folded = user_code::call("its `#[apply]` method", || {
                    if Arc::get_mut(state).is_none() {
                        *state = state.duplicate();
                    }
                    Arc::get_mut(state).map_or(Ok(()), |state| state.fold_record(record))
                });
                let name = self.target.kind.name;
                folded.map_err(|panic| {
                    panic.context(format_args!("{name:?} cannot apply event {:?}", record.event_type))
                })??;
                self.version += 1;
            }
            self.context_version = Some(record.sequence_number);
        }
        Ok(())
    }

    /// The query looks for the id in the fields of every version. A field that one version uses for the id
    /// may mean something else in another, so the record's own version has the last word.
    pub(super) fn belongs(&self, record: &EventRecord) -> Result<bool> {
        let Target { kind, id } = &self.target;
        let evolved = kind.events.find(&record.event_type).filter(|event| event.previous.is_some());
        let Some((event, id_kind)) = evolved.zip(kind.id) else { return Ok(true) };
        let Some(own) = event.chain().find(|link| link.version == record.schema_version) else {
            return Ok(true);
        };
        if event.chain().all(|link: &EventType| link.id_fields(id_kind).eq(own.id_fields(id_kind))) {
            return Ok(true);
        }
        let filter =
            EventFilter::all().with_payload_predicates(state::predicates(own.id_fields(id_kind), id));
        Matcher::new(&[filter])?.matches(&Subject::new(record))
    }

    pub(super) fn condition(&self) -> Condition {
        Condition {
            matcher: self.matcher.clone(),
            expected: self.context_version,
            known_through: Some(self.through),
        }
    }
}

/// Brings all the slots to one head. Returns whether any of them changed.
pub(super) async fn catch_up(source: Source<'_>, slots: &mut [Slot]) -> Result<bool> {
    let mut changed = false;
    loop {
        let mut walks =
            Walks::new(slots.iter().map(|slot| Walk::from(slot.matcher.clone(), slot.through)).collect());
        let mut replay = Vec::new();
        // Most loads end with their first read.
        let mut source = source.grouped(slots.len() <= GROUPED_SLOTS);
        while let Some(step) = walks.next(source).await? {
            source = source.grouped(false);
            for (at, records) in step {
                match records {
                    Err(error) if error.kind() == ErrorKind::Diverged => {
                        tracing::warn!(state = slots[at].target.kind.name, %error, "replaying the state");
                        replay.push(at);
                    }
                    records => {
                        let records = records?;
                        changed |= !records.is_empty();
                        slots[at].fold(&records)?;
                    }
                }
            }
            if let Some(at) = walks.skimmable(source).filter(|&at| slots[at].target.kind.reads_only_events) {
                walks.skim(source, |record| slots[at].fold([record])).await?;
            }
        }
        slots.iter_mut().for_each(|slot| slot.through = walks.head());
        if replay.is_empty() {
            return Ok(changed);
        }
        changed = true;
        for at in replay {
            slots[at] = Slot::empty(slots[at].target.clone())?;
        }
    }
}
