//! Appends, reads and the index, written once above the backend.

mod append;
pub(crate) mod blame;
pub(crate) mod catalog;
mod config;
pub(crate) mod entries;
pub(crate) mod fate;
mod growth;
mod hooks;
mod id_generator;
mod index;
pub(crate) mod index_audit;
mod index_rows;
mod index_upgrade;
mod known_versions;
mod lifecycle;
pub(crate) mod paged_read;
pub(crate) mod personal;
mod prepared;
mod read;
mod read_ahead;
mod read_group;
mod reentry;
mod retry;
pub(crate) mod settings;
pub(crate) mod source;
mod sql;
pub(crate) mod tenant;
pub(crate) mod transactions;
mod transfer;
pub(crate) mod tx;
pub(crate) mod user_code;
mod writer;

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

pub(crate) use append::Committed;
pub use append::{Append, AppendResult};
pub use catalog::CatalogOptions;
pub(crate) use config::{Clock, StoreConfig};
pub use hooks::Draft;
pub use id_generator::IdGenerator;
pub use index::IndexedField;
pub use index_audit::IndexRepair;
use parking_lot::{Mutex, RwLock};
pub(crate) use prepared::{Condition, PreparedAppend};
pub use read::{QueryResult, RecordStream};
pub(crate) use reentry::StoreId;
pub use retry::RetryPolicy;
pub use sql::Sql;
pub use tenant::Tenant;
pub(crate) use writer::{AppendParticipant, HeldLock};

use crate::{
    Store, Timestamp,
    backend::{Backend, SORTABLE_TIMESTAMPS},
    error::{Result, closed},
    log::Index,
};

/// This layer's part of a [`Store`]. It is dropped with the store's last clone, which lets the writer finish and stop.
pub(crate) struct StoreLayer {
    core: Arc<Core>,
    writer: writer::Writer,
    known_versions: known_versions::KnownVersions,
    lifecycle: lifecycle::Lifecycle,
}

/// What the writer shares with callers. Holding it does not keep the store open.
pub(crate) struct Core {
    id: reentry::StoreId,
    backend: Arc<dyn Backend>,
    config: StoreConfig,
    closed: AtomicBool,
    read_groups: Arc<read_group::ReadGroups>,
    settings: settings::SettingsCache,
    rules: Mutex<Option<Arc<catalog::Rules>>>,
    /// The indexes whose lack has been logged.
    missing_indexes: Mutex<BTreeSet<Index>>,
    growth: growth::Growth,
    /// Whether the store was on record, when it was opened, as writing timestamps that sort into the user's tables.
    sorts_timestamps: bool,
    participants: RwLock<Vec<Arc<dyn AppendParticipant>>>,
}

impl Core {
    /// The backend, unless the store is closed.
    pub(crate) fn backend(&self) -> Result<&dyn Backend> {
        if self.closed.load(Ordering::Acquire) { Err(closed()) } else { Ok(&*self.backend) }
    }
}

impl StoreLayer {
    pub(crate) async fn start(backend: Arc<dyn Backend>, config: StoreConfig) -> Result<Self> {
        let settings = settings::SettingsCache::new(backend.read(&[]).await?.settings)?;
        let (space, key, _) = SORTABLE_TIMESTAMPS;
        let sorts_timestamps = !backend.entries(space, key..=key, 1).await?.is_empty();
        let core = Arc::new(Core {
            id: reentry::StoreId::new(),
            read_groups: read_group::ReadGroups::new(backend.clone()),
            backend,
            config,
            closed: AtomicBool::new(false),
            settings,
            rules: Mutex::default(),
            missing_indexes: Mutex::default(),
            growth: growth::Growth::default(),
            sorts_timestamps,
            participants: RwLock::default(),
        });
        Ok(Self {
            writer: writer::Writer::start(core.clone())?,
            core,
            known_versions: known_versions::KnownVersions::default(),
            lifecycle: lifecycle::Lifecycle::new(),
        })
    }
}

impl Store {
    /// The time on the store's clock.
    pub fn now(&self) -> Timestamp {
        (self.core().config.clock)()
    }

    /// The store's clock, which does not keep the store open.
    pub(crate) fn clock(&self) -> Clock {
        self.core().config.clock.clone()
    }

    /// Whether the store has an older format, which opening it was not allowed or not able to migrate. Processes of an older release
    /// may then still be using it.
    pub fn needs_migration(&self) -> bool {
        self.core().backend.needs_migration()
    }

    pub(crate) fn core(&self) -> &Arc<Core> {
        &self.layer().core
    }
}
