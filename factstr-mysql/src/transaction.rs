//! An open transaction, with the store's own statements and the user's.

use std::{sync::Arc, time::Duration};

use factstr::{
    Error, ErrorKind, EventRecord,
    backend::{IndexRow, Reading, Scan, SqlOutput, Transaction, async_trait, network},
};
use serde_json::Value;

use crate::{
    Result,
    database::{BEGIN, Database, ROLLBACK},
    entries, failure,
    pool::PoolUse,
    read::{self, Source},
    script::Script,
    session::{self, ResultSets, Session},
    statement_text::{Effect, UserStatement},
    user_sql::{self, SessionTag},
    write,
};

#[derive(Clone, Copy)]
pub(crate) enum Mode {
    /// With the write lock, for a caller who has waited this long already.
    Locked(Duration),
    Unlocked(PoolUse),
    ReadOnly,
}

pub(crate) struct OpenTransaction {
    pub(crate) database: Arc<Database>,
    /// `None` while a request has it, and for good if that request was abandoned.
    session: Option<Session>,
    /// `None` until the user has run a statement.
    tag: Option<SessionTag>,
    /// A statement of the user's has been sent, and the server has not answered.
    is_unanswered: bool,
    /// After some failures MySQL rolls the transaction back, and would commit each later statement by itself.
    has_failed: bool,
    has_written: bool,
    has_run_ddl: bool,
    allows_ddl: bool,
}

impl OpenTransaction {
    pub(crate) async fn begin(database: &Arc<Database>, mode: Mode) -> Result<Self> {
        let (pool_use, statements) = match mode {
            Mode::Locked(waited) => {
                (PoolUse::Appends, format!("{};{BEGIN}", database.take_write_lock(waited)))
            }
            Mode::Unlocked(pool_use) => (pool_use, BEGIN.to_owned()),
            Mode::ReadOnly => (PoolUse::Reads, "START TRANSACTION READ ONLY".to_owned()),
        };
        let begin = |session: Session| session.begin(statements.into());
        let (session, mut sets) = database.with_session(pool_use, begin).await?;
        if matches!(mode, Mode::Locked(_)) && !session::is_granted(sets.first_mut()) {
            return Err(database.lock_was_not_free("the write lock"));
        }
        Ok(Self {
            database: database.clone(),
            session: Some(session),
            tag: None,
            is_unanswered: false,
            has_failed: false,
            has_written: false,
            has_run_ddl: false,
            allows_ddl: false,
        })
    }

    fn take_session(&mut self) -> Result<Session> {
        if self.session.as_ref().is_some_and(Session::is_lost) {
            return Err(failure::error(ErrorKind::Unavailable, "the connection has been lost"));
        }
        let session = self.session.take_if(|_| !self.has_failed);
        session.ok_or_else(|| {
            Error::new(ErrorKind::Sql, "an earlier statement failed and rolled the transaction back")
        })
    }

    pub(crate) async fn run(&mut self, script: Script) -> Result<ResultSets> {
        let mut session = self.take_session()?;
        let (result, session) = network::run(async move { Ok((session.run(script).await, session)) }).await?;
        self.session = Some(session);
        result.map_err(|error| self.database.explain(error))
    }

    async fn write(&mut self, script: Script) -> Result<()> {
        if script.is_empty() {
            return Ok(());
        }
        self.has_written = true;
        self.run(script).await.map(drop)
    }

    fn check_ddl(&self) -> Result<()> {
        let cure = match (self.allows_ddl, self.has_written) {
            (true, false) => return Ok(()),
            (true, true) => "put it before every statement that reads or changes rows",
            (false, _) => "run it in a read model's `#[reset]` method, or in `sql_transaction`",
        };
        let problem = "CREATE, ALTER, DROP, RENAME and TRUNCATE commit the transaction that they are in";
        Err(failure::error(ErrorKind::Sql, format_args!("{problem}; {cure}")))
    }

    /// Ends the transaction with these statements, and gives the connection back if nothing of the user's is left on it.
    async fn end(&mut self, mut session: Session, statements: String) -> Result<()> {
        let needs_reset = self.has_run_ddl || self.tag.is_some() && self.database.is_tenant;
        network::run(async move {
            session.run(statements.into()).await?;
            if !needs_reset || session.reset().await.is_ok() {
                session.release();
            }
            Ok(())
        })
        .await
    }
}

impl Drop for OpenTransaction {
    /// The server would otherwise go on with an abandoned statement, and keep the locks meanwhile.
    fn drop(&mut self) {
        if let Some(tag) = self.tag.take().filter(|_| self.is_unanswered) {
            drop(network::run(tag.end_session(self.database.pool.clone())));
        }
    }
}

#[async_trait]
impl Transaction for OpenTransaction {
    async fn read(&mut self, scans: &[Scan]) -> Result<Reading> {
        read::read(Source::Transaction(self), scans).await
    }

    async fn insert(&mut self, records: &[EventRecord], rows: &[IndexRow]) -> Result<()> {
        self.write(write::insert(&self.database, records, rows.iter().copied(), 0)).await
    }

    async fn delete_index_rows(&mut self, rows: &[IndexRow]) -> Result<()> {
        self.write(write::delete_index_rows(&self.database, rows)).await
    }

    async fn entry(&mut self, space: &str, key: &str) -> Result<Option<String>> {
        let mut script = Script::from(self.database.take_entry_lock(space, key));
        entries::add_for_keys(&mut script, "SELECT value", &self.database, space, [key]);
        let mut sets = self.run(script).await?;
        if !session::is_granted(sets.first_mut()) {
            return Err(self.database.lock_was_not_free("the lock on an entry"));
        }
        sets.pop().and_then(|mut rows| rows.pop()).map(|mut row| session::cell(&mut row, 0)).transpose()
    }

    async fn entry_values(&mut self, space: &str, keys: &[String]) -> Result<Vec<Option<String>>> {
        entries::values(Source::Transaction(self), space, keys).await
    }

    async fn set_entry(&mut self, space: &str, key: &str, value: Option<&str>) -> Result<()> {
        self.set_entries(space, &[(key.to_owned(), value.map(str::to_owned))]).await
    }

    async fn set_entries(&mut self, space: &str, entries: &[(String, Option<String>)]) -> Result<()> {
        self.write(entries::set(&self.database, space, entries)).await
    }

    async fn set_settings(&mut self, settings: &str) -> Result<()> {
        self.write(write::set_settings(&self.database, settings)).await
    }

    async fn run_sql(&mut self, statement: &str, parameters: &[Value]) -> Result<SqlOutput> {
        let statement = UserStatement::new(statement, parameters)?;
        let effect = statement.effect;
        if effect == Effect::Ddl {
            self.check_ddl()?;
            self.has_run_ddl = true;
        }
        self.has_written |= effect == Effect::MayWrite;
        if self.tag.is_none() {
            let tag = self.tag.insert(SessionTag::new());
            let statements = format!("USE {};{}", self.database.name, tag.statement());
            self.run(statements.into()).await?;
        }
        let mut session = self.take_session()?;
        self.is_unanswered = true;
        let (result, session) =
            network::run(async move { Ok((user_sql::run(&mut session, statement).await, session)) }).await?;
        self.is_unanswered = session.is_lost();
        self.has_failed = result.is_err();
        self.session = Some(session);
        let output = result?;
        if effect == Effect::Ddl {
            // A temporary table is the one kind that does not commit.
            self.run(format!("COMMIT;{BEGIN}").into()).await?;
        }
        Ok(output)
    }

    fn can_undo_ddl(&self) -> bool {
        false
    }

    fn allow_ddl(&mut self) {
        self.allows_ddl = true;
    }

    async fn commit(mut self: Box<Self>) -> Result<()> {
        match self.take_session() {
            Ok(session) => self.end(session, self.database.commit()).await.map_err(failure::of_commit),
            Err(error) => {
                self.rollback().await;
                Err(error)
            }
        }
    }

    async fn rollback(mut self: Box<Self>) {
        if let Some(session) = self.session.take() {
            // If this fails, the connection is closed, which has the same effect.
            _ = self.end(session, ROLLBACK.to_owned()).await;
        }
    }
}
