//! A folder of tenants. Each has a file, and one more file lists them.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
};

use super::{SqliteBackend, connection::Budget, files, user_tables};
use crate::{
    backend::{Backend, OpenOptions, TenantHost, async_trait},
    error::{Error, ErrorKind, Result},
    platform::{self, Executor},
};

const DIRECTORY_FILE: &str = "tenants.db";

pub(in crate::backend) struct Folder {
    path: PathBuf,
    budget: Arc<Budget>,
}

impl Folder {
    pub(in crate::backend) fn new(path: &Path) -> Result<Self> {
        Ok(Self { path: super::absolute(path)?, budget: Budget::new() })
    }

    fn file_of(&self, id: &str) -> PathBuf {
        self.path.join(format!("{id}.db"))
    }
}

#[async_trait]
impl TenantHost for Folder {
    async fn open_directory(&self, options: &OpenOptions) -> Result<Arc<dyn Backend>> {
        let path = self.path.clone();
        let may_create = options.create;
        platform::run_on(Executor::Blocking, async move { prepare_folder(&path, may_create) }).await?;
        Ok(Arc::new(SqliteBackend::open(&self.path.join(DIRECTORY_FILE), options).await?))
    }

    async fn open_tenant(&self, id: &str, options: &OpenOptions) -> Result<Arc<dyn Backend>> {
        Ok(Arc::new(SqliteBackend::open_within(&self.file_of(id), options, Some(self.budget.clone())).await?))
    }

    async fn remove_tenant(&self, id: &str) -> Result<()> {
        let file = self.file_of(id);
        let budget = self.budget.clone();
        platform::run_on(Executor::Blocking, async move {
            budget.close_idle(|path| path == file);
            remove_store(&file).map_err(|error| {
                Error::caused(ErrorKind::Storage, format_args!("cannot remove {file:?}"), error)
            })
        })
        .await
    }

    async fn tables(&self, id: &str) -> Result<Vec<String>> {
        let file = self.file_of(id);
        platform::run_on(Executor::Blocking, async move { user_tables::names(&file) }).await
    }

    async fn copy_tables(&self, id: &str, target: &dyn TenantHost, target_id: &str) -> Result<()> {
        let source = self.file_of(id);
        let target = target.of_same_kind::<Self>()?.file_of(target_id);
        platform::run_on(Executor::Blocking, async move { user_tables::copy(&source, &target) }).await
    }

    async fn close(&self) {
        let budget = self.budget.clone();
        let close = async move {
            budget.close_idle(|_| true);
            Ok(())
        };
        _ = platform::run_on(Executor::Blocking, close).await;
    }
}

fn prepare_folder(path: &Path, may_create: bool) -> Result<()> {
    if path.is_file() {
        return Err(
            ErrorKind::InvalidInput.error(format_args!("{path:?} is a file; tenants are kept in a folder"))
        );
    }
    if path.is_dir() || !may_create {
        return Ok(());
    }
    let created = fs::create_dir(path).or_else(|error| if path.is_dir() { Ok(()) } else { Err(error) });
    created.and_then(|()| files::sync_folder_of(path)).map_err(|error| {
        let kind =
            if error.kind() == io::ErrorKind::NotFound { ErrorKind::NotFound } else { ErrorKind::Storage };
        Error::caused(kind, format_args!("cannot create the folder {path:?}"), error)
    })
}

/// The database goes first, so that nobody can open it without its WAL.
fn remove_store(file: &Path) -> io::Result<()> {
    for suffix in ["", "-wal", "-shm"] {
        match fs::remove_file(files::beside(file, suffix)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => {}
        }
    }
    files::sync_folder_of(file)
}
