use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use factstr_schema::ComponentKind;
use parking_lot::Mutex;

use super::{
    OnFailure, StartAt, SubscriberKind, Subscription,
    checkpoint::Identity,
    consumer::{Consumer, Delivery, Failure},
    durable,
    handler::HandlerType,
    lease::{self, Lease},
    plan::Plan,
};
use crate::{
    BoxError, Command, CommandError, CommandOptions, Domain, EventRecord, Executed, Metadata, RetryPolicy,
    Store,
    backend::async_trait,
    domain::inventory::{self, Part},
    error::{Error, ErrorKind, Result},
    log::keys,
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
    name: Option<String>,
    start: StartAt,
    on_failure: OnFailure,
    retry: RetryPolicy,
    batch_size: usize,
    lease: Duration,
}

impl Default for ReactorOptions {
    fn default() -> Self {
        Self {
            name: None,
            start: StartAt::default(),
            on_failure: OnFailure::default(),
            retry: RetryPolicy::never(),
            batch_size: 100,
            lease: lease::DEFAULT_DURATION,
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

    /// The most events between two checkpoints, and so the most that a crash repeats; 100 unless set.
    pub fn batch_size(self, events: usize) -> Self {
        Self { batch_size: events.max(1), ..self }
    }

    /// How long after its owner falls silent another process takes over; 10 seconds unless set.
    pub fn lease_duration(self, duration: Duration) -> Self {
        Self { lease: duration, ..self }
    }
}

/// What a reactor's handler can do in answer to an event. Executing commands makes it a process manager.
#[derive(Debug)]
pub struct Reaction {
    store: Store,
    /// Stands for the reactor and the event.
    key: String,
    lineage: Metadata,
    /// How many commands of each name the handler has executed.
    commands: Mutex<HashMap<&'static str, u32>>,
}

impl Reaction {
    fn new(lease: &Lease, record: &EventRecord) -> Self {
        let cause = record.event_id.to_string();
        let lineage = Metadata::new()
            .with_correlation_id(record.metadata.correlation_id().unwrap_or(&cause))
            .with_causation_id(&cause);
        let key = format!("reactor/{:016x}/{cause}", keys::digest([lease.name.as_str()]));
        Self { store: lease.store.clone(), key, lineage, commands: Mutex::default() }
    }

    /// The store, to load states from.
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// A key that is the same whenever this reactor gets this event, for other services' idempotency.
    pub fn idempotency_key(&self) -> &str {
        &self.key
    }

    /// Executes a command, with the event's correlation id and with the event as its cause.
    ///
    /// When the event is delivered again, a command that committed is not run twice. It is recognised by its
    /// type's name and its place among the handler's commands of that type.
    pub async fn execute<C: Command>(&self, command: C) -> Result<Executed, CommandError<C::Error>> {
        self.execute_with(command, CommandOptions::new()).await
    }

    /// As [`execute`](Self::execute), with options. If those of one type can differ between deliveries, give each an
    /// idempotency key made from [`idempotency_key`](Self::idempotency_key) and what it is for.
    pub async fn execute_with<C: Command>(
        &self,
        command: C,
        mut options: CommandOptions,
    ) -> Result<Executed, CommandError<C::Error>> {
        options.metadata.fill_from(&self.lineage);
        options.idempotency_key.get_or_insert_with(|| {
            let (name, mut counts) = (command.command_name(), self.commands.lock());
            let count = counts.entry(name).or_default();
            *count += 1;
            format!("{}/{name}/{count}", self.key)
        });
        self.store.execute_with(command, options).await
    }
}

struct Running<R> {
    reactor: R,
    batch_size: usize,
}

impl<R: Reactor> Running<R> {
    /// How many records were handled and the failure of the next, inside the hooks. If a hook fails, none counts.
    async fn batch(
        &self,
        lease: &Lease,
        records: &[EventRecord],
        is_halted: impl Fn(usize) -> bool,
    ) -> Result<(usize, Option<Error>)> {
        user_code::handle("the before_batch hook", self.reactor.before_batch(records)).await?;
        let (mut handled, mut failure) = (0, None);
        while handled < records.len() && failure.is_none() && !is_halted(handled) {
            let (record, reaction) = (&records[handled], Reaction::new(lease, &records[handled]));
            match user_code::handle("the reactor", self.reactor.handle(record, &reaction)).await {
                Ok(()) => handled += 1,
                Err(error) => {
                    failure = Some(error.context(format_args!("at event {}", record.sequence_number)))
                }
            }
        }
        user_code::handle("the after_batch hook", self.reactor.after_batch(&records[..handled])).await?;
        Ok((handled, failure))
    }
}

#[async_trait]
impl<R: Reactor> Consumer for Running<R> {
    async fn consume(&mut self, delivery: Delivery<'_>) -> Result<(), Failure> {
        let records = &delivery.records[..delivery.records.len().min(self.batch_size)];
        // A checkpoint renews the lease too, which handlers that never yield may keep the heartbeat from doing.
        let started = Instant::now();
        let is_halted = |handled| {
            delivery.is_halted() || handled > 0 && started.elapsed() >= delivery.lease.renewal_interval()
        };
        let (handled, failure) = self.batch(delivery.lease, records, is_halted).await?;
        delivery.finish(handled, failure).await
    }

    async fn redeliver(&mut self, lease: &Lease, record: &EventRecord) -> Result<()> {
        // Code with other `#[on]` methods may have parked it, and `handle` passes over such an event.
        if !R::TYPE.events.includes(record) {
            return Err(ErrorKind::Definition.error(format_args!(
                "the reactor's present owner has no `#[on]` method for {}",
                record.label()
            )));
        }
        self.batch(lease, std::slice::from_ref(record), |_| false).await?.1.map_or(Ok(()), Err)
    }
}

impl Store {
    /// Starts a reactor in the background. Among all the processes that start it, one runs it at a time, and
    /// the others stand by to take over.
    pub async fn start_reactor<R: Reactor>(
        &self,
        reactor: R,
        options: ReactorOptions,
    ) -> Result<Subscription> {
        self.registry().events(R::TYPE.events)?;
        let ReactorOptions { name, start, on_failure, retry, batch_size, lease } = options;
        let retry = retry.or_backoff((Duration::from_millis(100), Duration::from_secs(30)));
        let name = name.unwrap_or_else(|| R::TYPE.name.to_owned());
        let identity =
            Identity { name, kind: SubscriberKind::Reactor, query: R::TYPE.events.query(), version: 0 };
        let plan = Plan { identity, start, lease, on_failure, retry, seize: false };
        Ok(durable::start(self, plan, Running { reactor, batch_size }).await?.0)
    }
}
