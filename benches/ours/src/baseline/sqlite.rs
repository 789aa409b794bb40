//! The baseline on SQLite, with factstr's durability, pages and checkpoints.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard},
    thread::JoinHandle,
};

use bench_harness::{Place, Result};
use rusqlite::{Connection, params};
use tokio::sync::mpsc::UnboundedReceiver;

use super::{Account, Database, Request, Row, decode};

const HEAD: &str = "SELECT coalesce(max(sequence_number), 0) FROM factstr_events";
const CHANGED: &str = "SELECT 1 FROM factstr_index WHERE key = ? AND sequence_number > ?";
const INSERT_EVENT: &str = "INSERT INTO factstr_events (sequence_number, event_id, occurred_second, \
    occurred_nanosecond, event_type, schema_version, commit_end, payload) VALUES (?, ?, ?, ?, ?, 1, ?, ?)";
const INSERT_KEY: &str = "INSERT INTO factstr_index VALUES (?, ?)";
const LOAD: &str = "SELECT sequence_number, event_type, payload FROM factstr_index JOIN factstr_events \
    USING (sequence_number) WHERE key = ? ORDER BY sequence_number";

pub struct Sqlite {
    path: PathBuf,
    idle: Arc<Mutex<Vec<Connection>>>,
    writer: JoinHandle<Result<()>>,
}

pub fn connect(path: &Path) -> Result<Connection> {
    let connection = Connection::open(path)?;
    connection.execute_batch(
        "PRAGMA page_size = 2048; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; \
         PRAGMA cache_size = -16384; PRAGMA wal_autocheckpoint = 8192",
    )?;
    Ok(connection)
}

pub fn run(connection: &Connection, sql: &str) -> Result<()> {
    connection.prepare_cached(sql)?.execute([])?;
    Ok(())
}

fn lock(idle: &Mutex<Vec<Connection>>) -> Result<MutexGuard<'_, Vec<Connection>>> {
    Ok(idle.lock().map_err(|error| error.to_string())?)
}

fn begin(connection: &Connection) -> Result<i64> {
    run(connection, "BEGIN IMMEDIATE")?;
    Ok(connection.prepare_cached(HEAD)?.query_row([], |row| row.get(0))?)
}

/// Stores the rows after `head`, as one commit or as one each.
fn commit(connection: &Connection, head: i64, rows: &[Row], as_one: bool) -> Result<()> {
    let mut insert = connection.prepare_cached(INSERT_EVENT)?;
    let mut keys = Vec::new();
    for (row, number) in rows.iter().zip(head + 1..) {
        let Row { event_id, second, nanosecond, event_type, payload, .. } = row;
        let end = if as_one { head + rows.len() as i64 } else { number };
        insert.execute(params![number, event_id.as_bytes(), second, nanosecond, event_type, end, payload])?;
        keys.extend([[row.account_key, number], [row.type_key, number]]);
    }
    keys.sort_unstable();
    let mut insert = connection.prepare_cached(INSERT_KEY)?;
    keys.into_iter().try_for_each(|key| insert.execute(key).map(drop))?;
    run(connection, "COMMIT")
}

fn write(connection: &Connection, mut requests: UnboundedReceiver<Request>) -> Result<()> {
    let mut group = Vec::new();
    while requests.blocking_recv_many(&mut group, 1024) > 0 {
        let head = begin(connection)?;
        let mut rows = Vec::new();
        let mut replies = Vec::new();
        for Request { row, version, reply } in group.drain(..) {
            let holds = !connection.prepare_cached(CHANGED)?.exists([row.account_key, version])?;
            rows.extend(holds.then_some(row));
            replies.push((reply, holds.then_some(head + rows.len() as i64)));
        }
        commit(connection, head, &rows, false)?;
        replies.into_iter().for_each(|(reply, number)| _ = reply.send(number));
    }
    Ok(())
}

fn load(connection: &Connection, key: i64) -> Result<Account> {
    let mut account = Account::default();
    let mut statement = connection.prepare_cached(LOAD)?;
    let mut rows = statement.query([key])?;
    while let Some(row) = rows.next()? {
        account.apply(row.get(0)?, row.get_ref(1)?.as_str()?, row.get_ref(2)?.as_str()?)?;
    }
    Ok(account)
}

fn with_connection<T>(
    path: &Path,
    idle: &Mutex<Vec<Connection>>,
    work: impl FnOnce(&Connection) -> Result<T>,
) -> Result<T> {
    let found = lock(idle)?.pop();
    let connection = found.map_or_else(|| connect(path), Ok)?;
    let result = work(&connection);
    lock(idle)?.push(connection);
    result
}

impl Database for Sqlite {
    async fn open(place: &Place, requests: UnboundedReceiver<Request>) -> Result<Self> {
        let path = PathBuf::from(crate::bank::location(place));
        let is_new = !path.exists();
        let connection = connect(&path)?;
        if is_new {
            connection.execute_batch(factstr::backend::sqlite::setup_sql())?;
        }
        let idle = Arc::new(Mutex::new(vec![connect(&path)?]));
        Ok(Self { path, idle, writer: std::thread::spawn(move || write(&connection, requests)) })
    }

    async fn insert(&self, rows: Vec<Row>) -> Result<()> {
        with_connection(&self.path, &self.idle, |connection| {
            commit(connection, begin(connection)?, &rows, true)
        })
    }

    /// It blocks its async worker, which is quickest and which a library may not do.
    async fn load(&self, key: i64) -> Result<Account> {
        with_connection(&self.path, &self.idle, |connection| load(connection, key))
    }

    async fn scan(&self, mut visit: impl FnMut(String, i64)) -> Result<()> {
        with_connection(&self.path, &self.idle, |connection| {
            let mut statement = connection
                .prepare("SELECT event_type, payload FROM factstr_events ORDER BY sequence_number")?;
            let mut rows = statement.query([])?;
            while let Some(row) = rows.next()? {
                let (account_id, change) = decode(row.get_ref(0)?.as_str()?, row.get_ref(1)?.as_str()?)?;
                visit(account_id, change);
            }
            Ok(())
        })
    }

    async fn close(self) -> Result<()> {
        self.writer.join().map_err(|_| "the writer panicked")?
    }
}
