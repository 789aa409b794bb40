//! Reading tables that are not a store's, such as another library's events.

use std::{fmt, pin::pin};

use futures_util::TryStreamExt;
use tokio_postgres::{Client, types::Type};

use super::{definitions, failure::failure, url};
use crate::error::{Error, Result};

/// One read-only snapshot of any PostgreSQL database, for an importer. Its URL has the options and the TLS of a
/// store's, and the parameter `schema` says where unqualified names lead.
///
/// Times come in UTC and in ISO form. A row-security policy that would hide rows is an error.
pub struct SourceDatabase(Client);

impl SourceDatabase {
    /// Connects, and begins the snapshot.
    pub async fn open(url: &str) -> Result<Self> {
        let client = super::connect(url).await?;
        let mut begin = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL DateStyle = 'ISO'; \
                         SET LOCAL TimeZone = 'UTC'; SET LOCAL row_security = off;"
            .to_owned();
        if let Some(schema) = url::schema_of(url)? {
            begin += &format!("SET LOCAL search_path = {}", definitions::quote(&schema)?);
        }
        client.batch_execute(&begin).await.map_err(failure)?;
        Ok(Self(client))
    }

    /// Runs a query, and shows `visit` each row as it arrives. The parameters `$1`, `$2` and every column must be text.
    pub async fn for_each_row<E: From<Error>>(
        &self,
        query: &str,
        parameters: &[&str],
        mut visit: impl FnMut(Vec<Option<String>>) -> Result<(), E>,
    ) -> Result<(), E> {
        let parameters: Vec<_> = parameters.iter().map(|&text| (text, Type::TEXT)).collect();
        let mut rows = pin!(self.0.query_typed_raw(query, parameters).await.map_err(failure)?);
        while let Some(row) = rows.try_next().await.map_err(failure)? {
            let cells = (0..row.len()).map(|column| row.try_get(column)).collect::<Result<_, _>>();
            visit(cells.map_err(failure)?)?;
        }
        Ok(())
    }
}

impl fmt::Debug for SourceDatabase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SourceDatabase").finish_non_exhaustive()
    }
}
