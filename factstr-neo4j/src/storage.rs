//! The batch contract, on one store's nodes.

use std::{ops::RangeInclusive, sync::Arc};

use factstr::{
    Error, ErrorKind, Uuid,
    backend::{
        self, Backend, IndexRow, Limits, OpenOptions, async_trait,
        batch::{Batch, BatchBackend, BatchStorage, Head, StoredEvent},
    },
};
use neo4rs::{Query, query};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use crate::{
    Result, cypher,
    failure::explain,
    nodes::{EntryNode, EventNode, HeadNode, IndexedEvent, LAYOUT, RowNode, signed},
    server::Server,
    setup,
};

/// The server keeps a whole transaction in its heap.
const MOST_COMMIT_EVENTS: usize = 50_000;
const MOST_COMMIT_BYTES: usize = 32 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    /// The connections are the store's own.
    Alone,
    Directory,
    Tenant,
}

struct Storage {
    server: Arc<Server>,
    name: String,
    role: Role,
    /// The last head whose batch is known to be wholly visible.
    settled_head: Mutex<Option<Head>>,
}

pub(crate) async fn open(
    server: Arc<Server>,
    name: String,
    role: Role,
    options: &OpenOptions,
) -> Result<Arc<dyn Backend>> {
    let head = query(cypher::SETTLED_HEAD).param("store", name.as_str());
    let head = server.repeating(head, explain).await?.map(HeadNode::into_head).transpose()?;
    if head.is_none() {
        if !options.get_create() {
            return Err(Error::new(
                ErrorKind::NotFound,
                format_args!("there is no store {name:?} in this Neo4j database"),
            ));
        }
        setup::create(&server, &name).await?;
    }
    Ok(Arc::new(BatchBackend::new(Storage { server, name, role, settled_head: Mutex::new(head) })))
}

impl Storage {
    async fn read<T: DeserializeOwned>(&self, query: Query) -> Result<T> {
        self.server.repeating(query.param("store", self.name.as_str()), explain).await?.ok_or_else(|| {
            match self.role {
                Role::Tenant => backend::tenant_is_gone(),
                _ => Error::new(
                    ErrorKind::Storage,
                    format_args!("the store {:?} has lost its FactstrHead node", self.name),
                ),
            }
        })
    }

    async fn read_entries(&self, query: Query) -> Result<Vec<(String, String)>> {
        self.read::<Vec<EntryNode>>(query).await?.into_iter().map(EntryNode::into_entry).collect()
    }
}

/// The queries that together cover a range of rows, in order: for its first key, those in between, and its last key.
fn row_queries(rows: &RangeInclusive<IndexRow>, backwards: bool) -> Vec<Query> {
    let first = rows.start();
    let last = rows.end();
    let of_key = |key: i64, from: u64, to: u64| {
        query(&cypher::index_rows(true, backwards))
            .param("first", key)
            .param("from", signed(from))
            .param("to", signed(to))
    };
    if first.key == last.key {
        return vec![of_key(first.key, first.sequence_number, last.sequence_number)];
    }
    let between = query(&cypher::index_rows(false, backwards))
        .param("first", first.key + 1)
        .param("last", last.key - 1);
    let mut queries = vec![
        of_key(first.key, first.sequence_number, u64::MAX),
        between,
        of_key(last.key, 0, last.sequence_number),
    ];
    if backwards {
        queries.reverse();
    }
    queries
}

#[async_trait]
impl BatchStorage for Storage {
    async fn head(&self) -> Result<Head> {
        // While the head is being replaced, a read without the lock can find a mixture of two, or fail.
        match self.read(query(cypher::UNSETTLED_HEAD)).await.and_then(HeadNode::into_head) {
            Ok(head) if self.settled_head.lock().as_ref() == Some(&head) => return Ok(head),
            Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
            _ => {}
        }
        let head = self.read::<HeadNode>(query(cypher::SETTLED_HEAD)).await?.into_head()?;
        *self.settled_head.lock() = Some(head.clone());
        Ok(head)
    }

    async fn events(&self, sequence_numbers: &[RangeInclusive<u64>]) -> Result<Vec<StoredEvent>> {
        let ranges: Vec<_> =
            sequence_numbers.iter().map(|range| vec![signed(*range.start()), signed(*range.end())]).collect();
        self.read::<Vec<EventNode>>(query(cypher::EVENTS).param("ranges", ranges))
            .await?
            .into_iter()
            .map(EventNode::into_event)
            .collect()
    }

    async fn sequence_numbers(&self, event_ids: &[Uuid]) -> Result<Vec<u64>> {
        let ids: Vec<String> = event_ids.iter().map(Uuid::to_string).collect();
        self.read(query(cypher::SEQUENCE_NUMBERS).param("ids", ids)).await
    }

    async fn index_rows(
        &self,
        rows: RangeInclusive<IndexRow>,
        backwards: bool,
        limit: usize,
    ) -> Result<Vec<IndexRow>> {
        let mut found = Vec::new();
        for query in row_queries(&rows, backwards) {
            if found.len() < limit {
                let rows: Vec<RowNode> = self.read(query.param("limit", signed(limit - found.len()))).await?;
                found.extend(rows.into_iter().map(RowNode::into_row));
            }
        }
        Ok(found)
    }

    async fn indexed_events(
        &self,
        rows: &[RangeInclusive<IndexRow>],
        limit: usize,
    ) -> Result<Option<Vec<(IndexRow, StoredEvent)>>> {
        let range = |rows: &RangeInclusive<IndexRow>| {
            vec![rows.start().key, signed(rows.start().sequence_number), signed(rows.end().sequence_number)]
        };
        let query = query(cypher::INDEXED_EVENTS)
            .param("ranges", rows.iter().map(range).collect::<Vec<_>>())
            .param("limit", signed(limit));
        let mut found = Vec::new();
        for IndexedEvent { key, event } in self.read::<Vec<IndexedEvent>>(query).await? {
            // The adapter's own reads will then name the event that is missing.
            let Some(event) = event.map(EventNode::into_event).transpose()? else { return Ok(None) };
            found.push((IndexRow { key, sequence_number: event.sequence_number }, event));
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
        let query = query(if backwards { cypher::ENTRIES_BACKWARDS } else { cypher::ENTRIES })
            .param("space", space)
            .param("first", EntryNode::stored_key(keys.start()))
            .param("last", EntryNode::stored_key(keys.end()))
            .param("limit", signed(limit));
        self.read_entries(query).await
    }

    async fn entries_by_key(&self, space: &str, keys: &[String]) -> Result<Vec<(String, String)>> {
        let keys: Vec<String> = keys.iter().map(|key| EntryNode::stored_key(key)).collect();
        self.read_entries(query(cypher::ENTRIES_BY_KEY).param("space", space).param("keys", keys)).await
    }

    async fn apply(&self, batch: &Batch) -> Result<bool> {
        let pairs = |rows: &[IndexRow]| {
            rows.iter().map(|row| vec![row.key, signed(row.sequence_number)]).collect::<Vec<_>>()
        };
        let mut set_entries = Vec::new();
        let mut removed_entries = Vec::new();
        for entry in &batch.entries {
            let key = EntryNode::stored_key(&entry.key);
            match &entry.value {
                Some(value) => set_entries.push(vec![entry.space.clone(), key, value.clone()]),
                None => removed_entries.push(vec![entry.space.clone(), key]),
            }
        }
        let parts = [
            (cypher::ADD_EVENTS, batch.events.len()),
            (cypher::ADD_ROWS, batch.added_rows.len()),
            (cypher::REMOVE_ROWS, batch.removed_rows.len()),
            (cypher::SET_ENTRIES, set_entries.len()),
            (cypher::REMOVE_ENTRIES, removed_entries.len()),
        ];
        let parts: String = parts.into_iter().filter(|(_, count)| *count > 0).map(|(part, _)| part).collect();
        let query = query(&[cypher::APPLY, &parts, cypher::END_OF_APPLY].concat())
            .param("store", self.name.as_str())
            .param("layout", LAYOUT)
            .param("expected_revision", signed(batch.expected_revision))
            .param("revision", signed(batch.head.revision))
            .param("text", batch.head.text.as_str())
            .param(
                "events",
                batch.events.iter().map(|event| EventNode::properties(&self.name, event)).collect::<Vec<_>>(),
            )
            .param("added_rows", pairs(&batch.added_rows))
            .param("removed_rows", pairs(&batch.removed_rows))
            .param("set_entries", set_entries)
            .param("removed_entries", removed_entries);
        let is_applied = self.server.commit(query).await?;
        if is_applied {
            *self.settled_head.lock() = Some(batch.head.clone());
        }
        Ok(is_applied)
    }

    fn limits(&self) -> Limits {
        Limits::default().commit_events(MOST_COMMIT_EVENTS).commit_bytes(MOST_COMMIT_BYTES)
    }

    async fn close(&self) {
        if self.role == Role::Alone {
            self.server.close();
        }
    }
}
