//! One attempt to run a timer that is due, and what follows from a failure.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;

use crate::{
    DeadLetter, EventQuery, Payload, Store, TimerOptions, Timestamp,
    domain::command::timer::{TimerOutcome, TimerRun},
    error::{Blame, Error, ErrorKind, Result},
    store::{personal::failures::Before, user_code},
    subscription::{
        checkpoint::Checkpoint,
        copy::{
            StateCopy,
            editing::Stored,
            reader::FoundRow,
            row::{PendingTimer, RowChanges},
        },
        delivery::{drain::Drain, handle::Reporter},
        ownership::lease::Lease,
    },
};

/// For how many timers that are catching up the last run is remembered.
const MOST_REMEMBERED: usize = 100_000;

/// One timer of one id, whose time has come.
pub(super) struct DueTimer {
    /// The key that it was found by.
    pub(super) key: String,
    id_key: String,
    id: Payload,
    timer: PendingTimer,
    /// The sequence number of the state's last event.
    last_event: u64,
    /// The copy had at least the events up to here when it was found.
    found_at: u64,
}

impl DueTimer {
    pub(super) fn of(found: FoundRow, found_at: u64) -> Option<Self> {
        let is_found = |timer: &&PendingTimer| timer.sort_key().as_ref() == Some(&found.sort_key);
        let timer = found.row.timers.iter().find(is_found)?.clone();
        let id_key = found.id_key().to_owned();
        Some(Self {
            key: found.key,
            id_key,
            id: found.row.id,
            timer,
            last_event: found.row.through,
            found_at,
        })
    }

    pub(super) fn runs_at(&self) -> Timestamp {
        self.timer.runs_at()
    }
}

pub(super) struct Runner {
    pub(super) store: Store,
    pub(super) copy: Arc<StateCopy>,
    pub(super) options: TimerOptions,
    pub(super) reporter: Reporter,
    drain: Drain,
    /// By id and timer, how overdue the last run has left those that it left due again.
    left_overdue: Mutex<HashMap<(String, &'static str), Duration>>,
}

impl Runner {
    pub(super) fn new(
        store: &Store,
        copy: Arc<StateCopy>,
        options: TimerOptions,
        reporter: &Reporter,
    ) -> Self {
        Self {
            store: store.clone(),
            copy,
            options,
            reporter: reporter.clone(),
            drain: Drain::new(store, &reporter.stop),
            left_overdue: Mutex::default(),
        }
    }

    /// Runs a timer, or records its failure. Returns the sequence number up to which the copy must get before it knows of that.
    pub(super) async fn attempt(&self, lease: &Lease, due: &DueTimer) -> Result<u64> {
        let before = self.store.before_work();
        let failure = match self.run(&due.id, &due.timer).await {
            // The copy already had all the state's events, and still disagrees with it about the time.
            Ok(outcome)
                if outcome.sequence_number <= due.found_at && outcome.due_at != Some(due.timer.due_at) =>
            {
                match self.mend_time(due, &outcome).await {
                    Ok(()) => return Ok(0),
                    Err(error) => error,
                }
            }
            Ok(outcome) => return Ok(outcome.sequence_number),
            Err(error) => error,
        };
        // The failure may be due to the stop, and the timer comes again at the next start.
        if !self.reporter.stop.is_cancelled() {
            self.record_failure(lease, due, failure, before).await?;
        }
        Ok(0)
    }

    /// Folds the state again. Fails if that gives yet another time than the run has found.
    async fn mend_time(&self, due: &DueTimer, outcome: &TimerOutcome) -> Result<()> {
        self.copy.rebuild(&self.store, &due.id).await?;
        let row = self.copy.reader.row(&self.store, &due.id_key).await?;
        let Some(row) = row.filter(|row| row.through == outcome.sequence_number) else { return Ok(()) };
        if row.timers.iter().find(|timer| timer.name == due.timer.name).map(|timer| timer.due_at)
            == outcome.due_at
        {
            return Ok(());
        }
        Err(ErrorKind::Definition
            .error("its time differs between loads; `at` must depend on the state alone"))
    }

    /// Gives a timer that has become a dead letter one more attempt, which the schedule starts.
    pub(super) async fn try_again(&self, id: &Payload, name: &str) -> Result<()> {
        let id_key = self.copy.id_key(id)?;
        let own_key = id_key.clone();
        let name = name.to_owned();
        let now = self.store.now();
        let edit = move |stored, changes: &mut RowChanges| {
            let Stored::Row(old) = stored else { return Ok(()) };
            let mut new = old.clone();
            for timer in new.timers.iter_mut().filter(|timer| timer.name == name && timer.letter.is_some()) {
                timer.letter = None;
                timer.retry_at = Some(now.max(timer.due_at));
            }
            changes.replace(&own_key, Some(&old), Some(&new))
        };
        self.copy.edit(&self.store, &id_key, edit, |_, ()| Ok(())).await
    }

    async fn run(&self, id: &Payload, pending: &PendingTimer) -> Result<TimerOutcome> {
        let timer = self.copy.timers.iter().find(|timer| timer.name == pending.name);
        let timer = timer.ok_or_else(|| ErrorKind::Definition.error("this code has no such timer"))?;
        let memory_key = (id.to_string(), timer.name);
        let left_overdue = self.left_overdue.lock().get(&memory_key).copied();
        let run = TimerRun {
            store: self.store.clone(),
            timer,
            id: id.clone(),
            due_at: pending.due_at,
            left_overdue,
        };
        let what = format!("the timer `{}`", timer.name);
        let timeout = self.options.handler_timeout.or(self.store.subscriptions().config.handler_timeout);
        let running = user_code::handle(what.as_str(), timeout, async { Ok((timer.run)(run).await?) });
        let outcome = self.drain.limit(running).await?;

        let mut remembered = self.left_overdue.lock();
        if remembered.len() >= MOST_REMEMBERED {
            remembered.clear();
        }
        match outcome.left_overdue {
            Some(overdue) => remembered.insert(memory_key, overdue),
            None => remembered.remove(&memory_key),
        };
        Ok(outcome)
    }

    /// Puts the timer off, or makes it a dead letter, unless its state has given it another time meanwhile.
    async fn record_failure(
        &self,
        lease: &Lease,
        due: &DueTimer,
        error: Error,
        before: Before,
    ) -> Result<()> {
        let message = self.store.failure_text(&error, None, before).await;
        let (failed, letter) = self.after_failure(due, &error, message.clone()).await?;
        let id_key = due.id_key.clone();
        let last_event = due.last_event;
        let edit = move |stored, changes: &mut RowChanges| {
            let Stored::Row(old) = stored else { return Ok(false) };
            let mut new = old.clone();
            // Without a new event the time can only have changed because `at` is unstable, which must count as well.
            let is_same = |timer: &&mut PendingTimer| {
                timer.name == failed.name && (timer.due_at == failed.due_at || old.through == last_event)
            };
            let Some(timer) = new.timers.iter_mut().find(is_same) else { return Ok(false) };
            *timer = failed;
            letter.into_iter().for_each(|letter| changes.add_letter(letter));
            changes.replace(&id_key, Some(&old), Some(&new)).map(|()| true)
        };
        let owner = lease.clone();
        let note = move |checkpoint: &mut Checkpoint, is_recorded: &bool| {
            checkpoint.last_error = is_recorded.then_some(message).or(checkpoint.last_error.take());
            owner.check(checkpoint)
        };
        if self.copy.edit(&self.store, &due.id_key, edit, note).await? {
            tracing::warn!(
                name = self.copy.name(),
                timer = due.timer.name,
                error = error.redacted(),
                "a timer failed"
            );
            self.reporter.failed(&error);
        }
        Ok(())
    }

    async fn after_failure(
        &self,
        due: &DueTimer,
        error: &Error,
        message: String,
    ) -> Result<(PendingTimer, Option<DeadLetter>)> {
        // A failure of the store uses up no attempt.
        let counts = error.blame() != Blame::Outage;
        let failures = due.timer.failures.unwrap_or(0).saturating_add(counts.into());
        let mut timer = PendingTimer { failures: Some(failures), ..due.timer.clone() };
        if !(counts && self.options.retry.is_exhausted(failures)) {
            timer.retry_at = self.store.now().checked_add(self.options.retry.pause(failures));
            return Ok((timer, None));
        }
        let only_last = EventQuery::all()
            .with_min_sequence_number(due.last_event.saturating_sub(1))
            .with_max_sequence_number(due.last_event)
            .with_sealed(true);
        let record = self.store.query(&only_last).await?.event_records.pop();
        let missing =
            || ErrorKind::Diverged.error(format_args!("event {} is no longer in the log", due.last_event));
        let letter = DeadLetter {
            state_id: Some(due.id.clone()),
            timer: Some(timer.name.clone()),
            ..DeadLetter::new(&self.store, self.copy.name(), &record.ok_or_else(missing)?, message, failures)
        };
        timer.letter = Some(letter.key());
        Ok((timer, Some(letter)))
    }
}
