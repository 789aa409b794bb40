//! Connecting, pooling, and giving up on a connection that cannot be trusted any more.

use std::{future::poll_fn, time::Duration};

use deadpool::managed::{self, Metrics, Object, PoolError, RecycleError, RecycleResult};
use futures_util::future::BoxFuture;
use tokio::{sync::watch, task::AbortHandle, time::Instant};
use tokio_postgres::{AsyncMessage, Client, Config, config::SslMode};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{failure, url::Url};
use crate::error::{Error, ErrorKind, Result};

#[derive(Clone)]
pub(super) struct Connector {
    config: Config,
    modes: &'static [SslMode],
    tls: MakeRustlsConnect,
    timeout: Duration,
}

pub(super) struct Connection {
    pub(super) client: Client,
    /// Changes with each notification, and closes with the connection.
    pub(super) notified: watch::Receiver<()>,
    driver: AbortHandle,
}

impl Connector {
    pub(super) fn new(url: &Url) -> Result<Self> {
        let (modes, tls) = url.tls.connector()?;
        // The driver's own timeout covers each host's socket, but not a server that accepts and says nothing.
        let timeout = url.connect_timeout.saturating_mul(url.config.get_hosts().len().max(1) as u32);
        Ok(Self { config: url.config.clone(), modes, tls, timeout })
    }

    pub(super) async fn connect(&self) -> Result<Connection> {
        let mut result = self.connect_with(self.modes[0]).await;
        if let (Err(_), Some(&mode)) = (&result, self.modes.get(1)) {
            result = self.connect_with(mode).await.or(result);
        }
        result.map_err(|error| error.context("cannot connect"))
    }

    async fn connect_with(&self, mode: SslMode) -> Result<Connection> {
        let mut config = self.config.clone();
        let (client, mut socket) =
            within(self.timeout, config.ssl_mode(mode).connect(self.tls.clone())).await?;
        let (notify, notified) = watch::channel(());
        let driver = tokio::spawn(async move {
            while let Some(Ok(message)) = poll_fn(|context| socket.poll_message(context)).await {
                if matches!(message, AsyncMessage::Notification(_)) {
                    notify.send_replace(());
                }
            }
        });
        Ok(Connection { client, notified, driver: driver.abort_handle() })
    }
}

async fn within<T>(
    timeout: Duration,
    request: impl Future<Output = Result<T, tokio_postgres::Error>>,
) -> Result<T> {
    match tokio::time::timeout(timeout, request).await {
        Ok(result) => result.map_err(failure),
        Err(_) => {
            Err(ErrorKind::Unavailable.error(format_args!("PostgreSQL did not answer within {timeout:?}")))
        }
    }
}

impl managed::Manager for Connector {
    type Type = Connection;
    type Error = Error;

    async fn create(&self) -> Result<Connection> {
        self.connect().await
    }

    async fn recycle(&self, connection: &mut Connection, _: &Metrics) -> RecycleResult<Error> {
        if connection.client.is_closed() { Err(RecycleError::message("closed")) } else { Ok(()) }
    }
}

#[derive(Clone)]
pub(super) struct Pool {
    connections: managed::Pool<Connector>,
    request_timeout: Duration,
    reconnect_timeout: Duration,
}

impl Pool {
    pub(super) fn new(connector: &Connector, url: &Url) -> Result<Self> {
        let connections = managed::Pool::builder(connector.clone())
            .max_size(url.pool_size)
            .queue_mode(managed::QueueMode::Lifo)
            .build()
            .map_err(|error| Error::caused(ErrorKind::Storage, "PostgreSQL", error))?;
        Ok(Self { connections, request_timeout: url.request_timeout, reconnect_timeout: url.connect_timeout })
    }

    pub(super) async fn get(&self) -> Result<Session> {
        match self.connections.get().await {
            Ok(connection) => Ok(Session {
                connection: Some(connection),
                timeout: self.request_timeout,
                in_transaction: false,
                waiting: false,
            }),
            Err(PoolError::Backend(error)) => Err(error),
            Err(_) => Err(ErrorKind::Closed.error("the store is closed")),
        }
    }

    /// Runs something that is safe to repeat, on new connections while the server comes back.
    pub(super) async fn reconnecting<T, F: Future<Output = Result<T>>>(
        &self,
        attempt: impl Fn(Session) -> F,
    ) -> Result<T> {
        let (start, mut pause) = (Instant::now(), Duration::ZERO);
        loop {
            let result = match self.get().await {
                Ok(session) => attempt(session).await,
                Err(error) => Err(error),
            };
            match result {
                Err(error)
                    if super::is_connection_lost(&error) && start.elapsed() < self.reconnect_timeout =>
                {
                    tracing::debug!(%error, "reconnecting");
                    tokio::time::sleep(pause).await;
                    pause = (pause * 2).clamp(Duration::from_millis(5), Duration::from_millis(500));
                }
                result => return result,
            }
        }
    }

    pub(super) fn close(&self) {
        self.connections.close();
    }
}

/// A connection on loan. It is closed, not returned, if it is dropped in a transaction or with a request
/// unanswered; the server then rolls back and frees the locks.
pub(super) struct Session {
    connection: Option<Object<Connector>>,
    timeout: Duration,
    pub(super) in_transaction: bool,
    waiting: bool,
}

pub(super) type Request<'a, T> = BoxFuture<'a, Result<T, tokio_postgres::Error>>;

impl Session {
    /// `'a` lets the request borrow from the caller as well as from the client.
    pub(super) async fn request<'a, T>(
        &'a mut self,
        send: impl FnOnce(&'a Client) -> Request<'a, T>,
    ) -> Result<T> {
        let connection = self.connection.as_ref().filter(|_| !self.waiting);
        let connection = connection
            .ok_or_else(|| ErrorKind::Unavailable.error("the connection to PostgreSQL was lost"))?;
        self.waiting = true;
        let result = within(self.timeout, send(&connection.client)).await;
        self.waiting = result.as_ref().is_err_and(|error| !super::is_answer(error));
        result
    }

    pub(super) async fn run(&mut self, statements: &str) -> Result<()> {
        self.request(|client| Box::pin(client.batch_execute(statements))).await
    }

    pub(super) async fn query(
        &mut self,
        sql: &str,
        parameters: &[super::Parameter<'_>],
    ) -> Result<Vec<tokio_postgres::Row>> {
        // An unnamed statement with its types given takes one round trip and leaves no session state.
        self.request(|client| Box::pin(client.query_typed(sql, parameters))).await
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.take().filter(|_| self.in_transaction || self.waiting) {
            Object::take(connection).driver.abort();
        }
    }
}
