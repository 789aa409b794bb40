//! Checking the server, setting up a session, and creating the store.

use std::{collections::HashMap, sync::Arc};

use factstr::{Error, ErrorKind};
use mysql_async::{Conn, prelude::Queryable};

use crate::{
    Result,
    database::Database,
    failure,
    pool::PoolUse,
    script::literal,
    session::{Session, cell},
    url::Url,
};

/// The version of the stored format that this release writes and opens.
pub(crate) const FORMAT: i64 = 2;
const LEAST_PACKET_BYTES: usize = 4 << 20;
const TABLES: usize = 4;

/// Refuses a server on which a commit could be lost or a read be stale, and returns its `max_allowed_packet`. A session cannot
/// override any of these settings.
pub(crate) async fn check_server(driver: &mut Conn) -> Result<usize> {
    let query = "SHOW GLOBAL VARIABLES WHERE Variable_name IN \
                 ('innodb_flush_log_at_trx_commit','log_bin','sync_binlog','binlog_format','wsrep_on','read_only','max_allowed_packet')";
    let mut variables = HashMap::<String, String>::new();
    for mut row in driver.query(query).await.map_err(failure::of_own_statement)? {
        variables.insert(cell(&mut row, 0)?, cell(&mut row, 1)?);
    }
    let value = |name: &str| variables.get(name).map_or("OFF", String::as_str);
    let refuse = |problem: &str| Err(failure::error(ErrorKind::Incompatible, problem));
    if value("read_only") != "OFF" {
        return Err(failure::read_only());
    }
    if !["1", "3"].contains(&value("innodb_flush_log_at_trx_commit")) {
        return refuse("a crash could lose commits on this server; set `innodb_flush_log_at_trx_commit = 1`");
    }
    if value("log_bin") != "OFF" && value("sync_binlog") != "1" {
        return refuse(
            "a crash could lose commits on this server, which has a binary log; set `sync_binlog = 1`",
        );
    }
    if value("log_bin") != "OFF" && value("binlog_format") == "STATEMENT" {
        return refuse("the store's transactions cannot be logged as statements; set `binlog_format = ROW`");
    }
    if value("wsrep_on") != "OFF" {
        return refuse(
            "a Galera cluster does not share locks between its nodes; use a server with ordinary replication",
        );
    }
    match value("max_allowed_packet").parse() {
        Ok(bytes) if bytes >= LEAST_PACKET_BYTES => Ok(bytes),
        _ => refuse("the server's packets are too small; set `max_allowed_packet = 64M`"),
    }
}

/// Whether a switch is off, in either way that a server can say so.
pub(crate) fn is_off(value: &str) -> bool {
    value == "0" || value == "OFF"
}

/// Whatever the server's defaults, no value is cut short, literals mean what the driver takes them to, and a client that stalls
/// loses its locks.
pub(crate) fn session_settings(url: &Url) -> String {
    let stall = url.stall_timeout.as_secs_f64().ceil();
    let request = url.request_timeout.as_secs_f64().ceil();
    format!(
        "SET NAMES utf8mb4 COLLATE utf8mb4_bin;\
         SET SESSION sql_mode = 'STRICT_ALL_TABLES,ERROR_FOR_DIVISION_BY_ZERO,NO_ENGINE_SUBSTITUTION', autocommit = 1, \
         completion_type = 'NO_CHAIN', default_storage_engine = 'InnoDB', time_zone = '+00:00', sql_safe_updates = 0, \
         sql_select_limit = 18446744073709551615, unique_checks = 1, wait_timeout = {stall}, net_read_timeout = {stall}, \
         net_write_timeout = {stall}, lock_wait_timeout = {request}, innodb_lock_wait_timeout = {request};\
         SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ"
    )
}

pub(crate) fn check_format(database: &Database, format: i64) -> Result<()> {
    if format == FORMAT {
        return Ok(());
    }
    Err(Error::new(
        ErrorKind::Incompatible,
        format_args!(
            "the database {} has format {format}, and this release of factstr opens format {FORMAT}; use a newer release",
            database.name
        ),
    ))
}

/// Makes sure that the database holds a store, and returns the server's `max_allowed_packet`.
pub(crate) async fn prepare(database: &Arc<Database>, create: bool) -> Result<usize> {
    let own = database.clone();
    let prepare = move |mut session: Session| async move {
        let found = Found::read(&mut session, &own).await?;
        if !found.holds_store(&mut session, &own).await? {
            if !create {
                let problem = format_args!("there is no store in the database {}", own.name);
                return Err(Error::new(ErrorKind::NotFound, problem));
            }
            found.create_store(&mut session, &own).await?;
        }
        Ok(session.packet_bytes)
    };
    database.with_session(PoolUse::Handlers, prepare).await
}

/// What exists of a store.
struct Found {
    has_database: bool,
    /// The storage engine of each of the store's tables.
    engines: Vec<Option<String>>,
}

impl Found {
    async fn read(session: &mut Session, database: &Database) -> Result<Self> {
        let name = literal(database.name.trim_matches('`'));
        let queries = format!(
            "SELECT 1 FROM information_schema.schemata WHERE schema_name = {name};\
             SELECT engine FROM information_schema.tables WHERE table_schema = {name} \
             AND table_name IN ('factstr_store','factstr_events','factstr_index','factstr_entries')"
        );
        let mut sets = session.run(queries.into()).await?;
        let engines =
            sets.pop().unwrap_or_default().iter_mut().map(|row| cell(row, 0)).collect::<Result<_>>()?;
        Ok(Self { has_database: sets.pop().is_some_and(|rows| !rows.is_empty()), engines })
    }

    /// False if there is none, or if its creation has not finished.
    async fn holds_store(&self, session: &mut Session, database: &Database) -> Result<bool> {
        let name = &database.name;
        if self.engines.iter().any(|engine| engine.as_deref() != Some("InnoDB")) {
            let problem =
                format_args!("the store's tables in {name} must use InnoDB, since they need transactions");
            return Err(Error::new(ErrorKind::Incompatible, problem));
        }
        // The first table to be created is the one that says whether the others are complete.
        if self.engines.is_empty() {
            return Ok(false);
        }
        let mut sets = session
            .run(format!("SELECT format FROM {name}.factstr_store").into())
            .await
            .map_err(|error| database.explain(error))?;
        let Some(row) = sets.first_mut().and_then(|rows| rows.first_mut()) else { return Ok(false) };
        check_format(database, cell(row, 0)?)?;
        // Another process may have finished creating them since they were listed.
        if self.engines.len() < TABLES && Self::read(session, database).await?.engines.len() < TABLES {
            return Err(damaged(database));
        }
        Ok(true)
    }

    async fn create_store(&self, session: &mut Session, database: &Database) -> Result<()> {
        let name = &database.name;
        if !self.has_database {
            // The user's tables get the database's collation. Under the usual ones, the ids `a`, `A` and `a ` are the same.
            let query = "SELECT collation_name FROM information_schema.collations \
                         WHERE collation_name IN ('utf8mb4_nopad_bin','utf8mb4_0900_bin') ORDER BY 1 DESC";
            let mut sets = session.run(query.to_owned().into()).await?;
            let row = sets.first_mut().and_then(|rows| rows.first_mut());
            let too_old = || {
                failure::error(
                    ErrorKind::Incompatible,
                    "the server is too old; use MySQL 8.0.17 or MariaDB 10.6, or later",
                )
            };
            let collation: String = cell(row.ok_or_else(too_old)?, 0)?;
            let create = format!(
                "CREATE DATABASE IF NOT EXISTS {name} CHARACTER SET utf8mb4 COLLATE {}",
                literal(collation)
            );
            session.run(create.into()).await?;
        }
        session.run(format!("USE {name};{}", include_str!("schema.sql")).into()).await?;
        let is_complete = Self::read(session, database).await?.holds_store(session, database).await?;
        if is_complete { Ok(()) } else { Err(damaged(database)) }
    }
}

pub(crate) fn damaged(database: &Database) -> Error {
    let problem =
        format_args!("the store in {} lacks one of its tables, or the row of `factstr_store`", database.name);
    Error::new(ErrorKind::Corrupt, problem)
}
