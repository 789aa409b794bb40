//! The user's own statements, with JSON values going in and coming out.

use std::time::Duration;

use rusqlite::{
    Batch, Connection, ErrorCode,
    types::{Value as Cell, ValueRef},
};
use serde_json::Value;

use crate::{
    BoxError,
    backend::{SqlOutput, sql_text},
    error::{Blame, Error, ErrorKind, Result},
    platform::Instant,
};

// Newer versions of rusqlite step through a `Batch` with this trait, older ones with a method.
#[allow(unused_imports)]
use fallible_iterator::FallibleIterator as _;

pub(super) fn run(
    connection: &mut Connection,
    statement: &str,
    parameters: &[Value],
    timeout: Duration,
) -> Result<SqlOutput> {
    // The statement blocks its thread, so only SQLite itself can keep the time.
    let started = Instant::now();
    _ = connection.progress_handler(10_000, Some(move || started.elapsed() > timeout));
    let result = output(connection, &sql_text::with_lists_as_json(statement), parameters);
    _ = connection.progress_handler(0, None::<fn() -> bool>);
    result.map_err(|cause| {
        if started.elapsed() > timeout {
            return ErrorKind::Sql.error(format_args!("the statement was stopped after {timeout:?}"));
        }
        use ErrorCode::{DatabaseBusy, DatabaseCorrupt, DiskFull, OutOfMemory, SystemIoFailure};
        let code = cause.downcast_ref().and_then(rusqlite::Error::sqlite_error_code);
        let is_outage =
            matches!(code, Some(DatabaseBusy | DatabaseCorrupt | DiskFull | OutOfMemory | SystemIoFailure));
        let error = Error::caused(ErrorKind::Sql, "SQLite", cause);
        if is_outage { error.with_blame(Blame::Outage) } else { error }
    })
}

fn output(connection: &Connection, sql: &str, parameters: &[Value]) -> Result<SqlOutput, BoxError> {
    // Older versions of rusqlite would run the first statement and drop the rest.
    if sql.trim_end_matches([';', ' ', '\n']).contains(';') {
        let mut batch = Batch::new(connection, sql);
        batch.next()?;
        if !matches!(batch.next(), Ok(None)) {
            return Err("run one statement at a time".into());
        }
    }
    let mut statement = connection.prepare_cached(sql)?;
    let mut highest = 0;
    for slot in 1..=statement.parameter_count() {
        // To SQLite `$2` is a name, and its slot is the order in which it first appears.
        let number =
            statement.parameter_name(slot).and_then(|name| name.strip_prefix('$')?.parse::<usize>().ok());
        let number = number.filter(|&number| number > 0).ok_or("write parameters as $1, $2 and so on")?;
        let value = parameters.get(number - 1).ok_or_else(|| format!("there is no value for ${number}"))?;
        statement.raw_bind_parameter(slot, cell(value)?)?;
        highest = highest.max(number);
    }
    if highest < parameters.len() {
        return Err(
            format!("the statement takes {highest} parameters, but {} were given", parameters.len()).into()
        );
    }
    let changes_before = connection.total_changes();
    let mut output = SqlOutput::default();
    let mut rows = statement.raw_query();
    while let Some(row) = rows.next()? {
        if output.columns.is_empty() {
            let name = |column| row.as_ref().column_name(column).map(str::to_owned);
            output.columns = (0..row.as_ref().column_count()).map(name).collect::<Result<_, _>>()?;
        }
        output.rows.push(
            (0..output.columns.len()).map(|column| value(row.get_ref(column)?)).collect::<Result<_, _>>()?,
        );
    }
    // `changes` keeps the count of an earlier statement if this one was of another kind.
    output.changed = if connection.total_changes() == changes_before { 0 } else { connection.changes() };
    Ok(output)
}

fn cell(value: &Value) -> Result<Cell, BoxError> {
    Ok(match value {
        Value::Null => Cell::Null,
        Value::Bool(value) => Cell::Integer((*value).into()),
        Value::String(text) => Cell::Text(text.clone()),
        Value::Number(number) => match (number.as_i64(), number.as_f64()) {
            (Some(integer), _) => Cell::Integer(integer),
            (None, Some(real)) if number.is_f64() => Cell::Real(real),
            _ => return Err(format!("{number} does not fit a 64-bit signed integer").into()),
        },
        Value::Array(_) | Value::Object(_) => Cell::Text(value.to_string()),
    })
}

fn value(cell: ValueRef<'_>) -> Result<Value, BoxError> {
    Ok(match cell {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(integer) => integer.into(),
        ValueRef::Real(real) if real.is_finite() => real.into(),
        ValueRef::Real(real) => real.to_string().into(),
        ValueRef::Text(text) => std::str::from_utf8(text)?.into(),
        ValueRef::Blob(bytes) => bytes.into(),
    })
}
