//! Recognising a schema, and making an empty one a store.

use tokio_postgres::{error::SqlState, types::Type};

use super::{
    connection::Session,
    failure::failure,
    url::{self, Url},
};
use crate::{
    backend::columns,
    error::{ErrorKind, Result},
    log::keys,
};

const MAX_IDENTIFIER_BYTES: usize = 63;

/// The SQL that creates a store in `schema`, for teams that run their own migrations. Run it in one
/// transaction, then open the store with `ddl=false` in its URL.
pub fn setup_sql(schema: &str) -> Result<String> {
    let schema = quote(schema)?;
    Ok(format!("CREATE SCHEMA IF NOT EXISTS {schema};\n\n{}", objects(&schema)))
}

fn objects(quoted_schema: &str) -> String {
    include_str!("schema.sql").replace("{schema}", quoted_schema)
}

/// Creates the database unless it exists, and returns the URL to open it with.
///
/// `server_url` names any database on the server that the role can connect to, often `postgres`.
/// The new name must match `[A-Za-z_][A-Za-z0-9_]*`.
pub async fn bootstrap(server_url: &str, database: &str) -> Result<String> {
    let plain = database.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_');
    if !plain
        || !database.starts_with(|first: char| !first.is_ascii_digit())
        || database.len() > MAX_IDENTIFIER_BYTES
    {
        return Err(ErrorKind::InvalidInput.error(format_args!(
            "the database name {database:?} must match [A-Za-z_][A-Za-z0-9_]* and have at most 63 characters"
        )));
    }
    let client = super::connect(server_url).await?;
    let found =
        client.query_typed("SELECT FROM pg_database WHERE datname = $1", &[(&database, Type::TEXT)]).await;
    if found.map_err(failure)?.is_empty() {
        let created = client
            .batch_execute(&format!("CREATE DATABASE \"{database}\" TEMPLATE template0 ENCODING 'UTF8'"))
            .await;
        let lost_a_race =
            |code: &SqlState| [SqlState::DUPLICATE_DATABASE, SqlState::UNIQUE_VIOLATION].contains(code);
        created.or_else(
            |error| if error.code().is_some_and(lost_a_race) { Ok(()) } else { Err(failure(error)) },
        )?;
    }
    url::with_database(server_url, database)
}

pub(super) fn quote(schema: &str) -> Result<String> {
    if schema.is_empty() || schema.len() > MAX_IDENTIFIER_BYTES || schema.contains(char::is_control) {
        return Err(ErrorKind::InvalidInput.error(format_args!(
            "the schema name {schema:?} must have 1 to 63 bytes and no control characters"
        )));
    }
    Ok(format!("\"{}\"", schema.replace('"', "\"\"")))
}

pub(super) async fn prepare(mut session: Session, url: &Url, create: bool) -> Result<()> {
    let schema = url.schema.as_deref().unwrap_or(url::DEFAULT_SCHEMA);
    if is_store(&mut session, schema).await? {
        return Ok(());
    }
    // Whoever opens another library's database without naming a schema expects to find its events.
    if url.schema.is_none() {
        let tables = relations(&mut session, "public").await?.unwrap_or_default();
        if let Some(error) = columns::other_log("the database", &tables) {
            return Err(error.context("add ?schema=factstr to the URL to keep a store beside what is there"));
        }
    }
    if !create {
        return Err(ErrorKind::NotFound.error(format_args!(
            "there is no store in the schema {schema:?}; create it with `factstr migrate`, or run the SQL of `factstr migrate --print`"
        )));
    }
    check_server(&mut session).await?;
    session.in_transaction = true;
    let lock = keys::digest(["setup", schema]) >> 1;
    let begin = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = '30s'";
    session.run(&format!("{begin}; SELECT pg_advisory_xact_lock({lock})")).await?;
    if !is_store(&mut session, schema).await? {
        // Even with IF NOT EXISTS, CREATE SCHEMA needs a right that the owner of an existing schema may lack.
        let exists = relations(&mut session, schema).await?.is_some();
        let sql = if exists { objects(&quote(schema)?) } else { setup_sql(schema)? };
        session
            .run(&sql)
            .await
            .map_err(|error| error.context(format_args!("cannot create a store in the schema {schema:?}")))?;
    }
    session.run("COMMIT").await?;
    session.in_transaction = false;
    Ok(())
}

/// False for a missing or empty schema, and an error for anything but that or a store of our format.
async fn is_store(session: &mut Session, schema: &str) -> Result<bool> {
    let place = format!("the schema {schema:?}");
    let tables = relations(session, schema).await?.unwrap_or_default();
    if !tables.iter().any(|table| table == "factstr_store") {
        return if tables.is_empty() { Ok(false) } else { Err(columns::foreign(&place, &tables)) };
    }
    let rows = session
        .query(&format!("SELECT max(format)::bigint FROM {}.factstr_store", quote(schema)?), &[])
        .await?;
    let format = rows.first().and_then(|row| row.try_get(0).ok());
    let format = format.ok_or_else(|| ErrorKind::Corrupt.error("the table factstr_store is empty"))?;
    columns::check_format(&place, format).map(|()| true)
}

/// The tables and views of a schema, or `None` if there is no such schema.
async fn relations(session: &mut Session, schema: &str) -> Result<Option<Vec<String>>> {
    let sql = "SELECT ARRAY(SELECT relname::text FROM pg_class WHERE relnamespace = n.oid AND relkind IN ('r', 'p', 'v') ORDER BY 1) \
               FROM pg_namespace n WHERE nspname = $1";
    session
        .query(sql, &[(&schema, Type::TEXT)])
        .await?
        .first()
        .map(|row| row.try_get(0))
        .transpose()
        .map_err(failure)
}

async fn check_server(session: &mut Session) -> Result<()> {
    let sql = "SELECT FROM pg_catalog.pg_settings WHERE name = 'server_encoding' AND setting IN ('UTF8', 'SQL_ASCII') \
               AND current_setting('server_version_num')::integer >= 150000";
    if session.query(sql, &[]).await?.is_empty() {
        return Err(ErrorKind::Incompatible
            .error("a store needs PostgreSQL 15 or later and a database encoded in UTF8"));
    }
    Ok(())
}
