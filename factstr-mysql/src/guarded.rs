//! Guarded appends.
//!
//! They usually take two requests: the first takes the write lock and reads what the guards need, and the second commits. While no other
//! process writes, this one knows the end of the log already, and one request does it all.

use std::{collections::HashMap, sync::Arc};

use factstr::{
    Cursor,
    backend::{GuardedGroup, GuardedOutcome, Requirement, network},
};

use crate::{
    Result,
    database::{Database, ROLLBACK},
    failure,
    pool::PoolUse,
    read::{self, signed},
    script::{Script, list, literal},
    session::{self, ResultSets, Session, cell},
    setup::FORMAT,
    write,
};

/// A group with more is left to a transaction, whose queries are split over several requests.
const MOST_GUARDS: usize = 4096;
/// Longer settings are quicker to read than to send as a literal, and may not fit a request.
const LONGEST_SENT_SETTINGS: usize = 64 << 10;
const DUPLICATE_KEY: u16 = 1062;
const OUT_OF_RANGE: u16 = 1690;

pub(crate) async fn append(database: &Arc<Database>, group: &GuardedGroup) -> Result<GuardedOutcome> {
    let count = group.records.len() as u64;
    let known_head = {
        let recent = database.recent.lock();
        recent.head().filter(|_| {
            recent.records_allowed(group) == count && group.settings.len() <= LONGEST_SENT_SETTINGS
        })
    };
    if let Some(head) = known_head {
        if append_if_unchanged(database, group, head).await? {
            return Ok(note_commit(database, group, head, count));
        }
        database.recent.lock().forget();
    }
    if group.guards.len() > MOST_GUARDS {
        return Ok(GuardedOutcome::new(0, 0));
    }
    read_and_append(database, group).await
}

/// Stores the whole group, if the write lock is free and the store is as this process has left it.
///
/// Plain SQL has no `IF`, but the server leaves out the rest of a request once a statement has failed. The first check fails by going
/// below zero. If the log has grown, the first event's sequence number is taken.
async fn append_if_unchanged(database: &Arc<Database>, group: &GuardedGroup, head: Cursor) -> Result<bool> {
    let name = &database.name;
    let (take_lock, has_lock) = database.try_write_lock();
    let mut script = Script::from(take_lock);
    script.add("START TRANSACTION");
    script.add(format!(
        "SELECT CAST(COUNT(*) AS UNSIGNED)-1 FROM {name}.factstr_events,{name}.factstr_store WHERE sequence_number={} AND event_id={} \
         AND format={FORMAT} AND settings={} AND {has_lock} AND NOT @@global.read_only",
        head.sequence_number(),
        literal(head.event_id().as_bytes().to_vec()),
        literal(&group.settings)
    ));
    script.append(insert_and_commit(database, group, head, group.records.len() as u64));
    let session = database.with_session(PoolUse::Appends, async |session| Ok(session)).await?;
    network::run(session.commit_unless(script, &[DUPLICATE_KEY, OUT_OF_RANGE]))
        .await
        .map_err(failure::of_commit)
}

async fn read_and_append(database: &Arc<Database>, group: &GuardedGroup) -> Result<GuardedOutcome> {
    let script = lock_and_read(database, group);
    let lock = |session: Session| session.begin(script);
    let (session, mut sets) =
        database.with_session(PoolUse::Appends, lock).await.map_err(|error| database.explain(error))?;
    if !session::is_granted(sets.first_mut()) {
        session.release();
        return Err(database.lock_was_not_free("the write lock"));
    }
    let facts = Facts::new(database, sets)?;
    let count = group.records_allowed(&facts.settings, |requirement| facts.meets(requirement));
    if count == 0 {
        // If this fails, the connection is closed, which frees the lock too.
        _ = network::run(finish(session, ROLLBACK.to_owned().into())).await;
        return Ok(GuardedOutcome::new(facts.head.sequence_number(), 0));
    }
    let mut script = Script::from("START TRANSACTION".to_owned());
    script.append(insert_and_commit(database, group, facts.head, count));
    network::run(finish(session, script)).await.map_err(failure::of_commit)?;
    Ok(note_commit(database, group, facts.head, count))
}

/// The statements that store the group's first `count` records after `head`.
fn insert_and_commit(database: &Database, group: &GuardedGroup, head: Cursor, count: u64) -> Script {
    let head = head.sequence_number();
    let mut script =
        write::insert(database, &group.records[..count as usize], group.rows_after(head, count), head);
    script.add(database.commit());
    script
}

fn note_commit(database: &Database, group: &GuardedGroup, before: Cursor, count: u64) -> GuardedOutcome {
    let records = &group.records[..count as usize];
    let head = before.sequence_number();
    if let Some(last) = records.last() {
        database.note_durable(Cursor::new(head + count, last.event_id), &group.settings);
    }
    let event_ids = records.iter().map(|record| record.event_id);
    database.recent.lock().note(before, event_ids, group.rows_after(head, count), &group.settings);
    GuardedOutcome::new(head, count)
}

async fn finish(mut session: Session, script: Script) -> Result<()> {
    session.run(script).await?;
    session.release();
    Ok(())
}

fn lock_and_read(database: &Database, group: &GuardedGroup) -> Script {
    let mut later_rows = vec!["FALSE".to_owned()];
    let mut held = vec![0];
    for guard in &group.guards {
        match guard.requirement {
            Requirement::KeyUnusedAfter { key, sequence_number } => {
                later_rows
                    .push(format!("index_key = {key} AND sequence_number > {}", signed(sequence_number)));
            }
            Requirement::Holds(cursor) => held.push(cursor.sequence_number()),
            _ => {}
        }
    }
    let name = &database.name;
    let mut script = Script::from(database.take_write_lock(group.waited));
    script.add(read::head_query(database));
    script.add(format!(
        "SELECT index_key, MAX(sequence_number) FROM {name}.factstr_index WHERE {} GROUP BY index_key",
        later_rows.join(" OR ")
    ));
    script.add(format!(
        "SELECT sequence_number, event_id FROM {name}.factstr_events WHERE sequence_number IN ({})",
        list(held)
    ));
    script
}

/// What the log holds, as far as the guards ask about it.
struct Facts {
    head: Cursor,
    settings: String,
    /// The last sequence number of each key that has a row after one of its guards.
    last_uses: HashMap<i64, u64>,
    held: Vec<Cursor>,
}

impl Facts {
    fn new(database: &Database, sets: ResultSets) -> Result<Self> {
        let [_, head, later_rows, events] = sets.try_into().map_err(|_| failure::unexpected_answer())?;
        let (head, settings) = read::head(database, Some(head))?;
        let last_use = |row| read::index_row(row).map(|row| (row.key, row.sequence_number));
        let last_uses = later_rows.into_iter().map(last_use).collect::<Result<_>>()?;
        let cursor = |mut row| Ok(Cursor::new(cell(&mut row, 0)?, read::event_id(&mut row, 1)?));
        Ok(Self { head, settings, last_uses, held: events.into_iter().map(cursor).collect::<Result<_>>()? })
    }

    fn meets(&self, requirement: &Requirement) -> bool {
        match requirement {
            Requirement::KeyUnusedAfter { key, sequence_number } => {
                self.last_uses.get(key).is_none_or(|last_use| last_use <= sequence_number)
            }
            Requirement::NothingAfter(sequence_number) => self.head.sequence_number() <= *sequence_number,
            Requirement::Holds(cursor) => self.held.contains(cursor),
            _ => false,
        }
    }
}
