//! Starting timers when they are due, oldest first.
//!
//! It reads the earliest times from the copy, and sleeps until the first. It only reads again when that time has come or the copy
//! has changed, so timers that are not due cost nothing.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use tokio::sync::{mpsc, watch};
use tokio_util::sync::CancellationToken;

use super::attempt::{DueTimer, Runner};
use crate::{
    SortKey, Timestamp,
    domain::view::encoding::after_all_with,
    error::{Error, Result},
    platform::{self, Executor, Instant},
    subscription::{
        checkpoint::Checkpoint,
        copy::{row::TIMERS, table::KeyRange},
        delivery::feed,
        ownership::lease::Lease,
    },
};

/// How many due timers are read at once.
const PAGE: usize = 256;
/// After this long, a timer that is still running no longer keeps the next from starting.
const PATIENCE: Duration = Duration::from_secs(1);
/// The most timers that go on running after that.
const MOST_SLOW_TIMERS: usize = 1000;

/// The key of a timer that has been attempted, and the result.
type Attempted = (String, Result<u64>);

pub(super) struct Schedule {
    runner: Arc<Runner>,
    lease: Lease,
    waiting: VecDeque<DueTimer>,
    /// When each running timer started, by its key.
    running: HashMap<String, Instant>,
    report: mpsc::UnboundedSender<Attempted>,
    attempted: mpsc::UnboundedReceiver<Attempted>,
    rows_changed: watch::Receiver<()>,
    checkpoint_moved: watch::Receiver<()>,
    /// The copy must have the events up to here before it is read again, or it would name timers that have run. At first that is
    /// the whole log, so that overdue timers start in their order.
    needed_position: Option<u64>,
    /// The copy may have due timers that are not among the waiting ones.
    is_stale: bool,
    /// The earliest time that had not come when the copy was read.
    next_time: Option<Timestamp>,
    /// The store's failures in a row.
    failures: u32,
}

impl Schedule {
    pub(super) fn new(runner: Arc<Runner>, lease: Lease) -> Self {
        let (report, attempted) = mpsc::unbounded_channel();
        Self {
            rows_changed: runner.copy.changed.subscribe(),
            checkpoint_moved: runner.store.subscriptions().checkpoint_moved.subscribe(),
            runner,
            lease,
            waiting: VecDeque::new(),
            running: HashMap::new(),
            report,
            attempted,
            needed_position: None,
            is_stale: true,
            next_time: None,
            failures: 0,
        }
    }

    pub(super) async fn run(mut self, ended: CancellationToken) {
        let follow = async {
            loop {
                if let Err(error) = self.step().await {
                    self.pause_after(&error).await;
                }
            }
        };
        ended.run_until_cancelled(follow).await;
        // A stop waits for the timers in flight. If only the name was lost, they may as well finish by themselves.
        while self.runner.reporter.stop.is_cancelled()
            && !self.running.is_empty()
            && let Some((key, _)) = self.attempted.recv().await
        {
            self.running.remove(&key);
        }
    }

    /// Starts what can be started, and waits for something to change.
    async fn step(&mut self) -> Result<()> {
        let store = self.runner.store.clone();
        let needed_position = match self.needed_position {
            Some(position) => position,
            None => *self.needed_position.insert(store.head().await?.sequence_number()),
        };
        let can_read = self.waiting.is_empty() && self.lease.cursor().sequence_number() >= needed_position;
        if can_read && (self.is_stale || self.next_time.is_some_and(|time| time <= store.now())) {
            self.read_due_timers().await?;
        }
        self.start_waiting_timers();

        // The clock is looked at in every poll interval, since it may be set to another time.
        let mut pause = store.poll_interval();
        if let Some(time) = self.next_time.filter(|_| can_read && self.waiting.is_empty()) {
            pause = pause.min(time.duration_since(store.now()));
        }
        if !self.waiting.is_empty() {
            pause = pause.min(PATIENCE / 10);
        }
        tokio::select! {
            Some((key, result)) = self.attempted.recv() => {
                self.running.remove(&key);
                self.is_stale = true;
                self.needed_position = Some(needed_position.max(result?));
                self.failures = 0;
            }
            _ = self.rows_changed.changed() => self.is_stale = true,
            _ = self.checkpoint_moved.changed(), if !can_read => {}
            () = platform::sleep(pause) => {}
        }
        Ok(())
    }

    async fn read_due_timers(&mut self) -> Result<()> {
        let Runner { store, copy, .. } = &*self.runner;
        let position = self.lease.cursor().sequence_number();
        self.rows_changed.mark_unchanged();
        let mut now = TIMERS.to_owned();
        store.now().write_key(&mut now);
        let all = KeyRange::starting_with(TIMERS);
        let due = KeyRange { before: after_all_with(&now), ..all.clone() };
        let later = KeyRange { after: due.before.clone(), ..all };

        let (due, damage) =
            copy.reader.rows_despite_damage(store, due, false, PAGE + self.running.len()).await?;
        let next = copy.reader.rows_despite_damage(store, later, false, 1).await?.0.pop();
        if let Some(error) = damage {
            self.report_damage(error).await?;
        }
        let due = due.into_iter().filter(|found| !self.running.contains_key(&found.key));
        self.waiting = due.filter_map(|found| DueTimer::of(found, position)).collect();
        self.next_time = next.and_then(|found| DueTimer::of(found, position)).map(|next| next.runs_at());
        self.is_stale = false;
        Ok(())
    }

    /// A damaged row does not say which id it is for, so it can be neither run nor mended here. The other timers go on.
    async fn report_damage(&self, error: Error) -> Result<()> {
        let error =
            error.context("a timer cannot run until its state gets an event, or this subscriber is reset");
        tracing::error!(name = self.runner.copy.name(), error = error.redacted(), "a timer is damaged");
        self.runner.reporter.failed(&error);
        let message = error.to_string();
        let note = move |checkpoint: &mut Checkpoint| Ok(checkpoint.last_error.replace(message));
        Checkpoint::update(&self.runner.store, self.runner.copy.name(), note).await.map(drop)
    }

    fn start_waiting_timers(&mut self) {
        let concurrency = self.runner.options.concurrency;
        let mut prompt = self.running.values().filter(|started| started.elapsed() < PATIENCE).count();
        while prompt < concurrency
            && self.running.len() < concurrency.saturating_add(MOST_SLOW_TIMERS)
            && let Some(due) = self.waiting.pop_front()
        {
            prompt += 1;
            self.running.insert(due.key.clone(), Instant::now());
            let runner = self.runner.clone();
            let lease = self.lease.clone();
            let report = self.report.clone();
            // A task of its own goes on whatever this one waits for.
            self.runner.store.spawn(Executor::Caller, async move {
                let result = runner.attempt(&lease, &due).await;
                _ = report.send((due.key, result));
            });
        }
    }

    /// Waits out a failure of the store, after which the copy is read again.
    async fn pause_after(&mut self, error: &Error) {
        tracing::warn!(
            name = self.runner.copy.name(),
            error = error.redacted(),
            "timers cannot run; trying again"
        );
        self.runner.reporter.failed(error);
        self.waiting.clear();
        self.is_stale = true;
        self.failures = self.failures.saturating_add(1);
        platform::back_off(feed::outage_retry_policy().pause(self.failures)).await;
    }
}
