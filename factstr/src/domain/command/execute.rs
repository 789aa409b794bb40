//! Executing a command: load its states, call its handler, append the events, and start again after a conflict.

use std::time::Duration;

use futures_util::future::BoxFuture;
use tracing::Instrument;

use super::{
    arguments::{Context, StateArguments},
    basis::Basis,
    needed::{KnownStates, NeededStates},
    queue::QueuePlace,
    repeat,
};
use crate::{
    Command, CommandError, CommandOptions, EventRecord, Executed, NewEvent, Store, Timestamp, WrongVersion,
    domain::{
        snapshot,
        state::{cached::CachedState, pending::PendingState},
    },
    error::{Blame, Error, ErrorKind, Result},
    log::{KeyIndex, ParsedEvent},
    platform::{self, Instant},
    store::{HeldLock, PreparedAppend, blame, fate, source::Source, user_code},
};

/// After this many attempts a command waits for the commit of the one ahead of it, and the next one waits for its own.
/// Otherwise it could be decided again and again on states that do not come about.
const ATTEMPTS_BEFORE_WAITING: u32 = 2;
/// After this many conflicts a command decides under the write lock, so that a busier process cannot starve it.
const CONFLICTS_BEFORE_LOCKING: u32 = 2;
/// How long the writer keeps the lock for a decision that does not come.
pub(super) const LONGEST_HOLD: Duration = Duration::from_millis(100);
/// A handler that takes longer than this never runs under the lock, because every other writer would wait for it.
const LONGEST_LOCKED_DECISION: Duration = Duration::from_millis(20);

impl Store {
    /// Loads the command's states, calls its handler, and commits the events if none of those states has
    /// changed meanwhile. After a conflict it catches up and calls the handler again.
    ///
    /// Commands for one id share commits: each is decided on the state that the one before it will leave, and is decided
    /// again if that one is not stored. No result is returned before the states that it rests on are durable. A
    /// rejection, or a decision to write nothing, always rests on the current states.
    ///
    /// # Errors
    ///
    /// - [`CommandError::Rejected`] with the handler's own error.
    /// - [`CommandError::Conflict`] if other writers outlast the retries.
    /// - [`CommandError::Invalid`] if an event breaks its schema or a limit, is for another id, or a hook refuses it.
    /// - [`CommandError::Store`] if the store fails, or the handler or an `#[apply]` method panics.
    ///
    /// Nothing is stored after any of them, unless the kind is [`ErrorKind::OutcomeUnknown`].
    pub fn execute<C: Command>(&self, command: C) -> BoxFuture<'_, Result<Executed, CommandError<C::Error>>> {
        self.execute_with(command, CommandOptions::new())
    }

    /// As [`execute`](Self::execute), with metadata, an idempotency key, an expected version or a retry policy.
    ///
    /// # Errors
    ///
    /// Those of [`execute`](Self::execute); [`CommandError::WrongVersion`] if the state is not at the expected
    /// version; and [`CommandError::Invalid`] if the idempotency key belongs to another kind of command, or to one
    /// for other ids.
    pub fn execute_with<C: Command>(
        &self,
        command: C,
        options: CommandOptions,
    ) -> BoxFuture<'_, Result<Executed, CommandError<C::Error>>> {
        Box::pin(async move {
            let needed = self.states_needed_by(&command)?;
            let execution = Execution { store: self, command: &command, needed: &needed, options: &options };
            let executed = execution.run().await?;
            if executed.is_repeat() && Box::pin(execution.own_records(executed.records())).await?.is_empty() {
                return Err(repeat::mismatch(&options, executed.records()).into());
            }
            Ok(executed)
        })
    }

    /// Pauses before the next attempt, or fails with the conflict if the retry policy allows no more.
    pub(super) async fn pause_after_conflict(
        &self,
        options: &CommandOptions,
        conflicts: u32,
        conflict: Error,
    ) -> Result<()> {
        tracing::debug!(conflicts, error = %conflict, "conflict");
        let policy = options.retry.as_ref().unwrap_or(&self.domain().config.retry);
        if policy.is_exhausted(conflicts) {
            // Contention passes, so it is no reason for a reactor to give up on its event.
            blame::note(&conflict.clone().with_blame(Blame::Outage));
            return Err(conflict);
        }
        platform::back_off(policy.pause(conflicts)).await;
        Ok(())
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
    folded: Vec<CachedState>,
}

/// How much an attempt waits for, to be safe from conflicts.
#[derive(Clone, Copy, PartialEq)]
enum Patience {
    /// It decides on the states that the command ahead of it will leave.
    Follows,
    /// It waits for that command's commit.
    Waits,
    /// It also takes the write lock.
    Locks,
}

impl Patience {
    fn after(attempts: u32, conflicts: u32, decision_time: Duration) -> Self {
        if conflicts >= CONFLICTS_BEFORE_LOCKING && decision_time < LONGEST_LOCKED_DECISION {
            Self::Locks
        } else if attempts >= ATTEMPTS_BEFORE_WAITING {
            Self::Waits
        } else {
            Self::Follows
        }
    }
}

/// `Diverged` means that the states come from a log that has since been restored from a backup.
pub(super) fn is_conflict(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Conflict | ErrorKind::Diverged)
}

fn check_version<E>(state: Option<&CachedState>, expected: u64) -> Result<(), CommandError<E>> {
    if let Some(state) = state.filter(|state| state.id.state_type.is_last_event_only && expected > 0) {
        return Err(CommandError::Store(ErrorKind::Definition.error(format_args!(
            "{:?} has `last_event_only`, so it does not count its events, and the only version to expect is 0",
            state.id.state_type.name
        ))));
    }
    let actual = state.map_or(0, CachedState::public_version);
    if actual == expected {
        Ok(())
    } else {
        Err(CommandError::WrongVersion(WrongVersion { expected, actual }))
    }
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
        let _key_place = self.wait_for_copies().await;
        if let Some(earlier) = store.result_for_idempotency_key(options).await? {
            return Ok(earlier);
        }

        let mut place = store.domain().queues.join_for_states(&needed.ids, C::EMITS);
        let mut attempts = 0;
        let mut conflicts = 0;
        let mut patience = Patience::Follows;
        let (mut basis, mut write_lock) = self.take_turn(&mut place, None, patience).await?;
        loop {
            let started_at = Instant::now();
            let outcome = self.attempt(&mut basis, called_at).await;
            let decision_time = started_at.elapsed();
            match outcome {
                // The command gave up the front of its queues to confirm a rejection, and has since changed its mind.
                // It takes another turn below.
                Ok(Some(_)) if !place.is_at_front() => {}
                Ok(Some(change)) => {
                    match self.commit(change, &basis, &mut place, patience, write_lock.take()).await {
                        Ok(executed) => return Ok(executed),
                        Err(error) if !is_conflict(&error) => return Err(error.into()),
                        // This conflict only shows that states which were not read were out of date, so it is not counted.
                        Err(_) if !basis.was_read => {}
                        Err(conflict) => {
                            conflicts += 1;
                            store.pause_after_conflict(options, conflicts, conflict).await?;
                        }
                    }
                }
                // There is nothing to append: the handler wrote no events, or the command was rejected or has failed.
                // No condition will check that outcome, so a read must confirm the states that it rests on.
                outcome => {
                    drop(write_lock.take());
                    if basis.may_be_stale && self.has_gone_stale(&mut basis, &mut place).await? {
                        continue;
                    }
                    // The handler may have said no because a copy of this very command has just committed.
                    return match store.result_for_idempotency_key(options).await? {
                        Some(earlier) => Ok(earlier),
                        None => outcome.map(|_| Executed::unchanged(store, basis.states)),
                    };
                }
            }
            attempts += 1;
            patience = Patience::after(attempts, conflicts, decision_time);
            (basis, write_lock) = self.take_turn(&mut place, Some(basis), patience).await?;
        }
    }

    /// Waits for this process's other commands with the same idempotency key, so that only the first calls its handler.
    async fn wait_for_copies(&self) -> Option<QueuePlace<'_>> {
        let key = self.options.idempotency_keys.first()?;
        let mut place = self.store.domain().queues.join_for_idempotency_key(key);
        place.reach_front().await;
        Some(place)
    }

    /// Waits behind this process's other commands that can change the same states, and gets the states to decide on.
    ///
    /// On the first attempt nothing is read if every state is cached. Should one be stale, the conditions will notice.
    async fn take_turn(
        &self,
        place: &mut QueuePlace<'_>,
        previous: Option<Basis>,
        patience: Patience,
    ) -> Result<(Basis, Option<HeldLock>)> {
        let store = self.store;
        place.reach_front().await;
        let (mut basis, needs_read) = Basis::gather(store, &self.needed.ids, place, previous).await?;
        if patience != Patience::Follows {
            basis.wait_for_appends_ahead(store).await?;
        }
        if patience == Patience::Locks
            && let Some((held_lock, current)) = self.catch_up_under_lock(basis.clone()).await
        {
            return Ok((current, Some(held_lock)));
        }
        if needs_read {
            basis.catch_up(store, store.source()).await?;
        }
        Ok((basis, None))
    }

    /// Hands the change to the writer, leaves its states for the next command, and caches them once they are stored.
    async fn commit(
        &self,
        change: Change,
        basis: &Basis,
        place: &mut QueuePlace<'_>,
        patience: Patience,
        write_lock: Option<HeldLock>,
    ) -> Result<Executed> {
        let submitted = self.store.start_commit(change.append, write_lock)?;
        let states = basis.states_after(&submitted.fate, change.folded);
        for (id, state) in self.needed.ids.iter().zip(&states) {
            if let Some(front) = place.front(id) {
                *front = Some(state.clone());
            }
        }
        if patience == Patience::Follows {
            place.leave_front();
        }
        let committed = self.store.finish_commit(submitted).await?;
        let mut states: Vec<_> = states.into_iter().filter_map(PendingState::into_stored).collect();
        for state in &mut states {
            snapshot::save_if_due(self.store, state);
            self.store.cache_unless_older(state.clone());
        }
        // The states that an append with personal data leaves are not kept. Reading them now spares the next command a conflict.
        if states.is_empty() && !committed.repeated && !basis.states.is_empty() {
            let ids: Vec<_> = basis.states.iter().map(|state| state.id.clone()).collect();
            _ = blame::ignoring_failures(Box::pin(self.store.current_states(&ids))).await;
        }
        Ok(Executed::of(self.store, committed, self.options, states))
    }

    /// Brings the states up to date, and returns whether they are others than the command was decided on.
    async fn has_gone_stale(&self, basis: &mut Basis, place: &mut QueuePlace<'_>) -> Result<bool> {
        // The commands behind this one need not wait for a whole commit.
        if !basis.appends_ahead().is_empty() {
            place.leave_front();
        }
        let have_come_about = basis.wait_for_appends_ahead(self.store).await?;
        Ok(basis.catch_up(self.store, self.store.source()).await? || !have_come_about)
    }

    /// Adds the states whose ids come from other states, and prepares the change.
    async fn attempt(
        &self,
        basis: &mut Basis,
        called_at: Instant,
    ) -> Result<Option<Change>, CommandError<C::Error>> {
        let all_needed;
        let mut execution = Execution { ..*self };
        if self.needed.is_partial {
            all_needed = Box::pin(basis.add_later_rounds(self.store, self.command, self.needed)).await?;
            execution.needed = &all_needed;
        }
        fate::following(basis.appends_ahead(), execution.prepare_change(basis, called_at)).await
    }

    /// Calls the handler, and checks its events. Returns `None` if there are none.
    async fn prepare_change(
        &self,
        basis: &Basis,
        called_at: Instant,
    ) -> Result<Option<Change>, CommandError<C::Error>> {
        let states = &basis.states;
        let events = self.decide(states, self.store.now()).await?;
        if events.is_empty() {
            return Ok(None);
        }
        let append = self.store.prepare(self.options.append(events), basis.conditions()).await?;
        self.check_own_id(states, append.records())?;
        // Folding the stored form before the commit keeps out an event that would fail every later load, and
        // makes a cached state the same as a replayed one.
        let mut folded = states.to_vec();
        let mut key_index = KeyIndex::default();
        for state in &mut folded {
            state.context_version = None;
            let own = key_index.matches(append.records(), &state.matcher)?;
            state.fold(own.into_iter().map(|index| &append.records()[index]))?;
        }
        self.command.check_outcome(KnownStates(&folded))?;
        Ok(Some(Change { append: append.with_timeouts_from(called_at), folded }))
    }

    /// Calls the handler on these states, and gives its events the time and the options' metadata.
    pub(super) async fn decide(
        &self,
        states: &[CachedState],
        now: Timestamp,
    ) -> Result<Vec<NewEvent>, CommandError<C::Error>> {
        if let Some(expected) = self.options.expected_version {
            check_version(states.first().filter(|_| self.needed.first_absent != Some(0)), expected)?;
        }
        let context = Context {
            states: StateArguments { states, parameters: self.needed.parameters.as_slice().into() },
            services: &self.store.domain().config.services,
            id_generator: self.store.id_generator(),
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
            if !aggregate.matcher.matches(&ParsedEvent::new(record))? || !aggregate.is_own(record.into())? {
                return Err(ErrorKind::InvalidEvent.error(format_args!(
                    "a command of {:?} emitted the event {:?} for another id than its own; decide over several ids in a free \
                     `#[command]` function",
                    aggregate.id.state_type.name, record.event_type
                )));
            }
        }
        Ok(())
    }

    /// Takes the write lock for a moment, and catches up under it. Returns `None` if either fails.
    async fn catch_up_under_lock(&self, mut basis: Basis) -> Option<(HeldLock, Basis)> {
        let store = self.store.clone();
        let read = |tx| async move {
            basis.catch_up(&store, Source::within(store.core(), &tx)).await?;
            Ok(basis)
        };
        self.store.hold_write_lock(LONGEST_HOLD, read).await.ok()
    }
}
