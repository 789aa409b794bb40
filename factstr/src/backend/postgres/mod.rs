//! The backend behind a `postgres://` URL, and what it takes to prepare a database for it.

mod calls;
mod connection;
mod notify;
mod pooler;
mod setup;
mod tls;
mod transaction;
mod url;
mod user_sql;

use std::{error::Error as _, io, ops::RangeInclusive, sync::Arc, time::Duration};

use calls::Calls;
use connection::{Connector, Pool, Session};
use notify::Notifier;
use serde_json::Value;
pub use setup::{bootstrap, setup_sql};
use tokio_postgres::{
    error::{Severity, SqlState},
    types::{ToSql, Type},
};
use transaction::{Mode, Open};
use url::Url;

use super::{
    Backend, GuardedGroup, GuardedOutcome, IndexRow, OpenOptions, Reading, Scan, Skim, SqlOutput,
    Transaction, async_trait,
};
use crate::error::{Error, ErrorKind, Result};

type Parameter<'a> = (&'a (dyn ToSql + Sync), Type);

pub(crate) async fn connect(url: &str) -> Result<tokio_postgres::Client> {
    Ok(Connector::new(&Url::parse(url)?)?.connect().await?.client)
}

pub(super) struct PostgresBackend {
    calls: Arc<Calls>,
    /// Three pools, so that neither the writer nor a handler that reads ever waits for its own kind.
    readers: Pool,
    writers: Pool,
    unlocked: Pool,
    notifier: Option<Notifier>,
}

impl PostgresBackend {
    pub(super) async fn open(location: &str, options: &OpenOptions) -> Result<Self> {
        let url = Url::parse(location)?;
        let schema = url.schema.as_deref().unwrap_or(url::DEFAULT_SCHEMA);
        let connector = Connector::new(&url)?;
        let pool = || Pool::new(&connector, &url);
        let backend = Self {
            calls: Arc::new(Calls::new(&setup::quote(schema)?, options.lock_timeout, &url)),
            readers: pool()?,
            writers: pool()?,
            unlocked: pool()?,
            notifier: url.notifications.then(|| Notifier::new(connector.clone(), schema)),
        };
        setup::prepare(backend.readers.get().await?, &url, options.create && url.ddl).await?;
        Ok(backend)
    }

    /// Runs a read in a task of its own, again on a new connection if one is lost.
    async fn reading<I, T, F>(
        &self,
        input: I,
        attempt: impl Fn(Arc<Calls>, Session, I) -> F + Send + Sync + 'static,
    ) -> Result<T>
    where
        I: Clone + Send + Sync + 'static,
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let (pool, calls) = (self.readers.clone(), self.calls.clone());
        super::detached(async move {
            pool.reconnecting(move |session| attempt(calls.clone(), session, input.clone())).await
        })
        .await
    }

    async fn transaction(&self, pool: &Pool, mode: Mode) -> Result<Box<dyn Transaction>> {
        Ok(Box::new(pool.reconnecting(|session| Open::begin(session, self.calls.clone(), mode)).await?))
    }
}

#[async_trait]
impl Backend for PostgresBackend {
    async fn read(&self, scans: &[Scan]) -> Result<Reading> {
        self.reading(Arc::<[Scan]>::from(scans), |calls, mut session, scans| async move {
            calls.read(&mut session, &scans).await
        })
        .await
    }

    async fn skim(&self, after: u64, through: u64) -> Result<Option<Skim>> {
        self.reading((), move |calls, mut session, ()| async move {
            calls.skim(&mut session, after, through).await.map(Some)
        })
        .await
    }

    async fn entries(
        &self,
        space: &str,
        keys: RangeInclusive<&str>,
        limit: usize,
    ) -> Result<Vec<(String, String)>> {
        let texts = [space, keys.start(), keys.end()].map(str::to_owned);
        self.reading(texts, move |calls, mut session, [space, first, last]| async move {
            calls.entries(&mut session, &space, &(first.as_str()..=last.as_str()), limit).await
        })
        .await
    }

    async fn index_rows(&self, after: IndexRow, limit: usize) -> Result<Vec<IndexRow>> {
        self.reading(after, move |calls, mut session, after| async move {
            calls.index_rows(&mut session, after, limit).await
        })
        .await
    }

    async fn begin(&self) -> Result<Box<dyn Transaction>> {
        self.transaction(&self.writers, Mode::Locked).await
    }

    async fn begin_unlocked(&self) -> Result<Option<Box<dyn Transaction>>> {
        self.transaction(&self.unlocked, Mode::Unlocked).await.map(Some)
    }

    fn prefers_guarded_appends(&self) -> bool {
        true
    }

    async fn append_guarded(&self, group: &GuardedGroup) -> Result<GuardedOutcome> {
        let mut session = self.writers.reconnecting(|session| async { Ok(session) }).await?;
        self.calls.append(&mut session, group).await.map_err(in_doubt)
    }

    async fn query_sql(&self, statement: &str, parameters: &[Value]) -> Result<SqlOutput> {
        self.reading(
            (statement.to_owned(), parameters.to_vec()),
            |calls, session, (statement, parameters)| async move {
                let mut transaction = Box::new(Open::begin(session, calls, Mode::ReadOnly).await?);
                let output = transaction.run_sql(&statement, &parameters).await;
                transaction.rollback().await;
                output
            },
        )
        .await
    }

    fn announce(&self) {
        if let Some(notifier) = &self.notifier {
            notifier.announce(&self.unlocked);
        }
    }

    async fn announced(&self) {
        match &self.notifier {
            Some(notifier) => notifier.announced().await,
            None => std::future::pending().await,
        }
    }

    async fn close(&self) {
        if let Some(notifier) = &self.notifier {
            notifier.close();
        }
        [&self.readers, &self.writers, &self.unlocked].into_iter().for_each(Pool::close);
    }
}

fn milliseconds(duration: Duration) -> i32 {
    duration.as_millis().try_into().unwrap_or(i32::MAX)
}

/// A request that ends a transaction may have succeeded although its answer was lost.
fn in_doubt(error: Error) -> Error {
    if is_answer(&error) { error } else { error.with_kind(ErrorKind::OutcomeUnknown) }
}

/// Attached to an error that the server sent on a connection that is still good.
#[derive(Debug)]
struct Answered(SqlState, String);

impl std::fmt::Display for Answered {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} (SQLSTATE {})", self.1, self.0.code())
    }
}

impl std::error::Error for Answered {}

fn is_answer(error: &Error) -> bool {
    error.downcast_ref::<Answered>().is_some()
}

fn is_connection_lost(error: &Error) -> bool {
    error.kind() == ErrorKind::Unavailable && !is_answer(error)
}

fn failure(error: tokio_postgres::Error) -> Error {
    let Some(answer) = error.as_db_error() else {
        // Bad certificates and unsendable input come as `io::Error` too, and trying again does not mend them.
        let broken =
            |io: &io::Error| !matches!(io.kind(), io::ErrorKind::InvalidData | io::ErrorKind::InvalidInput);
        let lost =
            error.is_closed() || error.source().and_then(|source| source.downcast_ref()).is_some_and(broken);
        let kind = if lost { ErrorKind::Unavailable } else { ErrorKind::Storage };
        return kind.error(format_args!("PostgreSQL: {}", describe(&error)));
    };
    // The detail is left out, since it can quote a row.
    let answered = Answered(answer.code().clone(), answer.message().to_owned());
    let (kind, ends_session) = match answer.code().code() {
        // A shutdown, a start-up, a stall, no free slot, or a pooler that lost its server.
        "57P01" | "57P02" | "57P03" | "57P05" | "25P03" | "53300" | "08000" | "08003" | "08006" => {
            (ErrorKind::Unavailable, true)
        }
        // PgBouncer's own failures have this code, and so has a wrong number of parameters.
        "08P01" if !answer.message().starts_with("bind") => (ErrorKind::Unavailable, true),
        "55P03" | "40001" | "40P01" => (ErrorKind::Unavailable, false),
        "3D000" => (ErrorKind::NotFound, true),
        "XX001" | "XX002" => (ErrorKind::Corrupt, false),
        _ => (ErrorKind::Storage, false),
    };
    if ends_session || matches!(answer.parsed_severity(), Some(Severity::Fatal | Severity::Panic)) {
        kind.error(format_args!("PostgreSQL: {answered}"))
    } else {
        Error::caused(kind, "PostgreSQL", answered)
    }
}

fn describe(error: &tokio_postgres::Error) -> String {
    error.source().map_or_else(|| error.to_string(), |source| format!("{error}: {source}"))
}
