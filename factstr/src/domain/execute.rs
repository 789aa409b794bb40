//! The load, decide, append and retry loop.

use std::time::{Duration, Instant};

use tracing::Instrument;

use super::{
    Command, CommandError, CommandOptions, Event, command::Selection, queue::Turn, repeat, slot::Slot,
};
use crate::{
    EventRecord, Store,
    error::{Blame, Error, ErrorKind, Result},
    log::KeyIndex,
    store::{
        Committed, blame,
        writer::{Prepared, Reservation},
    },
};

/// After this many conflicts a command decides under the write lock, so a busier process cannot starve it.
const CONFLICTS_BEFORE_LOCKING: u32 = 2;
/// Unless deciding takes longer than this, which other writers would feel.
const QUICK: Duration = Duration::from_millis(20);

/// What a command committed.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Executed {
    records: Vec<EventRecord>,
    repeated: bool,
    ran_sql: bool,
}

impl Executed {
    /// The committed events; none if the command decided to write nothing.
    pub fn records(&self) -> &[EventRecord] {
        &self.records
    }

    /// Those of the committed events that are an `E`, which can be one event or an enum of them.
    pub fn events<E: Event>(&self) -> Result<Vec<E>> {
        self.records.iter().filter(|record| E::SHAPE.includes(record)).map(E::from_record).collect()
    }

    /// The sequence number of the last committed event.
    pub fn last_sequence_number(&self) -> Option<u64> {
        self.records.last().map(|record| record.sequence_number)
    }

    /// Whether the idempotency key had been used, so that these are the events of that earlier commit.
    pub fn is_repeat(&self) -> bool {
        self.repeated
    }

    /// Whether the SQL of the [options](CommandOptions::sql) ran. It only does in the transaction that commits new
    /// events, so not for a repeat, nor for a command that writes nothing.
    pub fn ran_sql(&self) -> bool {
        self.ran_sql
    }

    pub(super) fn of(committed: Committed, options: &CommandOptions) -> Self {
        let Committed { records, repeated } = committed;
        Self { records, repeated, ran_sql: !repeated && options.sql.is_some() }
    }

    pub(crate) fn repeat_of(records: Vec<EventRecord>) -> Self {
        Self { records, repeated: true, ran_sql: false }
    }
}

impl Store {
    /// Loads the command's states, calls its handler, and commits the events if none of those states has
    /// changed meanwhile. After a conflict it catches up and calls the handler again.
    ///
    /// A rejection, or a decision to write nothing, always rests on the current states.
    ///
    /// # Errors
    ///
    /// - [`CommandError::Rejected`] with the handler's own error.
    /// - [`CommandError::Conflict`] if other writers outlast the retries.
    /// - [`CommandError::Invalid`] if an event breaks its schema or a limit, is for another id, or a hook refuses it.
    /// - [`CommandError::Store`] if the store fails, or the handler or an `#[apply]` method panics.
    ///
    /// Nothing is stored after any of them, unless the kind is [`ErrorKind::OutcomeUnknown`].
    pub async fn execute<C: Command>(&self, command: C) -> Result<Executed, CommandError<C::Error>> {
        self.execute_with(command, CommandOptions::new()).await
    }

    /// As [`execute`](Self::execute), with metadata, an idempotency key, an expected version or a retry policy.
    ///
    /// # Errors
    ///
    /// Those of [`execute`](Self::execute); [`CommandError::WrongVersion`] if the state is not at the expected
    /// version; and [`CommandError::Invalid`] if the idempotency key belongs to another kind of command, or to one
    /// for other ids.
    pub async fn execute_with<C: Command>(
        &self,
        command: C,
        options: CommandOptions,
    ) -> Result<Executed, CommandError<C::Error>> {
        let selection = Selection::of(self, &command)?;
        let executed = self.execute_selected(&command, &selection, &options).await?;
        if executed.repeated
            && Box::pin(selection.own_records(self, &command, &options, &executed.records)).await?.is_empty()
        {
            return Err(repeat::mismatch(&options, &executed.records).into());
        }
        Ok(executed)
    }

    /// Executes a command, and leaves it to the caller to check that a repeat is really the command's own.
    pub(crate) async fn execute_selected<C: Command>(
        &self,
        command: &C,
        selection: &Selection,
        options: &CommandOptions,
    ) -> Result<Executed, CommandError<C::Error>> {
        let span = tracing::debug_span!("execute", command = std::any::type_name::<C>());
        self.run(command, selection, options).instrument(span).await
    }

    async fn run<C: Command>(
        &self,
        command: &C,
        selection: &Selection,
        options: &CommandOptions,
    ) -> Result<Executed, CommandError<C::Error>> {
        let called_at = Instant::now();
        let _turn =
            blame::store_call(async { Ok(Turn::wait(self, &selection.targets, C::EMITS).await) }).await?;
        if let Some(earlier) = self.earlier_result(options).await? {
            return Ok(earlier);
        }
        let (mut slots, all_cached) = self.recall(&selection.targets).await?;
        let mut current = !all_cached;
        if current {
            self.refresh(&mut slots, None).await?;
        }
        let policy = options.retry.as_ref().unwrap_or(&self.core().config.retry);
        let mut conflicts = 0;
        let mut reservation = None;
        loop {
            let started = Instant::now();
            let (mut prepared, after) = match self.attempt(command, selection, &slots, options).await {
                Ok(Some(write)) => write,
                // No condition will check this decision, so a read must.
                unwritten => {
                    reservation = None;
                    if !std::mem::replace(&mut current, true) && self.refresh(&mut slots, None).await? {
                        continue;
                    }
                    // The state may have changed because a twin of this very command has just committed.
                    return self
                        .earlier_result(options)
                        .await?
                        .map_or(unwritten.map(|_| Executed::default()), Ok);
                }
            };
            let quick = started.elapsed() < QUICK;
            prepared.called_at = called_at;
            match self.submit(prepared, reservation.take()).await {
                Ok(committed) => {
                    self.settle(&committed, &slots, after);
                    return Ok(Executed::of(committed, options));
                }
                Err(error) if !is_outdated(&error) => return Err(error.into()),
                // A stale cache is no contention, and costs no attempt.
                Err(_) if !current => current = true,
                Err(error) => {
                    conflicts += 1;
                    tracing::debug!(conflicts, %error, "conflict");
                    if policy.is_exhausted(conflicts) {
                        // Contention passes, so it is no reason for a reactor to give up on its event.
                        blame::note(&error.clone().with_blame(Blame::Outage));
                        return Err(error.into());
                    }
                    tokio::time::sleep(policy.pause(conflicts)).await;
                    if quick
                        && conflicts >= CONFLICTS_BEFORE_LOCKING
                        && let Some((held, fresh)) = self.reserve_for(slots.clone()).await
                    {
                        reservation = Some(held);
                        slots = fresh;
                        continue;
                    }
                }
            }
            self.refresh(&mut slots, None).await?;
        }
    }

    /// Decides, and prepares the append with the states as they will be after it.
    async fn attempt<C: Command>(
        &self,
        command: &C,
        selection: &Selection,
        slots: &[Slot],
        options: &CommandOptions,
    ) -> Result<Option<(Prepared, Vec<Slot>)>, CommandError<C::Error>> {
        let events = selection.decide(self, command, slots, options).await?;
        if events.is_empty() {
            return Ok(None);
        }
        let prepared =
            self.prepare(options.append(events), slots.iter().map(Slot::condition).collect()).await?;
        selection.check_ownership(slots, &prepared.records)?;
        // Folding the stored form before the commit keeps out an event that would fail every later load, and
        // makes a cached state the same as a replayed one.
        let mut after = slots.to_vec();
        let mut index = KeyIndex::default();
        for slot in &mut after {
            slot.context_version = None;
            let own = index.matches(&prepared.records, &slot.matcher)?;
            slot.fold(own.into_iter().map(|place| &prepared.records[place]))?;
        }
        Ok(Some((prepared, after)))
    }

    /// Caches the states that a commit has led to. They were folded from records numbered from 1.
    fn settle(&self, committed: &Committed, before: &[Slot], after: Vec<Slot>) {
        if let (false, Some(last)) = (committed.repeated, committed.records.last()) {
            let head_before = last.sequence_number - committed.records.len() as u64;
            for (before, mut slot) in before.iter().zip(after) {
                slot.context_version =
                    slot.context_version.map(|number| head_before + number).or(before.context_version);
                slot.through = last.cursor();
                self.remember(&mut slot);
            }
        }
    }

    /// Takes the write lock for a moment, and catches up under it.
    async fn reserve_for(&self, mut slots: Vec<Slot>) -> Option<(Reservation, Vec<Slot>)> {
        let store = self.clone();
        self.writer()
            .reserve(|tx| async move { store.refresh(&mut slots, Some(&tx)).await.map(|_| slots) })
            .await
    }

    pub(super) async fn earlier_result(&self, options: &CommandOptions) -> Result<Option<Executed>> {
        if options.idempotency_keys.is_empty() {
            return Ok(None);
        }
        Ok(self.find_commit(options.idempotency_keys.clone()).await?.map(Executed::repeat_of))
    }
}

fn is_outdated(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Conflict | ErrorKind::Diverged)
}
