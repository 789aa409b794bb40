//! One store's database: its name, its locks and its share of the connections.
//!
//! All the locks are named locks of the session. Unlike a row's lock, such a lock outlasts DDL and the commit's flush.

use std::{sync::Arc, time::Duration};

use factstr::{
    Cursor, Error, ErrorKind,
    backend::{self, OpenOptions, RecentCommits, network},
};
use parking_lot::Mutex;
use twox_hash::XxHash64;

use crate::{
    Result, failure,
    pool::{Pool, PoolUse, Slots},
    script::Script,
    session::{self, ResultSets, Session},
};

/// The store's transactions must see each commit that came before they got a lock.
pub(crate) const BEGIN: &str = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED;START TRANSACTION";
pub(crate) const ROLLBACK: &str = "ROLLBACK;DO RELEASE_ALL_LOCKS()";
const WRITE_LOCK: &str = "write";
const COMMIT_LOCK: &str = "commit";

pub(crate) struct Database {
    /// In backquotes.
    pub(crate) name: String,
    pub(crate) pool: Arc<Pool>,
    /// The pool belongs to the server's other tenants too.
    pub(crate) is_tenant: bool,
    own_slots: Slots,
    lock_prefix: String,
    lock_timeout: Duration,
    /// The last head and settings that are known to have been flushed.
    durable: Mutex<Option<(Cursor, String)>>,
    pub(crate) recent: Mutex<RecentCommits>,
}

impl Database {
    pub(crate) fn alone(pool: Arc<Pool>, name: &str, options: &OpenOptions) -> Self {
        // Some servers ignore the case of a database's name, and a lock's name has at most 64 characters.
        let digest = XxHash64::oneshot(0, name.to_lowercase().as_bytes());
        Self {
            name: format!("`{name}`"),
            is_tenant: false,
            own_slots: Slots::new(pool.url.pool_size),
            pool,
            lock_prefix: format!("factstr:{digest:016x}:"),
            lock_timeout: options.get_lock_timeout(),
            durable: Mutex::default(),
            recent: Mutex::default(),
        }
    }

    /// A tenant gets at most half of the pool, so that its slow statements leave room for the others.
    pub(crate) fn of_tenant(pool: Arc<Pool>, id: &str, options: &OpenOptions) -> Self {
        let own_slots = Slots::new(pool.url.pool_size.div_ceil(2));
        Self { is_tenant: true, own_slots, ..Self::alone(pool, &format!("tenant_{id}"), options) }
    }

    /// The call that waits this long for a lock, or until just before the client would give up. It gives 1 if it has got the lock.
    fn get_lock(&self, lock: &str, wait: Duration) -> String {
        let wait = wait.min(self.pool.url.request_timeout.mul_f64(0.9));
        format!("GET_LOCK('{}{lock}',{:.3})", self.lock_prefix, wait.as_secs_f64())
    }

    /// For a caller who has waited this long already.
    pub(crate) fn take_write_lock(&self, waited: Duration) -> String {
        format!("SELECT {}", self.get_lock(WRITE_LOCK, self.lock_timeout.saturating_sub(waited)))
    }

    /// The statement that takes the write lock if it is free, and the condition that it was.
    pub(crate) fn try_write_lock(&self) -> (String, String) {
        (
            format!("DO {}", self.get_lock(WRITE_LOCK, Duration::ZERO)),
            format!("IS_USED_LOCK('{}{WRITE_LOCK}')=CONNECTION_ID()", self.lock_prefix),
        )
    }

    pub(crate) fn take_entry_lock(&self, space: &str, key: &str) -> String {
        let digest = XxHash64::oneshot(0, format!("{space}\0{key}").as_bytes());
        format!("SELECT {}", self.get_lock(&format!("{digest:016x}"), self.lock_timeout))
    }

    pub(crate) fn lock_was_not_free(&self, lock: &str) -> Error {
        failure::error(
            ErrorKind::Unavailable,
            format_args!("{lock} was not free within {:?}", self.lock_timeout),
        )
    }

    /// InnoDB can show a commit to readers before it has flushed it. So a commit holds a lock until it is durable, and each read
    /// ends by waiting for that lock.
    pub(crate) fn commit(&self) -> String {
        // The client gives up long before this wait ends, so nothing is committed without the lock.
        format!("DO GET_LOCK('{}{COMMIT_LOCK}',1000000);COMMIT;DO RELEASE_ALL_LOCKS()", self.lock_prefix)
    }

    fn wait_for_commit(&self) -> String {
        let lock = format!("'{}{COMMIT_LOCK}'", self.lock_prefix);
        format!(
            "SELECT IF(IS_FREE_LOCK({lock}),1,{} AND RELEASE_LOCK({lock}))",
            self.get_lock(COMMIT_LOCK, Duration::MAX)
        )
    }

    /// Runs work that is safe to repeat on a connection, and again on another while the server is away.
    pub(crate) async fn with_session<T, F>(
        self: &Arc<Self>,
        pool_use: PoolUse,
        work: impl FnOnce(Session) -> F + Clone + Send + 'static,
    ) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send,
    {
        let database = self.clone();
        network::run_with_retries(self.pool.url.connect_timeout, move || {
            let database = database.clone();
            let work = work.clone();
            async move { work(database.pool.get(pool_use, &database.own_slots).await?).await }
        })
        .await
    }

    /// Runs queries on one snapshot, all of which is durable.
    pub(crate) async fn read(self: &Arc<Self>, queries: Script) -> Result<ResultSets> {
        let mut script = Script::from("START TRANSACTION READ ONLY".to_owned());
        script.append(queries);
        script.add("COMMIT");
        script.add(self.wait_for_commit());
        let read = |mut session: Session| async move { session.run_on_primary(script).await };
        let mut sets = self.with_session(PoolUse::Reads, read).await.map_err(|error| self.explain(error))?;
        check_commit_ended(&mut sets)?;
        Ok(sets)
    }

    /// Returns once the commits that a read has seen are durable.
    pub(crate) async fn confirm_durable(
        &self,
        session: &mut Session,
        head: Cursor,
        settings: &str,
    ) -> Result<()> {
        if self.durable.lock().as_ref().is_some_and(|known| known.0 == head && known.1 == settings) {
            return Ok(());
        }
        check_commit_ended(&mut session.run(self.wait_for_commit().into()).await?)?;
        self.note_durable(head, settings);
        Ok(())
    }

    pub(crate) fn note_durable(&self, head: Cursor, settings: &str) {
        *self.durable.lock() = Some((head, settings.to_owned()));
    }

    /// For a store that has been opened. A tenant's tables are dropped on purpose, and any other's by mistake.
    pub(crate) fn explain(&self, error: Error) -> Error {
        match error.kind() {
            ErrorKind::NotFound if self.is_tenant => backend::tenant_is_gone(),
            ErrorKind::NotFound => Error::new(ErrorKind::Storage, error),
            _ => error,
        }
    }

    pub(crate) async fn close(&self) {
        self.own_slots.close();
        if !self.is_tenant {
            self.pool.close().await;
        }
    }
}

/// Takes the result of [`Database::wait_for_commit`] off the end.
fn check_commit_ended(sets: &mut ResultSets) -> Result<()> {
    if session::is_granted(sets.pop().as_mut()) {
        return Ok(());
    }
    Err(failure::error(ErrorKind::Unavailable, "the last commit is taking too long to become durable"))
}
