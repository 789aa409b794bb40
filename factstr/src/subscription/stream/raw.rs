//! Streams of records, without Rust types.

use std::{sync::Arc, time::Duration};

use futures_util::stream;

use crate::{
    BoxError, Cursor, DeadLetter, EventQuery, EventRecord, OnFailure, RecordStream, RetryPolicy, StartAt,
    Store, SubscriberKind, Subscription,
    backend::async_trait,
    error::{ErrorKind, Result},
    platform::Instant,
    store::user_code,
    subscription::{
        checkpoint::identity::Identity,
        delivery::{
            consumer::{Consumer, Delivery, DeliveryError},
            drain::Drain,
            durable,
            feed::{self, Feed, LiveFeed},
            handle::Reporter,
        },
        failure::{attempts::FailurePolicy, dead_letter::Redeliver},
        options::NamedSubscriber,
        ownership::lease,
    },
};

/// A durable stream saves its cursor when it has handled commits for this long, and before it waits or stops.
const CHECKPOINT_INTERVAL: Duration = Duration::from_millis(100);

/// What a stream's handler returns, as its error, to unsubscribe without handling the commit. The stream ends
/// with no failure on record, and a durable one gets that commit again when it is resumed.
#[derive(Debug, Clone, Copy)]
pub struct Unsubscribe;

impl std::fmt::Display for Unsubscribe {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the handler unsubscribed")
    }
}

impl std::error::Error for Unsubscribe {}

struct Handler<H> {
    handle: H,
    timeout: Option<Duration>,
    drain: Drain,
}

impl<H, F> Handler<H>
where
    H: FnMut(Vec<EventRecord>) -> F + Send + 'static,
    F: Future<Output = Result<(), BoxError>> + Send,
{
    fn new(store: &Store, reporter: &Reporter, handle: H) -> Self {
        Self {
            handle,
            timeout: store.subscriptions().config.handler_timeout,
            drain: Drain::new(store, &reporter.stop),
        }
    }

    async fn call(&mut self, commit: &[EventRecord]) -> Result<()> {
        let code = async { (self.handle)(commit.to_vec()).await };
        let handled = self.drain.limit(user_code::handle("the stream's handler", self.timeout, code)).await;
        handled.map_err(|error| error.context(format_args!("at event {}", commit[0].sequence_number)))
    }

    async fn follow(mut self, mut feed: LiveFeed, reporter: Reporter) -> Result<()> {
        while let Some(batch) = feed.next(None).await? {
            for commit in feed::commits(&batch.records) {
                if reporter.stop.is_cancelled() {
                    return Ok(());
                }
                if let Err(error) = self.call(commit).await {
                    if error.downcast_ref::<Unsubscribe>().is_some() {
                        return Ok(());
                    }
                    tracing::warn!(
                        sequence_number = commit[0].sequence_number,
                        error = error.redacted(),
                        "a handler failed"
                    );
                    reporter.failed(&error);
                }
            }
            reporter.reached(batch.end.sequence_number());
        }
        Ok(())
    }
}

#[async_trait]
impl<H: Send> Redeliver for Handler<H> {
    /// A stream parks nothing, so a letter under its name is not its own to handle.
    async fn redeliver(&mut self, _: &DeadLetter, _: &EventRecord) -> Result<()> {
        Err(ErrorKind::Definition.error("a stream does not retry dead letters"))
    }
}

#[async_trait]
impl<H, F> Consumer for Handler<H>
where
    H: FnMut(Vec<EventRecord>) -> F + Send + 'static,
    F: Future<Output = Result<(), BoxError>> + Send,
{
    async fn consume(&mut self, delivery: Delivery<'_>) -> Result<(), DeliveryError> {
        let started = Instant::now();
        let mut handled = 0;
        let mut failure = None;
        while let Some(commit) = feed::first_commit(&delivery.records[handled..]) {
            failure = self.call(commit).await.err();
            handled += if failure.is_none() { commit.len() } else { 0 };
            if failure.is_some() || delivery.is_halted() || started.elapsed() >= CHECKPOINT_INTERVAL {
                break;
            }
        }
        if failure.take_if(|error| error.downcast_ref::<Unsubscribe>().is_some()).is_some() {
            delivery.stop.cancel();
        }
        delivery.finish(handled, failure).await
    }
}

impl Store {
    /// As [`stream_to`](Self::stream_to), for every event.
    pub async fn stream_all<F>(
        &self,
        handler: impl FnMut(Vec<EventRecord>) -> F + Send + 'static,
    ) -> Result<Subscription>
    where
        F: Future<Output = Result<(), BoxError>> + Send + 'static,
    {
        self.stream_to(&EventQuery::all(), handler).await
    }

    /// Calls the handler once for each future commit, from any process, with the events that the query's
    /// filters match. Writers never wait for it.
    ///
    /// A failure or panic is kept as the [last error](Subscription::last_error), and the stream goes on with the
    /// next commit. To miss nothing, use a [durable](Self::stream_to_durable) one.
    pub async fn stream_to<F>(
        &self,
        query: &EventQuery,
        handler: impl FnMut(Vec<EventRecord>) -> F + Send + 'static,
    ) -> Result<Subscription>
    where
        F: Future<Output = Result<(), BoxError>> + Send + 'static,
    {
        let matcher = Arc::new(query.matcher()?);
        let head = self.head().await?;
        let (subscription, reporter) = Subscription::new(self)?;
        reporter.reached(head.sequence_number());
        let feed = LiveFeed::new(self, Feed::new(matcher, head), reporter.stop.clone());
        Ok(subscription
            .run(reporter, |reporter| Handler::new(self, &reporter, handler).follow(feed, reporter)))
    }

    /// As [`stream_to_durable`](Self::stream_to_durable), for every event.
    pub async fn stream_all_durable<F>(
        &self,
        name: &str,
        handler: impl FnMut(Vec<EventRecord>) -> F + Send + 'static,
    ) -> Result<Subscription>
    where
        F: Future<Output = Result<(), BoxError>> + Send + 'static,
    {
        self.stream_to_durable(name, &EventQuery::all(), handler).await
    }

    /// Replays the commits after the named cursor, returns once it has caught up, and goes on live.
    ///
    /// The cursor only moves past commits that the handler has succeeded on. A failure or panic ends the
    /// subscription, and that commit comes again when the name is resumed; during the replay, this call
    /// returns the error. Resuming a name with other filters is an error. If another process is running the
    /// name, this one takes over and that one stands by.
    ///
    /// ```
    /// # use factstr::{EventQuery, NewEvent, Store};
    /// # #[tokio::main] async fn main() -> Result<(), factstr::Error> {
    /// # let store = Store::open("memory:").await?;
    /// store.append([NewEvent::new("shipped", serde_json::json!({}))]).await?;
    /// let shipped = EventQuery::for_event_types(["shipped"]);
    /// let subscription = store
    ///     .stream_to_durable("mailer", &shipped, |commit| async move {
    ///         println!("{} shipped", commit.len());
    ///         Ok(())
    ///     })
    ///     .await?;
    /// assert_eq!(subscription.position(), 1);
    /// # Ok(()) }
    /// ```
    pub async fn stream_to_durable<F>(
        &self,
        name: &str,
        query: &EventQuery,
        handler: impl FnMut(Vec<EventRecord>) -> F + Send + 'static,
    ) -> Result<Subscription>
    where
        F: Future<Output = Result<(), BoxError>> + Send + 'static,
    {
        let subscriber = NamedSubscriber {
            identity: Identity {
                name: name.to_owned(),
                kind: SubscriberKind::Stream,
                query: query.clone(),
                version: 0,
                copy: None,
            },
            start: StartAt::Beginning,
            lease: lease::DEFAULT_DURATION,
            failures: FailurePolicy { on_failure: OnFailure::Stop, retry: RetryPolicy::never() },
            takes_over_at_once: true,
            backlog_events: 0,
        };
        let (subscription, head) =
            durable::start(self, subscriber, |reporter| Handler::new(self, reporter, handler)).await?;
        subscription.once_at(head).await
    }

    /// Streams the events that the query's filters match, after its `min_sequence_number`, and then each new
    /// one. It reads only as fast as it is polled, waits out outages, and ends when the store closes.
    ///
    /// The stream fails with [`ErrorKind::InvalidInput`] if the query has a limit, an upper bound or a time
    /// range, or reads backwards.
    pub fn follow(&self, query: &EventQuery) -> RecordStream {
        self.following(query, None)
    }

    /// As [`follow`](Self::follow), from a cursor that you keep. If the log is not the one that the cursor came
    /// from, the stream fails with [`ErrorKind::Diverged`].
    pub fn follow_from(&self, query: &EventQuery, cursor: Cursor) -> RecordStream {
        self.following(query, Some(cursor))
    }

    fn following(&self, query: &EventQuery, cursor: Option<Cursor>) -> RecordStream {
        let store = self.clone();
        let query = query.clone();
        let pages = async move {
            check_followable(&query)?;
            let matcher = Arc::new(query.matcher()?);
            let cursor = match cursor {
                Some(cursor) => Some(cursor),
                None => {
                    feed::retry_while_unavailable(store.closing(), || {
                        store.cursor_at(query.min_sequence_number().unwrap_or(0))
                    })
                    .await?
                }
            };
            let cursor = cursor.ok_or_else(crate::error::closed)?;
            let feed = LiveFeed::new(
                &store,
                Feed::new(matcher, cursor).sealed(query.is_sealed()),
                store.closing().clone(),
            );
            Ok(stream::try_unfold(feed, |mut feed| async {
                Ok(feed.next(None).await?.map(|batch| (batch.records, feed)))
            }))
        };
        RecordStream::from_pages(futures_util::TryFutureExt::try_flatten_stream(pages))
    }
}

fn check_followable(query: &EventQuery) -> Result<()> {
    let obstacles = [
        (query.limit().is_some(), "has a limit"),
        (query.max_sequence_number().is_some(), "has an upper bound"),
        (query.has_time_range(), "has a time range"),
        (query.is_backwards(), "reads backwards"),
    ];
    match obstacles.into_iter().find(|(applies, _)| *applies) {
        Some((_, obstacle)) => Err(ErrorKind::InvalidInput
            .error(format_args!("cannot follow a query that {obstacle}; remove that, or use `read`"))),
        None => Ok(()),
    }
}
