//! Finding out whether the user's tables hold timestamps in the spelling that does not sort.
//!
//! A store that was made without the entry `sql`/`timestamps` has written a `Timestamp` with as few digits of
//! fraction as it needs. It must go on doing so while a table holds such a text, or equal times would differ.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use rusqlite::Connection;

use super::{connection::Access, failure, read};
use crate::{backend::SORTABLE_TIMESTAMPS, error::Result};

/// What has been found out so far. Looking through every table is slow, so it is not done for each statement.
#[derive(Default)]
pub(super) struct TimestampSearch {
    /// A query that has found a short timestamp, and probably will again.
    last_hit: Mutex<Option<String>>,
    /// A reader has looked through every table and found none. Only a writer can record that.
    found_none: AtomicBool,
}

impl TimestampSearch {
    /// Whether timestamps can be written with nine digits. If they can, a writer records that for good.
    pub(super) fn allows_sortable(&self, connection: &Connection, access: Access) -> Result<bool> {
        if access == Access::Read && self.found_none.load(Ordering::Relaxed) {
            return Ok(true);
        }
        let (space, key, value) = SORTABLE_TIMESTAMPS;
        let recorded = "SELECT 1 FROM factstr_entries WHERE space = ? AND key = ?";
        if !read::rows(connection, recorded, [space, key], |_| Ok(()))?.is_empty() {
            return Ok(true);
        }
        let finds = |query: &str| connection.prepare_cached(query).and_then(|mut query| query.exists([]));
        // The query fails once its table has been dropped.
        let last_hit = self.last_hit.lock().clone();
        if last_hit.is_some_and(|query| finds(&query).unwrap_or(false)) {
            return Ok(false);
        }
        for (table, column) in columns(connection)? {
            let query = search(&table, &column);
            if finds(&query).map_err(failure)? {
                tracing::warn!(
                    ?table,
                    ?column,
                    "this column has timestamps of uneven length, which do not sort; convert it, or rebuild its \
                     read model, as docs/log.md describes"
                );
                *self.last_hit.lock() = Some(query);
                self.found_none.store(false, Ordering::Relaxed);
                return Ok(false);
            }
        }
        match access {
            Access::Read => self.found_none.store(true, Ordering::Relaxed),
            Access::Write => {
                let insert = "INSERT INTO factstr_entries VALUES (?, ?, ?)";
                connection.execute(insert, [space, key, value]).map_err(failure)?;
            }
        }
        Ok(true)
    }
}

fn columns(connection: &Connection) -> Result<Vec<(String, String)>> {
    let sql = "SELECT t.name, c.name FROM pragma_table_list t, pragma_table_info(t.name) c \
               WHERE t.schema = 'main' AND t.type = 'table' AND t.name NOT GLOB 'sqlite_*' \
                 AND t.name NOT IN ('factstr_store', 'factstr_events', 'factstr_index', 'factstr_entries')";
    read::rows(connection, sql, [], |row| Ok((row.get(0)?, row.get(1)?)))
}

/// A query that finds a time in UTC with fewer than nine digits of fraction.
fn search(table: &str, column: &str) -> String {
    let quoted = |name: &str| format!("\"{}\"", name.replace('"', "\"\""));
    let column = quoted(column);
    format!(
        "SELECT 1 FROM {} WHERE {column} GLOB '[0-9][0-9][0-9][0-9]-??-??T??:??:??*Z' AND length({column}) < 30",
        quoted(table)
    )
}
