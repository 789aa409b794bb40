//! A scenario's store. It is opened on first use, because only then is it known whether it needs SQL.

use std::{
    path::{Path, PathBuf},
    sync::OnceLock,
};

use parking_lot::Mutex;

use super::expect;
use crate::{StoreBuilder, blocking};

pub(super) struct LazyStore {
    builder: Mutex<StoreBuilder>,
    store: OnceLock<blocking::Store>,
    /// The folder with its SQLite file, unless it is in memory.
    folder: Option<PathBuf>,
}

impl LazyStore {
    pub(super) fn new(builder: StoreBuilder) -> Self {
        Self { builder: Mutex::new(builder), store: OnceLock::new(), folder: None }
    }

    #[track_caller]
    pub(super) fn get(&self) -> &blocking::Store {
        self.store.get_or_init(|| {
            let location =
                self.folder.as_ref().map_or(Path::new("memory:").into(), |folder| folder.join("scenario.db"));
            expect("cannot open a store", std::mem::take(&mut *self.builder.lock()).open_blocking(location))
        })
    }

    /// Makes it a SQLite store, in a folder that is removed with it.
    #[cfg(feature = "sqlite")]
    #[track_caller]
    pub(super) fn use_sql(&mut self) {
        if self.folder.is_some() {
            return;
        }
        assert!(
            self.store.get().is_none(),
            "call `with_read_model` before any step that uses the scenario's store"
        );
        let folder = std::env::temp_dir().join(format!("factstr-scenario-{}", crate::platform::new_uuid()));
        if let Err(error) = std::fs::create_dir(&folder) {
            panic!("cannot create {folder:?} for the scenario's tables: {error}");
        }
        self.folder = Some(folder);
    }
}

impl Drop for LazyStore {
    fn drop(&mut self) {
        if let Some(folder) = &self.folder {
            self.store.get().into_iter().for_each(blocking::Store::close);
            _ = std::fs::remove_dir_all(folder);
        }
    }
}
