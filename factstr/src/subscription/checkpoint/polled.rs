//! Checkpoints as of the last poll. However many subscribers watch theirs, the store reads them once for all.

use std::collections::BTreeMap;

use tokio::sync::Mutex;

use super::{CHECKPOINTS, Checkpoint};
use crate::{Store, error::Result, platform::Instant, subscription::checkpoint};

#[derive(Default)]
pub(crate) struct PolledCheckpoints(Mutex<Poll>);

#[derive(Default)]
struct Poll {
    /// The text of each checkpoint that has been asked for; `None` if it does not exist.
    texts: BTreeMap<String, Option<String>>,
    began_at: Option<Instant>,
}

/// The checkpoint as it was up to one poll interval ago.
pub(crate) async fn get(store: &Store, name: &str) -> Result<Checkpoint> {
    let mut poll = store.subscriptions().polled.0.lock().await;
    // A little less than the interval, so that a subscriber that asks once in each never gets the same answer twice.
    let longest_age = store.poll_interval() / 10 * 9;
    if !poll.texts.contains_key(name) || poll.began_at.is_none_or(|at| at.elapsed() >= longest_age) {
        poll.refresh(store, name).await?;
    }
    let text = poll.texts.get(name).and_then(Option::as_deref).ok_or_else(|| checkpoint::unknown(name))?;
    CHECKPOINTS.parse(name, text)
}

/// Makes sure that later answers for this name include what has just been written to it.
pub(crate) async fn forget(store: &Store, name: &str) {
    store.subscriptions().polled.0.lock().await.texts.remove(name);
}

impl Poll {
    async fn refresh(&mut self, store: &Store, new_name: &str) -> Result<()> {
        let began_at = Instant::now();
        let names = || self.texts.keys().map(String::as_str).chain([new_name]);
        let mut texts: BTreeMap<_, _> = names().map(|name| (name.to_owned(), None)).collect();
        let keep = |name: String, text: String| {
            texts.entry(name).and_modify(|wanted| *wanted = Some(text));
            Ok(())
        };
        let first = names().min().unwrap_or(new_name);
        let last = names().max().unwrap_or(new_name);
        CHECKPOINTS.for_each_between(store, first, last, keep).await?;
        *self = Self { texts, began_at: Some(began_at) };
        Ok(())
    }
}
