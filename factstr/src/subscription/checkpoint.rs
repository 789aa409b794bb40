//! What the store remembers about a named subscriber.

use std::fmt;

use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::{
    Cursor, EventQuery, Store, Timestamp,
    error::{Error, ErrorKind, Result},
    store::{
        entries::Space,
        tx::{Purpose, Tx},
    },
};

pub(super) const CHECKPOINTS: Space = Space("subscriber");

/// What uses a subscriber's name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SubscriberKind {
    /// A durable raw stream.
    Stream,
    /// A [`Reactor`](crate::Reactor).
    Reactor,
    /// A [`ReadModel`](crate::ReadModel).
    ReadModel,
    /// A cursor from another library, which the first subscriber with its name takes over.
    Imported,
}

impl fmt::Display for SubscriberKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Stream => "stream",
            Self::Reactor => "reactor",
            Self::ReadModel => "read_model",
            Self::Imported => "imported",
        })
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Checkpoint {
    pub(super) kind: SubscriberKind,
    /// Only filters. An imported cursor may have none on record.
    pub(super) query: Option<EventQuery>,
    /// A read model's version.
    pub(super) version: u32,
    pub(super) cursor: Cursor,
    /// A read model's tables must be reset before anything is applied.
    pub(super) needs_reset: bool,
    /// Where the log ended when the rebuild began, until the cursor gets there.
    pub(super) rebuilding_until: Option<u64>,
    /// Rises whenever the name changes hands or is reset, so that the former owner's writes are refused.
    pub(super) fence: u64,
    pub(super) owner: Option<Owner>,
    pub(super) last_error: Option<String>,
    /// How many requests to retry a dead letter the owner has not served yet.
    pub(super) retry_requests: u64,
    /// The event that an operator wants parked when the handler next fails on it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) park_request: Option<u64>,
    /// A waiter has moved the cursor from the first of these positions to the second, past events that the
    /// subscriber does not read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) passed_unread: Option<(u64, u64)>,
    /// A read model's `#[reset]` has never run.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) is_unbuilt: bool,
    /// The tables that its last `#[reset]` changed, if other stores could reach them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) tables: Vec<String>,
    /// The fields of a later release, which every renewal of a lease would erase if they were not carried.
    #[serde(flatten)]
    unknown: serde_json::Map<String, serde_json::Value>,
}

/// The lease only decides when another process may take over. Safety comes from the fence, not from clocks.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Owner {
    pub(super) id: String,
    /// By the owner's clock. It changes with each renewal.
    pub(super) expires_at: Timestamp,
    /// How long the owner may be silent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) duration_ms: Option<u64>,
}

/// Who a subscriber says it is.
#[derive(Clone)]
pub(super) struct Identity {
    pub(super) name: String,
    pub(super) kind: SubscriberKind,
    pub(super) query: EventQuery,
    pub(super) version: u32,
}

pub(super) fn filters_of(query: &EventQuery) -> EventQuery {
    EventQuery::all().with_filters(query.filters().to_vec())
}

impl Checkpoint {
    pub(super) fn new(kind: SubscriberKind, query: Option<&EventQuery>, cursor: Cursor) -> Self {
        Self {
            kind,
            query: query.map(filters_of),
            version: 0,
            cursor,
            needs_reset: false,
            rebuilding_until: None,
            fence: 0,
            owner: None,
            last_error: None,
            retry_requests: 0,
            park_request: None,
            passed_unread: None,
            is_unbuilt: kind == SubscriberKind::ReadModel,
            tables: Vec::new(),
            unknown: serde_json::Map::new(),
        }
    }

    pub(super) fn live_owner(&self) -> Option<&Owner> {
        self.owner.as_ref().filter(|owner| owner.expires_at > Timestamp::now())
    }

    pub(super) fn has_reached(&self, sequence_number: u64) -> bool {
        !self.needs_reset && self.cursor.sequence_number() >= sequence_number
    }

    pub(super) fn advance(&mut self, cursor: Cursor) {
        self.cursor = cursor;
        self.passed_unread = None;
        self.park_request = self.park_request.filter(|&wanted| wanted > cursor.sequence_number());
        self.rebuilding_until = self.rebuilding_until.filter(|&until| until > cursor.sequence_number());
    }

    /// Moves past events that were handled, which ends a run of failures.
    pub(super) fn succeed(&mut self, cursor: Cursor) {
        self.advance(cursor);
        self.last_error = None;
    }

    /// Moves past an event that the handler has failed on.
    pub(super) fn pass_over(&mut self, cursor: Cursor, failure: String) {
        self.advance(cursor);
        self.last_error = Some(failure);
    }

    /// Moves past events that the subscriber does not read, on its owner's behalf.
    pub(super) fn pass_unread(&mut self, cursor: Cursor) {
        let from = self.unread_since();
        self.advance(cursor);
        self.passed_unread = Some((from, cursor.sequence_number()));
    }

    /// The position from which only [`pass_unread`](Self::pass_unread) has moved the cursor.
    pub(super) fn unread_since(&self) -> u64 {
        let position = self.cursor.sequence_number();
        self.passed_unread.filter(|&(_, to)| to == position).map_or(position, |(from, _)| from)
    }

    pub(super) fn finish_reset(&mut self, tables: Vec<String>) {
        self.needs_reset = false;
        self.is_unbuilt = false;
        self.tables = tables;
        self.advance(Cursor::BEGINNING);
    }

    /// Moves the cursor and fences off the owner. A read model starts over.
    pub(super) fn reset(&mut self, cursor: Cursor, head: Cursor) {
        self.cursor = cursor;
        self.owner = None;
        self.last_error = None;
        self.park_request = None;
        self.passed_unread = None;
        self.fence += 1;
        if self.kind == SubscriberKind::ReadModel {
            self.needs_reset = true;
            self.rebuilding_until = Some(head.sequence_number());
        }
    }

    pub(super) async fn lock(tx: &Tx, name: &str) -> Result<Self> {
        CHECKPOINTS.lock(tx, name).await?.ok_or_else(|| unknown(name))
    }

    pub(super) async fn read(store: &Store, name: &str) -> Result<Self> {
        check_name(name)?;
        CHECKPOINTS.get(store, name).await?.ok_or_else(|| unknown(name))
    }

    /// Changes a checkpoint in a transaction of its own.
    pub(super) async fn update<T: Send + 'static>(
        store: &Store,
        name: &str,
        change: impl FnOnce(&mut Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        Self::update_for(Purpose::Bookkeeping, store, name, change).await
    }

    pub(super) async fn update_for<T: Send + 'static>(
        purpose: Purpose,
        store: &Store,
        name: &str,
        change: impl FnOnce(&mut Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        check_name(name)?;
        let name = name.to_owned();
        store
            .unlocked_for(purpose, |tx| async move {
                let mut checkpoint = Self::lock(&tx, &name).await?;
                let result = change(&mut checkpoint)?;
                CHECKPOINTS.set(&tx, &name, &checkpoint).await.map(|()| result)
            })
            .await
    }
}

pub(super) fn check_name(name: &str) -> Result<()> {
    crate::limits::check_name("subscriber's name", name)
}

pub(super) fn unknown(name: &str) -> Error {
    ErrorKind::NotFound.error(format_args!("there is no subscriber named {name:?}"))
}

impl Identity {
    /// The checkpoint that this subscriber goes on from, given the stored one. A new one starts at `start`.
    pub(super) fn adopt(
        &self,
        stored: Option<Checkpoint>,
        start: Cursor,
        head: Cursor,
    ) -> Result<Checkpoint> {
        let mut checkpoint =
            Checkpoint { version: self.version, ..Checkpoint::new(self.kind, Some(&self.query), start) };
        let is_model = self.kind == SubscriberKind::ReadModel;
        let Some(stored) = stored.filter(|stored| !is_model || stored.kind != SubscriberKind::Imported)
        else {
            checkpoint.reset(start, head);
            return Ok(checkpoint);
        };
        let refuse = |problem: &str| {
            Err(ErrorKind::Definition.error(format_args!("the subscriber {:?} {problem}", self.name)))
        };
        if ![self.kind, SubscriberKind::Imported].contains(&stored.kind) {
            return refuse(&format!("is a {}; use another name, or remove that one", stored.kind));
        }
        self.check_version(&stored)?;
        let other_query = stored.query.is_some() && stored.query != checkpoint.query;
        let raised = stored.version < self.version;
        match self.kind {
            SubscriberKind::Stream if other_query => {
                return refuse("was started with another query; use a new name, or remove it");
            }
            SubscriberKind::ReadModel if other_query && !raised => {
                return refuse("reads other events than before; raise its `version`");
            }
            _ => {}
        }
        // A reactor's query is its owner's, and changes with the lease.
        let query =
            if self.kind == SubscriberKind::Reactor { stored.query.clone() } else { checkpoint.query };
        checkpoint = Checkpoint { kind: self.kind, query, version: self.version, ..stored };
        // A process that does not know this field may have built the tables without clearing it.
        checkpoint.is_unbuilt &= checkpoint.needs_reset;
        if raised {
            checkpoint.reset(Cursor::BEGINNING, head);
        }
        Ok(checkpoint)
    }

    /// Fails unless a running subscriber may go on from this checkpoint. Its name may have been removed and
    /// used again, or a restored backup may have brought back an older version with its tables.
    pub(super) fn check(&self, stored: &Checkpoint) -> Result<()> {
        self.check_version(stored)?;
        let same_query = self.kind == SubscriberKind::Reactor
            || stored.query.as_ref().is_none_or(|query| query.filters() == self.query.filters());
        if stored.kind == self.kind && stored.version == self.version && same_query {
            return Ok(());
        }
        Err(ErrorKind::Definition.error(format_args!(
            "the checkpoint of {:?} now belongs to another kind, version or query than the one that was started",
            self.name
        )))
    }

    fn check_version(&self, stored: &Checkpoint) -> Result<()> {
        if stored.version <= self.version {
            return Ok(());
        }
        Err(ErrorKind::Definition.error(format_args!(
            "the read model {:?} is at version {}, newer than this code's {}; to go back, remove the subscriber",
            self.name, stored.version, self.version
        )))
    }
}

/// Signals that a checkpoint has moved in this process, so that waiters need not sit out their poll.
pub(super) struct Moved(pub(super) watch::Sender<()>);

pub(super) fn moved(store: &Store) -> std::sync::Arc<Moved> {
    store.extension(|| Moved(watch::Sender::new(())))
}
