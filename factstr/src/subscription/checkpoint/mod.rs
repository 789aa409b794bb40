//! What the store remembers about a named subscriber.

pub(super) mod identity;
pub(super) mod polled;
pub(super) mod waiting;

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{
    Cursor, EventQuery, Store, Timestamp,
    error::{Error, ErrorKind, Result},
    store::{entries::Space, transactions::Purpose, tx::Tx},
};

pub(crate) const CHECKPOINTS: Space = Space("subscriber");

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
    /// One copy of a [`View`](crate::View).
    View,
    /// The [`Timers`](crate::Timers) of one aggregate, with the copy of its states that says when they are due.
    Timers,
}

impl SubscriberKind {
    /// Whether it keeps data that counts each event once, and so can only start over from the beginning.
    pub(crate) fn is_built_from_log(self) -> bool {
        matches!(self, Self::ReadModel | Self::View | Self::Timers)
    }
}

impl fmt::Display for SubscriberKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Stream => "stream",
            Self::Reactor => "reactor",
            Self::ReadModel => "read_model",
            Self::Imported => "imported",
            Self::View => "view",
            Self::Timers => "timers",
        })
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Checkpoint {
    pub(crate) kind: SubscriberKind,
    /// Only filters. An imported cursor may have none on record.
    pub(crate) query: Option<EventQuery>,
    /// A read model's version.
    pub(crate) version: u32,
    pub(crate) cursor: Cursor,
    /// A read model's tables, or the rows of a copy, must be reset before anything is applied.
    pub(crate) needs_reset: bool,
    /// Where the log ended when the rebuild began, until the cursor gets there.
    pub(crate) rebuilding_until: Option<u64>,
    /// Rises whenever the name changes hands or is reset, so that the former owner's writes are refused.
    pub(crate) fence: u64,
    pub(crate) owner: Option<Owner>,
    pub(crate) last_error: Option<String>,
    /// How many requests to retry a dead letter the owner has not served yet.
    pub(crate) retry_requests: u64,
    /// The event that an operator wants parked when the handler next fails on it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) park_request: Option<u64>,
    /// A waiter has moved the cursor from the first of these positions to the second, past events that the
    /// subscriber does not read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) passed_unread: Option<(u64, u64)>,
    /// A read model's `#[reset]` has never run.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_unbuilt: bool,
    /// The tables that its last `#[reset]` changed, if other stores could reach them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) tables: Vec<String>,
    /// Only a view and timers have this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) copy: Option<CopyLabel>,
    /// The fields of a later release, which every renewal of a lease would erase if they were not carried.
    #[serde(flatten)]
    unknown: serde_json::Map<String, serde_json::Value>,
}

/// Says what a copy of every id's state holds.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct CopyLabel {
    /// The name of the aggregate or projection.
    pub(crate) state: String,
    pub(crate) fingerprint: String,
    /// The names of a view's keys, or of the timers.
    pub(crate) keys: Vec<String>,
    pub(crate) created_at: Timestamp,
    /// A random number other than 0, which changes whenever the rows have been cleared.
    pub(crate) build: u64,
    /// Its rows are being removed, and the checkpoint will follow.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_removed: bool,
}

/// The lease only decides when another process may take over. Safety comes from the fence, not from clocks.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Owner {
    pub(crate) id: String,
    /// By the owner's clock. It changes with each renewal.
    pub(crate) expires_at: Timestamp,
    /// How long the owner may be silent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) duration_ms: Option<u64>,
}

pub(crate) fn filters_of(query: &EventQuery) -> EventQuery {
    EventQuery::all().with_filters(query.filters().to_vec())
}

impl Checkpoint {
    pub(crate) fn new(kind: SubscriberKind, query: Option<&EventQuery>, cursor: Cursor) -> Self {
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
            copy: None,
            unknown: serde_json::Map::new(),
        }
    }

    pub(crate) fn live_owner(&self) -> Option<&Owner> {
        self.owner.as_ref().filter(|owner| owner.expires_at > Timestamp::now())
    }

    pub(crate) fn has_reached(&self, sequence_number: u64) -> bool {
        let is_usable = if self.copy.is_some() { self.is_built() } else { !self.needs_reset };
        is_usable && self.cursor.sequence_number() >= sequence_number
    }

    /// Whether it has got to where the log ended when its last build began.
    pub(crate) fn is_built(&self) -> bool {
        !self.needs_reset && self.rebuilding_until.is_none()
    }

    pub(crate) fn advance(&mut self, cursor: Cursor) {
        self.cursor = cursor;
        self.passed_unread = None;
        self.park_request = self.park_request.filter(|&wanted| wanted > cursor.sequence_number());
        self.rebuilding_until = self.rebuilding_until.filter(|&until| until > cursor.sequence_number());
    }

    /// Moves past events that were handled, which ends a run of failures.
    pub(crate) fn succeed(&mut self, cursor: Cursor) {
        self.advance(cursor);
        self.last_error = None;
    }

    /// Moves past an event that the handler has failed on.
    pub(crate) fn pass_over(&mut self, cursor: Cursor, failure: String) {
        self.advance(cursor);
        self.last_error = Some(failure);
    }

    /// Moves past events that the subscriber does not read, on its owner's behalf.
    pub(crate) fn pass_unread(&mut self, cursor: Cursor) {
        let from = self.unread_since();
        self.advance(cursor);
        self.passed_unread = Some((from, cursor.sequence_number()));
    }

    /// The position from which only [`pass_unread`](Self::pass_unread) has moved the cursor.
    pub(crate) fn unread_since(&self) -> u64 {
        let position = self.cursor.sequence_number();
        self.passed_unread.filter(|&(_, to)| to == position).map_or(position, |(from, _)| from)
    }

    pub(crate) fn finish_reset(&mut self, tables: Vec<String>) {
        self.needs_reset = false;
        self.is_unbuilt = false;
        self.tables = tables;
        self.advance(Cursor::BEGINNING);
    }

    /// Moves the cursor and fences off the owner. One that is built from the log starts over.
    pub(crate) fn reset(&mut self, cursor: Cursor, head: Cursor) {
        self.cursor = cursor;
        self.owner = None;
        self.last_error = None;
        self.park_request = None;
        self.passed_unread = None;
        self.fence += 1;
        if self.kind.is_built_from_log() {
            self.needs_reset = true;
            self.rebuilding_until = Some(head.sequence_number());
        }
    }

    pub(crate) async fn lock(tx: &Tx, name: &str) -> Result<Self> {
        CHECKPOINTS.lock(tx, name).await?.ok_or_else(|| unknown(name))
    }

    pub(crate) async fn read(store: &Store, name: &str) -> Result<Self> {
        check_name(name)?;
        CHECKPOINTS.get(store, name).await?.ok_or_else(|| unknown(name))
    }

    /// Changes a checkpoint in a transaction of its own.
    pub(crate) async fn update<T: Send + 'static>(
        store: &Store,
        name: &str,
        change: impl FnOnce(&mut Self) -> Result<T> + Clone + Send + 'static,
    ) -> Result<T> {
        Self::update_for(Purpose::Bookkeeping, store, name, change).await
    }

    pub(crate) async fn update_for<T: Send + 'static>(
        purpose: Purpose,
        store: &Store,
        name: &str,
        change: impl FnOnce(&mut Self) -> Result<T> + Clone + Send + 'static,
    ) -> Result<T> {
        check_name(name)?;
        let name = name.to_owned();
        store
            .transact(purpose, |tx| async move {
                let mut checkpoint = Self::lock(&tx, &name).await?;
                let result = change(&mut checkpoint)?;
                CHECKPOINTS.set(&tx, &name, &checkpoint).await.map(|()| result)
            })
            .await
    }
}

pub(crate) fn check_name(name: &str) -> Result<()> {
    crate::limits::check_name("subscriber's name", name)
}

pub(crate) fn unknown(name: &str) -> Error {
    ErrorKind::NotFound.error(format_args!("there is no subscriber named {name:?}"))
}
