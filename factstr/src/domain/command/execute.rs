//! Executing a command: load its states, call its handler, append the events, and start again after a conflict.

use std::time::Duration;

use tracing::Instrument;

use super::{Context, needed::NeededStates, queue::QueuePlace, repeat};
use crate::{
    Command, CommandError, CommandOptions, EventRecord, Executed, NewEvent, Store, Timestamp, WrongVersion,
    domain::state::cached::CachedState,
    error::{Blame, Error, ErrorKind, Result},
    log::{KeyIndex, ParsedEvent},
    platform::{self, Instant},
    store::{Committed, HeldLock, PreparedAppend, blame, source::Source, user_code},
};

/// After this many conflicts a command decides under the write lock, so that a busier process cannot starve it.
const CONFLICTS_BEFORE_LOCKING: u32 = 2;
/// A handler that takes longer than this never runs under the lock, because every other writer would wait for it.
const LONGEST_LOCKED_DECISION: Duration = Duration::from_millis(20);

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
        let needed = self.states_needed_by(&command)?;
        let execution = Execution { store: self, command: &command, needed: &needed, options: &options };
        let executed = execution.run().await?;
        if executed.is_repeat() && Box::pin(execution.own_records(executed.records())).await?.is_empty() {
            return Err(repeat::mismatch(&options, executed.records()).into());
        }
        Ok(executed)
    }

    pub(crate) fn states_needed_by<C: Command>(&self, command: &C) -> Result<NeededStates> {
        self.domain().registry.register(C::EMITS)?;
        let mut needed = NeededStates::default();
        user_code::call("an `#[id(...)]` expression", || command.select(&mut needed))??;
        Ok(needed)
    }
}

/// One command, with everything that is needed to run it.
pub(crate) struct Execution<'a, C> {
    pub(crate) store: &'a Store,
    pub(crate) command: &'a C,
    pub(crate) needed: &'a NeededStates,
    pub(crate) options: &'a CommandOptions,
}

/// The events that a handler has decided on, ready to be committed.
struct Change {
    append: PreparedAppend,
    /// The command's states with those events folded in. Their context versions count from the start of the append,
    /// and are `None` for the states that it leaves unchanged.
    states_after: Vec<CachedState>,
}

impl<C: Command> Execution<'_, C> {
    /// Runs the command. If the result is a repeat, the caller must check that the earlier commit is the command's own.
    pub(crate) fn run(&self) -> impl Future<Output = Result<Executed, CommandError<C::Error>>> {
        self.run_until_decided()
            .instrument(tracing::debug_span!("execute", command = std::any::type_name::<C>()))
    }

    async fn run_until_decided(&self) -> Result<Executed, CommandError<C::Error>> {
        let Self { store, needed, options, .. } = *self;
        let called_at = Instant::now();
        let _turn = self.wait_for_turn().await?;
        if let Some(earlier) = store.result_for_idempotency_key(options).await? {
            return Ok(earlier);
        }

        // If every state is cached, nothing is read. Should one be stale, the append's conditions will notice.
        let (mut states, are_all_cached) = store.last_known_states(&needed.ids).await?;
        if !are_all_cached {
            store.catch_up(store.source(), &mut states).await?;
        }

        let mut may_be_stale = are_all_cached;
        let mut conflicts = 0;
        let mut write_lock = None;
        loop {
            let started_at = Instant::now();
            let change = match self.prepare_change(&states).await {
                Ok(Some(change)) => change,
                // There is nothing to append: the handler wrote no events, or the command was rejected or has failed.
                // No condition will check that outcome, so a read must confirm the states that it rests on.
                outcome => {
                    drop(write_lock.take());
                    if may_be_stale && store.catch_up(store.source(), &mut states).await? {
                        may_be_stale = false;
                        continue;
                    }
                    // The handler may have said no because a copy of this very command has just committed.
                    return match store.result_for_idempotency_key(options).await? {
                        Some(earlier) => Ok(earlier),
                        None => outcome.map(|_| Executed::default()),
                    };
                }
            };
            let decision_time = started_at.elapsed();

            let append = change.append.with_timeouts_from(called_at);
            let conflict = match store.commit_prepared(append, write_lock.take()).await {
                Ok(committed) => {
                    self.cache_new_states(&committed, &states, change.states_after);
                    return Ok(Executed::of(committed, options));
                }
                // `Diverged` means that the states come from a log that has since been restored from a backup.
                Err(error) if matches!(error.kind(), ErrorKind::Conflict | ErrorKind::Diverged) => error,
                Err(error) => return Err(error.into()),
            };

            if may_be_stale {
                // This conflict only shows that the cache was out of date, so it does not use up an attempt.
                may_be_stale = false;
            } else {
                conflicts += 1;
                self.back_off(conflicts, conflict).await?;
                if conflicts >= CONFLICTS_BEFORE_LOCKING && decision_time < LONGEST_LOCKED_DECISION {
                    write_lock = self.catch_up_under_lock(&mut states).await;
                }
            }
            if write_lock.is_none() {
                store.catch_up(store.source(), &mut states).await?;
            }
        }
    }

    /// Waits behind this process's other commands that can change the same states.
    async fn wait_for_turn(&self) -> Result<QueuePlace<'_>> {
        let waiting = self.store.domain().queues.wait(&self.needed.ids, C::EMITS);
        // If a subscriber's handler times out here, that counts as waiting for the store, and not as its own failure.
        blame::store_call(async { Ok(waiting.await) }).await
    }

    /// Calls the handler, and checks its events. Returns `None` if there are none.
    async fn prepare_change(&self, states: &[CachedState]) -> Result<Option<Change>, CommandError<C::Error>> {
        let events = self.decide(states, self.store.now()).await?;
        if events.is_empty() {
            return Ok(None);
        }
        let conditions = states.iter().map(CachedState::condition).collect();
        let append = self.store.prepare(self.options.append(events), conditions).await?;
        self.check_own_id(states, append.records())?;
        // Folding the stored form before the commit keeps out an event that would fail every later load, and
        // makes a cached state the same as a replayed one.
        let mut states_after = states.to_vec();
        let mut key_index = KeyIndex::default();
        for state in &mut states_after {
            state.context_version = None;
            let own = key_index.matches(append.records(), &state.matcher)?;
            state.fold(own.into_iter().map(|index| &append.records()[index]))?;
        }
        Ok(Some(Change { append, states_after }))
    }

    /// Calls the handler on these states, and gives its events the time and the options' metadata.
    pub(super) async fn decide(
        &self,
        states: &[CachedState],
        now: Timestamp,
    ) -> Result<Vec<NewEvent>, CommandError<C::Error>> {
        let actual = states.first().map_or(0, |state| state.version);
        if let Some(expected) = self.options.expected_version.filter(|&expected| expected != actual) {
            return Err(CommandError::WrongVersion(WrongVersion { expected, actual }));
        }
        let context = Context {
            services: &self.store.domain().config.services,
            states,
            parameters: &self.needed.parameters,
            metadata: &self.options.metadata,
            now,
        };
        let decision = user_code::run("the command's handler", self.command.decide(&context)).await??;
        let mut events = decision.map_err(CommandError::Rejected)?;
        for event in &mut events {
            event.occurred_at = Some(now);
            event.metadata.fill_from(&self.options.metadata);
        }
        Ok(events)
    }

    /// An aggregate's command has only checked its own id, so it may not write for another.
    pub(super) fn check_own_id(&self, states: &[CachedState], records: &[EventRecord]) -> Result<()> {
        let Some(aggregate) = self.needed.aggregate().and(states.first()) else { return Ok(()) };
        for record in records {
            if !aggregate.matcher.matches(&ParsedEvent::new(record))? {
                return Err(ErrorKind::InvalidEvent.error(format_args!(
                    "a command of {:?} emitted the event {:?} for another id than its own; decide over several ids in a free \
                     `#[command]` function",
                    aggregate.id.state_type.name, record.event_type
                )));
            }
        }
        Ok(())
    }

    /// Caches the states that a commit has led to, now that its sequence numbers are known.
    fn cache_new_states(&self, committed: &Committed, before: &[CachedState], after: Vec<CachedState>) {
        let Some(last) = committed.records.last().filter(|_| !committed.repeated) else { return };
        let head_before = last.sequence_number - committed.records.len() as u64;
        for (before, mut state) in before.iter().zip(after) {
            state.context_version =
                state.context_version.map(|number| head_before + number).or(before.context_version);
            state.cursor = last.cursor();
            self.store.cache_state(&mut state);
        }
    }

    /// Pauses before the next attempt, or fails with the conflict if the retry policy allows no more.
    async fn back_off(&self, conflicts: u32, conflict: Error) -> Result<()> {
        tracing::debug!(conflicts, error = %conflict, "conflict");
        let policy = self.options.retry.as_ref().unwrap_or(&self.store.domain().config.retry);
        if policy.is_exhausted(conflicts) {
            // Contention passes, so it is no reason for a reactor to give up on its event.
            blame::note(&conflict.clone().with_blame(Blame::Outage));
            return Err(conflict);
        }
        platform::back_off(policy.pause(conflicts)).await;
        Ok(())
    }

    /// Takes the write lock for a moment, and catches up under it. If that fails, the states stay as they are.
    async fn catch_up_under_lock(&self, states: &mut Vec<CachedState>) -> Option<HeldLock> {
        let store = self.store.clone();
        let mut copies = states.clone();
        let read = |tx| async move {
            store.catch_up(Source::within(store.core(), &tx), &mut copies).await.map(|_| copies)
        };
        let (held_lock, current) = self.store.hold_write_lock(read).await?;
        *states = current;
        Some(held_lock)
    }
}
