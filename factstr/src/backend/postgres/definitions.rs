//! The SQL that creates a store or migrates it, for a schema of any name.

use std::time::Duration;

use super::calls::milliseconds;
use crate::{
    backend::OpenOptions,
    error::{ErrorKind, Result},
    log::keys,
};

pub(super) const MAX_IDENTIFIER_BYTES: usize = 63;

const TABLES: &str = include_str!("sql/tables.sql");
/// All that is new or changed since format 1.
const ROUTINES: &str = concat!(
    include_str!("sql/runs.sql"),
    "\n",
    include_str!("sql/functions.sql"),
    "\n",
    include_str!("sql/waiting.sql")
);
const FROM_FORMAT_1: &str = include_str!("sql/from_format_1.sql");

/// The SQL that creates a store in `schema`, for teams that run their own migrations. Run it in one
/// transaction, then open the store with `ddl=false` in its URL.
pub fn setup_sql(schema: &str) -> Result<String> {
    Ok(format!("CREATE SCHEMA IF NOT EXISTS {};\n\n{}", quote(schema)?, objects(schema)?))
}

/// The SQL that migrates the store in `schema` from the stored format `from_format` to the present one, for teams that
/// run their own migrations. It is one statement, which must run at the isolation level `READ COMMITTED`.
///
/// # Errors
///
/// [`ErrorKind::InvalidInput`] if that is not an older format, or the schema's name is not valid.
pub fn migration_sql(schema: &str, from_format: u32) -> Result<String> {
    if from_format != 1 {
        return Err(ErrorKind::InvalidInput.error(format_args!(
            "there is no migration from format {from_format}; the only older format is 1"
        )));
    }
    migration(schema, OpenOptions::default().lock_timeout)
}

/// The tables and routines of a new store, for a schema that exists.
pub(super) fn objects(schema: &str) -> Result<String> {
    fill_in(&format!("{TABLES}\n{ROUTINES}"), schema)
}

pub(super) fn migration(schema: &str, lock_timeout: Duration) -> Result<String> {
    let wait_ms = milliseconds(lock_timeout).to_string();
    fill_in(&FROM_FORMAT_1.replace("{new_objects}", ROUTINES).replace("{wait_ms}", &wait_ms), schema)
}

/// Replaces the placeholders in one pass, since the schema's name may look like one.
fn fill_in(template: &str, schema: &str) -> Result<String> {
    let quoted = quote(schema)?;
    let literal = |name: &str| format!("E'{}.{name}'", quoted.replace('\\', "\\\\").replace('\'', "''"));
    let values = [
        // A body that names the schema is put in quotes that the name cannot hold.
        ("quote}", format!("$body_{:016x}$", keys::digest([schema]))),
        ("outer_quote}", format!("$outer_{:016x}$", keys::digest([schema]))),
        ("store_table}", literal("factstr_store")),
        ("events_table}", literal("factstr_events")),
        ("index_table}", literal("factstr_index")),
        ("confirmations}", literal("factstr_confirmations")),
        ("schema}", quoted.clone()),
    ];
    let mut pieces = template.split('{');
    let mut sql = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let known = values.iter().find_map(|(name, value)| Some((value.as_str(), piece.strip_prefix(name)?)));
        let (value, rest) = known.unwrap_or(("{", piece));
        sql.extend([value, rest]);
    }
    Ok(sql)
}

pub(super) fn quote(schema: &str) -> Result<String> {
    if schema.is_empty() || schema.len() > MAX_IDENTIFIER_BYTES || schema.contains(char::is_control) {
        return Err(ErrorKind::InvalidInput.error(format_args!(
            "the schema name {schema:?} must have 1 to 63 bytes and no control characters"
        )));
    }
    Ok(format!("\"{}\"", schema.replace('"', "\"\"")))
}
