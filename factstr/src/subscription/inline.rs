//! Read models that are written in the append's own transaction.
//!
//! The write lock stands in for a lease. Every step goes from the stored checkpoint, whoever appended the
//! events after it, so a process that lacks the model can only make it late.

use std::sync::Arc;

use super::{
    ReadModel, Subscription,
    checkpoint::{self, CHECKPOINTS, Checkpoint, Identity},
    feed::{self, Feed, Pacer},
    handle::Reporter,
    read_model::Tables,
};
use crate::{
    Cursor, EventRecord, Store,
    backend::async_trait,
    error::{ErrorKind, Result},
    log::Matcher,
    store::{
        Core,
        tx::{Source, Tx},
        writer::Inline,
    },
};

struct InlineModel<M> {
    identity: Identity,
    matcher: Arc<Matcher>,
    tables: Tables<M>,
}

pub(super) async fn start<M: ReadModel>(
    store: &Store,
    identity: Identity,
    tables: Tables<M>,
) -> Result<Subscription> {
    let (subscription, reporter) = Subscription::named(store, &identity.name).await?;
    let model = Arc::new(InlineModel { matcher: Arc::new(identity.query.matcher()?), identity, tables });
    let (head, identity) = (store.head().await?, model.identity.clone());
    store
        .locked(move |tx| async move {
            let checkpoint =
                identity.adopt(CHECKPOINTS.lock(&tx, &identity.name).await?, Cursor::BEGINNING, head)?;
            CHECKPOINTS.set(&tx, &identity.name, &checkpoint).await
        })
        .await?;
    model.catch_up(store, &reporter).await?;
    let joined = Joined(store.clone(), model.clone());
    store.core().inline.write().push(model.clone());
    Ok(subscription.run(reporter, |reporter| async move {
        let ended = model.follow(&joined.0, reporter).await;
        drop(joined);
        ended
    }))
}

/// Takes the model out of the store's transactions when it is dropped.
struct Joined(Store, Arc<dyn Inline>);

impl Drop for Joined {
    fn drop(&mut self) {
        // A closing store still commits what is queued, and those appends keep their guarantee.
        if !self.0.closing().is_cancelled() {
            self.0.core().inline.write().retain(|other| !Arc::ptr_eq(other, &self.1));
        }
    }
}

impl<M: ReadModel> InlineModel<M> {
    /// Applies what other processes append.
    async fn follow(self: &Arc<Self>, store: &Store, reporter: Reporter) -> Result<()> {
        let (pacer, mut failures) = (Pacer::new(store, reporter.stop.clone()), 0);
        while !reporter.stop.is_cancelled() {
            match self.catch_up(store, &reporter).await {
                Ok(()) => failures = 0,
                Err(error) if matches!(error.kind(), ErrorKind::Definition | ErrorKind::NotFound) => {
                    return Err(error);
                }
                Err(error) => {
                    failures += 1;
                    tracing::warn!(
                        name = M::TYPE.name,
                        failures,
                        error = error.redacted(),
                        "an inline read model cannot catch up"
                    );
                    reporter.stalled(&error);
                    let note = move |checkpoint: &mut Checkpoint| {
                        Ok(checkpoint.last_error.replace(error.to_string()))
                    };
                    _ = Checkpoint::update(store, &self.identity.name, note).await;
                }
            }
            pacer
                .sleep(if failures == 0 { pacer.poll_interval } else { feed::patience().pause(failures) })
                .await;
        }
        Ok(())
    }

    /// Goes to the present head, one transaction for each batch so that appends get their turn.
    async fn catch_up(self: &Arc<Self>, store: &Store, reporter: &Reporter) -> Result<()> {
        let head = store.head().await?.sequence_number();
        let mut checkpoint = Checkpoint::read(store, &self.identity.name).await?;
        self.identity.check(&checkpoint)?;
        store.check_cursor(checkpoint.cursor).await?;
        while (checkpoint.needs_reset || checkpoint.cursor.sequence_number() < head)
            && !reporter.stop.is_cancelled()
        {
            let (model, core) = (self.clone(), store.core().clone());
            let step = move |tx: Tx| async move {
                let mut checkpoint = Checkpoint::lock(&tx, &model.identity.name).await?;
                model.identity.check(&checkpoint)?;
                if checkpoint.needs_reset {
                    model.tables.reset(&tx).await?;
                    checkpoint.finish_reset();
                }
                model.advance(&core, &tx, &mut checkpoint, false).await.map(|()| checkpoint)
            };
            checkpoint = store.locked(step).await?;
            checkpoint::moved(store).0.send_replace(());
        }
        reporter.reached(checkpoint.cursor.sequence_number());
        Ok(())
    }

    async fn advance(&self, core: &Core, tx: &Tx, checkpoint: &mut Checkpoint, to_head: bool) -> Result<()> {
        let mut feed = Feed::new(self.matcher.clone(), checkpoint.cursor);
        loop {
            let batch = feed.next(Source::new(core, Some(tx))).await?;
            self.tables.apply(tx, &batch.records).await?;
            checkpoint.succeed(batch.through);
            if batch.at_head || !to_head {
                return CHECKPOINTS.set(tx, &self.identity.name, checkpoint).await;
            }
        }
    }
}

#[async_trait]
impl<M: ReadModel> Inline for InlineModel<M> {
    async fn apply(&self, core: &Core, tx: &Tx, records: &[EventRecord]) -> Result<()> {
        if !records.iter().any(|record| M::TYPE.events.includes(record)) {
            return Ok(());
        }
        // A rebuild, or a newer version in another process, will get to these events by itself.
        let is_ours =
            |stored: &Checkpoint| self.identity.check(stored).is_ok() && stored.rebuilding_until.is_none();
        match CHECKPOINTS.lock(tx, &self.identity.name).await?.filter(is_ours) {
            Some(mut checkpoint) => self.advance(core, tx, &mut checkpoint, true).await,
            None => Ok(()),
        }
    }
}
