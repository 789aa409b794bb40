use std::{cell::LazyCell, fmt, sync::Arc, time::Duration};

use futures_util::FutureExt;
use tracing::Instrument;
use uuid::Uuid;

use super::{
    AppendParticipant, Condition, Draft, PreparedAppend, Sql, blame,
    prepared::SqlWork,
    settings::Settings,
    tx::Tx,
    writer::{Appended, HeldLock, Submitted},
};
use crate::{
    BoxError, Cursor, EventQuery, EventRecord, NewEvent, Store,
    error::{ErrorKind, Result},
    limits,
    log::{KeyIndex, Matcher},
    platform,
};

/// Where an append landed.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct AppendResult {
    /// The sequence number of its first event.
    pub first_sequence_number: u64,
    /// The sequence number of its last event.
    pub last_sequence_number: u64,
    /// How many events it had.
    pub committed_count: u64,
}

/// One commit with everything that can go with it, for [`Store::append_with`].
///
/// ```
/// use factstr::{Append, EventQuery, NewEvent, Store};
/// use serde_json::json;
///
/// # #[tokio::main] async fn main() -> Result<(), factstr::Error> {
/// # let store = Store::open("memory:").await?;
/// let launch = || {
///     Append::new([NewEvent::new("launched", json!({}))])
///         .condition(&EventQuery::for_event_types(["launched"]), None)
///         .condition(&EventQuery::for_event_types(["cancelled"]), None)
///         .idempotency_key("request-7")
/// };
/// let first = store.append_with(launch()).await?;
/// assert_eq!(store.append_with(launch()).await?, first);
/// # Ok(()) }
/// ```
#[must_use]
pub struct Append {
    events: Vec<NewEvent>,
    conditions: Vec<(EventQuery, Option<u64>)>,
    /// The first is stored with the commit. A commit that has any of them makes this append a repeat.
    pub(crate) idempotency_keys: Vec<String>,
    sql: Option<SqlWork>,
}

impl Append {
    /// Commits the events together, in this order.
    pub fn new(events: impl IntoIterator<Item = NewEvent>) -> Self {
        // One more than the limit is enough to refuse an endless iterator.
        let events = events.into_iter().take(limits::MAX_COMMIT_EVENTS + 1).collect();
        Self { events, conditions: Vec::new(), idempotency_keys: Vec::new(), sql: None }
    }

    /// Commits only if the query has exactly this context version; `None` means that nothing matches yet.
    /// With several conditions, all must hold.
    pub fn condition(mut self, query: &EventQuery, expected_context_version: Option<u64>) -> Self {
        self.conditions.push((query.clone(), expected_context_version));
        self
    }

    /// Makes the append safe to repeat. If a commit with this key exists, its result is returned and
    /// nothing is checked or stored. It is an error if that commit has other types or payloads.
    pub fn idempotency_key(self, key: impl Into<String>) -> Self {
        Self { idempotency_keys: vec![key.into()], ..self }
    }

    /// Runs SQL of yours in the append's transaction: both commit, or neither does.
    ///
    /// The closure gets the new records once the conditions have held. It runs under the write lock, in a
    /// transaction that no other append shares, so every other writer waits for it.
    pub fn sql<F>(self, work: impl FnOnce(Sql, Vec<EventRecord>) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<(), BoxError>> + Send + 'static,
    {
        Self { sql: Some(Box::new(|sql, records| work(sql, records).boxed())), ..self }
    }
}

impl fmt::Debug for Append {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Append")
            .field("events", &self.events)
            .field("conditions", &self.conditions)
            .finish_non_exhaustive()
    }
}

/// The records of a commit, and whether an earlier append with the same idempotency key made it.
pub(crate) struct Committed {
    pub(crate) records: Vec<EventRecord>,
    pub(crate) repeated: bool,
}

impl Committed {
    pub(super) fn result(&self) -> AppendResult {
        let number = |record: Option<&EventRecord>| record.map_or(0, |record| record.sequence_number);
        AppendResult {
            first_sequence_number: number(self.records.first()),
            last_sequence_number: number(self.records.last()),
            committed_count: self.records.len() as u64,
        }
    }
}

impl Store {
    /// Commits the events together. When it returns they are durable.
    ///
    /// Dropping the future commits all of them or none, and holds no lock.
    ///
    /// # Errors
    ///
    /// - [`ErrorKind::InvalidInput`] if there are no events.
    /// - [`ErrorKind::InvalidEvent`], [`ErrorKind::LimitExceeded`], [`ErrorKind::DuplicateEventId`] or
    ///   [`ErrorKind::Refused`] if an event is not accepted.
    /// - [`ErrorKind::MissingKey`] or [`ErrorKind::Erased`] if its personal data cannot be sealed.
    /// - [`ErrorKind::Unavailable`] if the database or its write lock is out of reach. Trying again is safe.
    /// - [`ErrorKind::OutcomeUnknown`] if the events may be stored. After any other error they are not.
    pub async fn append(&self, events: impl IntoIterator<Item = NewEvent>) -> Result<AppendResult> {
        self.append_with(Append::new(events)).await
    }

    /// As [`append`](Self::append), but only if the query has exactly this context version. `None` means
    /// that nothing matches yet.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Conflict`] if the query has another version, and those of [`append`](Self::append).
    pub async fn append_if(
        &self,
        events: impl IntoIterator<Item = NewEvent>,
        query: &EventQuery,
        expected_context_version: Option<u64>,
    ) -> Result<AppendResult> {
        self.append_with(Append::new(events).condition(query, expected_context_version)).await
    }

    /// Commits an append with several conditions, an idempotency key or SQL of yours.
    ///
    /// # Errors
    ///
    /// Those of [`append`](Self::append), and:
    ///
    /// - [`ErrorKind::Conflict`] if a condition does not hold.
    /// - [`ErrorKind::IdempotencyMismatch`] if the key belongs to a commit with other events.
    /// - [`ErrorKind::Handler`], [`ErrorKind::Sql`], [`ErrorKind::Panicked`] or [`ErrorKind::Timeout`] if your
    ///   SQL closure does not succeed.
    pub async fn append_with(&self, mut append: Append) -> Result<AppendResult> {
        let span = tracing::debug_span!(
            "append",
            events = append.events.len(),
            conditions = append.conditions.len()
        );
        let work = async {
            let queries = std::mem::take(&mut append.conditions);
            let conditions = queries
                .iter()
                .map(|(query, expected)| self.condition(query, *expected))
                .collect::<Result<Vec<_>>>()?;
            let matchers: Vec<_> = conditions.iter().map(|condition| condition.matcher.clone()).collect();
            let keyed = append.idempotency_keys.first().map(|key| (key.clone(), append.events.clone()));
            let prepared = match (self.prepare(append, conditions).await, &keyed) {
                // A hook that reads the log may object to the events of the first attempt itself.
                (Err(refusal), Some((key, offered))) if refusal.kind() == ErrorKind::Refused => {
                    let records = self.find_commit(vec![key.clone()]).await?.ok_or(refusal)?;
                    return check_repeat(&self.core().settings.last(), key, offered, &[], &records)
                        .map(|()| Committed { records, repeated: true }.result());
                }
                (prepared, _) => prepared?,
            };
            let hooked = if keyed.is_some() { prepared.records.clone() } else { Vec::new() };
            let committed = self.commit_prepared(prepared).await?;
            match keyed.filter(|_| committed.repeated) {
                Some((key, offered)) => {
                    check_repeat(&self.core().settings.last(), &key, &offered, &hooked, &committed.records)?
                }
                None => self.record_versions(&queries, &matchers, &committed.records),
            }
            Ok(committed.result())
        };
        work.instrument(span).await
    }

    pub(super) fn condition(&self, query: &EventQuery, expected: Option<u64>) -> Result<Condition> {
        let known_until = self
            .layer()
            .known_versions
            .find(query, expected)
            .or(expected.is_none().then_some(Cursor::BEGINNING));
        Ok(Condition::new(Arc::new(query.matcher()?), expected, known_until))
    }

    /// The conditions held up to the commit, so their versions are known up to its end.
    fn record_versions(
        &self,
        queries: &[(EventQuery, Option<u64>)],
        matchers: &[Arc<Matcher>],
        commit: &[EventRecord],
    ) {
        let Some(last) = commit.last().filter(|_| !queries.is_empty()) else { return };
        let mut index = KeyIndex::default();
        for ((query, expected), matcher) in queries.iter().zip(matchers) {
            if let Ok(own) = index.last_match(commit, matcher) {
                let version = own.map(|record| record.sequence_number).or(*expected);
                self.layer().known_versions.record(query, version, last.cursor());
            }
        }
    }

    /// Runs the hooks, stamps the events and checks them, all before the writer is involved.
    pub(crate) async fn prepare(&self, append: Append, conditions: Vec<Condition>) -> Result<PreparedAppend> {
        let prepared = self.prepare_without_keys(append, conditions).await?;
        self.fetch_keys_early(&prepared).await.map(|()| prepared)
    }

    pub(super) async fn prepare_without_keys(
        &self,
        append: Append,
        conditions: Vec<Condition>,
    ) -> Result<PreparedAppend> {
        if append.events.is_empty() {
            return Err(ErrorKind::InvalidInput.error("an append needs at least one event"));
        }
        if append.events.len() > limits::MAX_COMMIT_EVENTS {
            return Err(limits::commit_too_large());
        }
        let draft = Draft { store: self.clone(), events: append.events, conditions }
            .through_hooks(self.core())
            .await?;
        let generator = self.id_generator().custom.as_deref();
        let mut prepared = PreparedAppend::new(draft.conditions, append.sql);
        prepared.ids_may_repeat =
            generator.is_some() || draft.events.iter().any(|event| event.event_id.is_some());
        let now = self.now();
        let commit_end = draft.events.len() as u64;
        let first_id = LazyCell::new(platform::new_uuid);
        for (event, number) in draft.events.into_iter().zip(1..) {
            let personal = event.personal;
            let (record, size) = event
                .into_record(
                    number,
                    || generator.map_or_else(|| nth_id(*first_id, number), |next| next()),
                    now,
                )
                .map_err(|error| {
                    if commit_end == 1 {
                        error
                    } else {
                        error.context(format_args!("event {number} of {commit_end}"))
                    }
                })?;
            prepared.push_declared(EventRecord { commit_end, ..record }, size, personal)?;
        }
        prepared.set_idempotency_keys(append.idempotency_keys)?;
        Ok(prepared)
    }

    /// Hands the append to the writer, and waits until it is durable.
    pub(crate) async fn commit_prepared(&self, prepared: PreparedAppend) -> Result<Committed> {
        self.finish_commit(self.start_commit(prepared, None)?).await
    }

    /// Hands the append to the writer, which takes appends in the order of these calls.
    pub(crate) fn start_commit(
        &self,
        prepared: PreparedAppend,
        held_lock: Option<HeldLock>,
    ) -> Result<Submitted<'_>> {
        self.refuse_reentry()?;
        self.limits().check(&prepared.records, prepared.bytes)?;
        self.layer().writer.submit(prepared, held_lock).inspect_err(blame::note)
    }

    pub(crate) async fn finish_commit(&self, submitted: Submitted<'_>) -> Result<Committed> {
        match blame::store_call(submitted.answer()).await {
            Ok(Appended::Stored(records)) => Ok(Committed { records, repeated: false }),
            Ok(Appended::Repeats(first)) => {
                Ok(Committed { records: self.commit_from(*first).await?, repeated: true })
            }
            Err(error) => {
                if error.kind() == ErrorKind::Diverged {
                    self.layer().known_versions.clear();
                }
                Err(error)
            }
        }
    }

    /// Takes the write lock, runs `read` under it, and holds it for at most `longest_hold` after that. An append that is
    /// decided on what was read, and committed with the lock in time, cannot conflict.
    pub(crate) async fn hold_write_lock<T, F>(
        &self,
        longest_hold: Duration,
        read: impl FnOnce(Tx) -> F + Send + 'static,
    ) -> Result<(HeldLock, T)>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        self.refuse_reentry()?;
        self.layer().writer.hold_lock(longest_hold, read).await
    }

    /// Makes the participant part of every append's transaction from now on.
    pub(crate) fn add_participant(&self, participant: Arc<dyn AppendParticipant>) {
        self.core().participants.write().push(participant);
    }

    pub(crate) fn remove_participant(&self, participant: &Arc<dyn AppendParticipant>) {
        self.core().participants.write().retain(|other| !Arc::ptr_eq(other, participant));
    }
}

/// The id of a commit's event number `number`. It adds that to the last 32 bits of one random id, so that a large commit
/// need not ask for random numbers for each event.
fn nth_id(first: Uuid, number: u64) -> Uuid {
    let high = first.as_u128() >> 32;
    let low = first.as_u128() as u32;
    Uuid::from_u128(high << 32 | u128::from(low.wrapping_add(number as u32)))
}

/// The stored commit must have the events as they were offered, or as the hooks have left them.
fn check_repeat(
    settings: &Settings,
    key: &str,
    offered: &[NewEvent],
    hooked: &[EventRecord],
    stored: &[EventRecord],
) -> Result<()> {
    let is_offered = offered.len() == stored.len()
        && stored
            .iter()
            .zip(offered)
            .all(|(stored, offered)| settings.may_have_stored(stored, offered.content()));
    let is_hooked = hooked.len() == stored.len()
        && stored
            .iter()
            .zip(hooked)
            .all(|(stored, hooked)| settings.may_have_stored(stored, hooked.content()));
    if is_offered || is_hooked {
        return Ok(());
    }
    let end = stored.last().map_or(0, |record| record.sequence_number);
    Err(ErrorKind::IdempotencyMismatch.error(format_args!(
        "the idempotency key {key:?} belongs to a commit with other events, which ends at {end}"
    )))
}
