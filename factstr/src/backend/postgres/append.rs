//! Guarded appends: alone while the write lock is free, and together with other processes while it is not.

use std::{
    borrow::Cow,
    sync::atomic::{AtomicBool, Ordering},
};

use tokio_postgres::types::Type;

use super::{
    Parameter,
    calls::{self, Calls, column},
    connection::Session,
    runs::Runs,
};
use crate::{
    EventRecord,
    backend::{
        GuardedGroup, GuardedOutcome, IndexRow, Requirement,
        columns::{Format, signed},
    },
    error::{ErrorKind, Result},
};

/// A larger group waits for a commit of its own. Copying it would cost more than the flush that it saves.
const LARGEST_SHARED_GROUP: usize = 128 << 10;
const BYTES_BESIDE_PAYLOAD: usize = 100;
/// The `wait_ms` that makes `factstr_append` return at once if the lock is taken.
const NO_WAIT: i32 = -1;
const ARGUMENTS: &str = "$1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17, $18";

/// Some of the ways in which `factstr_append_together` can end, with the numbers that `sql/waiting.sql` gives them.
const LOCK_WAS_FREE: i64 = 0;
const LED_THE_OTHERS: i64 = 1;
const WITHDRAWN: i64 = 3;

#[derive(Default)]
pub(super) struct Appender {
    /// The last append had to wait for the lock, so the next one will probably have to.
    is_contended: AtomicBool,
}

impl Appender {
    pub(super) async fn append(
        &self,
        calls: &Calls,
        session: &mut Session,
        group: &GuardedGroup,
    ) -> Result<GuardedOutcome> {
        let schema = &calls.schema;
        let wait_ms = calls.wait_ms(group.waited);
        if calls.abilities.format == Format::Present {
            session.pin_plans(schema).await?;
        }
        let request = Request::new(calls, group);
        let may_share = calls.abilities.shares_commits && request.can_be_shared();
        // The function is cheaper than the procedure, so a writer that is alone uses that.
        if !may_share || !self.is_contended.load(Ordering::Relaxed) {
            let sql = request.call_of_append();
            match request.send(session, sql, if may_share { NO_WAIT } else { wait_ms }).await?.as_deref() {
                Some(&[head, stored]) => return Ok(GuardedOutcome::new(head as u64, stored as u64)),
                None if may_share => {}
                _ => return Err(no_result()),
            }
        }
        let sql = format!("CALL {schema}.factstr_append_together({ARGUMENTS}, NULL)");
        let Some(&[head, stored, ending]) = request.send(session, sql, wait_ms).await?.as_deref() else {
            return Err(no_result());
        };
        self.is_contended.store(ending != LOCK_WAS_FREE, Ordering::Relaxed);
        let outcome = GuardedOutcome::new(head as u64, stored as u64);
        match ending {
            WITHDRAWN => Err(ErrorKind::Unavailable.error("the write lock was not free in time")),
            LOCK_WAS_FREE => Ok(outcome),
            // One notification is enough for a shared commit.
            _ => Ok(outcome.needs_announcing(ending == LED_THE_OTHERS)),
        }
    }
}

/// A group in the form in which it is sent.
struct Request<'a> {
    calls: &'a Calls,
    group: &'a GuardedGroup,
    runs: Option<Runs>,
    /// The group's rows, less those that the runs stand for.
    rows: Cow<'a, [IndexRow]>,
}

impl<'a> Request<'a> {
    fn new(calls: &'a Calls, group: &'a GuardedGroup) -> Self {
        // A run cannot be cut short, so only a group that is stored whole or not at all gets any.
        let (runs, rows) = if group.guards.iter().all(|guard| guard.records_before == 0) {
            calls.split_off_runs(&group.records, &group.rows)
        } else {
            (None, Cow::from(&group.rows))
        };
        Self { calls, group, runs, rows }
    }

    fn can_be_shared(&self) -> bool {
        let size = |record: &EventRecord| record.payload.as_str().len() + BYTES_BESIDE_PAYLOAD;
        self.runs.is_none() && self.group.records.iter().map(size).sum::<usize>() <= LARGEST_SHARED_GROUP
    }

    /// The statement that calls `factstr_append`, and adds the runs if that has stored the group.
    fn call_of_append(&self) -> String {
        let schema = &self.calls.schema;
        let call = format!("SELECT {schema}.factstr_append({ARGUMENTS})");
        if self.runs.is_none() {
            return call;
        }
        format!(
            "WITH appended(outcome) AS MATERIALIZED ({call}), runs AS (INSERT INTO {schema}.factstr_index_runs \
             SELECT unnest($19), outcome[1] + unnest($20), unnest($21)::smallint[] FROM appended WHERE outcome[2] > 0) \
             SELECT outcome FROM appended"
        )
    }

    async fn send(&self, session: &mut Session, sql: String, wait_ms: i32) -> Result<Option<Vec<i64>>> {
        let Self { calls, group, runs, rows } = self;
        let guards = column(&group.guards, |guard| match guard.requirement {
            Requirement::KeyUnusedAfter { key, sequence_number } => (sequence_number, Some(key), None),
            Requirement::NothingAfter(sequence_number) => (sequence_number, None, None),
            Requirement::Holds(cursor) => (cursor.sequence_number(), None, Some(cursor.event_id())),
        });
        let leading: [Parameter<'_>; 7] = [
            (&wait_ms, Type::INT4),
            (&calls.stall_ms, Type::INT4),
            (&group.settings, Type::TEXT),
            (&column(&group.guards, |guard| signed(guard.records_before)), Type::INT8_ARRAY),
            (&column(&guards, |guard| signed(guard.0)), Type::INT8_ARRAY),
            (&column(&guards, |guard| guard.1), Type::INT8_ARRAY),
            (&column(&guards, |guard| guard.2), Type::UUID_ARRAY),
        ];
        let result = calls::write(session, sql, &leading, &group.records, rows, runs.as_ref()).await?;
        let rows = session.judge_commit(result)?;
        rows.first().and_then(|row| row.try_get(0).ok()).ok_or_else(no_result)
    }
}

fn no_result() -> crate::Error {
    ErrorKind::OutcomeUnknown.error("factstr_append gave no result")
}
