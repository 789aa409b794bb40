//! A connection that has been lent out. Its methods must run within [`network::run`].

use std::{pin::Pin, sync::Arc};

use factstr::{Error, ErrorKind, backend::network};
use mysql_async::{
    Conn, Row,
    prelude::{FromValue, Queryable},
};
use tokio::{sync::OwnedSemaphorePermit, time};

use crate::{
    Result,
    database::ROLLBACK,
    failure,
    pool::{Connection, Pool},
    script::{Request, Script},
    setup,
};

/// What a packet has besides its values.
pub(crate) const PACKET_OVERHEAD: usize = 8 << 10;

/// The rows of each statement that has columns, in order.
pub(crate) type ResultSets = Vec<Vec<Row>>;

type DriverCall<'a, T> = Pin<Box<dyn Future<Output = mysql_async::Result<T>> + Send + 'a>>;

pub(crate) struct Session {
    /// `None` once its state is in doubt.
    connection: Option<Connection>,
    pool: Arc<Pool>,
    _slots: [OwnedSemaphorePermit; 2],
    /// It holds locks or other state that the next user must not meet, so it is closed if it is dropped now.
    is_in_use: bool,
    /// The code of the last error that the server has answered with.
    last_error_code: Option<u16>,
    pub(crate) packet_bytes: usize,
}

impl Session {
    pub(crate) fn new(connection: Connection, pool: Arc<Pool>, slots: [OwnedSemaphorePermit; 2]) -> Self {
        let packet_bytes = connection.packet_bytes;
        Self {
            connection: Some(connection),
            pool,
            _slots: slots,
            is_in_use: false,
            last_error_code: None,
            packet_bytes,
        }
    }

    /// Makes one call of the driver, within the time limit. Unless the server has answered, that ends the connection.
    pub(crate) async fn call<T>(
        &mut self,
        explain: fn(mysql_async::Error) -> Error,
        call: impl for<'a> FnOnce(&'a mut Conn) -> DriverCall<'a, T>,
    ) -> Result<T> {
        let lost = || failure::error(ErrorKind::Unavailable, "the connection has been lost");
        let connection = self.connection.as_mut().ok_or_else(lost)?;
        let timeout = self.pool.url.request_timeout;
        let answer = time::timeout(timeout, call(&mut connection.driver)).await;
        match &answer {
            Ok(Ok(_)) => {}
            Ok(Err(mysql_async::Error::Server(refusal))) => self.last_error_code = Some(refusal.code),
            _ => self.discard(),
        }
        let silent = |_| {
            failure::error(ErrorKind::Unavailable, format_args!("there was no answer within {timeout:?}"))
        };
        answer.map_err(silent)?.map_err(explain)
    }

    /// Runs statements of the store's own. After a failure nothing more can run, and what was not committed is undone.
    pub(crate) async fn run(&mut self, script: Script) -> Result<ResultSets> {
        let mut sets = Vec::new();
        for request in script.into_requests() {
            let result = self.send(request).await;
            sets.extend(result.inspect_err(|_| self.discard())?);
        }
        Ok(sets)
    }

    /// Runs statements that end with a commit, and gives the connection back. It returns false if one of them fails with one of these
    /// codes, which must be those of a statement before the commit.
    pub(crate) async fn commit_unless(mut self, script: Script, codes: &[u16]) -> Result<bool> {
        self.is_in_use = true;
        for request in script.into_requests() {
            if let Err(error) = self.send(request).await {
                if !self.last_error_code.is_some_and(|code| codes.contains(&code)) {
                    return Err(error);
                }
                // If this fails, the connection is closed, which has the same effect.
                _ = self.run(ROLLBACK.to_owned().into()).await;
                self.release();
                return Ok(false);
            }
        }
        self.release();
        Ok(true)
    }

    async fn send(&mut self, request: Request) -> Result<ResultSets> {
        self.check_size(request.bytes())?;
        let Request { text, parameters } = request;
        if parameters.is_empty() {
            return self.call(failure::of_own_statement, |driver| Box::pin(result_sets(driver, text))).await;
        }
        self.call(failure::of_own_statement, |driver| driver.exec_drop(text, parameters)).await?;
        Ok(Vec::new())
    }

    /// The server would answer a larger packet by hanging up, which looks like an outage.
    pub(crate) fn check_size(&self, bytes: usize) -> Result<()> {
        let limit = self.packet_bytes;
        if bytes + PACKET_OVERHEAD > limit {
            let problem = format_args!(
                "{bytes} bytes do not fit the server's `max_allowed_packet` of {limit}; raise that"
            );
            return Err(failure::error(ErrorKind::LimitExceeded, problem));
        }
        Ok(())
    }

    /// Makes the server forget temporary tables, variables and prepared statements.
    pub(crate) async fn reset(&mut self) -> Result<()> {
        self.call(failure::of_own_statement, |driver| Box::pin(driver.reset())).await?;
        self.run(setup::session_settings(&self.pool.url).into()).await.map(drop)
    }

    /// Runs the statements that take a lock or begin a transaction.
    pub(crate) async fn begin(mut self, script: Script) -> Result<(Self, ResultSets)> {
        self.is_in_use = true;
        let sets = self.run_on_primary(script).await?;
        Ok((self, sets))
    }

    /// As [`run`](Self::run), for statements that commit nothing. It fails if a failover has made the server a replica since the
    /// connection was made, and the next connection may then reach the new primary.
    pub(crate) async fn run_on_primary(&mut self, statements: Script) -> Result<ResultSets> {
        let mut script = Script::from("SELECT @@global.read_only".to_owned());
        script.append(statements);
        let mut sets = self.run(script).await?.into_iter();
        let mut row = sets.next().and_then(|mut rows| rows.pop()).ok_or_else(failure::unexpected_answer)?;
        if !setup::is_off(&cell::<String>(&mut row, 0)?) {
            self.discard();
            return Err(failure::read_only());
        }
        Ok(sets.collect())
    }

    /// Gives the connection back, once it holds nothing any more.
    pub(crate) fn release(mut self) {
        self.is_in_use = false;
        drop(self);
    }

    pub(crate) fn is_lost(&self) -> bool {
        self.connection.is_none()
    }

    fn discard(&mut self) {
        if let Some(connection) = self.connection.take() {
            drop(network::run(connection.close()));
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if self.is_in_use || std::thread::panicking() {
            self.discard();
        }
        if let Some(connection) = self.connection.take() {
            self.pool.give_back(connection);
        }
    }
}

async fn result_sets(driver: &mut Conn, statements: String) -> mysql_async::Result<ResultSets> {
    let mut answer = driver.query_iter(statements).await?;
    let mut sets = Vec::new();
    while let Some(columns) = answer.columns() {
        let mut rows = Vec::new();
        while let Some(row) = answer.next().await? {
            rows.push(row);
        }
        if !columns.is_empty() {
            sets.push(rows);
        }
    }
    // The failure of a later statement only shows here.
    answer.drop_result().await?;
    Ok(sets)
}

/// Takes one value out of a row.
pub(crate) fn cell<T: FromValue>(row: &mut Row, column: usize) -> Result<T> {
    row.take_opt(column).and_then(|value| value.ok()).ok_or_else(failure::unexpected_answer)
}

/// Whether the result is that of a `GET_LOCK` which has got its lock.
pub(crate) fn is_granted(rows: Option<&mut Vec<Row>>) -> bool {
    rows.and_then(|rows| rows.first_mut()).is_some_and(|row| matches!(cell(row, 0), Ok(Some(1_u8))))
}
