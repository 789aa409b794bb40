//! Events that a reactor gave up on, kept to be looked at and tried again.

use futures_util::{FutureExt, future::BoxFuture};
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use super::{
    checkpoint::{CHECKPOINTS, Checkpoint},
    consumer::Consumer,
    lease::Lease,
};
use crate::{
    Cursor, EventRecord, Store, Timestamp, Uuid,
    error::{Error, ErrorKind, Result},
    log::keys,
    store::{entries::Space, tx::Tx},
};

pub(super) const DEAD_LETTERS: Space = Space("dead_letter");

/// An event that a reactor with [`OnFailure::Park`](crate::OnFailure::Park) could not handle.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DeadLetter {
    /// The reactor's name.
    pub subscriber: String,
    /// The event's place in the log.
    pub sequence_number: u64,
    /// The event's id.
    pub event_id: Uuid,
    /// The event's stored name.
    pub event_type: String,
    /// The last failure.
    pub error: String,
    /// How often the handler has failed on it.
    pub attempts: u32,
    /// When it last failed.
    pub failed_at: Timestamp,
    /// Whether it is waiting for the reactor to try it again.
    pub retry_requested: bool,
}

/// A digest keeps one name from being the prefix of another.
fn prefix(subscriber: &str) -> String {
    format!("{:016x}/", keys::digest([subscriber]))
}

pub(super) fn key(subscriber: &str, sequence_number: u64) -> String {
    format!("{}{sequence_number:020}", prefix(subscriber))
}

/// The keys of a subscriber's letters, damaged ones included.
pub(super) async fn keys_of(store: &Store, subscriber: &str) -> Result<Vec<String>> {
    let mut found = Vec::new();
    let collect = |key, _| {
        found.push(key);
        Ok(())
    };
    DEAD_LETTERS.for_each(store, &prefix(subscriber), collect).await.map(|()| found)
}

/// The work of storing a dead letter.
pub(super) fn park(
    lease: &Lease,
    record: &EventRecord,
    error: &Error,
    attempts: u32,
) -> impl FnOnce(Tx) -> BoxFuture<'static, Result<()>> + use<> {
    let letter = DeadLetter {
        subscriber: lease.name.clone(),
        sequence_number: record.sequence_number,
        event_id: record.event_id,
        event_type: record.event_type.clone(),
        error: error.to_string(),
        attempts,
        failed_at: lease.store.now(),
        retry_requested: false,
    };
    move |tx| {
        async move { DEAD_LETTERS.set(&tx, &key(&letter.subscriber, letter.sequence_number), &letter).await }
            .boxed()
    }
}

/// Gives each letter that is marked for it one more try. If it is stopped, the rest stay requested.
pub(super) async fn retry_requested(
    lease: &Lease,
    consumer: &mut impl Consumer,
    stop: &CancellationToken,
) -> Result<()> {
    let requests = Checkpoint::read(&lease.store, &lease.name).await?.retry_requests;
    let letters = DEAD_LETTERS.list::<DeadLetter>(&lease.store, &prefix(&lease.name)).await?;
    for (key, letter) in letters.into_iter().filter(|(_, letter)| letter.retry_requested) {
        if stop.is_cancelled() {
            return Ok(());
        }
        // A letter can be discarded at any time: before its turn, or during it.
        if DEAD_LETTERS.text(&lease.store, &key).await?.is_none() {
            continue;
        }
        let record = lease.store.find_records(&[letter.event_id]).await?.pop();
        let record = record.ok_or_else(|| Cursor::new(letter.sequence_number, letter.event_id).diverged())?;
        let failure = consumer.redeliver(lease, &record).await.err();
        let again = failure.map(|error| park(lease, &record, &error, letter.attempts.saturating_add(1)));
        let settle = |tx| async move {
            let is_kept = DEAD_LETTERS.lock::<DeadLetter>(&tx, &key).await?.is_some();
            match again.filter(|_| is_kept) {
                Some(park) => park(tx).await,
                None => DEAD_LETTERS.remove(&tx, &key).await,
            }
        };
        lease.commit(settle, |_, ()| {}).await?;
    }
    // Requests made meanwhile stay counted, and get a round of their own.
    lease
        .update(move |checkpoint| {
            checkpoint.retry_requests = checkpoint.retry_requests.saturating_sub(requests)
        })
        .await
}

impl Store {
    /// A reactor's dead letters, oldest event first.
    pub async fn dead_letters(&self, subscriber: &str) -> Result<Vec<DeadLetter>> {
        Ok(DEAD_LETTERS
            .list(self, &prefix(subscriber))
            .await?
            .into_iter()
            .map(|(_, letter)| letter)
            .collect())
    }

    /// Asks the reactor, in whichever process runs it now or next, to try a dead letter again. The letter is
    /// removed if the handler succeeds, and stays with the new error if not.
    pub async fn retry_dead_letter(&self, subscriber: &str, sequence_number: u64) -> Result<()> {
        self.change_dead_letter(subscriber, sequence_number, true).await
    }

    /// Forgets a dead letter. The event stays in the log.
    pub async fn discard_dead_letter(&self, subscriber: &str, sequence_number: u64) -> Result<()> {
        self.change_dead_letter(subscriber, sequence_number, false).await
    }

    async fn change_dead_letter(&self, subscriber: &str, sequence_number: u64, retry: bool) -> Result<()> {
        let (name, key) = (subscriber.to_owned(), key(subscriber, sequence_number));
        self.unlocked(move |tx| async move {
            let missing = || {
                ErrorKind::NotFound
                    .error(format_args!("{name:?} has no dead letter for event {sequence_number}"))
            };
            let Some(letter) = DEAD_LETTERS.lock::<DeadLetter>(&tx, &key).await? else {
                // A wrong name is the likelier mistake, and has an error of its own.
                return Checkpoint::lock(&tx, &name).await.and_then(|_| Err(missing()));
            };
            if !retry {
                return DEAD_LETTERS.remove(&tx, &key).await;
            }
            DEAD_LETTERS.set(&tx, &key, &DeadLetter { retry_requested: true, ..letter }).await?;
            let mut checkpoint = Checkpoint::lock(&tx, &name).await?;
            checkpoint.retry_requests += 1;
            CHECKPOINTS.set(&tx, &name, &checkpoint).await
        })
        .await
    }
}
