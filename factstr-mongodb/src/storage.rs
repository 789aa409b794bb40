//! The batch contract, on one store's collections.

use std::{ops::RangeInclusive, sync::Arc};

use factstr::{
    Error, ErrorKind, Uuid,
    backend::{
        self, Backend, IndexRow, Limits, OpenOptions, async_trait,
        batch::{Batch, BatchBackend, BatchStorage, Head, StoredEvent},
        network,
    },
};
use futures_util::TryStreamExt;
use mongodb::{
    bson::{Document, doc},
    options::{FindOptions, ReadConcern},
};
use parking_lot::Mutex;

use crate::{
    Result,
    apply::{Outcome, Writes},
    collections::{self, Collections},
    documents::{self, signed},
    failure::explain,
    server::Server,
    stalls::StallWatch,
};

/// A transaction must end within a minute, and fit a part of the server's cache.
const MOST_COMMIT_EVENTS: usize = 50_000;
const MOST_COMMIT_BYTES: usize = 32 << 20;
/// The server otherwise answers with 101 documents at first.
const DOCUMENTS_PER_REPLY: u32 = 4096;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    /// The connection is the store's own.
    Alone,
    Directory,
    Tenant,
}

struct Storage {
    server: Arc<Server>,
    collections: Collections,
    role: Role,
    /// The last head that is known to be on the disks of a majority.
    durable_head: Mutex<Option<Head>>,
    stalls: Arc<StallWatch>,
}

pub(crate) async fn open(
    server: Arc<Server>,
    name: String,
    role: Role,
    options: &OpenOptions,
) -> Result<Arc<dyn Backend>> {
    let create = options.get_create();
    let prepare = move |connection| async move {
        let collections = Collections::new(connection, &name);
        match collections.newest_head().await?.0 {
            Some(_) => {}
            None if create => collections.create().await?,
            None => {
                let problem = format_args!(
                    "there is no store {name:?} in the database {:?}",
                    collections.connection.database.name()
                );
                return Err(Error::new(ErrorKind::NotFound, problem));
            }
        }
        Ok(collections)
    };
    let collections = server.repeating(prepare).await?;
    let storage =
        Storage { server, collections, role, durable_head: Mutex::default(), stalls: Arc::default() };
    Ok(Arc::new(BatchBackend::new(storage)))
}

fn in_order(backwards: bool, limit: usize) -> FindOptions {
    let order = doc! { "_id": if backwards { -1 } else { 1 } };
    FindOptions::builder().sort(order).limit(signed(limit)).batch_size(DOCUMENTS_PER_REPLY).build()
}

fn in_any_order() -> FindOptions {
    FindOptions::builder().batch_size(DOCUMENTS_PER_REPLY).build()
}

impl Storage {
    fn gone(&self) -> Error {
        match self.role {
            Role::Tenant => backend::tenant_is_gone(),
            _ => Error::new(
                ErrorKind::Storage,
                format_args!("the collection {} has lost the store's head", self.collections.head.name()),
            ),
        }
    }

    async fn read<T, F>(&self, read: impl FnOnce(Collections) -> F + Clone + Send + 'static) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send,
    {
        let collections = self.collections.clone();
        let is_tenant = self.role == Role::Tenant;
        let attempt = move |_| async move {
            let found = read(collections.clone()).await?;
            // A collection that has been dropped reads as empty, so a tenant must still be there afterwards.
            let is_there = !is_tenant || collections.newest_head().await?.0.is_some();
            Ok(is_there.then_some(found))
        };
        self.server.repeating(attempt).await?.ok_or_else(|| self.gone())
    }

    async fn find_entries(&self, filter: Document, options: FindOptions) -> Result<Vec<(String, String)>> {
        let read = |collections: Collections| async move {
            let (Some(_), mut session) = collections.newest_head().await? else { return Ok(None) };
            collections.entries_in(&mut session, filter, options).await.map(Some)
        };
        self.read(read).await?.ok_or_else(|| self.gone())?.iter().map(documents::to_entry).collect()
    }

    async fn find_events(&self, filter: Document, options: FindOptions) -> Result<Vec<Document>> {
        self.read(|collections| async move { collections::find(&collections.events, filter, options).await })
            .await
    }
}

#[async_trait]
impl BatchStorage for Storage {
    async fn head(&self) -> Result<Head> {
        let collections = self.collections.clone();
        let durable = self.durable_head.lock().clone();
        let read = |_| async move {
            match collections.newest_head().await? {
                (Some(newest), mut session) if Some(&newest) != durable.as_ref() => {
                    collections.head_in(&mut session, ReadConcern::majority()).await
                }
                (newest, _) => Ok(newest),
            }
        };
        let head = self.server.repeating(read).await?.ok_or_else(|| self.gone())?;
        *self.durable_head.lock() = Some(head.clone());
        Ok(head)
    }

    async fn events(&self, sequence_numbers: &[RangeInclusive<u64>]) -> Result<Vec<StoredEvent>> {
        let filter = match sequence_numbers {
            [only] => doc! { "_id": { "$gte": signed(*only.start()), "$lte": signed(*only.end()) } },
            _ => {
                doc! { "_id": { "$in": sequence_numbers.iter().cloned().flatten().map(signed).collect::<Vec<_>>() } }
            }
        };
        self.find_events(filter, in_any_order()).await?.iter().map(documents::to_event).collect()
    }

    async fn sequence_numbers(&self, event_ids: &[Uuid]) -> Result<Vec<u64>> {
        let filter = doc! { "event_id": { "$in": event_ids.iter().copied().map(documents::event_id).collect::<Vec<_>>() } };
        let mut options = in_any_order();
        options.projection = Some(doc! { "_id": 1 });
        self.find_events(filter, options).await?.iter().map(documents::to_sequence_number).collect()
    }

    async fn index_rows(
        &self,
        rows: RangeInclusive<IndexRow>,
        backwards: bool,
        limit: usize,
    ) -> Result<Vec<IndexRow>> {
        let filter = documents::rows_within(&rows);
        let read = move |collections: Collections| async move {
            collections::find(&collections.index, filter, in_order(backwards, limit)).await
        };
        self.read(read).await?.iter().map(documents::to_row).collect()
    }

    async fn indexed_events(
        &self,
        rows: &[RangeInclusive<IndexRow>],
        limit: usize,
    ) -> Result<Option<Vec<(IndexRow, StoredEvent)>>> {
        let pipeline = [
            doc! { "$match": { "$or": rows.iter().map(documents::rows_within).collect::<Vec<_>>() } },
            doc! { "$limit": signed(limit) },
            doc! { "$lookup": {
                "from": self.collections.events.name(),
                "localField": "_id.sequence_number",
                "foreignField": "_id",
                "as": "events",
            } },
        ];
        let read = |collections: Collections| async move {
            let cursor = collections
                .index
                .aggregate(pipeline)
                .batch_size(DOCUMENTS_PER_REPLY)
                .await
                .map_err(explain)?;
            cursor.try_collect::<Vec<Document>>().await.map_err(explain)
        };
        let mut found = Vec::new();
        for row in self.read(read).await? {
            // The adapter's own reads will then name the event that is missing.
            let Some(event) = row.get_array("events").ok().and_then(|events| events.first()?.as_document())
            else {
                return Ok(None);
            };
            found.push((documents::to_row(&row)?, documents::to_event(event)?));
        }
        Ok(Some(found))
    }

    async fn entries(
        &self,
        space: &str,
        keys: RangeInclusive<&str>,
        backwards: bool,
        limit: usize,
    ) -> Result<Vec<(String, String)>> {
        let range = doc! { "$gte": documents::entry_id(space, keys.start()), "$lte": documents::entry_id(space, keys.end()) };
        self.find_entries(doc! { "_id": range }, in_order(backwards, limit)).await
    }

    async fn entries_by_key(&self, space: &str, keys: &[String]) -> Result<Vec<(String, String)>> {
        let ids: Vec<_> = keys.iter().map(|key| documents::entry_id(space, key)).collect();
        self.find_entries(doc! { "_id": { "$in": ids } }, in_any_order()).await
    }

    async fn apply(&self, batch: &Batch) -> Result<bool> {
        let writes = Writes::new(batch);
        let server = self.server.clone();
        let collections = self.collections.clone();
        let stalls = self.stalls.clone();
        let apply = async move {
            let outcome = server.limited(ErrorKind::OutcomeUnknown, writes.apply(&collections)).await;
            if matches!(outcome, Ok(Outcome::Blocked)) {
                let client = collections.connection.database.client();
                let end_stalls = async {
                    stalls
                        .blocked(client, writes.expected_revision, server.url.stall_timeout)
                        .await
                        .map_err(explain)
                };
                // If this is not allowed, the server ends the transaction itself in time.
                _ = server.limited(ErrorKind::Unavailable, end_stalls).await;
            }
            Ok(outcome)
        };
        let outcome =
            network::run(apply).await.map_err(|panic| Error::new(ErrorKind::OutcomeUnknown, panic))??;
        let is_applied = matches!(outcome, Outcome::Applied);
        if is_applied {
            *self.durable_head.lock() = Some(batch.head.clone());
        }
        Ok(is_applied)
    }

    fn limits(&self) -> Limits {
        Limits::default().commit_events(MOST_COMMIT_EVENTS).commit_bytes(MOST_COMMIT_BYTES)
    }

    async fn close(&self) {
        if self.role == Role::Alone {
            self.server.close().await;
        }
    }
}
