//! Looking at the stored copies of views and timers, and removing old ones. None of this needs their code.

use std::collections::BTreeMap;

use super::page::{Listing, Page, PageCursor};
use crate::{
    Payload, Store, SubscriberKind, Timestamp,
    domain::view::encoding,
    error::{ErrorKind, Result},
    subscription::{
        checkpoint::{CHECKPOINTS, Checkpoint},
        copy::{clearing, reader::Reader, row::Row},
    },
};

/// The copies of states that the store keeps for [views](crate::View) and [timers](crate::Timers). [`Store::views`] gives it.
#[derive(Debug, Clone)]
pub struct Views {
    store: Store,
}

/// Every id's state, as one version of the code folds it for a view or for timers.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ViewCopy {
    /// The name of the aggregate or projection.
    pub name: String,
    /// [`SubscriberKind::View`] or [`SubscriberKind::Timers`].
    pub kind: SubscriberKind,
    /// Stands for the state's schema, its fold, the events it reads, and its keys or timers.
    pub fingerprint: String,
    /// Its name among the store's [subscribers](Store::subscribers).
    pub subscriber: String,
    /// The names of the view's keys, or of the timers.
    pub keys: Vec<String>,
    /// The sequence number up to which it has the log.
    pub position: u64,
    /// Whether its build has finished, so that it can be read.
    pub is_complete: bool,
    /// The host, process and instance that keeps it up to date.
    pub owner: Option<String>,
    /// When it was first started.
    pub created_at: Timestamp,
    /// Whether [`Views::prune`] would remove it.
    pub is_old: bool,
}

/// One id's state in a [`ViewCopy`], as JSON.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoredState {
    /// The id: a list if it has several parts, and null if the state has none.
    pub id: Payload,
    /// How many events the state has.
    pub version: u64,
    /// The state.
    pub state: Payload,
    /// In a copy for timers, when each one that is set is due.
    pub timers: BTreeMap<String, Timestamp>,
}

impl StoredState {
    fn of(row: Row) -> Self {
        let timers = row.timers.into_iter().map(|timer| (timer.name, timer.due_at)).collect();
        Self { id: row.id, version: row.version, state: row.state, timers }
    }
}

impl Store {
    /// The stored copies of all views and timers, to look at and to prune.
    pub fn views(&self) -> Views {
        Views { store: self.clone() }
    }
}

impl Views {
    /// Every copy, by its subscriber's name.
    pub async fn list(&self) -> Result<Vec<ViewCopy>> {
        let mut copies = Vec::new();
        for (subscriber, checkpoint) in CHECKPOINTS.list::<Checkpoint>(&self.store, "").await? {
            let Some(label) = checkpoint.copy.clone() else { continue };
            copies.push(ViewCopy {
                name: label.state,
                kind: checkpoint.kind,
                fingerprint: label.fingerprint,
                subscriber,
                keys: label.keys,
                position: checkpoint.cursor.sequence_number(),
                is_complete: checkpoint.is_built(),
                owner: checkpoint.live_owner().map(|owner| owner.id.clone()),
                created_at: label.created_at,
                is_old: label.is_removed,
            });
        }
        for index in 0..copies.len() {
            let is_superseded = copies.iter().any(|other| other.supersedes(&copies[index]));
            copies[index].is_old |= is_superseded;
        }
        Ok(copies)
    }

    /// How many states a copy has so far.
    pub async fn count(&self, copy: &ViewCopy) -> Result<u64> {
        Reader::new(copy.subscriber.clone()).count(&self.store, &Listing::by_id().range).await
    }

    /// One id's state in a copy that is complete. An id of several parts is a list.
    pub async fn get(&self, copy: &ViewCopy, id: &Payload) -> Result<Option<StoredState>> {
        let parts: Vec<Payload> = match id.as_str().trim_start().as_bytes() {
            [b'n', ..] => Vec::new(),
            [b'[', ..] => id.decode().map_err(|error| error.with_kind(ErrorKind::InvalidInput))?,
            _ => vec![id.clone()],
        };
        let id_key = encoding::id_key(&parts.iter().map(Payload::as_str).collect::<Vec<_>>());
        let reader = Reader::new(copy.subscriber.clone());
        Ok(reader.while_built(&self.store, || reader.row(&self.store, &id_key)).await?.map(StoredState::of))
    }

    /// The states of a copy that is complete, in the order of their ids, as [`Search::page`](crate::Search::page) gives them.
    pub async fn page(
        &self,
        copy: &ViewCopy,
        after: Option<PageCursor>,
        limit: usize,
    ) -> Result<Page<StoredState>> {
        let reader = Reader::new(copy.subscriber.clone());
        let listing = Listing { cursor: after, ..Listing::by_id() };
        let page = reader.while_built(&self.store, || listing.page(&self.store, &reader, limit)).await?;
        page.try_map(|row| Ok(StoredState::of(row)))
    }

    /// Removes the old copies, and returns them. A copy is old if no process runs it, and another copy of the same view or
    /// timers is complete and is running or further along the log.
    ///
    /// To remove any other copy, use [`Store::remove_subscriber`].
    pub async fn prune(&self) -> Result<Vec<ViewCopy>> {
        let mut removed = Vec::new();
        for copy in self.list().await? {
            let is_unowned = |checkpoint: &Checkpoint| checkpoint.live_owner().is_none();
            if copy.is_old && clearing::remove(&self.store, &copy.subscriber, is_unowned).await? {
                removed.push(copy);
            }
        }
        Ok(removed)
    }
}

impl ViewCopy {
    fn supersedes(&self, other: &Self) -> bool {
        let rank = |copy: &Self| (copy.owner.is_some(), copy.is_complete, copy.position, copy.created_at);
        // A build that has been interrupted may go on, unless a copy that was started after it is complete.
        let may_go_on = !other.is_complete && other.created_at >= self.created_at;
        (&self.name, self.kind) == (&other.name, other.kind)
            && self.is_complete
            && other.owner.is_none()
            && !may_go_on
            && rank(self) > rank(other)
    }
}
