//! A server or a folder that holds the stores of many tenants.

use std::{any::Any, collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use super::{Backend, MemoryBackend, OpenOptions, async_trait};
use crate::error::{self, Error, ErrorKind, Result};

/// One database server, or one folder, as a place for [`Tenants`](crate::Tenants). A [`Scheme`](super::Scheme) supplies it.
///
/// It only makes, opens and removes stores, and lets them share its connections. It never sees a tenant's name. Each store has an
/// id of at most 40 characters from `a` to `z`, `0` to `9` and `_`, which is never used again.
///
/// Once a store has been removed, its backends should fail with [`tenant_is_gone`].
#[async_trait]
pub trait TenantHost: Any + Send + Sync {
    /// Opens the one store that lists the host's tenants. A tenant's transaction may wait for this store, so this store must never
    /// wait for a connection that a tenant holds.
    async fn open_directory(&self, options: &OpenOptions) -> Result<Arc<dyn Backend>>;

    /// Opens a tenant's store. Statements of the user's on it must find only that tenant's tables by their plain names.
    async fn open_tenant(&self, id: &str, options: &OpenOptions) -> Result<Arc<dyn Backend>>;

    /// Removes a tenant's store with the user's tables in it, if there is one.
    async fn remove_tenant(&self, id: &str) -> Result<()>;

    /// The names of what the user's SQL has created in a tenant's store. If [`copy_tables`](Self::copy_tables) would lose any of
    /// it, fail with [`ErrorKind::Incompatible`]. A database without SQL returns no names.
    async fn tables(&self, id: &str) -> Result<Vec<String>>;

    /// Durably copies all that into a store which has none of it yet. The `target` has the same Rust type as this host, which
    /// `target.of_same_kind::<Self>()` gives. Nothing writes to either store meanwhile.
    async fn copy_tables(&self, _id: &str, _target: &dyn TenantHost, _target_id: &str) -> Result<()> {
        Err(ErrorKind::Incompatible.error("this kind of server cannot copy tables"))
    }

    /// Releases files and connections.
    async fn close(&self) {}
}

impl dyn TenantHost {
    /// The target of [`TenantHost::copy_tables`], as its own type.
    pub fn of_same_kind<Host: TenantHost>(&self) -> Result<&Host> {
        let host: &dyn Any = self;
        host.downcast_ref()
            .ok_or_else(|| ErrorKind::Incompatible.error("tables cannot be copied to another kind of server"))
    }
}

/// The error for a call on a tenant's store that has been removed. Its kind is [`ErrorKind::Moved`].
pub fn tenant_is_gone() -> Error {
    error::moved()
}

#[derive(Default)]
pub(super) struct MemoryHost {
    directory: MemoryBackend,
    tenants: Mutex<HashMap<String, MemoryBackend>>,
}

#[async_trait]
impl TenantHost for MemoryHost {
    async fn open_directory(&self, _: &OpenOptions) -> Result<Arc<dyn Backend>> {
        Ok(Arc::new(self.directory.clone()))
    }

    async fn open_tenant(&self, id: &str, options: &OpenOptions) -> Result<Arc<dyn Backend>> {
        let mut tenants = self.tenants.lock();
        if !options.create && !tenants.contains_key(id) {
            return Err(ErrorKind::NotFound.error(format_args!("there is no store with the id {id}")));
        }
        Ok(Arc::new(tenants.entry(id.to_owned()).or_default().clone()))
    }

    async fn remove_tenant(&self, id: &str) -> Result<()> {
        self.tenants.lock().remove(id);
        Ok(())
    }

    async fn tables(&self, _: &str) -> Result<Vec<String>> {
        Ok(Vec::new())
    }
}
