use std::{
    pin::Pin,
    task::{Context, Poll},
};

use futures_util::{Stream, StreamExt, stream};

use crate::{
    AsId, Cursor, EventRecord, Loaded, State, Store,
    domain::{
        snapshot,
        state::{cached::CachedState, state_type::StateId},
    },
    error::Result,
    platform::Instant,
    subscription::delivery::feed::{self, LiveFeed},
};

/// A state as it is now, and then after each commit that changes it. See [`Store::watch`].
#[must_use = "a stream reads nothing until it is polled"]
pub struct Watch<S>(stream::BoxStream<'static, Result<Loaded<S>>>);

impl<S> Watch<S> {
    /// The next state; `None` once the store has closed, or after an error.
    pub async fn next(&mut self) -> Option<Result<Loaded<S>>> {
        self.0.next().await
    }
}

impl<S> Stream for Watch<S> {
    type Item = Result<Loaded<S>>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

impl<S> std::fmt::Debug for Watch<S> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Watch").finish_non_exhaustive()
    }
}

struct Watcher {
    feed: LiveFeed,
    state: CachedState,
    /// The records of the current batch, how many of them are folded, and where it ends.
    records: Vec<EventRecord>,
    folded: usize,
    batch_end: Cursor,
    saved_at: Instant,
}

impl Watcher {
    /// Moves to the next change; false once the store has closed.
    async fn step(&mut self) -> Result<bool> {
        loop {
            if snapshot::interval(&self.state).is_some_and(|interval| self.saved_at.elapsed() >= interval) {
                snapshot::save_in_background(&self.feed.store, &mut self.state);
                self.saved_at = Instant::now();
            }
            if let Some(commit) = feed::first_commit(&self.records[self.folded..]) {
                let before = self.state.version;
                self.state.fold(commit)?;
                self.state.cursor = commit[commit.len() - 1].cursor();
                self.folded += commit.len();
                if self.state.version > before {
                    snapshot::save_if_due(&self.feed.store, &mut self.state);
                    return Ok(true);
                }
                continue;
            }
            self.state.cursor = self.batch_end;
            let until_snapshot = snapshot::interval(&self.state)
                .map(|interval| interval.saturating_sub(self.saved_at.elapsed()));
            let Some(batch) = self.feed.next(until_snapshot).await? else { return Ok(false) };
            self.records = batch.records;
            self.folded = 0;
            self.batch_end = batch.end;
        }
    }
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
    pub async fn watch<S: State>(&self, id: impl AsId<S::Id>) -> Result<Watch<S>> {
        let state = self.current_states(&[StateId::of::<S>(&id)?]).await?.remove(0);
        let first = Loaded::of(&state);
        let batch_end = state.cursor;
        let feed = LiveFeed::new(self, state.matcher.clone(), batch_end, self.closing().clone());
        let watcher =
            Watcher { feed, state, records: Vec::new(), folded: 0, batch_end, saved_at: Instant::now() };
        let changes = stream::try_unfold(watcher, |mut watcher| async {
            Ok(watcher.step().await?.then(|| (Loaded::of(&watcher.state), watcher)))
        });
        Ok(Watch(stream::iter([Ok(first)]).chain(changes).fuse().boxed()))
    }
}
