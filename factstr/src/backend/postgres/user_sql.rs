//! Running the user's own statements.

use std::collections::HashMap;

use futures_util::TryStreamExt;
use serde_json::Value;
use tokio_postgres::{Row, Statement, types::Type};

use super::{
    connection::Session,
    failure::{self, describe},
    values::{Cell, TextParameter},
};
use crate::{
    backend::{SqlOutput, sql_text},
    error::{ErrorKind, Result},
};

/// How many different statements a transaction keeps track of.
const MOST_STATEMENTS: usize = 64;

/// The user's statements within one transaction.
#[derive(Default)]
pub(super) struct UserStatements {
    /// The statements that have run. One that only reads or changes rows is prepared when it comes again, as a read
    /// model's do. Any other statement could change what they mean, and so clears this.
    seen: HashMap<String, Option<Statement>>,
    /// The driver has prepared statements of its own on a server session that a pooler will give to others.
    left_statements_behind: bool,
}

impl UserStatements {
    /// What must run before the transaction ends, with a semicolon after it.
    pub(super) fn clean_up(&self) -> &'static str {
        if self.left_statements_behind { "DEALLOCATE ALL; " } else { "" }
    }

    pub(super) async fn run(
        &mut self,
        session: &mut Session,
        text: &str,
        values: &[Value],
    ) -> Result<SqlOutput> {
        let prepared = self.prepared(session, text, values).await.map_err(failure::of_user_statement)?;
        let types = prepared.as_ref().map_or(&[][..], Statement::params);
        let parameters: Vec<TextParameter> = values
            .iter()
            .enumerate()
            .map(|(index, value)| TextParameter::new(value, types.get(index)))
            .collect();
        if let Some(index) = parameters.iter().position(TextParameter::holds_nul) {
            return Err(ErrorKind::Sql.error(format_args!(
                "the parameter ${} holds NUL, which PostgreSQL cannot store in text",
                index + 1
            )));
        }
        let prepared = prepared.filter(|_| session.is_direct());
        let request = session.request(|client| {
            Box::pin(async move {
                let stream = match prepared {
                    Some(statement) => client.query_raw(&statement, parameters).await?,
                    None => {
                        let untyped = parameters.into_iter().map(|parameter| (parameter, Type::UNKNOWN));
                        client.query_typed_raw(text, untyped).await?
                    }
                };
                let mut stream = std::pin::pin!(stream);
                let rows: Vec<Row> = stream.as_mut().try_collect().await?;
                Ok((rows, stream.rows_affected().unwrap_or(0)))
            })
        });
        let (rows, changed) = request.await.map_err(failure::of_user_statement)?;
        output(&rows, changed)
    }

    /// Prepares the statement if it repeats, or if its types must be known before it runs.
    ///
    /// They must for a list, which may be wanted as an array. They must also if there may be rows: the driver would
    /// look up an unknown type while those block the connection, and wait for ever.
    async fn prepared(
        &mut self,
        session: &mut Session,
        text: &str,
        values: &[Value],
    ) -> Result<Option<Statement>> {
        let verb = sql_text::verb(text);
        let writes_rows = ["insert", "update", "delete"].contains(&verb.as_str());
        let is_plain = writes_rows || verb == "select";
        if !is_plain || self.seen.len() >= MOST_STATEMENTS {
            self.seen.clear();
        }
        let repeats = match self.seen.get(text) {
            Some(Some(statement)) => return Ok(Some(statement.clone())),
            Some(None) => true,
            None => false,
        };
        let gives_no_rows = writes_rows && !text.to_ascii_lowercase().contains("returning")
            || ["create", "drop", "alter", "truncate", "set"].contains(&verb.as_str());
        let needs_types = !gives_no_rows || values.iter().any(Value::is_array);
        let statement = if repeats || needs_types { Some(self.prepare(session, text).await?) } else { None };
        if is_plain && session.is_direct() {
            self.seen.insert(text.to_owned(), statement.clone());
        }
        Ok(statement)
    }

    async fn prepare(&mut self, session: &mut Session, text: &str) -> Result<Statement> {
        match session.request(|client| Box::pin(client.prepare(text))).await {
            Ok(statement) => {
                self.left_statements_behind |= session.note_types(&statement) && !session.is_direct();
                Ok(statement)
            }
            // The driver's statement for looking up types is gone, or another client has left one of that name.
            Err(error) if matches!(failure::code(&error), Some("26000" | "42P05")) => {
                Err(session.discard(error))
            }
            Err(error) => Err(error),
        }
    }
}

fn output(rows: &[Row], changed: u64) -> Result<SqlOutput> {
    let columns = rows.first().map_or(&[][..], Row::columns);
    let cells =
        |row: &Row| (0..row.len()).map(|column| row.try_get(column).map(|Cell(value)| value)).collect();
    let rows = rows.iter().map(cells).collect::<Result<_, _>>();
    Ok(SqlOutput {
        columns: columns.iter().map(|column| column.name().to_owned()).collect(),
        rows: rows.map_err(|error| ErrorKind::Sql.error(describe(&error)))?,
        changed,
    })
}
