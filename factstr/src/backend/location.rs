//! From a location string to a backend.

use std::{ffi::OsStr, sync::Arc, time::Duration};

use super::{Backend, MemoryBackend};
use crate::error::{ErrorKind, Result};

/// How [`open`] treats the database. [`StoreBuilder`](crate::StoreBuilder) has the same settings.
#[derive(Debug, Clone)]
#[cfg_attr(not(any(feature = "sqlite", feature = "postgres")), allow(dead_code))]
pub struct OpenOptions {
    pub(crate) create: bool,
    pub(crate) lock_timeout: Duration,
    pub(crate) sql_timeout: Duration,
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self { create: true, lock_timeout: Duration::from_secs(60), sql_timeout: Duration::from_secs(60) }
    }
}

impl OpenOptions {
    /// Whether a missing store is created; true unless set.
    #[must_use]
    pub fn create(self, create: bool) -> Self {
        Self { create, ..self }
    }

    /// How long to wait for another process's write lock; 60 seconds unless set.
    #[must_use]
    pub fn lock_timeout(self, lock_timeout: Duration) -> Self {
        Self { lock_timeout, ..self }
    }

    /// How long one statement of yours may run on SQLite; 60 seconds unless set.
    #[must_use]
    pub fn sql_timeout(self, sql_timeout: Duration) -> Self {
        Self { sql_timeout, ..self }
    }
}

/// Opens the built-in backend for `memory:`, a file path or a `postgres://` URL, for example to wrap it.
#[cfg_attr(not(any(feature = "sqlite", feature = "postgres")), allow(unused_variables))]
pub async fn open(location: impl AsRef<OsStr>, options: &OpenOptions) -> Result<Arc<dyn Backend>> {
    let location = location.as_ref();
    let text = location.to_string_lossy();
    if text == "memory:" {
        return Ok(Arc::new(MemoryBackend::new()));
    }
    if text.starts_with("postgres://") || text.starts_with("postgresql://") {
        #[cfg(feature = "postgres")]
        return Ok(Arc::new(super::postgres::PostgresBackend::open(&text, options).await?));
        #[cfg(not(feature = "postgres"))]
        return Err(
            ErrorKind::InvalidInput.error("a postgres:// location needs factstr's `postgres` feature")
        );
    }
    // Each of these is a mistake that would otherwise make a file. The text is not echoed: it may hold a password.
    let mistaken =
        ["memory:", ":memory:", "sqlite:", "postgres:", "host="].iter().any(|start| text.starts_with(start));
    if text.is_empty() || mistaken || text.contains("://") || text.contains("password=") {
        return Err(
            ErrorKind::InvalidInput.error("a location is `memory:`, a plain file path, or a postgres:// URL")
        );
    }
    #[cfg(feature = "sqlite")]
    return Ok(Arc::new(super::sqlite::SqliteBackend::open(location.as_ref(), options).await?));
    #[cfg(not(feature = "sqlite"))]
    Err(ErrorKind::InvalidInput.error("a file location needs factstr's `sqlite` feature"))
}
