//! Running the user's own statements.

use std::collections::HashMap;

use futures_util::{FutureExt, TryStreamExt};
use serde_json::Value;
use tokio_postgres::{Client, Row, Statement, types::Type};

use super::{
    connection::Session,
    failure::{self, describe},
    values::{Cell, TextParameter},
};
use crate::{
    backend::{QueuedStatement, SqlOutput, sql_text},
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
        let plan = self.plan(session, text, values);
        let statement = self.bind(session, text, values, plan).await?;
        let request = session.request(|client| Box::pin(statement.run(client)));
        let (rows, changed) = request.await.map_err(failure::of_user_statement)?;
        output(&rows, changed)
    }

    /// Sends statements without waiting for those ahead of them, for as long as none has to be prepared.
    pub(super) async fn run_queued(
        &mut self,
        session: &mut Session,
        statements: &[QueuedStatement],
        succeeded: &mut usize,
    ) -> Result<()> {
        let mut ready = Vec::new();
        for QueuedStatement { text, parameters } in statements {
            let plan = self.plan(session, text, parameters);
            if matches!(plan, Plan::PrepareFirst) {
                run_together(session, std::mem::take(&mut ready), succeeded).await?;
            }
            match self.bind(session, text, parameters, plan).await {
                Ok(statement) => ready.push(statement),
                // An earlier statement may fail too.
                Err(error) if !ready.is_empty() => {
                    return run_together(session, ready, succeeded).await.and(Err(error));
                }
                Err(error) => return Err(error),
            }
        }
        run_together(session, ready, succeeded).await
    }

    /// A statement is prepared if it repeats, or if its types must be known before it runs.
    ///
    /// They must for a list, which may be wanted as an array. They must also if there may be rows: the driver would
    /// look up an unknown type while those block the connection, and wait for ever.
    fn plan(&mut self, session: &Session, text: &str, values: &[Value]) -> Plan {
        if let Some(Some(statement)) = self.seen.get(text) {
            return Plan::Send(Some(statement.clone()));
        }
        let verb = sql_text::verb(text);
        let writes_rows = ["insert", "update", "delete"].contains(&verb.as_str());
        let is_plain = writes_rows || verb == "select";
        if !is_plain || self.seen.len() >= MOST_STATEMENTS {
            self.seen.clear();
        }
        let repeats = is_plain && session.is_direct() && self.seen.insert(text.to_owned(), None).is_some();
        let gives_no_rows = writes_rows && !text.to_ascii_lowercase().contains("returning")
            || ["create", "drop", "alter", "truncate", "set"].contains(&verb.as_str());
        let needs_types = !gives_no_rows || values.iter().any(Value::is_array);
        if repeats || needs_types { Plan::PrepareFirst } else { Plan::Send(None) }
    }

    async fn bind<'a>(
        &mut self,
        session: &mut Session,
        text: &'a str,
        values: &[Value],
        plan: Plan,
    ) -> Result<Bound<'a>> {
        let prepared = match plan {
            Plan::Send(prepared) => prepared,
            Plan::PrepareFirst => {
                Some(self.prepare(session, text).await.map_err(failure::of_user_statement)?)
            }
        };
        Bound::new(session, text, values, prepared)
    }

    async fn prepare(&mut self, session: &mut Session, text: &str) -> Result<Statement> {
        match session.request(|client| Box::pin(client.prepare(text))).await {
            Ok(statement) => {
                self.left_statements_behind |= session.note_types(&statement) && !session.is_direct();
                if let Some(seen) = self.seen.get_mut(text) {
                    *seen = Some(statement.clone());
                }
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

enum Plan {
    /// The statement can be sent as it is, or as this prepared one.
    Send(Option<Statement>),
    PrepareFirst,
}

/// A statement with its parameters, ready to be sent.
struct Bound<'a> {
    text: &'a str,
    parameters: Vec<TextParameter>,
    prepared: Option<Statement>,
}

impl<'a> Bound<'a> {
    fn new(session: &Session, text: &'a str, values: &[Value], prepared: Option<Statement>) -> Result<Self> {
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
        Ok(Self { text, parameters, prepared: prepared.filter(|_| session.is_direct()) })
    }

    /// Gives the rows, and how many were changed. The driver sends the statement when this is first polled.
    async fn run(self, client: &Client) -> Result<(Vec<Row>, u64), tokio_postgres::Error> {
        let stream = match &self.prepared {
            Some(statement) => client.query_raw(statement, self.parameters).await?,
            None => {
                let untyped = self.parameters.into_iter().map(|parameter| (parameter, Type::UNKNOWN));
                client.query_typed_raw(self.text, untyped).await?
            }
        };
        let mut stream = std::pin::pin!(stream);
        let rows: Vec<Row> = stream.as_mut().try_collect().await?;
        Ok((rows, stream.rows_affected().unwrap_or(0)))
    }
}

/// Sends all the statements, and then takes their answers in order.
async fn run_together(
    session: &mut Session,
    statements: Vec<Bound<'_>>,
    succeeded: &mut usize,
) -> Result<()> {
    let request = session.request(|client| {
        Box::pin(async move {
            let mut sent = Vec::with_capacity(statements.len());
            for statement in statements {
                let mut answer = Box::pin(statement.run(client));
                sent.push((answer.as_mut().now_or_never(), answer));
            }
            for (early, answer) in sent {
                match early {
                    Some(result) => result?,
                    None => answer.await?,
                };
                *succeeded += 1;
            }
            Ok(())
        })
    });
    request.await.map_err(failure::of_user_statement)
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
