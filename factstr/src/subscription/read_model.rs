use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use factstr_schema::ComponentKind;

use super::{
    OnFailure, StartAt, SubscriberKind, Subscription,
    checkpoint::{Checkpoint, Identity},
    consumer::{Consumer, Delivery, Failure, cursor_after},
    durable, feed,
    handler::HandlerType,
    inline,
    lease::{self, Lease},
    plan::Plan,
};
use crate::{
    BoxError, Domain, EventRecord, Sql, Store,
    backend::async_trait,
    domain::inventory::{self, Part},
    error::{ErrorKind, Result},
    store::tx::Tx,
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
    inline: bool,
    batch_size: usize,
    lease: Duration,
}

impl Default for ReadModelOptions {
    fn default() -> Self {
        Self { inline: false, batch_size: 1000, lease: lease::DEFAULT_DURATION }
    }
}

impl ReadModelOptions {
    /// Runs in the background, in batches.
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
}

/// Calls a model's methods within a transaction.
pub(super) struct Tables<M> {
    model: M,
    timeout: Duration,
}

impl<M: ReadModel> Tables<M> {
    pub(super) async fn reset(&self, tx: &Tx) -> Result<()> {
        let done = Sql::lend(tx, self.timeout, "its `#[reset]` method", |sql| async move {
            self.model.reset(&sql).await
        })
        .await;
        done.map_err(|error| error.context(format_args!("the read model {:?}", M::TYPE.name)))
    }

    pub(super) async fn apply(&self, tx: &Tx, records: &[EventRecord]) -> Result<()> {
        for record in records {
            let done = Sql::lend(tx, self.timeout, "its handler", |sql| async move {
                self.model.handle(record, &sql).await
            })
            .await;
            done.map_err(|error| {
                error.context(format_args!(
                    "the read model {:?} at event {}",
                    M::TYPE.name,
                    record.sequence_number
                ))
            })?;
        }
        Ok(())
    }
}

struct Background<M> {
    tables: Arc<Tables<M>>,
    batch_size: usize,
}

impl<M: ReadModel> Background<M> {
    /// Applies whole commits until the batch has `size` events, and moves the checkpoint with them.
    async fn batch(&self, delivery: Delivery<'_>, size: usize) -> Result<()> {
        let (tables, records, through) = (self.tables.clone(), delivery.records.to_vec(), delivery.through);
        let work = move |tx: Tx| async move {
            let (started, mut handled) = (Instant::now(), 0);
            while let Some(commit) = feed::first_commit(&records[handled..]) {
                tables.apply(&tx, commit).await?;
                handled += commit.len();
                if handled >= size || started.elapsed() >= BATCH_TIME {
                    break;
                }
            }
            Ok(cursor_after(&records, handled, through))
        };
        delivery.lease.commit(work, Checkpoint::succeed).await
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
        lease
            .commit(|tx| async move { tables.reset(&tx).await }, |checkpoint, ()| checkpoint.finish_reset())
            .await
    }

    async fn consume(&mut self, delivery: Delivery<'_>) -> Result<(), Failure> {
        // After a failure the batch is halved until the commits before the culprit are in, and it is alone.
        let mut size = self.batch_size.min(delivery.records.len());
        loop {
            match self.batch(delivery, size).await {
                Ok(()) => return Ok(()),
                Err(error)
                    if delivery.lease.is_lost()
                        || matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::OutcomeUnknown) =>
                {
                    return Err(Failure::Other(error));
                }
                Err(_) if feed::first_commit(delivery.records).is_some_and(|commit| commit.len() < size) => {
                    size /= 2
                }
                Err(error) => return Err(Failure::Event(error)),
            }
        }
    }
}

impl Store {
    /// Starts a read model. If its name is new or its version was raised, its `#[reset]` method runs and the
    /// tables are built from the first event; [`subscribers`](Self::subscribers) shows the progress.
    ///
    /// In the background, one process runs it at a time, a failure is retried with backoff, and
    /// [`Store::wait_for_subscriber`] gives read-your-writes. An [inline](ReadModelOptions::inline) model has
    /// caught up when this returns.
    pub async fn start_read_model<M: ReadModel>(
        &self,
        model: M,
        options: ReadModelOptions,
    ) -> Result<Subscription> {
        self.registry().events(M::TYPE.events)?;
        let HandlerType { name, version, events, .. } = *M::TYPE;
        let identity = Identity {
            name: name.to_owned(),
            kind: SubscriberKind::ReadModel,
            query: events.query(),
            version,
        };
        let tables = Tables { model, timeout: self.core().config.sql_timeout };
        if options.inline {
            return inline::start(self, identity, tables).await;
        }
        let plan = Plan {
            identity,
            start: StartAt::Beginning,
            lease: options.lease,
            on_failure: OnFailure::Retry,
            retry: feed::patience(),
            seize: false,
        };
        Ok(durable::start(
            self,
            plan,
            Background { tables: Arc::new(tables), batch_size: options.batch_size },
        )
        .await?
        .0)
    }
}
