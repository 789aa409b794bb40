//! Guarded appends: alone while the write lock is free, and together with other processes while it is not.

use std::sync::atomic::{AtomicBool, Ordering};

use tokio_postgres::types::Type;

use super::{
    Parameter,
    calls::{self, Calls, column},
    connection::Session,
};
use crate::{
    backend::{
        GuardedGroup, GuardedOutcome, Requirement,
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
        let size = group
            .records
            .iter()
            .map(|record| record.payload.as_str().len() + BYTES_BESIDE_PAYLOAD)
            .sum::<usize>();
        let may_share = calls.abilities.shares_commits && size <= LARGEST_SHARED_GROUP;
        if calls.abilities.format == Format::Present {
            session.pin_plans(schema).await?;
        }
        // The function is cheaper than the procedure, so a writer that is alone uses that.
        if !may_share || !self.is_contended.load(Ordering::Relaxed) {
            let sql = format!("SELECT {schema}.factstr_append({ARGUMENTS})");
            match send(calls, session, sql, if may_share { NO_WAIT } else { wait_ms }, group)
                .await?
                .as_deref()
            {
                Some(&[head, stored]) => return Ok(GuardedOutcome::new(head as u64, stored as u64)),
                None if may_share => {}
                _ => return Err(no_result()),
            }
        }
        let sql = format!("CALL {schema}.factstr_append_together({ARGUMENTS}, NULL)");
        let Some(&[head, stored, ending]) = send(calls, session, sql, wait_ms, group).await?.as_deref()
        else {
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

async fn send(
    calls: &Calls,
    session: &mut Session,
    sql: String,
    wait_ms: i32,
    group: &GuardedGroup,
) -> Result<Option<Vec<i64>>> {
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
    let result = calls::write(session, sql, &leading, &group.records, &group.rows).await?;
    let rows = session.judge_commit(result)?;
    rows.first().and_then(|row| row.try_get(0).ok()).ok_or_else(no_result)
}

fn no_result() -> crate::Error {
    ErrorKind::OutcomeUnknown.error("factstr_append gave no result")
}
