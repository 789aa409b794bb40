use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll},
};

use futures_util::{Stream, StreamExt, TryStreamExt, future::BoxFuture, stream};

use crate::{
    AsId, AsOf, Cursor, EventRecord, Loaded, Recorded, State, Store,
    domain::{
        load::catch_up,
        snapshot,
        state::{cached::CachedState, state_type::StateId},
    },
    error::Result,
    platform::Instant,
    store::personal::opening::{self, Opened},
    subscription::delivery::feed::{self, Feed, LiveFeed},
};

/// A state as it is now, and then after each commit that changes it. See [`Store::watch`].
#[must_use = "a stream reads nothing until it is polled"]
pub struct Watch<S>(stream::BoxStream<'static, Result<(Loaded<S>, Vec<NumberedRecord>)>>);

/// One of a state's records, with the version that the state has with it.
type NumberedRecord = (EventRecord, u64);

impl<S> Watch<S> {
    /// The next state; `None` once the store has closed, or after an error.
    pub async fn next(&mut self) -> Option<Result<Loaded<S>>> {
        StreamExt::next(self).await
    }
}

impl<S: State> Watch<S> {
    /// Gives each state together with the events that have changed it.
    ///
    /// ```
    /// # include!("../../../doc_fixture.rs");
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let store = Store::open("memory:").await?;
    /// let mut changes = store.watch::<Account>("a-1").await?.with_events();
    /// store.execute(Deposit { account_id: "a-1".into(), cents: 500 }).await?;
    /// assert!(changes.next().await.unwrap()?.events.is_empty());
    /// let change = changes.next().await.unwrap()?;
    /// assert_eq!((change.state.cents, change.events[0].version), (500, 1));
    /// # Ok(()) }
    /// ```
    pub fn with_events(self) -> Changes<S> {
        let decode = |(state, records): (_, Vec<NumberedRecord>)| async {
            let events = records.into_iter().map(|(record, version)| Recorded::decode(record, version));
            Ok(Change { state, events: events.collect::<Result<_>>()? })
        };
        Changes(self.0.and_then(decode).boxed())
    }
}

impl<S> Stream for Watch<S> {
    type Item = Result<Loaded<S>>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context).map_ok(|(state, _)| state)
    }
}

/// A state, and what has made it so. See [`Watch::with_events`].
#[non_exhaustive]
pub struct Change<S: State> {
    /// The state with the events folded in.
    pub state: Loaded<S>,
    /// The state's events in the commit that has changed it. There are none with the state that a watch starts from,
    /// nor with one that an erasure of personal data has changed.
    pub events: Vec<Recorded<S::Event>>,
}

impl<S: State<Event: fmt::Debug> + fmt::Debug> fmt::Debug for Change<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Change").field("state", &self.state).field("events", &self.events).finish()
    }
}

/// A [`Watch`] that also gives the events.
#[must_use = "a stream reads nothing until it is polled"]
pub struct Changes<S: State>(stream::BoxStream<'static, Result<Change<S>>>);

impl<S: State> Changes<S> {
    /// The next change; `None` once the store has closed, or after an error.
    pub async fn next(&mut self) -> Option<Result<Change<S>>> {
        self.0.next().await
    }
}

impl<S: State> Stream for Changes<S> {
    type Item = Result<Change<S>>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

impl<S: State> fmt::Debug for Changes<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Changes").finish_non_exhaustive()
    }
}

impl<S> fmt::Debug for Watch<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watch").finish_non_exhaustive()
    }
}

struct Watcher {
    feed: LiveFeed,
    state: CachedState,
    /// The records of the current batch, still sealed, how many of them are folded, and where it ends.
    records: Vec<EventRecord>,
    folded: usize,
    batch_end: Cursor,
    /// One of those records may have personal data.
    may_be_sealed: bool,
    /// The state that the watch starts from has been given out.
    has_begun: bool,
    saved_at: Instant,
}

impl Watcher {
    /// Moves to the next change, and gives its records; `None` once the store has closed.
    async fn step(&mut self) -> Result<Option<Vec<NumberedRecord>>> {
        loop {
            if snapshot::interval(&self.state).is_some_and(|interval| self.saved_at.elapsed() >= interval) {
                snapshot::save_in_background(&self.feed.store, &mut self.state);
                self.saved_at = Instant::now();
            }
            let commit = feed::first_commit(&self.records[self.folded..]).unwrap_or_default();
            let mut opened = Opened::default();
            let mut is_refolded = false;
            // Any time may have passed since the last step, and with it an erasure.
            if self.state.subjects.is_some() || self.may_be_sealed && !commit.is_empty() {
                let store = &self.feed.store;
                let check = || Box::pin(check_erasures(store, self.state.clone(), commit));
                let Some(checked) = feed::retry_while_unavailable(store.closing(), check).await? else {
                    return Ok(None);
                };
                (self.state, is_refolded, opened) = checked;
            }
            if !std::mem::replace(&mut self.has_begun, true) || is_refolded {
                return Ok(Some(Vec::new()));
            }
            if let Some(last) = commit.last() {
                let mut own = Vec::new();
                for record in commit {
                    let before = self.state.version;
                    self.state.fold_stored([record], &opened)?;
                    if self.state.version > before {
                        own.push((opened.record(record).into_owned(), self.state.public_version()));
                    }
                }
                self.state.cursor = last.cursor();
                self.folded += commit.len();
                if !own.is_empty() {
                    snapshot::save_if_due(&self.feed.store, &mut self.state);
                    return Ok(Some(own));
                }
                continue;
            }
            self.state.cursor = self.batch_end;
            let until_snapshot = snapshot::interval(&self.state)
                .map(|interval| interval.saturating_sub(self.saved_at.elapsed()));
            let Some(batch) = self.feed.next(until_snapshot).await? else { return Ok(None) };
            self.may_be_sealed = batch.may_be_sealed();
            self.records = batch.records;
            self.folded = 0;
            self.batch_end = batch.end;
        }
    }
}

/// The state and the next commit as they are after the erasures so far, and whether the state had to be folded again for that.
async fn check_erasures(
    store: &Store,
    mut state: CachedState,
    commit: &[EventRecord],
) -> Result<(CachedState, bool, Opened)> {
    let settings = store.current_settings().await?;
    let erased =
        catch_up::with_erased_data(store.source(), &settings, std::slice::from_mut(&mut state)).await?;
    if !erased.is_empty() {
        let moment = AsOf::SequenceNumber(state.cursor.sequence_number());
        state = CachedState { cursor: state.cursor, ..store.state_as_of(state.id, moment).await? };
    }
    Ok((state, !erased.is_empty(), Opened::new(store.source(), &settings, opening::views(commit)).await?))
}

impl Store {
    /// Yields an aggregate or projection as it is now, and then after each commit that changes it, from any
    /// process. It reads only as fast as it is polled, so a slow consumer misses nothing and holds up no one.
    ///
    /// ```
    /// # include!("../../../doc_fixture.rs");
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let store = Store::open("memory:").await?;
    /// let mut account = store.watch::<Account>("a-1").await?;
    /// store.execute(Deposit { account_id: "a-1".into(), cents: 500 }).await?;
    /// assert_eq!(account.next().await.unwrap()?.cents, 0);
    /// assert_eq!(account.next().await.unwrap()?.cents, 500);
    /// # Ok(()) }
    /// ```
    pub fn watch<S: State>(&self, id: impl AsId<S::Id>) -> BoxFuture<'_, Result<Watch<S>>> {
        let id = StateId::of::<S>(&id);
        Box::pin(async move { Ok(self.watch_from(self.current_states(&[id?]).await?.remove(0))) })
    }

    fn watch_from<S: State>(&self, state: CachedState) -> Watch<S> {
        let batch_end = state.cursor;
        let feed = Feed::new(state.matcher.clone(), batch_end).sealed(true);
        let watcher = Watcher {
            feed: LiveFeed::new(self, feed, self.closing().clone()),
            state,
            records: Vec::new(),
            folded: 0,
            batch_end,
            may_be_sealed: false,
            has_begun: false,
            saved_at: Instant::now(),
        };
        let changes = stream::try_unfold(watcher, |mut watcher| async {
            Ok(watcher.step().await?.map(|records| ((Loaded::of(&watcher.state), records), watcher)))
        });
        Watch(changes.fuse().boxed())
    }
}
