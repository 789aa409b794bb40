//! Reactors: handlers with side effects.

mod batch;
mod comparison;
#[cfg(not(target_family = "wasm"))]
pub(crate) mod direct;
mod id_origins;
mod key_numbers;
pub(crate) mod reaction;

use std::{collections::BTreeSet, time::Duration};

use factstr_schema::ComponentKind;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use reaction::CommandLog;

use super::{
    checkpoint::{Checkpoint, identity::Identity},
    delivery::{
        consumer::{Consumer, Delivery, DeliveryError},
        drain::Drain,
        durable,
        handle::Reporter,
    },
    failure::{attempts::FailurePolicy, dead_letter::Redeliver},
    handler::HandlerType,
    options::NamedSubscriber,
    ownership::lease::{self, Lease},
};
use crate::{
    BoxError, DeadLetter, Domain, EventRecord, OnFailure, Reaction, RetryPolicy, StartAt, Store,
    SubscriberKind, Subscription,
    backend::async_trait,
    domain::inventory::{self, Part},
    error::{ErrorKind, Result},
    platform::Instant,
    store::user_code,
};

/// Handlers with side effects, which get each event at least once. Implemented by
/// [`#[reactor]`](macro@crate::reactor) only.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a reactor",
    label = "put `#[reactor]` on an impl block of `{Self}`"
)]
pub trait Reactor: Send + Sync + 'static {
    #[doc(hidden)]
    const TYPE: &'static HandlerType;

    #[doc(hidden)]
    fn handle(
        &self,
        record: &EventRecord,
        context: &Reaction,
    ) -> impl Future<Output = Result<(), BoxError>> + Send;

    #[doc(hidden)]
    fn before_batch(&self, _records: &[EventRecord]) -> impl Future<Output = Result<(), BoxError>> + Send {
        async { Ok(()) }
    }

    #[doc(hidden)]
    fn after_batch(&self, _records: &[EventRecord]) -> impl Future<Output = Result<(), BoxError>> + Send {
        async { Ok(()) }
    }
}

#[diagnostic::do_not_recommend]
impl<R: Reactor> Part<[(); 3]> for R {
    fn add_to(domain: &mut Domain) {
        domain.add_reader(
            inventory::component(ComponentKind::Reactor, R::TYPE.name, R::TYPE.doc),
            R::TYPE.events,
        );
    }
}

/// How [`Store::start_reactor`] runs a reactor.
#[derive(Debug, Clone)]
#[must_use]
pub struct ReactorOptions {
    pub(crate) name: Option<String>,
    pub(crate) start: StartAt,
    on_failure: OnFailure,
    retry: RetryPolicy,
    batch_size: usize,
    concurrency: usize,
    lease: Duration,
    handler_timeout: Option<Duration>,
}

impl Default for ReactorOptions {
    fn default() -> Self {
        Self {
            name: None,
            start: StartAt::default(),
            on_failure: OnFailure::default(),
            retry: RetryPolicy::never(),
            batch_size: 100,
            concurrency: 1,
            lease: lease::DEFAULT_DURATION,
            handler_timeout: None,
        }
    }
}

impl ReactorOptions {
    /// Starts at the beginning, and retries a failure for ever, with pauses from 100 ms to 30 seconds.
    pub fn new() -> Self {
        Self::default()
    }

    /// Runs under another name than the attribute's, and so with a checkpoint of its own.
    pub fn name(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// Where to begin.
    pub fn start(self, start: StartAt) -> Self {
        Self { start, ..self }
    }

    /// What to do about an event once the attempts of the [retry policy](Self::retry) are used up.
    pub fn on_failure(self, on_failure: OnFailure) -> Self {
        Self { on_failure, ..self }
    }

    /// The pauses between attempts, and how many an event gets before it is skipped, parked or stops the
    /// reactor; one unless set. A policy without a backoff pauses from 100 ms to 30 seconds.
    pub fn retry(self, retry: RetryPolicy) -> Self {
        Self { retry, ..self }
    }

    /// The most events between two checkpoints, and so the most that a crash repeats; 100 unless set. It is never less
    /// than the [concurrency](Self::concurrency).
    pub fn batch_size(self, events: usize) -> Self {
        Self { batch_size: events.max(1), ..self }
    }

    /// How many events of a [batch](Self::batch_size) may be handled at once; one unless set. It helps handlers that wait.
    ///
    /// Events that share an id, in any of their `#[id]` fields, are still handled one after the other and in order. An event
    /// without an id is handled alone. The checkpoint never passes an event that is not done.
    pub fn concurrency(self, events: usize) -> Self {
        Self { concurrency: events.max(1), ..self }
    }

    /// How long after its owner falls silent another process takes over; 10 seconds unless set.
    pub fn lease_duration(self, duration: Duration) -> Self {
        Self { lease: duration, ..self }
    }

    /// How long one call of a handler or a batch hook may take, in place of the
    /// [store's setting](crate::StoreBuilder::handler_timeout).
    pub fn handler_timeout(self, timeout: Duration) -> Self {
        Self { handler_timeout: Some(timeout), ..self }
    }
}

struct Running<R> {
    reactor: R,
    store: Store,
    name: String,
    batch_size: usize,
    concurrency: usize,
    /// The events after the checkpoint that are done, while an earlier one is not.
    done_early: Mutex<BTreeSet<u64>>,
    timeout: Option<Duration>,
    drain: Drain,
    command_log: Option<CommandLog>,
}

impl<R: Reactor> Running<R> {
    async fn call(&self, what: &str, code: impl Future<Output = Result<(), BoxError>>) -> Result<()> {
        self.drain.limit(user_code::handle(what, self.timeout, code)).await
    }

    async fn handle(&self, record: &EventRecord) -> Result<()> {
        let mut reaction = Reaction::new(&self.store, &self.name, record, self.command_log.clone());
        loop {
            let result = self.call("the reactor", self.reactor.handle(record, &reaction)).await;
            if !reaction.start_over_if_needed() {
                return result;
            }
        }
    }
}

#[async_trait]
impl<R: Reactor> Consumer for Running<R> {
    async fn prepare(&mut self, _: &Lease, _: &Checkpoint) -> Result<()> {
        // The checkpoint may have been reset, so that they are to be handled again.
        self.done_early.get_mut().clear();
        Ok(())
    }

    async fn consume(&mut self, delivery: Delivery<'_>) -> Result<(), DeliveryError> {
        let records = &delivery.records[..delivery.records.len().min(self.batch_size)];
        // A checkpoint renews the lease too, which handlers that never yield may keep the heartbeat from doing.
        let started = Instant::now();
        let is_halted = |handled| {
            delivery.is_halted() || handled > 0 && started.elapsed() >= delivery.lease.renewal_interval()
        };
        let position = delivery.lease.cursor().sequence_number();
        self.done_early.get_mut().retain(|&done| done > position);
        let (handled, failure) = self.batch(records, is_halted).await?;
        delivery.finish(handled, failure).await
    }
}

#[async_trait]
impl<R: Reactor> Redeliver for Running<R> {
    async fn redeliver(&mut self, _: &DeadLetter, record: &EventRecord) -> Result<()> {
        // Code with other `#[on]` methods may have parked it, and `handle` passes over such an event.
        if !R::TYPE.events.includes(record) {
            return Err(ErrorKind::Definition.error(format_args!(
                "the reactor's present owner has no `#[on]` method for {}",
                record.label()
            )));
        }
        self.batch(std::slice::from_ref(record), |_| false).await?.1.map_or(Ok(()), Err)
    }
}

impl Store {
    /// Starts a reactor in the background. Among all the processes that start it, one runs it at a time, and
    /// the others stand by to take over.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Definition`] if this code exchanges one event type for another, while a process with the other
    /// code is running or has events left to handle.
    pub fn start_reactor<R: Reactor>(
        &self,
        reactor: R,
        options: ReactorOptions,
    ) -> BoxFuture<'_, Result<Subscription>> {
        Box::pin(async move {
            self.domain().registry.register(R::TYPE.events)?;
            let ReactorOptions {
                name,
                start,
                on_failure,
                retry,
                batch_size,
                concurrency,
                lease,
                handler_timeout,
            } = options;
            let retry = retry.or_backoff((Duration::from_millis(100), Duration::from_secs(30)));
            let name = name.unwrap_or_else(|| R::TYPE.name.to_owned());
            let identity = Identity {
                name: name.clone(),
                kind: SubscriberKind::Reactor,
                query: R::TYPE.events.query(),
                version: 0,
                copy: None,
            };
            let subscriber = NamedSubscriber {
                identity,
                start,
                lease,
                failures: FailurePolicy { on_failure, retry },
                takes_over_at_once: false,
                backlog_events: 0,
            };
            let running = |reporter: &Reporter| Running {
                reactor,
                store: self.clone(),
                name,
                batch_size: batch_size.max(concurrency),
                concurrency,
                done_early: Mutex::default(),
                timeout: handler_timeout.or(self.subscriptions().config.handler_timeout),
                drain: Drain::new(self, &reporter.stop),
                command_log: None,
            };
            Ok(durable::start(self, subscriber, running).await?.0)
        })
    }
}
