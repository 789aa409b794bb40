//! Reading a subscriber's events from a cursor.
//!
//! Catching up and following live are the same reads, so there is no switch between the two at which an event could be
//! missed. A notification only shortens the wait before the next read.

use std::{sync::Arc, time::Duration};

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::{
    Cursor, EventRecord, RetryPolicy, Store,
    error::{Error, ErrorKind, Result},
    log::Matcher,
    platform,
    store::{
        paged_read::{PagedRead, PagedReads},
        personal::opening::Opened,
        settings::Settings,
        source::Source,
    },
};

/// No further page is joined to a batch whose payloads have this size.
const MOST_JOINED_BYTES: usize = 16 << 20;

/// The matches of whole commits.
pub(crate) struct EventBatch {
    pub(crate) records: Vec<EventRecord>,
    /// No other match lies between the end of the previous batch and this cursor.
    pub(crate) end: Cursor,
    /// The batch ends at the head.
    pub(crate) at_head: bool,
    /// They were read with the records, or later.
    pub(crate) settings: Arc<Settings>,
}

impl EventBatch {
    /// Whether one of the records may have sealed values.
    pub(crate) fn may_be_sealed(&self) -> bool {
        self.records.iter().any(|record| self.settings.may_seal(record.into()))
    }
}

pub(crate) fn commits(records: &[EventRecord]) -> impl Iterator<Item = &[EventRecord]> {
    records.chunk_by(|left, right| left.commit_end == right.commit_end)
}

pub(crate) fn first_commit(records: &[EventRecord]) -> Option<&[EventRecord]> {
    commits(records).next()
}

pub(crate) struct Feed {
    matcher: Arc<Matcher>,
    cursor: Cursor,
    /// A pass towards the head that is under way, and the start of a commit that its last page cut.
    pass: Option<(PagedReads, Vec<EventRecord>)>,
    /// Short of the head, pages are joined until a batch has this many events.
    least_events: usize,
    /// Personal data is left as it is stored, for a reader that opens it just before each use.
    is_sealed: bool,
}

impl Feed {
    pub(crate) fn new(matcher: Arc<Matcher>, cursor: Cursor) -> Self {
        Self { matcher, cursor, pass: None, least_events: 0, is_sealed: false }
    }

    pub(crate) fn with_least_events(self, least_events: usize) -> Self {
        Self { least_events, ..self }
    }

    pub(crate) fn sealed(self, is_sealed: bool) -> Self {
        Self { is_sealed, ..self }
    }

    /// The next batch, which is only empty at the head. After an error it can be called again.
    pub(crate) async fn next(&mut self, source: Source<'_>) -> Result<EventBatch> {
        let mut batch = self.read(source).await?;
        if !self.is_sealed {
            let pass = self.pass.take();
            Opened::in_place(source, &batch.settings, &mut batch.records).await?;
            self.pass = pass;
        }
        self.cursor = batch.end;
        Ok(batch)
    }

    async fn read(&mut self, source: Source<'_>) -> Result<EventBatch> {
        let begin =
            || (PagedReads::new(vec![PagedRead::from(self.matcher.clone(), self.cursor)]), Vec::new());
        let (mut reads, mut records) = self.pass.take().unwrap_or_else(begin);
        let mut bytes = 0;
        loop {
            let page = reads.next_page(source).await?.unwrap_or_default();
            bytes += page.iter().map(|record| record.payload.as_str().len()).sum::<usize>();
            records.extend(page);
            let settings = reads.settings(source);
            if reads.is_done() {
                return Ok(EventBatch { records, end: reads.head(), at_head: true, settings });
            }
            let open_commit = records
                .last()
                .filter(|last| last.sequence_number < last.commit_end)
                .map(|last| last.commit_end);
            let whole = records.partition_point(|record| Some(record.commit_end) != open_commit);
            if whole > 0 && (whole >= self.least_events || bytes >= MOST_JOINED_BYTES) {
                let end = records[whole - 1].cursor();
                self.pass = Some((reads, records.split_off(whole)));
                return Ok(EventBatch { records, end, at_head: false, settings });
            }
        }
    }
}

/// Waits between reads, until it is told to stop.
pub(crate) struct Waiter {
    growth: watch::Receiver<Cursor>,
    pub(crate) poll_interval: Duration,
    pub(crate) stop: CancellationToken,
}

impl Waiter {
    pub(crate) fn new(store: &Store, stop: CancellationToken) -> Self {
        Self { growth: store.growth(), poll_interval: store.poll_interval(), stop }
    }

    /// Waits until the log may have grown, for at most `limit`. Returns whether it may have.
    pub(crate) async fn idle(&mut self, limit: Option<Duration>) -> bool {
        let grown = async {
            match limit {
                Some(limit) => platform::timeout(limit, self.growth.changed()).await.is_some(),
                None => self.growth.changed().await.is_ok(),
            }
        };
        self.stop.run_until_cancelled(grown).await.unwrap_or(false)
    }

    /// Whether the log may have grown since the last call.
    pub(crate) fn has_grown(&mut self) -> bool {
        self.growth.borrow_and_update().has_changed()
    }

    pub(crate) async fn sleep(&self, duration: Duration) {
        self.stop.run_until_cancelled(platform::back_off(duration)).await;
    }
}

/// How the store's own failures are retried, for as long as they last.
pub(crate) fn outage_retry_policy() -> RetryPolicy {
    RetryPolicy::default().with_backoff(Duration::from_millis(50), Duration::from_secs(5))
}

/// Repeats a read until the database is back. Gives `None` once the store is closed or `stop` is cancelled.
pub(crate) async fn retry_while_unavailable<T, F: Future<Output = Result<T>>>(
    stop: &CancellationToken,
    read: impl Fn() -> F,
) -> Result<Option<T>> {
    let mut outage = Outage::default();
    while !stop.is_cancelled() {
        match read().await {
            Ok(found) => return Ok(Some(found)),
            Err(error) if error.kind() == ErrorKind::Closed => break,
            Err(error) => outage.wait_out(error, stop).await?,
        }
    }
    Ok(None)
}

/// Reads that have failed in a row.
#[derive(Default)]
struct Outage(u32);

impl Outage {
    /// Pauses if the error will pass, and gives it back if not.
    async fn wait_out(&mut self, error: Error, stop: &CancellationToken) -> Result<()> {
        if error.kind() != ErrorKind::Unavailable {
            return Err(error);
        }
        tracing::warn!(%error, "cannot read the log; trying again");
        self.0 = self.0.saturating_add(1);
        stop.run_until_cancelled(platform::back_off(outage_retry_policy().pause(self.0))).await;
        Ok(())
    }
}

/// A feed that waits for new events and outlasts outages.
pub(crate) struct LiveFeed {
    pub(crate) store: Store,
    feed: Feed,
    pub(crate) waiter: Waiter,
    at_head: bool,
}

impl LiveFeed {
    pub(crate) fn new(store: &Store, feed: Feed, stop: CancellationToken) -> Self {
        Self { store: store.clone(), feed, waiter: Waiter::new(store, stop), at_head: false }
    }

    /// The next batch; `None` once stopped. It is empty if nothing matched, or if `limit` has passed.
    pub(crate) async fn next(&mut self, limit: Option<Duration>) -> Result<Option<EventBatch>> {
        if self.at_head {
            self.waiter.idle(limit).await;
        }
        let mut outage = Outage::default();
        while !self.waiter.stop.is_cancelled() {
            match self.feed.next(self.store.source()).await {
                Ok(batch) => {
                    self.at_head = batch.at_head;
                    return Ok(Some(batch));
                }
                Err(error) if error.kind() == ErrorKind::Closed => break,
                Err(error) => outage.wait_out(error, &self.waiter.stop).await?,
            }
        }
        Ok(None)
    }
}
