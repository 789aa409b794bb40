//! Another library's tables, on SQLite or PostgreSQL, read from one snapshot with every value as text.

use std::path::Path;

use anyhow::{Context, Result};
use factstr::backend::postgres::SourceDatabase;

use super::{Field, Place, Row, sqlite_file::SqliteFile};
use crate::{json_text::quoted, location::postgres_url};

pub enum Database {
    Sqlite(SqliteFile),
    Postgres(SourceDatabase),
}

/// A table, whose alias is `t`, and the columns to read.
pub struct Select<'a> {
    pub table: &'a str,
    /// The column that orders the rows and names them in errors: a whole number.
    pub key: &'static str,
    pub columns: &'a [&'static str],
    /// One more field, as its name and a SQL expression.
    pub computed: Option<(&'static str, &'a str)>,
}

fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

impl Database {
    pub async fn open(source: &Path) -> Result<Self> {
        let Some(url) = postgres_url(source.as_os_str()) else {
            let file = SqliteFile::open(source)?;
            file.connection.execute_batch("BEGIN")?;
            return Ok(Self::Sqlite(file));
        };
        Ok(Self::Postgres(SourceDatabase::open(url).await?))
    }

    pub async fn has_table(&self, name: &str) -> Result<bool> {
        Ok(match self {
            Self::Sqlite(file) => {
                file.connection.prepare("SELECT 1 FROM pragma_table_info(?)")?.exists([name])?
            }
            Self::Postgres(database) => {
                let sql = "SELECT WHERE to_regclass($1) IS NOT NULL";
                let mut exists = false;
                let found = |_| {
                    exists = true;
                    anyhow::Ok(())
                };
                database.for_each_row(sql, &[&identifier(name)], found).await?;
                exists
            }
        })
    }

    /// Visits the rows in the order of their key, each with the key's value.
    pub async fn each_row(
        &self,
        select: Select<'_>,
        mut visit: impl FnMut(u64, Row) -> Result<()>,
    ) -> Result<()> {
        let Select { table, key, columns, computed } = select;
        let names: Vec<_> =
            [key].iter().chain(columns).copied().chain(computed.map(|(name, _)| name)).collect();
        let stored =
            [key].into_iter().chain(columns.iter().copied()).map(|name| format!("t.{}", identifier(name)));
        let values: Vec<_> = stored
            .chain(computed.map(|(_, sql)| sql.to_owned()))
            .map(|sql| format!("CAST({sql} AS TEXT)"))
            .collect();
        let sql = format!(
            "SELECT {} FROM {} t ORDER BY t.{}",
            values.join(", "),
            identifier(table),
            identifier(key)
        );
        let row = |values: Vec<Option<String>>| {
            let text = values[0].as_deref().unwrap_or("NULL");
            let position = text.parse().ok().with_context(|| format!("a row has {text:?} as its {key}"))?;
            let place = Place::Table { key, position };
            let field = |(name, value): (&&str, &Option<String>)| Field {
                name: (*name).to_owned(),
                json: value.as_deref().map_or_else(|| "null".to_owned(), quoted),
                place,
            };
            let mut fields: Vec<_> = names.iter().zip(&values).map(field).collect();
            fields[0].json = position.to_string();
            visit(position, Row { place, fields })
        };
        self.run(&sql, names.len(), row).await.with_context(|| format!("table {table:?}"))
    }

    /// Visits the rows of a statement whose `width` columns are all text.
    pub async fn run(
        &self,
        sql: &str,
        width: usize,
        mut visit: impl FnMut(Vec<Option<String>>) -> Result<()>,
    ) -> Result<()> {
        match self {
            Self::Sqlite(file) => {
                let mut statement = file.connection.prepare(sql).map_err(|error| match error {
                    rusqlite::Error::SqlInputError { msg, .. } => anyhow::anyhow!(msg),
                    other => other.into(),
                })?;
                let mut rows = statement.query([])?;
                while let Some(row) = rows.next()? {
                    let values = (0..width).map(|at| row.get(at)).collect::<Result<_, _>>();
                    visit(
                        values.with_context(|| {
                            format!("row {}", row.get::<_, String>(0).unwrap_or_default())
                        })?,
                    )?;
                }
            }
            Self::Postgres(database) => database.for_each_row(sql, &[], visit).await?,
        }
        Ok(())
    }
}
