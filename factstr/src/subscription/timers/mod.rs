//! Timers: methods of an aggregate that run when a time in its state has come.
//!
//! A copy of the states says which ids are due. It is only a hint, since each run decides on the current state.

mod attempt;
mod schedule;

use std::{fmt, marker::PhantomData, sync::Arc, time::Duration};

use attempt::Runner;
use futures_util::future::BoxFuture;
use schedule::Schedule;
use tokio_util::sync::CancellationToken;

use super::{
    checkpoint::Checkpoint,
    copy::{
        StateCopy,
        folding::{self, Folder},
    },
    delivery::{
        consumer::{Consumer, Delivery, DeliveryError},
        durable,
        handle::Reporter,
    },
    failure::dead_letter::Redeliver,
    ownership::lease::{self, Lease},
};
use crate::{
    DeadLetter, EventRecord, HasTimers, RetryPolicy, State, Store, Subscription, backend::async_trait,
    error::Result,
};

const DEFAULT_ATTEMPTS: u32 = 10;
const DEFAULT_BACKOFF: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(300));

/// The `#[timer]` methods of the aggregate `S`. [`Store::timers`] gives it.
///
/// ```
/// # include!("../../../doc_fixture.rs");
/// use std::time::Duration;
///
/// #[derive(Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
/// struct Fee {
///     due_at: Option<Timestamp>,
/// }
///
/// #[aggregate(id = account_id)]
/// impl Fee {
///     #[apply]
///     fn deposited(&mut self, _: &Deposited, at: Timestamp) {
///         self.due_at = at.checked_add(Duration::from_secs(3600));
///     }
///
///     #[apply]
///     fn withdrawn(&mut self, _: &Withdrawn) {
///         self.due_at = None;
///     }
///
///     #[timer(at = self.due_at)]
///     fn charge(&self, #[id] account_id: &str) -> Withdrawn {
///         Withdrawn { account_id: account_id.into(), cents: 1 }
///     }
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), BoxError> {
/// # let store = Store::open("memory:").await?;
/// store.timers::<Fee>().start(factstr::TimerOptions::new()).await?;
/// # Ok(()) }
/// ```
///
/// A timer runs as a command, never before its time by the [store's clock](Store::now), and only if the state still has that
/// time. Its events must clear the time or move it on. So they commit once, however many processes run the timers.
pub struct Timers<S> {
    store: Store,
    state: PhantomData<fn() -> S>,
}

/// How [`Timers::start`] runs timers.
#[derive(Debug, Clone)]
#[must_use]
pub struct TimerOptions {
    retry: RetryPolicy,
    concurrency: usize,
    lease: Duration,
    handler_timeout: Option<Duration>,
}

impl Default for TimerOptions {
    fn default() -> Self {
        Self {
            retry: RetryPolicy::attempts(DEFAULT_ATTEMPTS).or_backoff(DEFAULT_BACKOFF),
            concurrency: 1,
            lease: lease::DEFAULT_DURATION,
            handler_timeout: None,
        }
    }
}

impl TimerOptions {
    /// Runs one timer at a time, and gives each ten attempts, with pauses from a second to five minutes.
    pub fn new() -> Self {
        Self::default()
    }

    /// How many attempts a timer gets before it becomes a [dead letter](Store::dead_letters), and the pauses between them by the
    /// store's clock. A policy without a backoff pauses from a second to five minutes.
    pub fn retry(self, retry: RetryPolicy) -> Self {
        Self { retry: retry.or_backoff(DEFAULT_BACKOFF), ..self }
    }

    /// How many timers run at once; one unless set. They start oldest first in any case. One that has run for a second no longer
    /// counts, so that it holds up no others.
    pub fn concurrency(self, timers: usize) -> Self {
        Self { concurrency: timers.max(1), ..self }
    }

    /// How long after its owner falls silent another process takes over; 10 seconds unless set.
    pub fn lease_duration(self, duration: Duration) -> Self {
        Self { lease: duration, ..self }
    }

    /// How long one attempt may take, in place of the [store's setting](crate::StoreBuilder::handler_timeout).
    pub fn handler_timeout(self, timeout: Duration) -> Self {
        Self { handler_timeout: Some(timeout), ..self }
    }
}

impl Store {
    /// The timers of an aggregate. Some process must [start](Timers::start) them.
    pub fn timers<S: HasTimers>(&self) -> Timers<S> {
        Timers { store: self.clone(), state: PhantomData }
    }
}

impl<S: HasTimers> Timers<S> {
    /// Runs the timers in the background, beginning with those that are overdue, oldest first. Among all the processes that start
    /// them, one does that at a time, and the others stand by.
    ///
    /// The first time, and after a change to the aggregate's fold, it reads the log to find the times.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Incompatible`](crate::ErrorKind::Incompatible) if the store has not been migrated from format 1.
    pub async fn start(&self, options: TimerOptions) -> Result<Subscription> {
        let store = &self.store;
        let copy = StateCopy::for_timers(store, S::TIMERS)?;
        let subscriber = copy.subscriber(store, options.lease)?;
        // Otherwise the first timer would be late by the time that it takes to index the id.
        store.register_state_type(S::TYPE).await?;
        let running = |reporter: &Reporter| RunningTimers {
            folder: Folder::new(store, copy.clone(), folding::DEFAULT_BATCH_SIZE),
            runner: Arc::new(Runner::new(store, copy, options, reporter)),
        };
        Ok(durable::start(store, subscriber, running).await?.0)
    }

    /// The name that these timers have among the store's [subscribers](Store::subscribers), and for their
    /// [dead letters](Store::dead_letters). It changes with the aggregate's fold.
    ///
    /// # Errors
    ///
    /// If the state's default cannot be serialised and read back.
    pub fn subscriber_name(&self) -> Result<String> {
        Ok(StateCopy::for_timers(&self.store, S::TIMERS)?.name().to_owned())
    }
}

impl<S> Clone for Timers<S> {
    fn clone(&self) -> Self {
        Self { store: self.store.clone(), state: PhantomData }
    }
}

impl<S: State> fmt::Debug for Timers<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Timers").field(&S::TYPE.name).finish()
    }
}

struct RunningTimers {
    folder: Folder,
    runner: Arc<Runner>,
}

#[async_trait]
impl Consumer for RunningTimers {
    async fn prepare(&mut self, lease: &Lease, checkpoint: &Checkpoint) -> Result<()> {
        self.folder.prepare(lease, checkpoint).await
    }

    async fn consume(&mut self, delivery: Delivery<'_>) -> Result<(), DeliveryError> {
        self.folder.consume(delivery).await
    }

    fn takes_sealed_records(&self) -> bool {
        self.folder.takes_sealed_records()
    }

    fn work_beside(&self, lease: &Lease, ended: CancellationToken) -> Option<BoxFuture<'static, ()>> {
        Some(Box::pin(Schedule::new(self.runner.clone(), lease.clone()).run(ended)))
    }
}

#[async_trait]
impl Redeliver for RunningTimers {
    async fn redeliver(&mut self, letter: &DeadLetter, record: &EventRecord) -> Result<()> {
        match letter.state_id.as_ref().zip(letter.timer.as_deref()) {
            Some((id, timer)) => self.runner.try_again(id, timer).await,
            None => self.folder.redeliver(letter, record).await,
        }
    }
}
