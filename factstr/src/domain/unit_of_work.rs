use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    fmt,
};

use super::{
    AsId, Command, CommandError, CommandOptions, Executed, Loaded, State,
    command::Selection,
    load, repeat,
    slot::{Key, Slot, Target},
};
use crate::{
    Conflict, EventRecord, NewEvent, Store,
    error::{ErrorKind, Result},
    log::{Subject, keys},
};

/// Several commands, each seeing the events of those before it, that commit together or not at all.
///
/// Nothing is written or locked until [`commit`](Self::commit), which checks every state that was read.
/// After a conflict, begin a new unit and stage the commands again. Dropping a unit discards it.
///
/// ```
/// # include!("../../doc_fixture.rs");
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let store = Store::open("memory:").await?;
/// let mut work = store.unit_of_work();
/// work.execute(Deposit { account_id: "a-1".into(), cents: 500 }).await?;
/// work.execute(Withdraw { account_id: "a-1".into(), cents: 200 }).await?;
/// assert_eq!(work.commit().await?.last_sequence_number(), Some(2));
/// # Ok(()) }
/// ```
#[must_use = "nothing is written until `commit`"]
pub struct UnitOfWork {
    store: Store,
    options: CommandOptions,
    places: HashMap<Key, usize>,
    /// Each state as it was read, and with the staged events folded in.
    read: Vec<Slot>,
    staged: Vec<Slot>,
    events: Vec<NewEvent>,
    records: Vec<EventRecord>,
    routes: Routes,
    /// The commit that already has the idempotency key.
    earlier: Option<Earlier>,
}

/// The commit that a unit repeats, and how well the commands that were offered since account for it.
struct Earlier {
    executed: Executed,
    /// The places of its records that one of those commands could have written.
    explained: BTreeSet<usize>,
    /// One of those commands could have written none of them.
    has_stranger: bool,
}

impl Store {
    /// Begins staging commands for one commit.
    pub fn unit_of_work(&self) -> UnitOfWork {
        self.unit_of_work_with(CommandOptions::new())
    }

    /// As [`unit_of_work`](Self::unit_of_work), with options for the whole commit. An expected version is the
    /// first command's, and the retry policy is not used. If the idempotency key has been used, staging does
    /// nothing and the commit returns the earlier result, or [`ErrorKind::IdempotencyMismatch`] if that is for other
    /// commands or ids.
    pub fn unit_of_work_with(&self, options: CommandOptions) -> UnitOfWork {
        UnitOfWork {
            store: self.clone(),
            options,
            places: HashMap::new(),
            read: Vec::new(),
            staged: Vec::new(),
            events: Vec::new(),
            records: Vec::new(),
            routes: Routes::default(),
            earlier: None,
        }
    }
}

impl UnitOfWork {
    /// Decides a command and stages its events. If it fails, the events staged before it stay.
    pub async fn execute<C: Command>(&mut self, command: C) -> Result<(), CommandError<C::Error>> {
        if self.earlier.is_some() || self.read.is_empty() && self.is_repeat().await? {
            return Ok(self.compare_with_earlier(&command).await?);
        }
        match self.stage(&command).await {
            Err(_) if self.is_repeat().await? => Ok(self.compare_with_earlier(&command).await?),
            Err(error @ (CommandError::Rejected(_) | CommandError::WrongVersion(_))) => {
                self.confirm().await.map_err(Into::into).and(Err(error))
            }
            result => result,
        }
    }

    /// A state with the staged events folded in. The commit will depend on it too.
    pub async fn load<S: State>(&mut self, id: impl AsId<S::Id>) -> Result<Loaded<S>> {
        let slots = self.slots(&[load::target::<S>(id)?]).await?;
        Ok(Loaded::of(&slots[0]))
    }

    /// Commits the staged events if none of the states has changed.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Conflict`] if one has: begin a new unit and stage the commands again. Otherwise those of
    /// [`Store::append_with`].
    pub async fn commit(mut self) -> Result<Executed> {
        let executed = match &self.earlier {
            Some(earlier) => earlier.executed.clone(),
            None if self.events.is_empty() => {
                self.confirm().await?;
                self.store.earlier_result(&self.options).await?.unwrap_or_default()
            }
            None => {
                let append = self.options.append(std::mem::take(&mut self.events));
                let prepared =
                    self.store.prepare(append, self.read.iter().map(Slot::condition).collect()).await?;
                Executed::of(self.store.submit(prepared, None).await?, &self.options)
            }
        };
        if executed.is_repeat() && !self.could_have_written(executed.records())? {
            return Err(repeat::mismatch(&self.options, executed.records()));
        }
        Ok(executed)
    }

    async fn compare_with_earlier<C: Command>(&mut self, command: &C) -> Result<()> {
        let Some(earlier) = &mut self.earlier else { return Ok(()) };
        let selection = Selection::of(&self.store, command)?;
        let own =
            selection.own_records(&self.store, command, &self.options, earlier.executed.records()).await?;
        earlier.has_stranger |= own.is_empty();
        earlier.explained.extend(own);
        Ok(())
    }

    /// Whether the commit that has the unit's idempotency key can be this unit's.
    fn could_have_written(&self, commit: &[EventRecord]) -> Result<bool> {
        let states = self.read.iter().zip(&self.staged);
        let changed: Vec<_> =
            states.filter(|(read, staged)| staged.version > read.version).map(|(read, _)| read).collect();
        // The key was taken while events were staged, and those show what a twin would have written.
        if !changed.is_empty() {
            return repeat::touches_any(changed, commit);
        }
        // A command may have written nothing the first time, and the caller may offer fewer now.
        Ok(self
            .earlier
            .as_ref()
            .is_none_or(|earlier| !earlier.has_stranger || earlier.explained.len() == commit.len()))
    }

    async fn stage<C: Command>(&mut self, command: &C) -> Result<(), CommandError<C::Error>> {
        let selection = Selection::of(&self.store, command)?;
        let slots = self.slots(&selection.targets).await?;
        let events = selection.decide(&self.store, command, &slots, &self.options).await?;
        let stamp = |event: &NewEvent| Ok(event.clone().into_record(0, uuid::Uuid::nil, self.store.now())?.0);
        let records = events.iter().map(stamp).collect::<Result<Vec<_>>>()?;
        selection.check_ownership(&slots, &records)?;
        let changed = self.routes.fold(&self.staged, &records)?;
        self.routes.add_records(&records, self.records.len())?;
        changed.into_iter().for_each(|(place, slot)| self.staged[place] = slot);
        self.events.extend(events);
        self.records.extend(records);
        self.options.expected_version = None;
        Ok(())
    }

    async fn slots(&mut self, targets: &[Target]) -> Result<Vec<Slot>> {
        let new: Vec<_> =
            targets.iter().filter(|target| !self.places.contains_key(&target.key())).cloned().collect();
        if !new.is_empty() {
            for read in self.store.current(&new).await? {
                self.add(read)?;
            }
        }
        Ok(targets.iter().map(|target| self.staged[self.places[&target.key()]].clone()).collect())
    }

    fn add(&mut self, read: Slot) -> Result<()> {
        let place = self.read.len();
        let keys = self.routes.keys_of_state(&read, &self.records)?;
        let mut staged = read.clone();
        for at in filed(&self.routes.records, &keys) {
            fold_staged(&mut staged, &Subject::new(&self.records[at]))?;
        }
        file(&mut self.routes.states, keys, place);
        self.places.insert(read.target.key(), place);
        self.read.push(read);
        self.staged.push(staged);
        Ok(())
    }

    /// Fails unless all the states are still as they were read.
    async fn confirm(&self) -> Result<()> {
        let mut now = self.read.clone();
        if !self.store.refresh(&mut now, None).await? {
            return Ok(());
        }
        let mut versions = self
            .read
            .iter()
            .zip(&now)
            .map(|(read, now)| (read.context_version, now.context_version))
            .enumerate();
        Err(match versions.find(|(_, (read, now))| read != now) {
            Some((condition, (read, now))) => Conflict {
                condition_index: condition,
                expected_context_version: read,
                actual_context_version: now,
            }
            .into(),
            None => ErrorKind::Diverged.error("the log was replaced during the unit of work"),
        })
    }

    async fn is_repeat(&mut self) -> Result<bool> {
        let executed = self.store.earlier_result(&self.options).await?;
        self.earlier =
            executed.map(|executed| Earlier { executed, explained: BTreeSet::new(), has_stranger: false });
        Ok(self.earlier.is_some())
    }
}

/// Staged events have no sequence numbers yet, so the context version stays as it was read.
fn fold_staged(slot: &mut Slot, event: &Subject<'_>) -> Result<()> {
    let context_version = slot.context_version;
    if slot.matcher.matches(event)? {
        slot.fold([event.record()])?;
    }
    slot.context_version = context_version;
    Ok(())
}

/// An index key, or `None`, which every event has.
type Route = Option<i64>;
type Places = HashMap<Route, Vec<usize>>;

/// The places of a unit's states and staged events by index key, which spares matching each against each.
#[derive(Default)]
struct Routes {
    /// The id fields of the states.
    fields: BTreeSet<&'static str>,
    states: Places,
    records: Places,
}

impl Routes {
    fn keys_of_event(&self, event: &Subject<'_>) -> Result<Vec<Route>> {
        Ok(keys::of_event(event, self.fields.iter().copied())?.into_iter().map(Some).chain([None]).collect())
    }

    /// If the state has a new id field, the staged records are filed again.
    fn keys_of_state(&mut self, slot: &Slot, records: &[EventRecord]) -> Result<Vec<Route>> {
        let known = self.fields.len();
        self.fields.extend(slot.target.kind.id_fields().into_keys().flatten());
        if self.fields.len() > known {
            self.records.clear();
            self.add_records(records, 0)?;
        }
        let keys = slot.matcher.plan(|field| self.fields.contains(field)).keys;
        Ok(keys.map_or(vec![None], |keys| keys.into_iter().map(Some).collect()))
    }

    fn add_records(&mut self, records: &[EventRecord], first_place: usize) -> Result<()> {
        let keys = records.iter().map(|record| self.keys_of_event(&Subject::new(record)));
        for (keys, place) in keys.collect::<Result<Vec<_>>>()?.into_iter().zip(first_place..) {
            file(&mut self.records, keys, place);
        }
        Ok(())
    }

    /// Copies of the slots that the records may bear on, by place, with the records folded in.
    fn fold(&self, slots: &[Slot], records: &[EventRecord]) -> Result<BTreeMap<usize, Slot>> {
        let mut changed = BTreeMap::new();
        for event in records.iter().map(Subject::new) {
            for place in filed(&self.states, &self.keys_of_event(&event)?) {
                fold_staged(changed.entry(place).or_insert_with(|| slots[place].clone()), &event)?;
            }
        }
        Ok(changed)
    }
}

fn file(places: &mut Places, keys: Vec<Route>, place: usize) {
    keys.into_iter().for_each(|key| places.entry(key).or_default().push(place));
}

/// The places under any of the keys, in order and each once.
fn filed(places: &Places, keys: &[Route]) -> BTreeSet<usize> {
    keys.iter().filter_map(|key| places.get(key)).flatten().copied().collect()
}

impl fmt::Debug for UnitOfWork {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UnitOfWork").field("events", &self.events).finish_non_exhaustive()
    }
}
