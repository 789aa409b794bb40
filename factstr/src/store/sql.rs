//! The user's own SQL, spelled the same for SQLite and PostgreSQL.

use std::{fmt, time::Duration};

use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use super::{Store, sql_row, tx::Tx, user_code};
use crate::{
    BoxError, Payload,
    backend::SqlOutput,
    error::{Error, ErrorKind, Result},
};

/// A transaction on the store's database, for statements of your own.
///
/// Parameters are written `$1`, `$2` on every database and given as a tuple of anything `Serialize`; `()`
/// gives none, and a list or struct inside the tuple goes as JSON text. A row is read as a tuple, as a
/// struct by column name, or as a plain value if it has one column.
///
/// ```
/// # #[cfg(feature = "sqlite")] #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let folder = tempfile::tempdir()?;
/// # let store = factstr::Store::open(folder.path().join("shop.db")).await?;
/// store
///     .sql_transaction(|sql| async move {
///         sql.execute("CREATE TABLE stock (sku TEXT PRIMARY KEY, count BIGINT)", ()).await?;
///         sql.execute("INSERT INTO stock VALUES ($1, $2)", ("K-1", 5)).await?;
///         Ok(())
///     })
///     .await?;
/// let rows: Vec<(String, u32)> = store.query_sql("SELECT sku, count FROM stock", ()).await?;
/// assert_eq!(rows, [("K-1".to_owned(), 5)]);
/// # Ok(()) }
/// # #[cfg(not(feature = "sqlite"))] fn main() {}
/// ```
#[derive(Clone)]
pub struct Sql(Tx);

impl Sql {
    /// Runs one statement, and returns how many rows it changed.
    pub async fn execute(&self, statement: &str, parameters: impl Serialize) -> Result<u64> {
        Ok(self.run(statement, values(statement, parameters)?).await?.changed)
    }

    /// Runs one statement, and returns its rows.
    pub async fn query<T: DeserializeOwned>(
        &self,
        statement: &str,
        parameters: impl Serialize,
    ) -> Result<Vec<T>> {
        sql_row::decode(self.run(statement, values(statement, parameters)?).await?)
    }

    async fn run(&self, statement: &str, parameters: Vec<Value>) -> Result<SqlOutput> {
        self.0.get().await?.run_sql(statement, &parameters).await
    }

    /// Lends the transaction to the user's code, for a limited time.
    pub(crate) async fn lend<T, F>(
        tx: &Tx,
        timeout: Duration,
        what: impl fmt::Display + Copy,
        code: impl FnOnce(Self) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T, BoxError>>,
    {
        let work = user_code::handle(what, async { code(Self(tx.clone())).await });
        tokio::time::timeout(timeout, work).await.unwrap_or_else(|_| {
            Err(ErrorKind::Timeout
                .error(format_args!("{what} kept its transaction open for more than {timeout:?}")))
        })
    }
}

impl fmt::Debug for Sql {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sql").finish_non_exhaustive()
    }
}

impl Store {
    /// Runs one statement that only reads, such as a query of a read model. See [`Sql`].
    pub async fn query_sql<T: DeserializeOwned>(
        &self,
        statement: &str,
        parameters: impl Serialize,
    ) -> Result<Vec<T>> {
        let parameters = values(statement, parameters)?;
        sql_row::decode(self.core().backend()?.query_sql(statement, &parameters).await?)
    }

    /// Runs statements in a transaction without events, for example to create your tables. See [`Sql`].
    pub async fn sql_transaction<T, F>(&self, work: impl FnOnce(Sql) -> F + Send + 'static) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, BoxError>> + Send + 'static,
    {
        let timeout = self.core().config.sql_timeout;
        self.unlocked(move |tx| async move { Sql::lend(&tx, timeout, "the SQL closure", work).await }).await
    }
}

/// Checks a statement and turns its parameters into values.
fn values(statement: &str, parameters: impl Serialize) -> Result<Vec<Value>> {
    const CONTROL: [&str; 9] =
        ["begin", "start", "commit", "end", "rollback", "abort", "prepare", "savepoint", "release"];
    let verb = first_word(statement);
    if verb.is_empty() && !statement.contains('(')
        || CONTROL.iter().any(|word| verb.eq_ignore_ascii_case(word))
    {
        return Err(ErrorKind::Sql
            .error("the statement is empty or controls the transaction, which the store begins and ends"));
    }
    let unfit = |cause: BoxError| Error::caused(ErrorKind::Sql, "invalid SQL parameters", cause);
    Payload::encode(&parameters).map_err(|error| unfit(error.into()))?;
    Ok(match serde_json::to_value(parameters).map_err(|error| unfit(error.into()))? {
        Value::Null => Vec::new(),
        Value::Array(values) => values,
        single => vec![single],
    })
}

/// The statement's verb, past any comments and empty statements.
fn first_word(mut text: &str) -> &str {
    loop {
        text = text.trim_start_matches(|letter: char| letter.is_whitespace() || letter == ';');
        let rest = match text.get(..2) {
            Some("--") => text.split_once('\n'),
            Some("/*") => text[2..].split_once("*/"),
            _ => return text.split(|letter: char| !letter.is_ascii_alphabetic()).next().unwrap_or_default(),
        };
        text = rest.map_or("", |(_, rest)| rest);
    }
}
