//! A database with tenants. Each has a schema, one more schema lists them, and all share the same connections.

use std::sync::Arc;

use super::{
    PostgresBackend,
    connector::Connector,
    definitions, failure,
    notify::Notifier,
    pool::{Pool, PoolUse},
    url::{self, Url},
    user_tables,
};
use crate::{
    backend::{Backend, OpenOptions, TenantHost, async_trait},
    error::{ErrorKind, Result},
    platform::{Caller, Instant},
};

const DEFAULT_DIRECTORY_SCHEMA: &str = "factstr_tenants";
/// The connections for the tenants' reads, appends and handlers together, unless the URL has a `pool_size`.
const DEFAULT_POOL_SIZE: usize = 14;
const LEAST_POOL_SIZE: usize = 4;
/// How often dropping a schema is tried, if it deadlocks with a statement that is still reading it.
const DROP_ATTEMPTS: usize = 5;

pub(in crate::backend) struct PostgresHost {
    url: Url,
    connector: Arc<Connector>,
    common: Pool,
    reads: Part,
    appends: Part,
    handlers: Part,
    bookkeeping: Part,
    notifier: Option<Arc<Notifier>>,
}

/// The connections that all the tenants together may have for one use.
struct Part {
    pool: Pool,
    size: usize,
}

fn schema_of(id: &str) -> String {
    format!("tenant_{id}")
}

impl PostgresHost {
    pub(in crate::backend) fn new(location: &str) -> Result<Self> {
        let mut url = Url::parse(location)?;
        let directory = url.schema.get_or_insert_with(|| DEFAULT_DIRECTORY_SCHEMA.to_owned()).clone();
        let size = url.pool_size.unwrap_or(DEFAULT_POOL_SIZE);
        if size < LEAST_POOL_SIZE {
            return Err(url::invalid(format_args!(
                "tenants need a `pool_size` of at least {LEAST_POOL_SIZE}"
            )));
        }
        let connector = Connector::new(&url)?;
        let common = Pool::with_size(&connector, &url, PoolUse::Appends, size);
        let part = |pool_use, size| Part { pool: common.share(pool_use, size, None), size };
        // The user's code in an append or a handler may wait for a read, so those two never get all the connections.
        let handlers = size * 3 / 10;
        let appends = size - handlers - 1;
        let for_leases = size.div_ceil(7);
        let bookkeeping = Pool::with_size(&connector, &url, PoolUse::Bookkeeping, for_leases);
        Ok(Self {
            reads: part(PoolUse::Reads, size * 2 / 3),
            appends: part(PoolUse::Appends, appends),
            handlers: part(PoolUse::Handlers, handlers),
            notifier: url
                .notifications
                .then(|| Notifier::new(connector.clone(), &directory, bookkeeping.clone())),
            bookkeeping: Part { pool: bookkeeping, size: for_leases },
            common,
            connector,
            url,
        })
    }

    async fn backend(&self, id: &str, options: &OpenOptions) -> Result<PostgresBackend> {
        let schema = schema_of(id);
        // One tenant gets at most half of each part, so that its slow statements leave room for the others.
        let pool = |pool_use| {
            let part = match pool_use {
                PoolUse::Reads => &self.reads,
                PoolUse::Appends => &self.appends,
                PoolUse::Handlers => &self.handlers,
                PoolUse::Bookkeeping => &self.bookkeeping,
            };
            part.pool.share(pool_use, (part.size / 2).max(1), Some(&schema))
        };
        let backend = PostgresBackend::on_pools(&self.url, &schema, pool, Some(id), options).await?;
        Ok(PostgresBackend { notifier: self.notifier.clone(), ..backend })
    }

    async fn existing_backend(&self, id: &str) -> Result<PostgresBackend> {
        self.backend(id, &OpenOptions::default().create(false)).await
    }

    fn check_ddl(&self) -> Result<()> {
        if !self.url.ddl {
            return Err(ErrorKind::InvalidInput
                .error("`ddl=false` in the URL forbids creating and removing the schemas of tenants"));
        }
        Ok(())
    }
}

#[async_trait]
impl TenantHost for PostgresHost {
    async fn open_directory(&self, options: &OpenOptions) -> Result<Arc<dyn Backend>> {
        let schema = self.url.schema.as_deref().unwrap_or(DEFAULT_DIRECTORY_SCHEMA);
        let pool = |pool_use| Pool::with_size(&self.connector, &self.url, pool_use, 1);
        Ok(Arc::new(PostgresBackend::on_pools(&self.url, schema, pool, None, options).await?))
    }

    async fn open_tenant(&self, id: &str, options: &OpenOptions) -> Result<Arc<dyn Backend>> {
        if options.create {
            self.check_ddl()?;
        }
        Ok(Arc::new(self.backend(id, options).await?))
    }

    async fn remove_tenant(&self, id: &str) -> Result<()> {
        self.check_ddl()?;
        let sql = &format!("DROP SCHEMA IF EXISTS {} CASCADE", definitions::quote(&schema_of(id))?);
        let remove = |mut session: super::Session| async move { session.run(sql).await };
        let mut attempts = 1;
        loop {
            match self.handlers.pool.reconnecting(Instant::now(), &Caller::default(), remove).await {
                Err(error) if failure::code(&error) == Some("40P01") && attempts < DROP_ATTEMPTS => {
                    attempts += 1
                }
                result => return result,
            }
        }
    }

    async fn tables(&self, id: &str) -> Result<Vec<String>> {
        user_tables::names(&self.existing_backend(id).await?).await
    }

    async fn copy_tables(&self, id: &str, target: &dyn TenantHost, target_id: &str) -> Result<()> {
        let target = target.of_same_kind::<Self>()?.existing_backend(target_id).await?;
        user_tables::copy(&self.existing_backend(id).await?, &target).await
    }

    async fn close(&self) {
        self.notifier.iter().for_each(|notifier| notifier.close());
        self.common.close();
        self.bookkeeping.pool.close();
    }
}
