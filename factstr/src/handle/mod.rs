//! The [`Store`], which is the one handle that users hold.
//!
//! It only puts the layers together. Each layer keeps its own settings and state, and adds its own methods to the handle.

mod builder;

use std::{
    ffi::OsStr,
    fmt,
    sync::{Arc, Weak},
};

pub use builder::StoreBuilder;

use crate::{
    domain::DomainLayer,
    error::{Result, closed},
    store::StoreLayer,
    subscription::SubscriptionLayer,
};

/// One append-only log, with everything that reads and writes it. Clones share one writer and one cache,
/// so open it once and clone it freely.
///
/// ```
/// use factstr::{EventQuery, NewEvent, Store};
/// use serde_json::json;
///
/// # #[tokio::main] async fn main() -> Result<(), factstr::Error> {
/// let store = Store::open("memory:").await?;
/// let claims = EventQuery::for_event_types(["name-claimed"]);
/// let claim = || [NewEvent::new("name-claimed", json!({"name": "ada"}))];
///
/// let seen = store.query(&claims).await?.current_context_version;
/// store.append_if(claim(), &claims, seen).await?;
/// let late = store.append_if(claim(), &claims, seen).await.unwrap_err();
/// assert_eq!(late.conflict().unwrap().actual_context_version, Some(1));
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Store(Arc<Layers>);

/// A store, for as long as someone else keeps it open.
#[derive(Clone, Default)]
pub(crate) struct WeakStore(Weak<Layers>);

impl WeakStore {
    pub(crate) fn upgrade(&self) -> Result<Store> {
        self.0.upgrade().map(Store).ok_or_else(closed)
    }
}

struct Layers {
    store: StoreLayer,
    domain: DomainLayer,
    subscriptions: SubscriptionLayer,
}

impl Store {
    /// Opens `memory:`, a SQLite file, or a `postgres://` URL, and creates the store if it is missing.
    /// It needs a tokio runtime with timers and I/O; without one, use [`blocking::Store`](crate::blocking::Store).
    ///
    /// # Errors
    ///
    /// - [`InvalidInput`](crate::ErrorKind::InvalidInput) if the location is malformed, or there is no runtime.
    /// - [`Incompatible`](crate::ErrorKind::Incompatible) if it holds something else, or a newer format.
    /// - [`Unavailable`](crate::ErrorKind::Unavailable) if the database cannot be reached.
    /// - [`Storage`](crate::ErrorKind::Storage) if it refuses, as for a wrong password or a missing permission.
    pub async fn open(location: impl AsRef<OsStr>) -> Result<Self> {
        Self::builder().open(location).await
    }

    /// Starts on a store with settings: services, hooks, a clock, timeouts.
    pub fn builder() -> StoreBuilder {
        StoreBuilder::default()
    }

    /// Stops subscribers once their deliveries in flight are done, commits the appends that are waiting,
    /// and releases files and connections. From then on every clone fails with
    /// [`ErrorKind::Closed`](crate::ErrorKind::Closed).
    ///
    /// Acknowledged appends are durable without it. Called from a subscriber's handler, it starts the
    /// closing and returns at once. With a [`drain_timeout`](StoreBuilder::drain_timeout), it returns at most two
    /// seconds after that, whatever is left to do.
    pub async fn close(&self) {
        self.close_within(self.subscriptions().config.drain_timeout).await;
    }

    pub(crate) fn downgrade(&self) -> WeakStore {
        WeakStore(Arc::downgrade(&self.0))
    }

    pub(crate) fn layer(&self) -> &StoreLayer {
        &self.0.store
    }

    pub(crate) fn domain(&self) -> &DomainLayer {
        &self.0.domain
    }

    pub(crate) fn subscriptions(&self) -> &SubscriptionLayer {
        &self.0.subscriptions
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Store").finish_non_exhaustive()
    }
}
