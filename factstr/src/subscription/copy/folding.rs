//! Keeping a copy up to date: fold a batch of events, and write each state that they change once.
//!
//! A complete copy moves its states and its checkpoint in one transaction. While it is being built nobody reads it, so a large
//! batch is written in several short ones. Each state knows the last event that it has, so none is folded in twice.

use std::{collections::HashMap, sync::Arc};

use super::{
    Folded, StateCopy, clearing,
    row::{self, Row, RowChanges},
    table::Reading,
};
use crate::{
    Cursor, DeadLetter, EventRecord, Payload, Store,
    backend::async_trait,
    domain::{
        state::state_type::{AnyId, AnyState, id_from_parts},
        view::encoding,
    },
    error::{Error, ErrorKind, Result},
    platform,
    store::{transactions::Purpose, user_code},
    subscription::{
        checkpoint::Checkpoint,
        delivery::{
            consumer::{Consumer, Delivery, DeliveryError, cursor_after},
            feed,
        },
        failure::dead_letter::Redeliver,
        ownership::lease::Lease,
    },
};

pub(crate) const DEFAULT_BATCH_SIZE: usize = 1000;
/// How often some states are read and folded again, because something else has changed the copy meanwhile.
const MOST_ATTEMPTS: usize = 20;

pub(crate) struct Folder {
    store: Store,
    copy: Arc<StateCopy>,
    /// The most states in one transaction, unless one commit changes more.
    batch_size: usize,
    /// The copy is incomplete until it has this event.
    building_until: u64,
}

/// The events of a batch that belong to one id.
struct IdEvents<'a> {
    id_key: String,
    id: Payload,
    records: Vec<&'a EventRecord>,
}

/// Why an id's events could not be folded.
enum Failure<'a> {
    /// Its stored state cannot be read, so it must be made again from the log.
    Damaged,
    At(&'a EventRecord, Error),
}

impl Folder {
    pub(crate) fn new(store: &Store, copy: Arc<StateCopy>, batch_size: usize) -> Self {
        Self { store: store.clone(), copy, batch_size, building_until: 0 }
    }

    /// Folds the leading commits among the first `count` records, and moves the checkpoint past them.
    async fn apply(
        &self,
        delivery: Delivery<'_>,
        count: usize,
        is_building: bool,
    ) -> Result<(), DeliveryError> {
        let most_ids = if is_building { usize::MAX } else { self.batch_size };
        let (groups, handled) = self.group_by_id(&delivery.records[..count], most_ids)?;
        let chunk_size = if is_building { self.batch_size } else { groups.len().max(1) };
        let mut chunks = groups.chunks(chunk_size).peekable();
        let end = cursor_after(delivery.records, handled, delivery.end);
        if groups.is_empty() {
            delivery.lease.advance(end).await?;
        }
        while let Some(chunk) = chunks.next().filter(|_| !delivery.is_halted()) {
            self.write(delivery.lease, chunk, chunks.peek().is_none().then_some(end)).await?;
        }
        Ok(())
    }

    /// Takes whole commits until they have `most_ids`. Returns the ids in order, and how many records were taken.
    fn group_by_id<'a>(
        &self,
        records: &'a [EventRecord],
        most_ids: usize,
    ) -> Result<(Vec<IdEvents<'a>>, usize), DeliveryError> {
        let mut by_key = HashMap::<String, (Payload, Vec<&EventRecord>)>::new();
        let mut taken = 0;
        for commit in feed::commits(records) {
            for record in commit {
                let ids = self.copy.states.state_type.ids_in(record.into());
                for parts in ids.map_err(|error| failed_at(record, error))? {
                    let new_group = || (id_from_parts(&parts), Vec::new());
                    let (_, own) = by_key.entry(encoding::id_key(&parts)).or_insert_with(new_group);
                    if own.last().is_none_or(|last| last.sequence_number != record.sequence_number) {
                        own.push(record);
                    }
                }
            }
            taken += commit.len();
            if by_key.len() >= most_ids {
                break;
            }
        }
        let mut groups: Vec<_> =
            by_key.into_iter().map(|(id_key, (id, records))| IdEvents { id_key, id, records }).collect();
        groups.sort_unstable_by(|one, other| one.id_key.cmp(&other.id_key));
        Ok((groups, taken))
    }

    /// Stores the new states of these ids in one transaction, which moves the checkpoint if there is an `end`.
    async fn write(
        &self,
        lease: &Lease,
        groups: &[IdEvents<'_>],
        end: Option<Cursor>,
    ) -> Result<(), DeliveryError> {
        let table = &self.copy.reader.table;
        let reading = Reading::Outside(&self.store);
        let state_keys: Vec<String> = groups.iter().map(|group| row::state_key(&group.id_key)).collect();
        for _ in 0..MOST_ATTEMPTS {
            let (header, texts) = table.get(reading, &state_keys).await?;
            let Some(changes) = self.changes(groups, texts, lease.cursor()).await? else { continue };
            let changes = changes.prepare(table, reading, header).await?;
            let move_on = move |checkpoint: &mut Checkpoint, ()| {
                end.into_iter().for_each(|end| checkpoint.succeed(end))
            };
            match lease.commit(Purpose::Handler, |tx| changes.store(tx), move_on).await {
                Err(error) if error.kind() == ErrorKind::Conflict && !lease.is_lost() => {}
                result => {
                    self.copy.changed.send_replace(());
                    return Ok(result?);
                }
            }
        }
        Err(ErrorKind::Unavailable.error("the stored states keep changing after they are read").into())
    }

    /// What the events do to the stored rows. `None` means that some were damaged, and have been mended up to `cursor`.
    async fn changes(
        &self,
        groups: &[IdEvents<'_>],
        texts: Vec<Option<String>>,
        cursor: Cursor,
    ) -> Result<Option<RowChanges>, DeliveryError> {
        let mut changes = RowChanges::default();
        let mut damaged = Vec::new();
        for (group, text) in groups.iter().zip(texts) {
            let Ok(old) = text.map(|text| Row::parse(&group.id_key, &text)).transpose() else {
                damaged.push(&group.id);
                continue;
            };
            let new = match self.fold(group, old.as_ref()) {
                Ok(None) => continue,
                Ok(Some(new)) => new,
                Err(Failure::Damaged) => {
                    damaged.push(&group.id);
                    continue;
                }
                // A view that went on would give wrong answers. The timers of other ids can still run.
                Err(Failure::At(record, error)) if self.copy.timers.is_empty() => {
                    return Err(failed_at(record, error));
                }
                Err(Failure::At(record, error)) => self.give_up(group, record, &error, &mut changes),
            };
            changes.replace(&group.id_key, old.as_ref(), Some(&new))?;
        }
        for id in &damaged {
            tracing::warn!(name = self.copy.name(), "a stored state is damaged; folding it again");
            self.copy.rebuild_through(&self.store, id, cursor).await?;
        }
        Ok(damaged.is_empty().then_some(changes))
    }

    /// The id's row after its events; `None` if they do not change it.
    fn fold<'a>(&self, group: &IdEvents<'a>, old: Option<&Row>) -> Result<Option<Row>, Failure<'a>> {
        let states = self.copy.states;
        let known_through = old.map_or(0, |old| old.through);
        let records =
            &group.records[group.records.partition_point(|record| record.sequence_number <= known_through)..];
        let Some(&last) = records.last() else { return Ok(None) };
        let through = last.sequence_number;
        if let Some(given_up) = old.filter(|old| old.letter.is_some()) {
            return Ok(Some(Row { through, ..given_up.clone() }));
        }
        let at_first = |error| Failure::At(records[0], error);
        let typed_id =
            user_code::call("deserialising an id", || (states.find_id)(&group.id)).map_err(at_first)?;
        let Some(typed_id) = typed_id else {
            tracing::warn!(
                name = self.copy.name(),
                event = through,
                "no state has this event's id; see `Store::audit`"
            );
            return Ok(None);
        };
        let mut value = match old {
            Some(old) => self.copy.decode(old).map_err(|_| Failure::Damaged)?,
            None => user_code::call("a state's `Default`", states.state_type.empty).map_err(at_first)?,
        };
        let applied =
            if states.state_type.is_last_event_only { &records[records.len() - 1..] } else { records };
        for &record in applied {
            self.fold_record(&mut value, &*typed_id, record).map_err(|error| Failure::At(record, error))?;
        }
        let version = old.map_or(0, |old| old.version) + records.len() as u64;
        let folded = Folded { id: &group.id, typed_id: &*typed_id, value: &*value, version, through };
        self.copy.row(&folded, old).map(Some).map_err(|error| Failure::At(last, error))
    }

    fn fold_record(&self, value: &mut Arc<dyn AnyState>, id: &AnyId, record: &EventRecord) -> Result<()> {
        let state_type = self.copy.states.state_type;
        state_type.check_allowed(record.into())?;
        state_type.apply(value, record.into(), |value| value.fold_record(Some(id), record))
    }

    /// The row of an id whose state cannot be folded, which gets a dead letter in place of its timers.
    fn give_up(
        &self,
        group: &IdEvents<'_>,
        record: &EventRecord,
        error: &Error,
        changes: &mut RowChanges,
    ) -> Row {
        tracing::error!(name = self.copy.name(), error = error.redacted(), "the timers of one id cannot run");
        let letter = DeadLetter {
            state_id: Some(group.id.clone()),
            ..DeadLetter::new(&self.store, self.copy.name(), record, error, 1)
        };
        let row = Row {
            id: group.id.clone(),
            version: 0,
            through: group.records.last().unwrap_or(&record).sequence_number,
            state: Payload::from_json_unchecked("null"),
            keys: Vec::new(),
            timers: Vec::new(),
            letter: Some(letter.key()),
        };
        changes.add_letter(letter);
        row
    }
}

fn failed_at(record: &EventRecord, error: Error) -> DeliveryError {
    let sequence_number = record.sequence_number;
    DeliveryError::Event { error: error.context(format_args!("at event {sequence_number}")), sequence_number }
}

#[async_trait]
impl Consumer for Folder {
    async fn prepare(&mut self, lease: &Lease, checkpoint: &Checkpoint) -> Result<()> {
        self.building_until = checkpoint.rebuilding_until.unwrap_or(0);
        if !checkpoint.needs_reset {
            return Ok(());
        }
        tracing::info!(name = self.copy.name(), events = self.building_until, "building a copy of states");
        let owner = lease.clone();
        clearing::clear(&self.store, self.copy.name(), move |checkpoint| owner.check(checkpoint)).await?;
        let build = platform::random().u64(1..1 << 53);
        let begin_build = move |checkpoint: &mut Checkpoint| {
            checkpoint.finish_reset(Vec::new());
            checkpoint.copy.iter_mut().for_each(|copy| copy.build = build);
        };
        lease.update(begin_build).await
    }

    async fn consume(&mut self, delivery: Delivery<'_>) -> Result<(), DeliveryError> {
        let records = delivery.records;
        let of_build = records.partition_point(|record| record.sequence_number <= self.building_until);
        let mut count = if of_build > 0 { of_build } else { records.len() };
        loop {
            match self.apply(delivery, count, of_build > 0).await {
                // The commits before the event that has failed are stored first.
                Err(DeliveryError::Event { sequence_number, .. })
                    if records[0].commit_end < sequence_number =>
                {
                    count = records.partition_point(|record| record.commit_end < sequence_number);
                }
                result => return result,
            }
        }
    }
}

#[async_trait]
impl Redeliver for Folder {
    async fn redeliver(&mut self, letter: &DeadLetter, _: &EventRecord) -> Result<()> {
        match &letter.state_id {
            Some(id) => self.copy.rebuild(&self.store, id).await,
            None => Ok(()),
        }
    }
}
