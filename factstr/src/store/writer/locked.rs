//! One transaction under the write lock: judge each append in order, store those that pass, commit.

use std::collections::HashMap;

use uuid::Uuid;

use super::{
    accepted::Accepted,
    pending::{Outcome, Pending, Prepared},
};
use crate::{
    Conflict, EventRecord, Sql,
    error::{ErrorKind, Result},
    store::{
        Core,
        catalog::Rules,
        entries::Space,
        read::find_records,
        tx::{Source, Tx},
        walk::{self, Walk},
    },
};

/// Its one entry is written for the sake of the write, and never read.
const WRITER: Space = Space("writer");

/// One verdict for each append, all durable; or an error, after which none of them counts.
pub(super) async fn write(core: &Core, tx: Tx, group: &mut [Pending]) -> Result<Vec<Result<Outcome>>> {
    let work = store(core, &tx, group).await;
    let stored: Vec<bool> =
        work.iter().flatten().map(|verdict| matches!(verdict, Ok(Outcome::Stored(_)))).collect();
    tx.finish(work).await.inspect_err(|error| {
        if error.kind() == ErrorKind::OutcomeUnknown {
            group.iter_mut().zip(stored).for_each(|(pending, stored)| pending.in_doubt |= stored);
        }
    })
}

async fn store(core: &Core, tx: &Tx, group: &[Pending]) -> Result<Vec<Result<Outcome>>> {
    let source = Source::new(core, Some(tx));
    let last =
        walk::last_matches(source, group.iter().flat_map(|pending| walks(&pending.append)).collect()).await?;
    let doubtful = group.iter().filter(|pending| pending.in_doubt || pending.append.ids_may_repeat);
    let ids: Vec<Uuid> =
        doubtful.flat_map(|pending| &pending.append.records).map(|record| record.event_id).collect();
    let taken =
        find_records(source, &ids).await?.into_iter().map(|record| (record.event_id, record)).collect();
    let rules = core.rules(tx, &last.settings).await?;

    let mut judge = Judge {
        accepted: Accepted::new(&last.settings, last.head.sequence_number()),
        taken,
        rules: rules.as_deref(),
    };
    let mut found = last.found.into_iter();
    let verdicts: Vec<_> = group.iter().map(|pending| judge.judge(pending, &mut found)).collect();

    let (records, rows) = judge.accepted.into_parts();
    if records.is_empty() {
        // A commit whose fsync failed can still be in SQLite's WAL, and one that is visible on PostgreSQL may not
        // have reached a synchronous standby. A write overwrites the first and waits for the second.
        if group.iter().any(|pending| pending.in_doubt) {
            WRITER.set(tx, "settled", &Uuid::now_v7()).await?;
        }
        return Ok(verdicts);
    }
    tx.get().await?.insert(&records, &rows).await?;
    let inline = core.inline.read().clone();
    for work in inline {
        work.apply(core, tx, &records).await?;
    }
    // An append with SQL is alone in its group, so these records are its own.
    if let Some(work) = group.first().and_then(|pending| pending.append.sql.as_ref()?.lock().take()) {
        Sql::lend(core, tx, "the append's SQL", |sql| work(sql, records)).await?;
    }
    Ok(verdicts)
}

/// What must be looked up for an append: its idempotency key, then each condition.
fn walks(append: &Prepared) -> Vec<Walk> {
    let conditions = append
        .conditions
        .iter()
        .map(|condition| Walk::from(condition.matcher.clone(), condition.known_through.unwrap_or_default()));
    append.repeat_of.iter().map(|key| Walk::forwards(key.clone(), 0)).chain(conditions).collect()
}

struct Judge<'a> {
    accepted: Accepted<'a>,
    /// The events that hold ids which the group wants.
    taken: HashMap<Uuid, EventRecord>,
    rules: Option<&'a Rules>,
}

type Found = Result<Option<EventRecord>>;

impl<'a> Judge<'a> {
    fn judge(&mut self, pending: &'a Pending, found: &mut impl Iterator<Item = Found>) -> Result<Outcome> {
        let append = &pending.append;
        let earlier_commit = append.repeat_of.as_ref().and_then(|key| Some((key, found.next()?)));
        let versions: Vec<Found> = found.take(append.conditions.len()).collect();

        if let Some(head) = self.stored_after(append).filter(|_| pending.in_doubt) {
            return Ok(Outcome::Stored(append.placed(head)));
        }
        if append.sql.as_ref().is_some_and(|work| work.lock().is_none()) {
            return Err(ErrorKind::Unavailable
                .error("the transaction was lost; neither the events nor the SQL were stored"));
        }
        if let Some((key, stored)) = earlier_commit
            && let Some(first) = stored?.or(self.accepted.last_match(key)?)
        {
            return Ok(Outcome::Repeats(Box::new(first)));
        }
        if let Some(rules) = self.rules.filter(|_| !append.is_history) {
            append.records.iter().try_for_each(|record| rules.check(record))?;
        }
        for (at, (condition, stored)) in append.conditions.iter().zip(versions).enumerate() {
            let newest = self
                .accepted
                .last_match(&condition.matcher)?
                .or(stored?)
                .map(|record| record.sequence_number);
            let actual = newest.or(condition.known_through.and(condition.expected));
            if actual != condition.expected {
                let conflict = Conflict {
                    condition_index: at,
                    expected_context_version: condition.expected,
                    actual_context_version: actual,
                };
                return Err(conflict.into());
            }
        }
        let records = append.placed(self.accepted.head);
        if append.ids_may_repeat {
            self.take_ids(&records)?;
        }
        self.accepted.push(append)?;
        Ok(Outcome::Stored(records))
    }

    /// The head that the append followed, if the log holds it.
    fn stored_after(&self, append: &Prepared) -> Option<u64> {
        let first = append.records.first()?;
        self.taken
            .get(&first.event_id)
            .filter(|stored| stored.content() == first.content())
            .map(|stored| stored.sequence_number - 1)
    }

    fn take_ids(&mut self, records: &[EventRecord]) -> Result<()> {
        let mut own = HashMap::new();
        for record in records {
            let id = record.event_id;
            if let Some(holder) = self.taken.get(&id) {
                return Err(ErrorKind::DuplicateEventId
                    .error(format_args!("event id {id} already belongs to {}", holder.label())));
            }
            if own.insert(id, record.clone()).is_some() {
                return Err(ErrorKind::DuplicateEventId
                    .error(format_args!("event id {id} appears twice in the append")));
            }
        }
        self.taken.extend(own);
        Ok(())
    }
}
