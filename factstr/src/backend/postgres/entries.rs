//! The statements for `factstr_entries`. Each takes one round trip.

use std::{collections::HashMap, ops::RangeInclusive};

use tokio_postgres::{Row, types::Type};

use super::{Parameter, calls::Calls, connection::Session, failure::failure};
use crate::{backend::columns::signed, error::Result};

/// The entries of one space, from one key up to and including another.
#[derive(Clone)]
pub(super) struct EntryRange {
    space: String,
    first: String,
    last: String,
}

impl EntryRange {
    pub(super) fn new(space: &str, keys: RangeInclusive<&str>) -> Self {
        Self { space: space.to_owned(), first: (*keys.start()).to_owned(), last: (*keys.end()).to_owned() }
    }

    fn parameters(&self) -> Vec<Parameter<'_>> {
        vec![(&self.space, Type::TEXT), (&self.first, Type::TEXT), (&self.last, Type::TEXT)]
    }
}

impl Calls {
    pub(super) async fn entries(
        &self,
        session: &mut Session,
        range: &EntryRange,
        backwards: bool,
        limit: usize,
    ) -> Result<Vec<(String, String)>> {
        let sql = format!(
            "SELECT key, value FROM {}.factstr_entries WHERE space = $1 AND key BETWEEN $2 AND $3 ORDER BY key {} LIMIT $4",
            self.schema,
            if backwards { "DESC" } else { "ASC" }
        );
        let limit = signed(limit);
        let mut parameters = range.parameters();
        parameters.push((&limit, Type::INT8));
        session.query(&sql, &parameters).await?.iter().map(key_and_value).collect()
    }

    pub(super) async fn entry_values(
        &self,
        session: &mut Session,
        space: &str,
        keys: &[String],
    ) -> Result<Vec<Option<String>>> {
        let sql = format!(
            "SELECT key, value FROM {}.factstr_entries WHERE space = $1 AND key = ANY($2)",
            self.schema
        );
        let rows = session.query(&sql, &[(&space, Type::TEXT), (&keys, Type::TEXT_ARRAY)]).await?;
        let found: HashMap<String, String> = rows.iter().map(key_and_value).collect::<Result<_>>()?;
        Ok(keys.iter().map(|key| found.get(key).cloned()).collect())
    }

    pub(super) async fn count_entries(&self, session: &mut Session, range: &EntryRange) -> Result<u64> {
        let sql = format!(
            "SELECT count(*) FROM {}.factstr_entries WHERE space = $1 AND key BETWEEN $2 AND $3",
            self.schema
        );
        let rows = session.query(&sql, &range.parameters()).await?;
        Ok(rows.first().map_or(Ok(0), |row| row.try_get::<_, i64>(0)).map_err(failure)? as u64)
    }

    pub(super) async fn set_entries(
        &self,
        session: &mut Session,
        space: &str,
        entries: &[(String, Option<String>)],
    ) -> Result<()> {
        let (set_keys, values): (Vec<&String>, Vec<&String>) =
            entries.iter().filter_map(|(key, value)| Some((key, value.as_ref()?))).unzip();
        let removed_keys: Vec<&String> =
            entries.iter().filter(|(_, value)| value.is_none()).map(|(key, _)| key).collect();
        let sql = format!(
            "WITH removed AS (DELETE FROM {0}.factstr_entries WHERE space = $1 AND key = ANY($2)) \
             INSERT INTO {0}.factstr_entries SELECT $1, unnest($3), unnest($4) \
             ON CONFLICT (space, key) DO UPDATE SET value = excluded.value",
            self.schema
        );
        let parameters: [Parameter<'_>; 4] = [
            (&space, Type::TEXT),
            (&removed_keys, Type::TEXT_ARRAY),
            (&set_keys, Type::TEXT_ARRAY),
            (&values, Type::TEXT_ARRAY),
        ];
        session.query(&sql, &parameters).await.map(drop)
    }
}

fn key_and_value(row: &Row) -> Result<(String, String)> {
    Ok((row.try_get(0).map_err(failure)?, row.try_get(1).map_err(failure)?))
}
