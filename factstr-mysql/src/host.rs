//! A server with tenants. Each has a database, the URL's own database lists them, and all share the same connections.

use std::sync::Arc;

use factstr::backend::{Backend, OpenOptions, TenantHost, async_trait};

use crate::{
    Result,
    backend::MySqlBackend,
    database::Database,
    pool::{Pool, PoolUse},
    session::Session,
    url::Url,
    user_tables,
};

pub(crate) struct Host {
    pool: Arc<Pool>,
}

impl Host {
    pub(crate) fn new(url: Url) -> Self {
        Self { pool: Pool::new(&url, url.pool_size) }
    }

    fn database(&self, id: &str) -> Arc<Database> {
        Arc::new(Database::of_tenant(self.pool.clone(), id, &OpenOptions::default()))
    }
}

#[async_trait]
impl TenantHost for Host {
    async fn open_directory(&self, options: &OpenOptions) -> Result<Arc<dyn Backend>> {
        let url = &self.pool.url;
        Ok(Arc::new(
            MySqlBackend::open(Database::alone(Pool::new(url, 1), &url.database, options), options).await?,
        ))
    }

    async fn open_tenant(&self, id: &str, options: &OpenOptions) -> Result<Arc<dyn Backend>> {
        Ok(Arc::new(MySqlBackend::open(Database::of_tenant(self.pool.clone(), id, options), options).await?))
    }

    async fn remove_tenant(&self, id: &str) -> Result<()> {
        let database = self.database(id);
        let statement = format!("DROP DATABASE IF EXISTS {}", database.name);
        let remove = |mut session: Session| async move { session.run(statement.into()).await.map(drop) };
        database.with_session(PoolUse::Handlers, remove).await
    }

    async fn tables(&self, id: &str) -> Result<Vec<String>> {
        user_tables::names(&self.database(id)).await
    }

    async fn copy_tables(&self, id: &str, target: &dyn TenantHost, target_id: &str) -> Result<()> {
        let target = target.of_same_kind::<Self>()?;
        user_tables::copy(self.database(id), target.database(target_id)).await
    }

    async fn close(&self) {
        self.pool.close().await;
    }
}
