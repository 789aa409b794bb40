//! Read models: SQL tables that follow the log.

mod inline;
mod tables;

use std::{sync::Arc, time::Duration};

use factstr_schema::ComponentKind;
use futures_util::future::BoxFuture;
use tables::{CurrentEvent, Reset, Tables};
use tokio_util::sync::CancellationToken;

use super::{
    checkpoint::{Checkpoint, identity::Identity},
    delivery::{
        consumer::{Consumer, Delivery, DeliveryError, cursor_after},
        drain::Drain,
        durable, feed,
        handle::Reporter,
    },
    failure::{attempts::FailurePolicy, dead_letter::Redeliver},
    handler::HandlerType,
    options::NamedSubscriber,
    ownership::lease::{self, Lease},
};
use crate::{
    BoxError, DeadLetter, Domain, EventRecord, OnFailure, RetryPolicy, Sql, StartAt, Store, SubscriberKind,
    Subscription,
    backend::{self, async_trait},
    domain::inventory::{self, Part},
    error::{ErrorKind, Result},
    platform::Instant,
    store::{transactions::Purpose, tx::Tx},
};

/// A batch ends with the first commit that takes it past this. On SQLite, appends wait for it.
const BATCH_TIME: Duration = Duration::from_millis(50);

/// SQL tables that follow the log, with each event counted exactly once. Implemented by
/// [`#[read_model]`](macro@crate::read_model) only.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a read model",
    label = "put `#[read_model]` on an impl block of `{Self}`"
)]
pub trait ReadModel: Send + Sync + 'static {
    #[doc(hidden)]
    const TYPE: &'static HandlerType;

    #[doc(hidden)]
    fn handle(
        &self,
        record: &EventRecord,
        context: &Sql,
    ) -> impl Future<Output = Result<(), BoxError>> + Send;

    #[doc(hidden)]
    fn reset(&self, sql: &Sql) -> impl Future<Output = Result<(), BoxError>> + Send;
}

#[diagnostic::do_not_recommend]
impl<M: ReadModel> Part<[(); 4]> for M {
    fn add_to(domain: &mut Domain) {
        domain.add_reader(
            inventory::component(ComponentKind::ReadModel, M::TYPE.name, M::TYPE.doc),
            M::TYPE.events,
        );
    }
}

/// How [`Store::start_read_model`] runs a read model.
#[derive(Debug, Clone)]
#[must_use]
pub struct ReadModelOptions {
    pub(crate) inline: bool,
    /// An inline model goes on joining the store's appends after it has been stopped, until this is cancelled.
    stays_until: Option<CancellationToken>,
    batch_size: usize,
    lease: Duration,
    on_failure: OnFailure,
    retry: RetryPolicy,
    shared_tables: bool,
}

impl Default for ReadModelOptions {
    fn default() -> Self {
        Self {
            inline: false,
            stays_until: None,
            batch_size: 1000,
            lease: lease::DEFAULT_DURATION,
            on_failure: OnFailure::default(),
            retry: RetryPolicy::never(),
            shared_tables: false,
        }
    }
}

impl ReadModelOptions {
    /// Runs in the background, in batches, and retries a failure for ever.
    pub fn new() -> Self {
        Self::default()
    }

    /// With true, runs in the transaction of each append through this store, so the tables are current when the
    /// append returns, and a failing handler fails that append.
    ///
    /// Events that a process without the model appends are never missed: they are applied within a poll
    /// interval, or by the next append here if that comes first.
    pub fn inline(self, inline: bool) -> Self {
        Self { inline, ..self }
    }

    /// How many events a background transaction takes; 1,000 unless set. It never splits a commit.
    pub fn batch_size(self, events: usize) -> Self {
        Self { batch_size: events.max(1), ..self }
    }

    /// How long after its owner falls silent another process takes over; 10 seconds unless set.
    pub fn lease_duration(self, duration: Duration) -> Self {
        Self { lease: duration, ..self }
    }

    /// What to do about an event once the attempts of the [retry policy](Self::retry) are used up. The other events of
    /// its commit are applied. A dead letter that is retried is applied once, after events that followed it.
    ///
    /// An [inline](Self::inline) model uses this for events that are stored already. Its failure within an append
    /// always fails that append.
    pub fn on_failure(self, on_failure: OnFailure) -> Self {
        Self { on_failure, ..self }
    }

    /// The pauses between attempts, and how many an event gets before it is skipped, parked or stops the model; one
    /// unless set. A policy without a backoff pauses from 50 ms to 5 seconds.
    pub fn retry(self, retry: RetryPolicy) -> Self {
        Self { retry, ..self }
    }

    /// With true, allows tables that a read model of another store in the same PostgreSQL database uses too. The
    /// model must then keep the stores' rows apart itself, in its `#[reset]` method too.
    pub fn shared_tables(self, shared_tables: bool) -> Self {
        Self { shared_tables, ..self }
    }

    pub(crate) fn staying_until(self, ended: CancellationToken) -> Self {
        Self { stays_until: Some(ended), ..self }
    }
}

struct Background<M> {
    store: Store,
    tables: Arc<Tables<M>>,
    batch_size: usize,
}

impl<M: ReadModel> Background<M> {
    /// Applies whole commits until the batch has `size` events, and moves the checkpoint with them.
    async fn batch(&self, delivery: Delivery<'_>, size: usize, current: Arc<CurrentEvent>) -> Result<()> {
        let tables = self.tables.clone();
        let core = self.store.core().clone();
        let records = Arc::<[EventRecord]>::from(delivery.records);
        let end = delivery.end;
        let work = move |tx: Tx| async move {
            let started = Instant::now();
            let mut handled = 0;
            while let Some(commit) = feed::first_commit(&records[handled..]) {
                tables.handle(&core, &tx, commit, &current).await?;
                handled += commit.len();
                if handled >= size || started.elapsed() >= BATCH_TIME {
                    break;
                }
            }
            tables.run_queued(&core, &tx, &current).await?;
            Ok(cursor_after(&records, handled, end))
        };
        delivery.lease.commit(Purpose::Handler, work, Checkpoint::succeed).await
    }
}

#[async_trait]
impl<M: ReadModel> Consumer for Background<M> {
    async fn prepare(&mut self, lease: &Lease, checkpoint: &Checkpoint) -> Result<()> {
        if !checkpoint.needs_reset {
            return Ok(());
        }
        tracing::info!(name = M::TYPE.name, events = checkpoint.rebuilding_until, "building a read model");
        let tables = self.tables.clone();
        let core = self.store.core().clone();
        let reset = Reset::of(&self.store, &lease.name, checkpoint, Some(lease)).await?;
        let work = |tx| async move { tables.reset(&core, &tx, &reset).await };
        lease.commit(Purpose::Handler, work, Checkpoint::finish_reset).await
    }

    async fn consume(&mut self, delivery: Delivery<'_>) -> Result<(), DeliveryError> {
        // After a failure the batch is halved until the commits before the culprit are in, and it is alone.
        let mut size = self.batch_size.min(delivery.records.len());
        loop {
            let current = Arc::new(CurrentEvent::default());
            let Err(error) = self.batch(delivery, size, current.clone()).await else { return Ok(()) };
            let is_elsewhere = delivery.is_halted()
                || matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::OutcomeUnknown);
            match current.sequence_number().filter(|_| !is_elsewhere) {
                None if delivery.stop.is_cancelled() => return Ok(()),
                None => return Err(DeliveryError::Other(error)),
                Some(_) if feed::first_commit(delivery.records).is_some_and(|commit| commit.len() < size) => {
                    size /= 2
                }
                Some(sequence_number) => return Err(DeliveryError::Event { error, sequence_number }),
            }
        }
    }
}

#[async_trait]
impl<M: ReadModel> Redeliver for Background<M> {
    async fn redeliver(&mut self, _: &DeadLetter, record: &EventRecord) -> Result<()> {
        let tables = self.tables.clone();
        let core = self.store.core().clone();
        let record = record.clone();
        self.store
            .transact(Purpose::Handler, |tx| async move { tables.apply_letter(&core, &tx, &record).await })
            .await
    }
}

impl Store {
    /// Starts a read model. If its name is new or its version was raised, its `#[reset]` method runs and the
    /// tables are built from the first event; [`subscribers`](Self::subscribers) shows the progress.
    ///
    /// In the background, one process runs it at a time, a failure is retried with backoff, and
    /// [`Store::wait_for_subscriber`] gives read-your-writes. An [inline](ReadModelOptions::inline) model has
    /// caught up when this returns.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Definition`] if its tables are those of another store in the same PostgreSQL database. They are
    /// left as they were. [`ErrorKind::Sql`] on a database without SQL, such as MongoDB, where a [`View`](crate::View) takes its place.
    pub fn start_read_model<M: ReadModel>(
        &self,
        model: M,
        options: ReadModelOptions,
    ) -> BoxFuture<'_, Result<Subscription>> {
        Box::pin(async move {
            if !self.core().backend()?.allows_read_models() {
                return Err(backend::no_sql().context(format_args!("the read model {:?}", M::TYPE.name)));
            }
            self.domain().registry.register(M::TYPE.events)?;
            let HandlerType { name, version, events, .. } = *M::TYPE;
            let identity = Identity {
                name: name.to_owned(),
                kind: SubscriberKind::ReadModel,
                query: events.query(),
                version,
                copy: None,
            };
            let retry = options.retry.or_backoff((Duration::from_millis(50), Duration::from_secs(5)));
            let failures = FailurePolicy { on_failure: options.on_failure, retry };
            let tables = {
                let identity = identity.clone();
                let stays_until = options.stays_until.clone();
                move |reporter: &Reporter| Tables {
                    model,
                    identity,
                    drain: Drain::new(self, stays_until.as_ref().unwrap_or(&reporter.stop)),
                    are_shared: options.shared_tables,
                }
            };
            if options.inline {
                return inline::start(self, tables, failures, options.stays_until).await;
            }
            let subscriber = NamedSubscriber {
                identity,
                start: StartAt::Beginning,
                lease: options.lease,
                failures,
                takes_over_at_once: false,
                backlog_events: 0,
            };
            let background = |reporter: &Reporter| Background {
                store: self.clone(),
                tables: Arc::new(tables(reporter)),
                batch_size: options.batch_size,
            };
            Ok(durable::start(self, subscriber, background).await?.0)
        })
    }
}
