//! Lending connections, and waiting out a server that is away.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{
    connection::{Connection, Session},
    connector::Connector,
    failure,
    url::Url,
};
use crate::{
    backend::idle::IdleConnections,
    error::{Error, ErrorKind, Result, closed},
    platform::{self, Caller, Instant},
};

/// What a pool's connections are for. Each use has a pool of its own, so that none waits for another.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum PoolUse {
    Reads,
    /// Transactions under the write lock.
    Appends,
    /// Transactions that run the user's code, and may be long.
    Handlers,
    /// Short transactions on leases and checkpoints.
    Bookkeeping,
}

const BOOKKEEPING_CONNECTIONS: usize = 4;

#[derive(Clone)]
pub(super) struct Pool(Arc<Shared>);

struct Shared {
    connector: Arc<Connector>,
    pool_use: PoolUse,
    slots: Arc<Semaphore>,
    idle: Arc<IdleConnections<Connection>>,
    request_timeout: Duration,
    reconnect_timeout: Duration,
    /// When and how the last attempt to connect failed, unless it succeeded.
    last_failure: Mutex<Option<(Instant, Error)>>,
}

/// A session's claim on one of the pool's slots.
pub(super) struct Loan {
    pool: Pool,
    _slot: OwnedSemaphorePermit,
}

impl Loan {
    pub(super) fn request_timeout(&self) -> Duration {
        self.pool.0.request_timeout
    }

    pub(super) fn needs_writable_server(&self) -> bool {
        self.pool.0.connector.needs_writable_server()
    }

    pub(super) fn give_back(&self, connection: Connection) {
        if !self.pool.0.slots.is_closed() {
            self.pool.0.idle.put(connection);
        }
    }
}

impl Pool {
    pub(super) fn new(connector: &Arc<Connector>, url: &Url, pool_use: PoolUse) -> Self {
        let size = match pool_use {
            PoolUse::Bookkeeping => url.pool_size.min(BOOKKEEPING_CONNECTIONS),
            _ => url.pool_size,
        };
        Self(Arc::new(Shared {
            connector: connector.clone(),
            pool_use,
            slots: Arc::new(Semaphore::new(size)),
            idle: IdleConnections::new(url.idle_timeout, 0),
            request_timeout: url.request_timeout,
            reconnect_timeout: url.connect_timeout,
            last_failure: Mutex::default(),
        }))
    }

    /// A connection, with at most one attempt to make it.
    pub(super) async fn get(&self) -> Result<Session> {
        self.get_for(Instant::now(), &Caller::default()).await
    }

    async fn get_for(&self, called_at: Instant, caller: &Caller) -> Result<Session> {
        let slot = caller.unless_gone(self.free_slot()).await?;
        let loan = Loan { pool: self.clone(), _slot: slot };
        let must_write = self.writes() || self.0.connector.needs_writable_server();
        while let Some(connection) = self.0.idle.take() {
            if !connection.client.is_closed() && (connection.is_writable || !must_write) {
                return Ok(Session::new(connection, loan));
            }
        }
        // Callers that queued up behind a failed attempt share its error, instead of each taking as long again.
        if let Some((failed_at, error)) = &*self.0.last_failure.lock()
            && *failed_at > called_at
            && called_at.elapsed() >= self.0.reconnect_timeout
        {
            return Err(error.clone());
        }
        let connected = self.0.connector.connect(self.writes()).await;
        *self.0.last_failure.lock() = connected.as_ref().err().map(|error| (Instant::now(), error.clone()));
        Ok(Session::new(connected?, loan))
    }

    async fn free_slot(&self) -> Result<OwnedSemaphorePermit> {
        let timeout = self.0.request_timeout;
        match platform::timeout(timeout, self.0.slots.clone().acquire_owned()).await {
            Some(slot) => slot.map_err(|_| closed()),
            None => Err(ErrorKind::Unavailable.error(format_args!(
                "no connection to PostgreSQL was free within {timeout:?}; the URL's `pool_size` sets their number"
            ))),
        }
    }

    fn writes(&self) -> bool {
        self.0.pool_use != PoolUse::Reads
    }

    /// Runs something that is safe to repeat, on new connections while the server comes back. The time for that
    /// counts from `called_at`.
    pub(super) async fn reconnecting<T, F: Future<Output = Result<T>>>(
        &self,
        called_at: Instant,
        caller: &Caller,
        attempt: impl Fn(Session) -> F,
    ) -> Result<T> {
        let mut pause = Duration::ZERO;
        loop {
            let result = match self.get_for(called_at, caller).await {
                Ok(session) => attempt(session).await,
                Err(error) => Err(error),
            };
            let may_pass = |error: &Error| {
                failure::is_connection_lost(error)
                    && called_at.elapsed() < self.0.reconnect_timeout
                    && !(self.writes() && self.0.connector.only_reads())
            };
            match result {
                Err(error) if may_pass(&error) => {
                    tracing::debug!(%error, "reconnecting");
                    platform::sleep(pause).await;
                    pause = (pause * 2).clamp(Duration::from_millis(5), Duration::from_millis(500));
                }
                result => return result,
            }
        }
    }

    pub(super) fn close(&self) {
        self.0.slots.close();
        self.0.idle.clear();
    }
}
