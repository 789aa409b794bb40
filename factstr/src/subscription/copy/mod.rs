//! A *copy* holds every id's state, as one version of the code folds it. A view is a copy whose states can be found by their
//! fields, and timers use one whose states can be found by the time at which they are due.
//!
//! Each copy is a named subscriber. Its name has the code's fingerprint, so other code builds another copy.

pub(super) mod clearing;
pub(super) mod editing;
pub(super) mod folding;
mod one_id;
mod personal;
pub(super) mod reader;
mod replay;
pub(super) mod row;
pub(super) mod table;

use std::{any::TypeId, collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use reader::Reader;
use row::{PendingTimer, Row};
use tokio::sync::watch;

use super::{
    checkpoint::{CopyLabel, identity::Identity},
    failure::attempts::FailurePolicy,
    options::NamedSubscriber,
};
use crate::{
    OnFailure, Payload, RetryPolicy, StartAt, Store, SubscriberKind,
    domain::{
        command::timer::{TimerType, TimerTypes},
        state::{
            state_type::{AnyId, AnyState},
            stored::StoredStates,
        },
        view::{KeyType, ViewType, encoding},
    },
    error::{ErrorKind, Result},
    store::user_code,
};

/// How many events of a backlog are folded before their states are written. The more, the fewer writes a build needs.
const BACKLOG_EVENTS: usize = 65_536;
/// The first pause, and the longest, before an event that could not be folded is tried again.
const FOLD_BACKOFF: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(5));

pub(crate) struct StateCopy {
    kind: SubscriberKind,
    pub(super) states: &'static StoredStates,
    pub(super) keys: &'static [KeyType],
    pub(super) timers: &'static [TimerType],
    fingerprint: u64,
    pub(super) reader: Reader,
    /// Signals that this process has changed rows.
    pub(super) changed: watch::Sender<()>,
    /// The writers in this process take turns. Otherwise many small edits could keep a batch from ever being stored.
    turn: tokio::sync::Mutex<()>,
}

/// The copies that a store's code has asked for, by type of state and by whether they are for timers.
#[derive(Default)]
pub(crate) struct KnownCopies(Mutex<HashMap<(TypeId, bool), Arc<StateCopy>>>);

impl StateCopy {
    pub(super) fn for_view(store: &Store, view: &'static ViewType) -> Result<Arc<Self>> {
        Self::get(store, SubscriberKind::View, &view.states, view.keys, &[])
    }

    pub(super) fn for_timers(store: &Store, timers: &'static TimerTypes) -> Result<Arc<Self>> {
        Self::get(store, SubscriberKind::Timers, &timers.states, &[], timers.timers)
    }

    fn get(
        store: &Store,
        kind: SubscriberKind,
        states: &'static StoredStates,
        keys: &'static [KeyType],
        timers: &'static [TimerType],
    ) -> Result<Arc<Self>> {
        let known = &store.subscriptions().copies.0;
        let slot = ((states.state_type.type_id)(), kind == SubscriberKind::Timers);
        if let Some(copy) = known.lock().get(&slot) {
            return Ok(copy.clone());
        }
        let of_keys = keys.iter().map(|key| format!("{} {}", key.name, key.shape));
        let of_timers = timers.iter().map(|timer| format!("{} {}", timer.name, timer.code));
        let name = states.state_type.name;
        let fingerprint = states
            .fingerprint(of_keys.chain(of_timers))
            .map_err(|error| error.context(format_args!("the default of {name:?} cannot be stored")))?;
        let reader = Reader::new(format!("{kind}/{name}/{fingerprint:016x}"));
        let copy = Self {
            kind,
            states,
            keys,
            timers,
            fingerprint,
            reader,
            changed: watch::Sender::new(()),
            turn: Default::default(),
        };
        Ok(known.lock().entry(slot).or_insert(Arc::new(copy)).clone())
    }

    pub(super) fn name(&self) -> &str {
        &self.reader.subscriber
    }

    /// Checks that the copy can be kept in this store, and describes the subscriber that does it.
    pub(super) fn subscriber(&self, store: &Store, lease: Duration) -> Result<NamedSubscriber> {
        // The first release cannot list subscribers of these kinds.
        if store.needs_migration() {
            return Err(ErrorKind::Incompatible.error(
                "views and timers need a store of format 2; migrate this one with `factstr migrate`",
            ));
        }
        let state_type = self.states.state_type;
        store.domain().registry.register(state_type.events)?;
        let names = self.keys.iter().map(|key| key.name).chain(self.timers.iter().map(|timer| timer.name));
        let label = CopyLabel {
            state: state_type.name.to_owned(),
            fingerprint: format!("{:016x}", self.fingerprint),
            keys: names.map(str::to_owned).collect(),
            created_at: store.now(),
            build: 0,
            is_removed: false,
        };
        Ok(NamedSubscriber {
            identity: Identity {
                name: self.name().to_owned(),
                kind: self.kind,
                query: state_type.query_for_all_ids(),
                version: 0,
                copy: Some(label),
            },
            start: StartAt::Beginning,
            lease,
            failures: FailurePolicy {
                on_failure: OnFailure::Retry,
                retry: RetryPolicy::never().or_backoff(FOLD_BACKOFF),
            },
            takes_over_at_once: false,
            backlog_events: BACKLOG_EVENTS,
        })
    }

    pub(super) fn id_key(&self, id: &Payload) -> Result<String> {
        let parts = self.states.state_type.id_parts(id)?;
        Ok(encoding::id_key(&parts.iter().map(Payload::as_str).collect::<Vec<_>>()))
    }

    pub(super) fn decode(&self, row: &Row) -> Result<Arc<dyn AnyState>> {
        let state = user_code::call("deserialising", || (self.states.codec.decode)(&row.state))?;
        state.map_err(|error| {
            let place = format_args!("the state of {} in {:?} is damaged", row.id, self.name());
            error.with_kind(ErrorKind::Corrupt).context(place)
        })
    }

    fn row(&self, folded: &Folded<'_>) -> Result<Row> {
        let Folded { id, typed_id, value, version, through } = *folded;
        let name = self.states.state_type.name;
        let state =
            user_code::call("serialising", || (self.states.codec.encode)(value))?.map_err(|error| {
                error.context(format_args!("the state of {name:?} after event {through} cannot be stored"))
            })?;
        let mut keys = Vec::with_capacity(self.keys.len());
        for (number, key_type) in self.keys.iter().enumerate() {
            let mut key = row::key_prefix(number);
            let write = || (key_type.write)(value, typed_id, &mut key);
            user_code::call(format_args!("the key `{}` of {name:?}", key_type.name), write)?;
            keys.push(key);
        }
        let mut timers = Vec::new();
        for timer in self.timers {
            timers
                .extend(timer.due_time(value, typed_id)?.map(|due_at| PendingTimer::new(timer.name, due_at)));
        }
        let version = if self.states.state_type.is_last_event_only { version.min(1) } else { version };
        Ok(Row { id: id.clone(), version, through, state, sealed: None, keys, timers, letter: None })
    }
}

/// A state that is ready to be stored.
#[derive(Clone, Copy)]
struct Folded<'a> {
    id: &'a Payload,
    typed_id: &'a AnyId,
    value: &'a dyn AnyState,
    version: u64,
    through: u64,
}
