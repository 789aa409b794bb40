//! Keeping a copy up to date: fold a batch of events, and write each state that they change once.
//!
//! A complete copy moves its states and its checkpoint in one transaction. While it is being built nobody reads it, so a large
//! batch is written in several short ones. Each state knows the last event that it has, so none is folded in twice.

use std::{collections::HashMap, sync::Arc};

use super::{
    StateCopy, clearing,
    one_id::{EventForms, Failure, IdEvents},
    replay::Replay,
    row::{self, Row, RowChanges},
    table::Reading,
};
use crate::{
    Cursor, DeadLetter, EventRecord, Payload, Store,
    backend::async_trait,
    domain::{state::state_type::id_from_parts, view::encoding},
    error::{Blame, Error, ErrorKind, Result},
    platform,
    store::{personal::opening::Opened, transactions::Purpose},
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
            self.write(delivery, chunk, chunks.peek().is_none().then_some(end)).await?;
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
        delivery: Delivery<'_>,
        groups: &[IdEvents<'_>],
        end: Option<Cursor>,
    ) -> Result<(), DeliveryError> {
        let lease = delivery.lease;
        let table = &self.copy.reader.table;
        let reading = Reading::Outside(&self.store);
        let state_keys: Vec<String> = groups.iter().map(|group| row::state_key(&group.id_key)).collect();
        for _ in 0..MOST_ATTEMPTS {
            let turn = self.copy.turn.lock().await;
            let (header, texts) = table.get(reading, &state_keys).await?;
            let (changes, damaged) = self.changes(delivery, groups, texts).await?;
            if !damaged.is_empty() {
                drop(turn);
                for id in damaged {
                    tracing::warn!(name = self.copy.name(), "a stored state is damaged; folding it again");
                    self.copy.rebuild_through(&self.store, id, lease.cursor()).await?;
                }
                continue;
            }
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

    /// What the events do to the stored rows, and the ids whose rows are damaged.
    async fn changes<'a>(
        &self,
        delivery: Delivery<'_>,
        groups: &'a [IdEvents<'_>],
        texts: Vec<Option<String>>,
    ) -> Result<(RowChanges, Vec<&'a Payload>), DeliveryError> {
        let Self { store, copy, .. } = self;
        let mut damaged = Vec::new();
        let mut stored = Vec::with_capacity(groups.len());
        for (group, text) in groups.iter().zip(texts) {
            match text.map(|text| Row::parse(&group.id_key, &text)).transpose() {
                Ok(old) => stored.push((group, old)),
                Err(_) => damaged.push(&group.id),
            }
        }
        let old_rows: Vec<&Row> = stored.iter().filter_map(|(_, old)| old.as_ref()).collect();
        let mut whole_states = copy.whole_states(store, delivery.settings, &old_rows).await?.into_iter();
        let opening =
            Opened::new(store.source(), delivery.settings, groups.iter().flat_map(IdEvents::events));
        let erased = Opened::all_erased(delivery.settings, groups.iter().flat_map(IdEvents::events))?;
        let forms = EventForms { opened: opening.await?, erased };

        let mut changes = RowChanges::default();
        let mut changed = Vec::with_capacity(stored.len());
        let mut new_rows = Vec::with_capacity(stored.len());
        for (group, old) in &stored {
            let whole = old.as_ref().and_then(|_| whole_states.next()?);
            new_rows.push(match copy.fold(group, old.as_ref(), whole, &forms) {
                Ok(None) => continue,
                Ok(Some(new)) => new,
                Err(Failure::Damaged) => {
                    damaged.push(&group.id);
                    continue;
                }
                Err(Failure::GivenUp(last)) => {
                    (Box::pin(self.try_again(group, last, &mut changes)).await?, None)
                }
                // A view that went on would give wrong answers. The timers of other ids can still run.
                Err(Failure::At(record, error)) if copy.timers.is_empty() => {
                    return Err(failed_at(record, error));
                }
                Err(Failure::At(record, error)) => (self.give_up(group, record, &error, &mut changes), None),
            });
            changed.push((&group.id_key, old.as_ref()));
        }
        for ((id_key, old), new) in changed.into_iter().zip(copy.seal_rows(store, new_rows).await?) {
            changes.replace(id_key, old, Some(&new))?;
        }
        Ok((changes, damaged))
    }

    /// The row of an id that was given up on, and has a new event. That may have made its state whole again.
    async fn try_again(
        &self,
        group: &IdEvents<'_>,
        last: &EventRecord,
        changes: &mut RowChanges,
    ) -> Result<Row> {
        let mut replay = Replay::new(&self.copy, &self.store, &group.id);
        let error = match replay.row_through(last.cursor()).await {
            Ok(Some(row)) => return Ok(row),
            Ok(None) => ErrorKind::Diverged.error("a load does not find the state's events"),
            Err(error) if error.blame() == Blame::Outage => return Err(error),
            Err(error) => error,
        };
        Ok(self.give_up(group, last, &error, changes))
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
            ..DeadLetter::new(
                &self.store,
                self.copy.name(),
                record,
                self.store.failure_summary(error, None),
                1,
            )
        };
        let row = Row {
            id: group.id.clone(),
            version: 0,
            through: group.records.last().unwrap_or(&record).sequence_number,
            state: Payload::from_json_unchecked("null"),
            sealed: None,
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

    fn takes_sealed_records(&self) -> bool {
        true
    }

    async fn consume(&mut self, delivery: Delivery<'_>) -> Result<(), DeliveryError> {
        let records = delivery.records;
        let of_build = records.partition_point(|record| record.sequence_number <= self.building_until);
        let mut count = if of_build > 0 { of_build } else { records.len() };
        let mut has_failed = false;
        loop {
            match self.apply(delivery, count, of_build > 0).await {
                // The commits before the event that has failed are stored first.
                Err(DeliveryError::Event { sequence_number, .. })
                    if records[0].commit_end < sequence_number =>
                {
                    count = records.partition_point(|record| record.commit_end < sequence_number);
                    // A state that cannot be stored only shows at its last event, so the first is found by halving.
                    if std::mem::replace(&mut has_failed, true) {
                        let middle = records[(count - 1) / 2].commit_end;
                        count = records.partition_point(|record| record.commit_end <= middle);
                    }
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
            Some(id) => {
                // The copy may still be being built, and that only goes on after this.
                let cursor = Checkpoint::read(&self.store, self.copy.name()).await?.cursor;
                self.copy.rebuild_through(&self.store, id, cursor).await
            }
            None => Ok(()),
        }
    }
}
