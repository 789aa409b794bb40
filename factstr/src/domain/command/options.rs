use std::{fmt, sync::Arc};

use futures_util::{FutureExt, future::BoxFuture};

use crate::{Append, BoxError, EventRecord, Metadata, NewEvent, RetryPolicy, Sql};

pub(crate) type RepeatableSql =
    dyn Fn(Sql, Vec<EventRecord>) -> BoxFuture<'static, Result<(), BoxError>> + Send + Sync;

/// What can go with a command, for [`Store::execute_with`](crate::Store::execute_with).
#[derive(Clone, Default)]
#[must_use]
pub struct CommandOptions {
    pub(crate) metadata: Metadata,
    /// The first is stored with the commit. A commit that has any of them makes the command a repeat.
    pub(crate) idempotency_keys: Vec<String>,
    pub(crate) expected_version: Option<u64>,
    pub(crate) retry: Option<RetryPolicy>,
    pub(crate) sql: Option<Arc<RepeatableSql>>,
}

impl CommandOptions {
    /// What [`execute`](crate::Store::execute) uses.
    pub fn new() -> Self {
        Self::default()
    }

    /// Records this with each event. A handler can read it through a `&Metadata` parameter.
    pub fn metadata(self, metadata: Metadata) -> Self {
        Self { metadata, ..self }
    }

    /// Makes the command safe to repeat: if a commit with this key exists, its events are returned and the
    /// handler does not run. A rejection, or a decision to write nothing, does not use the key up.
    ///
    /// It is an error if that commit is of another kind of command, or for other ids. So if the command creates
    /// something, take its id from the caller or derive it from the key.
    pub fn idempotency_key(self, key: impl Into<String>) -> Self {
        Self { idempotency_keys: vec![key.into()], ..self }
    }

    /// Runs the command only if its aggregate, or a free command's first state, has this
    /// [version](crate::Loaded::version). 0 means that it has no events.
    pub fn expected_version(self, version: u64) -> Self {
        Self { expected_version: Some(version), ..self }
    }

    /// How to retry after a conflict, in place of the store's policy.
    pub fn retry(self, policy: RetryPolicy) -> Self {
        Self { retry: Some(policy), ..self }
    }

    /// Runs SQL in the transaction that commits the events. See [`Append::sql`].
    ///
    /// It does not run if the command writes no events or is a repeat; [`Executed::ran_sql`](crate::Executed::ran_sql)
    /// tells.
    pub fn sql<F>(self, work: impl Fn(Sql, Vec<EventRecord>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<(), BoxError>> + Send + 'static,
    {
        Self { sql: Some(Arc::new(move |sql, records| work(sql, records).boxed())), ..self }
    }

    pub(crate) fn append(&self, events: Vec<NewEvent>) -> Append {
        let mut append = Append::new(events);
        append.idempotency_keys.clone_from(&self.idempotency_keys);
        match self.sql.clone() {
            Some(work) => append.sql(move |sql, records| work(sql, records)),
            None => append,
        }
    }
}

impl fmt::Debug for CommandOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CommandOptions")
            .field("idempotency_key", &self.idempotency_keys.first())
            .field("expected_version", &self.expected_version)
            .finish_non_exhaustive()
    }
}
