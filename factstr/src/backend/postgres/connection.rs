//! Connecting, pooling, and giving up on a connection that cannot be trusted any more.

use std::{collections::HashMap, future::poll_fn, time::Duration};

use deadpool::managed::{self, Metrics, Object, PoolError, RecycleError, RecycleResult};
use futures_util::future::BoxFuture;
use tokio::{sync::watch, task::AbortHandle, time::Instant};
use tokio_postgres::{AsyncMessage, Client, Config, Statement, config::SslMode};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{failure, pooler, url::Url};
use crate::error::{Error, ErrorKind, Result, closed};

#[derive(Clone)]
pub(super) struct Connector {
    config: Config,
    modes: &'static [SslMode],
    tls: MakeRustlsConnect,
    timeout: Duration,
    prepare: bool,
}

pub(super) struct Connection {
    pub(super) client: Client,
    /// Changes with each notification, and closes with the connection.
    pub(super) notified: watch::Receiver<()>,
    driver: AbortHandle,
    tls: MakeRustlsConnect,
    /// The store's own prepared statements, by their text. `None` where there may be a pooler.
    statements: Option<HashMap<String, Statement>>,
}

impl Connector {
    pub(super) fn new(url: &Url) -> Result<Self> {
        let (modes, tls) = url.tls.connector()?;
        // The driver's own timeout covers each host's socket, but not a server that accepts and says nothing.
        let timeout = url.connect_timeout.saturating_mul(url.config.get_hosts().len().max(1) as u32);
        Ok(Self { config: url.config.clone(), modes, tls, timeout, prepare: url.prepare })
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
        Ok(Connection {
            client,
            notified,
            driver: driver.abort_handle(),
            tls: self.tls.clone(),
            statements: None,
        })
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
        let mut connection = self.connect().await?;
        if self.prepare {
            let is_direct = within(self.timeout, pooler::is_direct(&connection.client)).await;
            connection.statements = is_direct.inspect_err(|_| connection.driver.abort())?.then(HashMap::new);
        }
        Ok(connection)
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
            Err(_) => Err(closed()),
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

    /// The server only notices a closed connection once its statement ends, and keeps the locks until then.
    pub(super) async fn cancel_unanswered(&mut self) {
        if let Some(open) = self.connection.as_ref().filter(|open| self.waiting && !open.client.is_closed()) {
            let token = open.client.cancel_token();
            _ = within(Duration::from_secs(5), token.cancel_query(open.tls.clone())).await;
        }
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

    pub(super) fn can_prepare(&self) -> bool {
        self.connection.as_ref().is_some_and(|connection| connection.statements.is_some())
    }

    /// As [`query`](Self::query), but prepared if it can be. It is only for statements whose plans do not
    /// depend on the size of the tables.
    pub(super) async fn call(
        &mut self,
        sql: String,
        parameters: &[super::Parameter<'_>],
    ) -> Result<Vec<tokio_postgres::Row>> {
        let statement = match self.statements().map(|statements| statements.remove(&sql)) {
            None => return self.query(&sql, parameters).await,
            Some(Some(statement)) => statement,
            Some(None) => {
                let types: Vec<_> = parameters.iter().map(|(_, kind)| kind.clone()).collect();
                self.request(|client| Box::pin(client.prepare_typed(&sql, &types))).await?
            }
        };
        let values: Vec<_> = parameters.iter().map(|(value, _)| *value).collect();
        let rows = self.request(|client| Box::pin(client.query(&statement, &values))).await?;
        // Only one that works is kept, since the user's SQL can deallocate it.
        self.statements().map(|statements| statements.insert(sql, statement));
        Ok(rows)
    }

    fn statements(&mut self) -> Option<&mut HashMap<String, Statement>> {
        self.connection.as_mut()?.statements.as_mut()
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.take().filter(|_| self.in_transaction || self.waiting) {
            Object::take(connection).driver.abort();
        }
    }
}
