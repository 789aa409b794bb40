//! Doing one thing for every tenant, with progress, so that it can be resumed.

use std::{collections::HashSet, fmt, sync::Arc};

use futures_util::{StreamExt, stream};

use super::{
    Tenants,
    server::{Place, Server},
};
use crate::{
    BoxError, Store, Tenant,
    error::{Error, ErrorKind, Result},
    store::user_code,
};

const DEFAULT_CONCURRENCY: usize = 4;

/// How [`Tenants::migrate`], [`Tenants::verify`] and [`Tenants::for_each`] run.
#[derive(Default)]
#[must_use]
pub struct TenantRunOptions<'a> {
    resume: bool,
    concurrency: Option<usize>,
    progress: Option<Box<dyn FnMut(u64, u64) + Send + 'a>>,
}

impl<'a> TenantRunOptions<'a> {
    /// Starts afresh, and works on four tenants at a time.
    pub fn new() -> Self {
        Self::default()
    }

    /// With true, leaves out the tenants that the last run of this kind has done, if that was interrupted or had failures.
    pub fn resume(self, resume: bool) -> Self {
        Self { resume, ..self }
    }

    /// How many tenants are worked on at once.
    pub fn concurrency(self, tenants: usize) -> Self {
        Self { concurrency: Some(tenants.max(1)), ..self }
    }

    /// Calls `report` after each tenant, with how many have had their turn and their total.
    pub fn progress(self, report: impl FnMut(u64, u64) + Send + 'a) -> Self {
        Self { progress: Some(Box::new(report)), ..self }
    }
}

impl fmt::Debug for TenantRunOptions<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TenantRunOptions").field("resume", &self.resume).finish_non_exhaustive()
    }
}

/// What a run over all the tenants has done.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
#[must_use = "a tenant's failure does not fail the run, and only shows here"]
pub struct TenantReport {
    /// For how many tenants it has succeeded.
    pub done: u64,
    /// How many it has left out, because it was resumed.
    pub skipped: u64,
    /// Where it has failed.
    pub failures: Vec<TenantFailure>,
}

/// A failure for one tenant, or for all those of a server that could not be listed.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct TenantFailure {
    /// The server's name.
    pub server: String,
    /// `None` stands for the whole server.
    pub tenant: Option<Tenant>,
    /// What went wrong.
    pub error: Error,
}

impl TenantFailure {
    pub(super) fn at(place: &Place, error: Error) -> Self {
        Self { server: place.server.name.clone(), tenant: Some(place.tenant.clone()), error }
    }

    pub(super) fn into_error(self) -> Error {
        match &self.tenant {
            Some(tenant) => self.error.context(format_args!("the tenant {:?}", tenant.name())),
            None => self.error,
        }
    }
}

impl fmt::Display for TenantFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.clone().into_error().fmt(f)
    }
}

impl Tenants {
    /// Migrates every tenant's store to the present format, and finishes the indexes that are still being built.
    pub async fn migrate(&self, options: TenantRunOptions<'_>) -> Result<TenantReport> {
        self.run("migrate", options, |place| async move {
            // Opening a missing store so that it may be migrated would make an empty one.
            let finish_if_current = |store: Store| async move {
                if store.needs_migration() { Ok(false) } else { finish_migration(store).await.map(|()| true) }
            };
            if place.server.maintain(&place.id, false, finish_if_current).await? {
                return Ok(());
            }
            place.server.maintain(&place.id, true, finish_migration).await
        })
        .await
    }

    /// Checks every tenant's store as [`Store::verify`] does. A tenant with a problem has a failure of the kind
    /// [`ErrorKind::Corrupt`], whose message lists what was found.
    pub async fn verify(&self, options: TenantRunOptions<'_>) -> Result<TenantReport> {
        self.run("verify", options, |place| async move {
            let found = self.store_at(&place).await?.verify().await?;
            if found.is_clean() { Ok(()) } else { Err(ErrorKind::Corrupt.error(found)) }
        })
        .await
    }

    /// Calls `work` with every tenant's store, for example to register a catalog. One tenant's failure does not stop the others.
    ///
    /// The progress is kept under `name`, for [`resume`](TenantRunOptions::resume). The work on a tenant is repeated if it is
    /// interrupted, so it must be safe to repeat.
    ///
    /// ```
    /// use factstr::{TenantRunOptions, Tenants};
    ///
    /// # #[tokio::main] async fn main() -> Result<(), factstr::Error> {
    /// # let tenants = Tenants::open("memory:").await?;
    /// # tenants.create("north").await?;
    /// let index = |store: factstr::Store| async move { Ok(store.add_index("sku").await?) };
    /// let report = tenants.for_each("index-skus", TenantRunOptions::new().resume(true), index).await?;
    /// assert!(report.failures.is_empty());
    /// # Ok(()) }
    /// ```
    pub async fn for_each<F>(
        &self,
        name: &str,
        options: TenantRunOptions<'_>,
        work: impl Fn(Store) -> F,
    ) -> Result<TenantReport>
    where
        F: Future<Output = Result<(), BoxError>>,
    {
        let work = &work;
        self.run(&format!("for_each/{name}"), options, |place| async move {
            let store = self.store_at(&place).await?;
            user_code::handle("the closure", None, async { work(store).await }).await
        })
        .await
    }

    async fn run<F>(
        &self,
        run: &str,
        mut options: TenantRunOptions<'_>,
        work: impl Fn(Place) -> F,
    ) -> Result<TenantReport>
    where
        F: Future<Output = Result<()>>,
    {
        self.check_open()?;
        let mut report = TenantReport::default();
        let mut places = Vec::new();
        for server in &self.0.servers {
            match self.left_to_do(server, run, options.resume, &mut report).await {
                Ok(left) => places.extend(left),
                Err(error) => {
                    report.failures.push(TenantFailure { server: server.name.clone(), tenant: None, error })
                }
            }
        }
        let total = report.skipped + places.len() as u64;
        let mut finished = report.skipped;
        let work = &work;
        let attempt = |place: Place| async move {
            work(place.clone()).await.map_err(|error| TenantFailure::at(&place, error))?;
            // The work has been done all the same, so a role that may only read can still verify.
            if let Err(error) =
                async { place.server.directory()?.note_done(run, place.id.as_str()).await }.await
            {
                tracing::debug!(%error, "cannot note the progress");
            }
            Ok(())
        };
        let mut results = stream::iter(places)
            .map(attempt)
            .buffer_unordered(options.concurrency.unwrap_or(DEFAULT_CONCURRENCY));
        while let Some(result) = results.next().await {
            match result {
                Ok(()) => report.done += 1,
                Err(failure) => report.failures.push(failure),
            }
            finished += 1;
            options.progress.iter_mut().for_each(|progress| progress(finished, total));
        }
        for server in self.0.servers.iter().filter(|_| report.failures.is_empty()) {
            server.directory()?.forget_run(run).await?;
        }
        report.failures.sort_by(|one, other| one.tenant.cmp(&other.tenant));
        Ok(report)
    }

    async fn left_to_do(
        &self,
        server: &Arc<Server>,
        run: &str,
        resume: bool,
        report: &mut TenantReport,
    ) -> Result<Vec<Place>> {
        let live = self.live_on(server).await?;
        let directory = server.directory()?;
        if !resume {
            directory.forget_run(run).await?;
        }
        let done = HashSet::<String>::from_iter(directory.done_in(run).await?);
        let (skipped, left): (Vec<_>, Vec<_>) =
            live.into_iter().partition(|(_, listing)| done.contains(listing.id.as_str()));
        report.skipped += skipped.len() as u64;
        Ok(left
            .into_iter()
            .map(|(name, listing)| Place {
                tenant: Tenant::new(&name),
                server: server.clone(),
                id: listing.id,
            })
            .collect())
    }
}

async fn finish_migration(store: Store) -> Result<()> {
    if store.needs_migration() {
        return Err(
            ErrorKind::Incompatible.error("the store has an older format, which only its owner can migrate")
        );
    }
    for index in store.indexes().await? {
        store.add_index_on(index.paths).await?;
    }
    Ok(())
}
