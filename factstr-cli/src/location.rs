//! The store that `--store` names, and the keys for its personal data.

use std::{cell::RefCell, ffi::OsString, path::Path};

use anyhow::{Context, Result, anyhow};
use factstr::{ErrorKind, MasterKey, Store, StoreBuilder};

use crate::exit::usage;

pub const MASTER_KEY: &str = "FACTSTR_MASTER_KEY";
pub const NEW_MASTER_KEY: &str = "FACTSTR_NEW_MASTER_KEY";

/// The key in an environment variable. No flag takes one, since other users can see a program's arguments.
pub fn master_key(variable: &'static str) -> Result<Option<MasterKey>> {
    let text = std::env::var_os(variable).filter(|text| !text.is_empty());
    text.map(|text| text.to_string_lossy().parse()).transpose().context(variable)
}

pub struct Location {
    text: Option<OsString>,
    key_store: Option<OsString>,
    opened: RefCell<Vec<Store>>,
}

impl Location {
    pub fn new(text: Option<OsString>, key_store: Option<OsString>) -> Self {
        let unless_empty = |text: Option<OsString>| text.filter(|text| !text.is_empty());
        Self { text: unless_empty(text), key_store: unless_empty(key_store), opened: RefCell::default() }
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
        let text = self.text()?;
        let mut builder = Store::builder().create(create);
        for variable in [MASTER_KEY, NEW_MASTER_KEY] {
            builder = master_key(variable)?.into_iter().fold(builder, StoreBuilder::master_key);
        }
        if let Some(key_store) = &self.key_store {
            if key_store == text || key_store == "memory:" || self.is_file(Path::new(key_store)) {
                return Err(usage("the key store must be another file or database than the store"));
            }
            // Without its kind, the error cannot be taken to say that the store itself is missing.
            let opened = Store::builder().create(false).open(key_store).await;
            let opened = opened.map_err(|error| anyhow!("the key store: {error}"))?;
            builder = builder.key_store(self.keep(opened));
        }
        Ok(self.keep(builder.open(text).await?))
    }

    fn keep(&self, store: Store) -> Store {
        self.opened.borrow_mut().push(store.clone());
        store
    }

    /// Closing folds SQLite's WAL into the file, so that the file alone can be copied afterwards.
    pub async fn close(self) {
        for store in self.opened.into_inner().into_iter().rev() {
            store.close().await;
        }
    }
}

/// The text, if it is a PostgreSQL URL.
pub fn postgres_url(text: &std::ffi::OsStr) -> Option<&str> {
    text.to_str().filter(|text| text.starts_with("postgres://") || text.starts_with("postgresql://"))
}
