//! The store that `--store` names.

use std::{cell::RefCell, ffi::OsString, path::Path};

use anyhow::Result;
use factstr::{ErrorKind, Store};

use crate::exit::usage;

pub struct Location {
    text: Option<OsString>,
    opened: RefCell<Vec<Store>>,
}

impl Location {
    pub fn new(text: Option<OsString>) -> Self {
        Self { text: text.filter(|text| !text.is_empty()), opened: RefCell::default() }
    }

    pub fn text(&self) -> Result<&OsString> {
        match &self.text {
            None => Err(usage("name the store with --store LOCATION or FACTSTR_STORE")),
            Some(text) if text == "memory:" => {
                Err(usage("a store in memory would end with this command; name a file or a postgres:// URL"))
            }
            Some(text) => Ok(text),
        }
    }

    /// Whether the store is this very file.
    pub fn is_file(&self, path: &Path) -> bool {
        let own = self.text.as_ref().and_then(|text| Path::new(text).canonicalize().ok());
        own.is_some() && own == path.canonicalize().ok()
    }

    /// Opens a store that must exist.
    pub async fn open(&self) -> Result<Store> {
        self.connect(false).await
    }

    pub async fn open_or_create(&self) -> Result<Store> {
        self.connect(true).await
    }

    pub async fn open_if_exists(&self) -> Result<Option<Store>> {
        match self.open().await {
            Err(error) if error.downcast_ref().map(factstr::Error::kind) == Some(ErrorKind::NotFound) => {
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    async fn connect(&self, create: bool) -> Result<Store> {
        let store = Store::builder().create(create).open(self.text()?).await?;
        self.opened.borrow_mut().push(store.clone());
        Ok(store)
    }

    /// Closing folds SQLite's WAL into the file, so that the file alone can be copied afterwards.
    pub async fn close(self) {
        for store in self.opened.into_inner() {
            store.close().await;
        }
    }
}

/// The text, if it is a PostgreSQL URL.
pub fn postgres_url(text: &std::ffi::OsStr) -> Option<&str> {
    text.to_str().filter(|text| text.starts_with("postgres://") || text.starts_with("postgresql://"))
}
