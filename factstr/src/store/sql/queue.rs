//! The statements that wait in a transaction, to be sent together.

use serde_json::Value;

use crate::{
    backend::{QueuedStatement, Transaction},
    error::{Blame, Error, ErrorKind, Result},
};

/// The statements are sent when there are this many, or when they have this many bytes.
const MOST_STATEMENTS: usize = 1024;
const MOST_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(in crate::store) struct StatementQueue {
    statements: Vec<QueuedStatement>,
    /// For each statement, the sequence number of the event whose handler has queued it.
    events: Vec<Option<u64>>,
    bytes: usize,
    /// How many of the statements have run.
    succeeded: usize,
    /// The code that queued a failed statement has moved on, so the failure stays, and fails the whole transaction.
    failure: Option<Error>,
}

impl StatementQueue {
    /// Returns whether the queue is now full.
    pub(super) fn push(&mut self, text: &str, parameters: Vec<Value>, event: Option<u64>) -> Result<bool> {
        self.check()?;
        self.bytes += text.len() + parameters.iter().map(size).sum::<usize>();
        self.statements.push(QueuedStatement { text: text.to_owned(), parameters });
        self.events.push(event);
        Ok(self.statements.len() >= MOST_STATEMENTS || self.bytes >= MOST_BYTES)
    }

    /// Runs the statements that are waiting. Fails if one of them does, or an earlier one has.
    pub(in crate::store) async fn run(&mut self, transaction: &mut dyn Transaction) -> Result<()> {
        self.check()?;
        if self.statements.is_empty() {
            return Ok(());
        }
        // This stays if the future is dropped, since some of the statements may then never have run.
        let interrupted =
            ErrorKind::Timeout.error("a queued statement had not finished when the wait for it ended");
        self.failure = Some(interrupted.with_blame(Blame::Outage));
        match transaction.run_queued_sql(&self.statements, &mut self.succeeded).await {
            Ok(()) => *self = Self::default(),
            Err(error) => self.failure = Some(error.context("a queued statement failed")),
        }
        self.check()
    }

    /// The failure of a statement that a read model has queued, with the sequence number of its event.
    pub(in crate::store) fn failed_event(&self) -> Option<(Error, u64)> {
        self.failure.clone().zip(*self.events.get(self.succeeded)?)
    }

    fn check(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }
}

/// About how much memory a value takes.
fn size(value: &Value) -> usize {
    let content = match value {
        Value::String(text) => text.len(),
        Value::Array(items) => items.iter().map(size).sum(),
        Value::Object(members) => members.iter().map(|(key, value)| key.len() + size(value)).sum(),
        _ => 0,
    };
    size_of::<Value>() + content
}
