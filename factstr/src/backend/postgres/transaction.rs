use std::sync::Arc;

use serde_json::Value;
use tokio_postgres::types::Type;

use super::{
    Parameter,
    calls::{Calls, column},
    connection::Session,
    in_doubt, user_sql,
};
use crate::{
    EventRecord,
    backend::{IndexRow, Reading, Scan, SqlOutput, Transaction, async_trait, columns::signed},
    error::{ErrorKind, Result},
    log::keys,
};

#[derive(Clone, Copy)]
pub(super) enum Mode {
    Locked,
    Unlocked,
    ReadOnly,
}

/// An open transaction. Everything it sets is local to it, so it works through a pooler.
pub(super) struct Open {
    session: Session,
    calls: Arc<Calls>,
    repeats: user_sql::Repeats,
}

impl Open {
    pub(super) async fn begin(mut session: Session, calls: Arc<Calls>, mode: Mode) -> Result<Self> {
        let Calls { schema, wait_ms, stall_ms, request_ms } = &*calls;
        let rest = match mode {
            Mode::Locked => format!("SELECT {schema}.factstr_lock(0, {wait_ms}, {stall_ms})"),
            Mode::Unlocked => {
                "SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'".into()
            }
            Mode::ReadOnly => "SET TRANSACTION READ ONLY".into(),
        };
        let statements = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = {stall_ms}; \
             SET LOCAL statement_timeout = {request_ms}; {rest}"
        );
        session.in_transaction = true;
        session.run(&statements).await?;
        Ok(Self { session, calls, repeats: user_sql::Repeats::default() })
    }

    /// Runs a statement in which `{}` stands for the schema.
    async fn execute(&mut self, sql: &str, parameters: &[Parameter<'_>]) -> Result<()> {
        self.session.query(&sql.replacen("{}", &self.calls.schema, 1), parameters).await.map(drop)
    }
}

#[async_trait]
impl Transaction for Open {
    async fn read(&mut self, scans: &[Scan]) -> Result<Reading> {
        self.calls.read(&mut self.session, scans).await
    }

    async fn insert(&mut self, records: &[EventRecord], rows: &[IndexRow]) -> Result<()> {
        self.calls.insert(&mut self.session, records, rows).await
    }

    async fn delete_index_rows(&mut self, rows: &[IndexRow]) -> Result<()> {
        let (keys, numbers) = (column(rows, |row| row.key), column(rows, |row| signed(row.sequence_number)));
        let sql =
            "DELETE FROM {}.factstr_index WHERE (key, sequence_number) IN (SELECT * FROM unnest($1, $2))";
        self.execute(sql, &[(&keys, Type::INT8_ARRAY), (&numbers, Type::INT8_ARRAY)]).await
    }

    async fn entry(&mut self, space: &str, key: &str) -> Result<Option<String>> {
        // A row lock would not cover an entry that does not exist yet. The low bit keeps clear of the write lock.
        let (subject, calls) = ((keys::digest([space, key]) >> 33) as i32 | 1, self.calls.clone());
        let lock: [Parameter<'_>; 3] =
            [(&subject, Type::INT4), (&calls.wait_ms, Type::INT4), (&calls.stall_ms, Type::INT4)];
        self.execute("SELECT {}.factstr_lock($1, $2, $3)", &lock).await?;
        Ok(calls.entries(&mut self.session, space, &(key..=key), 1).await?.pop().map(|(_, value)| value))
    }

    async fn set_entry(&mut self, space: &str, key: &str, value: Option<&str>) -> Result<()> {
        let parameters: [Parameter<'_>; 3] = [(&space, Type::TEXT), (&key, Type::TEXT), (&value, Type::TEXT)];
        let sql = match value {
            Some(_) => {
                "INSERT INTO {}.factstr_entries VALUES ($1, $2, $3) ON CONFLICT (space, key) DO UPDATE SET value = $3"
            }
            None => "DELETE FROM {}.factstr_entries WHERE space = $1 AND key = $2",
        };
        self.execute(sql, &parameters).await
    }

    async fn set_settings(&mut self, settings: &str) -> Result<()> {
        self.execute("UPDATE {}.factstr_store SET settings = $1", &[(&settings, Type::TEXT)]).await
    }

    async fn run_sql(&mut self, statement: &str, parameters: &[Value]) -> Result<SqlOutput> {
        user_sql::run(&mut self.session, &mut self.repeats, statement, parameters).await
    }

    async fn commit(mut self: Box<Self>) -> Result<()> {
        // After a failed statement a bare COMMIT rolls back and reports success. The SELECT fails instead.
        self.session.run("SELECT 1; COMMIT").await.map_err(|error| {
            match error.downcast_ref::<super::Answered>() {
                Some(answer) if answer.0.code() == "25P02" => {
                    ErrorKind::Sql.error("an earlier statement failed and rolled the transaction back")
                }
                Some(answer) if answer.0.code().starts_with("23") => error.with_kind(ErrorKind::Sql),
                _ => in_doubt(error),
            }
        })?;
        self.session.in_transaction = false;
        Ok(())
    }

    async fn rollback(mut self: Box<Self>) {
        self.session.cancel_unanswered().await;
        self.session.in_transaction = self.session.run("ROLLBACK").await.is_err();
    }
}
