//! Looking at the stored copies of views and timers, and removing old ones. None of this needs their code.

use std::{collections::BTreeMap, time::Duration};

use super::page::{Listing, Page, PageCursor};
use crate::{
    Payload, Store, SubscriberKind, Timestamp,
    domain::view::encoding,
    error::{ErrorKind, Result},
    platform,
    store::personal::texts::PersonalText,
    subscription::{
        checkpoint::{CHECKPOINTS, Checkpoint},
        copy::{clearing, reader::Reader, row::Row},
    },
};

/// Longer than the longest pause that an owner makes after it has freed its name because of a failure.
const LONGEST_HANDOVER: Duration = Duration::from_secs(6);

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
    /// All the state's personal data shows as erased, although some of it may not be. An erasure has ended what was stored, and
    /// only the state's code can make that again.
    pub lacks_personal_data: bool,
}

impl StoredState {
    async fn of_all(store: &Store, reader: &Reader, rows: Vec<Row>) -> Result<Vec<Self>> {
        let settings = store.current_settings().await?;
        let opened = reader.open_rows(store, &settings, &Vec::from_iter(&rows)).await?;
        Ok(rows.into_iter().zip(opened).map(|(row, opened)| Self::of(row, opened)).collect())
    }

    fn of(row: Row, opened: Option<PersonalText>) -> Self {
        Self {
            lacks_personal_data: row.sealed.is_some() && opened.is_none(),
            id: row.id,
            version: row.version,
            state: opened.map_or(row.state, |opened| Payload::from_json_unchecked(&opened.text)),
            timers: row.timers.into_iter().map(|timer| (timer.name, timer.due_at)).collect(),
        }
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
        let row = reader.while_built(&self.store, || reader.row(&self.store, &id_key)).await?;
        Ok(StoredState::of_all(&self.store, &reader, Vec::from_iter(row)).await?.pop())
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
        Ok(Page { rows: StoredState::of_all(&self.store, &reader, page.rows).await?, next: page.next })
    }

    /// Removes the old copies, and returns them. A copy is old if no process runs it, and another copy of the same view or
    /// timers is complete and is running or further along the log.
    ///
    /// A copy that is newer than the one which replaces it may only be between two owners, in a rolling deploy. So this waits a
    /// few seconds before it removes such a one, and leaves it if a process has taken it meanwhile.
    ///
    /// To remove any other copy, use [`Store::remove_subscriber`].
    pub async fn prune(&self) -> Result<Vec<ViewCopy>> {
        let fences: BTreeMap<String, u64> =
            (CHECKPOINTS.list::<Checkpoint>(&self.store, "").await?.into_iter())
                .map(|(name, checkpoint)| (name, checkpoint.fence))
                .collect();
        let copies = self.list().await?;
        let is_newer = |copy: &ViewCopy| {
            copies.iter().any(|other| other.supersedes(copy) && other.created_at < copy.created_at)
        };
        if copies.iter().any(is_newer) {
            platform::sleep(LONGEST_HANDOVER).await;
        }
        let mut removed = Vec::new();
        for copy in copies.into_iter().filter(|copy| copy.is_old) {
            let fence = fences.get(&copy.subscriber).copied();
            let is_unused = move |checkpoint: &Checkpoint| {
                checkpoint.live_owner().is_none() && Some(checkpoint.fence) == fence
            };
            if clearing::remove(&self.store, &copy.subscriber, is_unused).await? {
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
