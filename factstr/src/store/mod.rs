//! The [`Store`]: appends, reads and the index, written once above the backend.

mod append;
pub(crate) mod blame;
mod builder;
mod catalog;
pub(crate) mod entries;
mod growth;
mod hooks;
mod index;
pub(crate) mod index_audit;
mod proofs;
mod read;
mod read_group;
mod retry;
mod settings;
mod sql;
mod sql_parameters;
mod sql_row;
mod transfer;
pub(crate) mod tx;
pub(crate) mod user_code;
pub(crate) mod walk;
pub(crate) mod writer;

use std::{
    any::{Any, TypeId},
    collections::{HashMap, HashSet},
    ffi::OsStr,
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

pub use append::{Append, AppendResult};
pub(crate) use append::{Committed, Condition};
pub use builder::StoreBuilder;
pub use catalog::CatalogOptions;
pub use hooks::Draft;
pub use index::IndexedField;
pub use index_audit::IndexRepair;
use parking_lot::{Mutex, RwLock};
pub use read::{QueryResult, RecordStream};
pub use retry::RetryPolicy;
pub use sql::Sql;
use tokio::sync::OnceCell;
use tokio_util::{
    sync::{CancellationToken, DropGuard},
    task::TaskTracker,
};

use crate::{
    Timestamp,
    backend::{Backend, SORTABLE_TIMESTAMPS},
    error::{Result, closed},
    platform,
};

/// How long a bounded [`Store::close`] goes on after its drain timeout, to free leases and commit what is waiting.
const CLOSING_GRACE: Duration = Duration::from_secs(2);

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
pub struct Store(Arc<Inner>);

/// Dropped with the last clone of the store, which lets the writer finish and stop.
struct Inner {
    core: Arc<Core>,
    writer: writer::Writer,
    proofs: proofs::Proofs,
    tasks: TaskTracker,
    closing: CancellationToken,
    _close_on_drop: DropGuard,
    closed: OnceCell<()>,
    extensions: RwLock<HashMap<TypeId, Arc<dyn Any + Send + Sync>>>,
}

/// What the writer's thread shares with callers.
pub(crate) struct Core {
    backend: Arc<dyn Backend>,
    read_groups: Arc<read_group::ReadGroups>,
    pub(crate) config: builder::Config,
    closed: AtomicBool,
    /// The settings last seen. Every use is confirmed against those of the snapshot or the lock.
    settings: RwLock<Arc<settings::Settings>>,
    rules: Mutex<Option<Arc<catalog::Rules>>>,
    warned_fields: Mutex<HashSet<String>>,
    growth: growth::Growth,
    /// Whether the store was on record, when it was opened, as writing timestamps that sort into the user's tables.
    sorts_timestamps: bool,
    pub(crate) inline: RwLock<Vec<Arc<dyn writer::Inline>>>,
}

tokio::task_local! {
    static BACKGROUND_OF: usize;
}

impl Core {
    pub(crate) fn backend(&self) -> Result<&dyn Backend> {
        if self.closed.load(Ordering::Acquire) { Err(closed()) } else { Ok(&*self.backend) }
    }

    fn identity(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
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

    async fn start(backend: Arc<dyn Backend>, config: builder::Config) -> Result<Self> {
        let settings = settings::Settings::parse(backend.read(&[]).await?.settings)?;
        let (space, key, _) = SORTABLE_TIMESTAMPS;
        let sorts_timestamps = !backend.entries(space, key..=key, 1).await?.is_empty();
        let core = Arc::new(Core {
            read_groups: read_group::ReadGroups::new(backend.clone()),
            backend,
            config,
            closed: AtomicBool::new(false),
            settings: RwLock::new(Arc::new(settings)),
            rules: Mutex::default(),
            warned_fields: Mutex::default(),
            growth: growth::Growth::default(),
            sorts_timestamps,
            inline: RwLock::default(),
        });
        let closing = CancellationToken::new();
        Ok(Self(Arc::new(Inner {
            writer: writer::Writer::start(core.clone())?,
            core,
            proofs: proofs::Proofs::default(),
            tasks: TaskTracker::new(),
            _close_on_drop: closing.clone().drop_guard(),
            closing,
            closed: OnceCell::new(),
            extensions: RwLock::default(),
        })))
    }

    /// The time on the store's clock.
    pub fn now(&self) -> Timestamp {
        (self.core().config.clock)()
    }

    /// Stops subscribers once their deliveries in flight are done, commits the appends that are waiting,
    /// and releases files and connections. From then on every clone fails with
    /// [`ErrorKind::Closed`](crate::ErrorKind::Closed).
    ///
    /// Acknowledged appends are durable without it. Called from a subscriber's handler, it starts the
    /// closing and returns at once. With a [`drain_timeout`](StoreBuilder::drain_timeout), it returns at most two
    /// seconds after that, whatever is left to do.
    pub async fn close(&self) {
        self.0.closing.cancel();
        let store = self.clone();
        let finished = platform::shared_runtime().spawn(async move {
            let steps = || async {
                store.0.tasks.close();
                store.0.tasks.wait().await;
                store.0.writer.drain().await;
            };
            store.0.closed.get_or_init(steps).await;
        });
        if self.is_in_background_task() || self.is_in_transaction() {
            return;
        }
        let Some(drain_timeout) = self.core().config.drain_timeout else {
            _ = finished.await;
            return;
        };
        if platform::timeout(drain_timeout.saturating_add(CLOSING_GRACE), finished).await.is_none() {
            tracing::warn!("the store has not closed in time; it goes on closing in the background");
            self.core().closed.store(true, Ordering::Release);
            self.0.writer.refuse_more();
        }
    }

    pub(crate) fn core(&self) -> &Arc<Core> {
        &self.0.core
    }

    pub(crate) fn writer(&self) -> &writer::Writer {
        &self.0.writer
    }

    /// Cancelled when closing begins.
    pub(crate) fn closing(&self) -> &CancellationToken {
        &self.0.closing
    }

    /// Runs background work that `close` waits for, so it must end soon after [`closing`](Self::closing).
    pub(crate) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.in_background(work));
    }

    /// As [`spawn`](Self::spawn), for the store's own work, which must not depend on the caller's runtime.
    pub(crate) fn spawn_own(&self, work: impl Future<Output = ()> + Send + 'static) {
        platform::shared_runtime().spawn(self.in_background(work));
    }

    fn in_background<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        self.0.tasks.track_future(BACKGROUND_OF.scope(self.core().identity(), work))
    }

    fn is_in_background_task(&self) -> bool {
        BACKGROUND_OF.try_with(|&owner| owner == self.core().identity()).unwrap_or(false)
    }

    /// State that a higher layer keeps for each store.
    pub(crate) fn extension<T: Any + Send + Sync>(&self, create: impl FnOnce() -> T) -> Arc<T> {
        let known = self.0.extensions.read().get(&TypeId::of::<T>()).cloned();
        let value = known.unwrap_or_else(|| {
            self.0.extensions.write().entry(TypeId::of::<T>()).or_insert_with(|| Arc::new(create())).clone()
        });
        value.downcast().unwrap_or_else(|_| unreachable!("an extension is filed under its own type"))
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Store").finish_non_exhaustive()
    }
}
