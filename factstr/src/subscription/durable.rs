//! The life of a named subscriber: own the name or stand by, deliver, and deal with failures.

use std::{sync::Arc, time::Instant};

use futures_util::future::{OptionFuture, join};
use tracing::Instrument;

use super::{
    Subscription,
    checkpoint::{CHECKPOINTS, Checkpoint, Identity},
    consumer::{Consumer, Delivery, Failure, cursor_after},
    dead_letter,
    feed::{self, Batch, Feed, Pacer},
    handle::Reporter,
    lease::{Claimant, Lease},
    plan::{OnFailure, Plan, StartAt},
};
use crate::{
    Cursor, Store,
    error::{Error, ErrorKind, Result},
    log::Matcher,
};

/// Registers the name and starts delivering. Also returns the head at that time.
pub(super) async fn start(
    store: &Store,
    plan: Plan,
    mut consumer: impl Consumer,
) -> Result<(Subscription, u64)> {
    let matcher = Arc::new(plan.identity.query.matcher()?);
    let (subscription, reporter) = Subscription::named(store, &plan.identity.name).await?;
    let (claimant, head) = (Claimant::new(plan.lease), store.head().await?);
    let (checkpoint, taken) = register(store, plan.clone(), claimant.clone(), head).await?;
    let mut lease = taken.then(|| Lease::new(store, &plan.identity.name, &claimant, &checkpoint));
    if let Some(held) = lease.clone() {
        let ready = async {
            let _heartbeat = held.heartbeat();
            store.check_cursor(checkpoint.cursor).await?;
            consumer.prepare(&held, &checkpoint).await
        };
        if let Err(error) = ready.await {
            let failure = Some(error).filter(|_| !held.is_lost());
            held.release(failure.as_ref()).await;
            failure.map_or(Ok(()), Err)?;
            lease = None;
        }
    }
    reporter.reached(checkpoint.cursor.sequence_number());
    let span = tracing::debug_span!("subscriber", name = ?plan.identity.name);
    let run = |reporter: Reporter| {
        let pacer = Pacer::new(store, reporter.stop.clone());
        Runner { store: store.clone(), plan, matcher, claimant, consumer, reporter, pacer, vacancy: None }
            .run(lease)
            .instrument(span)
    };
    Ok((subscription.run(reporter, run), head.sequence_number()))
}

async fn register(store: &Store, plan: Plan, claimant: Claimant, head: Cursor) -> Result<(Checkpoint, bool)> {
    let work = move |tx| async move {
        let Plan { identity, start, seize, .. } = plan;
        let first = if start == StartAt::Beginning { Cursor::BEGINNING } else { head };
        let mut checkpoint = identity.adopt(CHECKPOINTS.lock(&tx, &identity.name).await?, first, head)?;
        let (wider, narrower) = identity.types_beyond(&checkpoint);
        let taken = seize || wider || !narrower && claimant.may_take(&checkpoint);
        if start == StartAt::EndEveryTime && checkpoint.live_owner().is_none() {
            checkpoint.cursor = head;
        }
        if taken {
            claimant.take(&mut checkpoint, &identity);
        }
        CHECKPOINTS.set(&tx, &identity.name, &checkpoint).await.map(|()| (checkpoint, taken))
    };
    store.unlocked(work).await
}

/// An owner that reads fewer types moves the checkpoint past events that other processes handle. So one
/// that reads more takes the name from it, and it only takes a free name once it has `waited` for those.
fn may_take(claimant: &Claimant, identity: &Identity, checkpoint: &Checkpoint, waited: bool) -> bool {
    match identity.types_beyond(checkpoint) {
        (true, false) => true,
        (_, narrower) => claimant.may_take(checkpoint) && (waited || !narrower),
    }
}

struct Runner<C> {
    store: Store,
    plan: Plan,
    matcher: Arc<Matcher>,
    claimant: Claimant,
    consumer: C,
    reporter: Reporter,
    pacer: Pacer,
    /// The fence at which this process has found the name free at every look, and since when.
    vacancy: Option<(u64, Instant)>,
}

/// Why an owner stopped delivering.
enum Interruption {
    /// The subscription ends.
    Final(Error),
    /// It starts over from the stored checkpoint.
    Passing(Error),
}

impl From<Error> for Interruption {
    fn from(error: Error) -> Self {
        use ErrorKind::{Closed, Corrupt, Definition, Diverged, Incompatible, NotFound};
        if matches!(error.kind(), Closed | Corrupt | Definition | Diverged | Incompatible | NotFound) {
            Self::Final(error)
        } else {
            Self::Passing(error)
        }
    }
}

impl<C: Consumer> Runner<C> {
    async fn run(mut self, mut lease: Option<Lease>) -> Result<()> {
        let (mut failures, mut failed_at) = (0, None);
        while lease.is_some() || !self.pacer.stop.is_cancelled() {
            let outcome = self.serve(&mut lease).await;
            let lease = lease.take();
            let lost = lease.as_ref().is_some_and(Lease::is_lost);
            let failure = match &outcome {
                Err(Interruption::Final(error) | Interruption::Passing(error)) if !lost => Some(error),
                _ => None,
            };
            if let Some(lease) = &lease {
                lease.release(failure).await;
            }
            match outcome {
                Err(Interruption::Final(error)) => return Err(error),
                Err(Interruption::Passing(error)) if !lost => {
                    tracing::warn!(error = error.redacted(), "starting over from the checkpoint");
                    self.reporter.stalled(&error);
                    let place = lease.map(|lease| lease.cursor());
                    failures =
                        if std::mem::replace(&mut failed_at, place) == place { failures + 1 } else { 1 };
                    // Back well within a lease, before a process that reads fewer types stops waiting.
                    let pause = feed::patience().pause(failures).min(self.claimant.renewal_interval());
                    self.pacer.sleep(pause).await;
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Owns the name until it is lost or the subscription stops, or stands by for one poll.
    async fn serve(&mut self, slot: &mut Option<Lease>) -> Result<(), Interruption> {
        let (lease, unprepared) = match slot.clone() {
            Some(lease) => (lease, None),
            None => {
                let Some(checkpoint) = self.acquire().await? else {
                    self.pacer.sleep(self.pacer.poll_interval).await;
                    return Ok(());
                };
                (
                    slot.insert(Lease::new(
                        &self.store,
                        &self.plan.identity.name,
                        &self.claimant,
                        &checkpoint,
                    ))
                    .clone(),
                    Some(checkpoint),
                )
            }
        };
        let _heartbeat = lease.heartbeat();
        if let Some(checkpoint) = unprepared {
            self.consumer.prepare(&lease, &checkpoint).await?;
        }
        self.own(&lease).await
    }

    async fn acquire(&mut self) -> Result<Option<Checkpoint>> {
        let (identity, claimant) = (self.plan.identity.clone(), self.claimant.clone());
        // An outage starts the wait afresh, since it has kept the other processes away too.
        let vacancy = self.vacancy.take();
        let seen = Checkpoint::read(&self.store, &identity.name).await?;
        identity.check(&seen)?;
        self.reporter.reached(seen.cursor.sequence_number());
        let since =
            vacancy.filter(|&(fence, _)| fence == seen.fence).map_or_else(Instant::now, |(_, since)| since);
        let waited = since.elapsed() >= claimant.duration();
        if !may_take(&claimant, &identity, &seen, waited) {
            self.vacancy = claimant.may_take(&seen).then_some((seen.fence, since));
            return Ok(None);
        }
        Checkpoint::update(&self.store, &self.plan.identity.name, move |checkpoint| {
            identity.check(checkpoint)?;
            let waited = waited && checkpoint.fence == seen.fence;
            Ok(may_take(&claimant, &identity, checkpoint, waited).then(|| {
                claimant.take(checkpoint, &identity);
                checkpoint.clone()
            }))
        })
        .await
    }

    async fn own(&mut self, lease: &Lease) -> Result<(), Interruption> {
        let mut feed = Feed::new(self.matcher.clone(), lease.cursor());
        let (store, mut ahead) = (self.store.clone(), None);
        let mut looked: Option<Instant> = None;
        while !self.pacer.stop.is_cancelled() && !lease.is_lost() {
            let is_due = looked.is_none_or(|at| at.elapsed() >= self.pacer.poll_interval);
            if is_due {
                let checkpoint = Checkpoint::read(&self.store, &lease.name).await?;
                lease.check(&checkpoint)?;
                if checkpoint.retry_requests > 0 {
                    dead_letter::retry_requested(lease, &mut self.consumer, &self.pacer.stop).await?;
                }
                looked = Some(Instant::now());
            }
            let batch = match ahead.take() {
                Some(batch) => batch,
                None => feed.next(store.source()).await,
            }?;
            // A backlog's next batch is read while this one is handled.
            let read_ahead = OptionFuture::from((!batch.at_head).then(|| feed.next(store.source())));
            let delivered;
            (ahead, delivered) = join(read_ahead, self.deliver(lease, &batch)).await;
            delivered?;
            // Other people's events move the checkpoint too, but at most once a poll: each move is a write.
            if batch.records.is_empty() && batch.through != lease.cursor() && is_due {
                let through = batch.through;
                lease.update(move |checkpoint| checkpoint.advance(through)).await?;
            }
            self.reporter.reached(lease.cursor().sequence_number());
            if batch.at_head {
                self.pacer.idle().await;
            }
        }
        Ok(())
    }

    async fn deliver(&mut self, lease: &Lease, batch: &Batch) -> Result<(), Interruption> {
        let (stop, mut failures, mut failed_at) = (self.pacer.stop.clone(), 0, 0);
        let remaining = || {
            &batch.records[batch
                .records
                .partition_point(|record| record.sequence_number <= lease.cursor().sequence_number())..]
        };
        loop {
            let delivery = Delivery { lease, records: remaining(), through: batch.through, stop: &stop };
            if delivery.records.is_empty() || delivery.is_halted() {
                return Ok(());
            }
            let outcome = self.consumer.consume(delivery).await;
            self.reporter.reached(lease.cursor().sequence_number());
            let (error, records) = match outcome {
                Ok(()) => continue,
                Err(Failure::Other(error)) => return Err(error.into()),
                Err(Failure::Event(error)) => (error, remaining()),
            };
            let Some(record) = records.first() else { return Err(Interruption::Passing(error)) };
            failures = if std::mem::replace(&mut failed_at, record.sequence_number) == record.sequence_number
            {
                failures + 1
            } else {
                1
            };
            let action = if self.plan.retry.is_exhausted(failures) {
                self.plan.on_failure.clone()
            } else {
                OnFailure::Retry
            };
            tracing::warn!(
                sequence_number = record.sequence_number,
                failures,
                error = error.redacted(),
                ?action,
                "a handler failed"
            );
            match self.plan.on_failure {
                OnFailure::Retry => self.reporter.stalled(&error),
                _ => self.reporter.failed(&error),
            }
            let (message, next) = (error.to_string(), cursor_after(records, 1, batch.through));
            let moves_on = action != OnFailure::Retry;
            let note = move |checkpoint: &mut Checkpoint| {
                checkpoint.last_error = Some(message);
                if moves_on {
                    checkpoint.advance(next);
                }
            };
            match action {
                OnFailure::Stop => return Err(Interruption::Final(error)),
                OnFailure::Park => {
                    lease
                        .commit(dead_letter::park(lease, record, &error, failures), |checkpoint, ()| {
                            note(checkpoint)
                        })
                        .await?
                }
                OnFailure::Skip | OnFailure::Retry => lease.update(note).await?,
            }
            if action == OnFailure::Retry {
                self.pacer.sleep(self.plan.retry.pause(failures)).await;
            }
        }
    }
}
