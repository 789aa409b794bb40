use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    fmt,
};

use futures_util::future::BoxFuture;

use super::{execute::Execution, repeat};
use crate::{
    AsId, Command, CommandError, CommandOptions, Conflict, EventRecord, Executed, Loaded, NewEvent, State,
    Store,
    domain::state::{
        cached::CachedState,
        state_type::{StateId, StateKey, StateType},
    },
    error::{ErrorKind, Result},
    log::{Index, KeyForms, KeyIndex, ParsedEvent, keys},
    store::{HeldLock, PreparedAppend},
};

/// Several commands, each seeing the events of those before it, that commit together or not at all.
///
/// Nothing is written or locked until [`commit`](Self::commit), which checks every state that was read.
/// Dropping a unit discards it. [`run`](Self::run) stages the commands again after a conflict, and
/// [`run_locked`](Self::run_locked) keeps other writers out.
///
/// ```
/// # include!("../../../doc_fixture.rs");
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
    pub(super) store: Store,
    pub(super) options: CommandOptions,
    /// The type of each state that the unit has tried to read.
    pub(super) state_types: Vec<&'static StateType>,
    /// Each state that the unit has used, as it was read, and with the staged events folded in.
    read: Vec<CachedState>,
    staged: Vec<CachedState>,
    /// Where each state is in those two lists.
    state_indexes: HashMap<StateKey, usize>,
    /// The states that an event with this index key may belong to. Under `None` are those that any event may belong to.
    /// It finds the states of a new event, whereas `key_index` finds the events of a new state.
    states_by_key: HashMap<Option<i64>, Vec<usize>>,
    /// The indexes that those keys come from.
    indexes: BTreeSet<&'static Index>,
    events: Vec<NewEvent>,
    /// The staged events as records, with an index over them.
    records: Vec<EventRecord>,
    key_index: KeyIndex,
    /// The commit that already has the idempotency key.
    earlier: Option<Earlier>,
}

/// The commit that a unit repeats, and how well the commands that were offered since account for it.
struct Earlier {
    executed: Executed,
    /// The indexes of its records that one of those commands could have written.
    explained: BTreeSet<usize>,
    /// One of those commands could have written none of them.
    has_unmatched_command: bool,
    /// The index of the record at which the last command whose ids come from states was found to begin.
    last_start: usize,
}

impl Store {
    /// Begins staging commands for one commit.
    pub fn unit_of_work(&self) -> UnitOfWork {
        self.unit_of_work_with(CommandOptions::new())
    }

    /// As [`unit_of_work`](Self::unit_of_work), with options for the whole commit. An expected version is the
    /// first command's, and only [`UnitOfWork::run`] uses the retry policy. If the idempotency key has been used, staging does
    /// nothing and the commit returns the earlier result, or [`ErrorKind::IdempotencyMismatch`] if that is for other
    /// commands or ids.
    pub fn unit_of_work_with(&self, options: CommandOptions) -> UnitOfWork {
        UnitOfWork {
            store: self.clone(),
            options,
            state_indexes: HashMap::new(),
            states_by_key: HashMap::new(),
            indexes: BTreeSet::new(),
            state_types: Vec::new(),
            read: Vec::new(),
            staged: Vec::new(),
            events: Vec::new(),
            records: Vec::new(),
            key_index: KeyIndex::default(),
            earlier: None,
        }
    }
}

impl UnitOfWork {
    /// Decides a command and stages its events. If it fails, the events staged before it stay.
    pub fn execute<C: Command>(&mut self, command: C) -> BoxFuture<'_, Result<(), CommandError<C::Error>>> {
        Box::pin(self.stage_unless_repeated(command))
    }

    async fn stage_unless_repeated<C: Command>(&mut self, command: C) -> Result<(), CommandError<C::Error>> {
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
    pub fn load<S: State>(&mut self, id: impl AsId<S::Id>) -> BoxFuture<'_, Result<Loaded<S>>> {
        let id = StateId::of::<S>(&id);
        Box::pin(async move { Ok(Loaded::of(&self.staged_states(&[id?]).await?[0])) })
    }

    /// Commits the staged events if none of the states has changed.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Conflict`] if one has: begin a new unit and stage the commands again. Otherwise those of
    /// [`Store::append_with`].
    pub async fn commit(mut self) -> Result<Executed> {
        let prepared = self.prepare().await?;
        self.finish(prepared, None).await
    }

    pub(super) fn is_unused(&self) -> bool {
        self.read.is_empty() && self.events.is_empty() && self.earlier.is_none()
    }

    /// The append for the staged events, or `None` if there is nothing to store.
    pub(super) async fn prepare(&mut self) -> Result<Option<PreparedAppend>> {
        if self.earlier.is_some() {
            return Ok(None);
        }
        if self.events.is_empty() {
            return self.confirm().await.map(|()| None);
        }
        let append = self.options.append(std::mem::take(&mut self.events));
        self.store.prepare(append, self.read.iter().map(CachedState::condition).collect()).await.map(Some)
    }

    pub(super) async fn finish(
        &self,
        prepared: Option<PreparedAppend>,
        write_lock: Option<HeldLock>,
    ) -> Result<Executed> {
        let store = &self.store;
        let executed = match (prepared, &self.earlier) {
            (Some(prepared), _) => {
                let committed = store.finish_commit(store.start_commit(prepared, write_lock)?).await?;
                Executed::of(store, committed, &self.options, Vec::new())
            }
            (None, Some(earlier)) => earlier.executed.clone(),
            (None, None) => {
                drop(write_lock);
                let earlier = store.result_for_idempotency_key(&self.options).await?;
                earlier.unwrap_or_else(|| Executed::unchanged(store, self.read.clone()))
            }
        };
        if executed.is_repeat() && !self.could_have_written(executed.records())? {
            return Err(repeat::mismatch(&self.options, executed.records()));
        }
        Ok(executed)
    }

    async fn compare_with_earlier<C: Command>(&mut self, command: &C) -> Result<()> {
        let Some(earlier) = &mut self.earlier else { return Ok(()) };
        let needed = self.store.states_needed_by(command)?;
        let execution = Execution { store: &self.store, command, needed: &needed, options: &self.options };
        let commit = earlier.executed.records();
        let mut own = Vec::new();
        if needed.is_partial {
            // Its ids came from states that had the events of the unit's earlier commands, so each place is tried.
            for start in (earlier.last_start..commit.len()).filter(|&start| C::EMITS.includes(&commit[start]))
            {
                own.extend(
                    execution.own_records(&commit[start..]).await?.into_iter().map(|index| start + index),
                );
                if !own.is_empty() {
                    earlier.last_start = start;
                    break;
                }
            }
        } else {
            own = execution.own_records(commit).await?;
        }
        earlier.has_unmatched_command |= own.is_empty();
        earlier.explained.extend(own);
        Ok(())
    }

    /// Whether the commit that has the unit's idempotency key can be this unit's.
    fn could_have_written(&self, commit: &[EventRecord]) -> Result<bool> {
        let states = self.read.iter().zip(&self.staged);
        let changed: Vec<_> =
            states.filter(|(read, staged)| staged.version > read.version).map(|(read, _)| read).collect();
        // The key was taken while events were staged, and those show what another copy of this unit would have written.
        if !changed.is_empty() {
            return repeat::touches_any(changed, commit);
        }
        // A command may have written nothing the first time, and the caller may offer fewer now.
        Ok(self
            .earlier
            .as_ref()
            .is_none_or(|earlier| !earlier.has_unmatched_command || earlier.explained.len() == commit.len()))
    }

    async fn stage<C: Command>(&mut self, command: &C) -> Result<(), CommandError<C::Error>> {
        let mut needed = self.store.states_needed_by(command)?;
        let mut states = self.staged_states(&needed.ids).await?;
        while needed.is_partial {
            needed = needed.next_round(command, &states)?;
            states = self.staged_states(&needed.ids).await?;
        }
        let execution = Execution { store: &self.store, command, needed: &needed, options: &self.options };
        let events = execution.decide(&states, self.store.now()).await?;
        let records = events.iter().map(NewEvent::to_unstored_record).collect::<Result<Vec<_>>>()?;
        execution.check_own_id(&states, &records)?;
        for (index, state) in self.states_after(&records)? {
            self.staged[index] = state;
        }
        self.events.extend(events);
        self.records.extend(records);
        self.options.expected_version = None;
        Ok(())
    }

    /// Copies of the staged states that the records belong to, by their index, with the records folded in.
    fn states_after(&self, records: &[EventRecord]) -> Result<BTreeMap<usize, CachedState>> {
        let mut changed = BTreeMap::new();
        for record in records {
            let event = ParsedEvent::new(record);
            let keys = keys::of_event(&event, self.indexes.iter().copied())?;
            let keys = keys.into_iter().map(Some).chain([None]);
            let candidates: BTreeSet<usize> =
                keys.filter_map(|key| self.states_by_key.get(&key)).flatten().copied().collect();
            for index in candidates {
                let state = &self.staged[index];
                if state.matcher.matches(&event)? {
                    fold_staged(changed.entry(index).or_insert_with(|| state.clone()), [record])?;
                }
            }
        }
        Ok(changed)
    }

    /// The states with the staged events folded in. Those that the unit has not used yet are read first.
    async fn staged_states(&mut self, ids: &[StateId]) -> Result<Vec<CachedState>> {
        let new: Vec<_> =
            ids.iter().filter(|id| !self.state_indexes.contains_key(&id.key())).cloned().collect();
        if !new.is_empty() {
            self.state_types.extend(new.iter().map(|id| id.state_type));
            for read in self.store.current_states(&new).await? {
                self.add_state(read)?;
            }
        }
        Ok(ids.iter().map(|id| self.staged[self.state_indexes[&id.key()]].clone()).collect())
    }

    fn add_state(&mut self, read: CachedState) -> Result<()> {
        let mut staged = read.clone();
        let own = self.key_index.matches(&self.records, &read.matcher)?;
        fold_staged(&mut staged, own.into_iter().map(|index| &self.records[index]))?;
        let index = self.read.len();
        self.indexes.extend(read.id.state_type.id_layout().indexes());
        let keys = match read.matcher.index_lookup(self.indexes.iter().copied(), KeyForms::IN_MEMORY).keys {
            Some(keys) => keys.into_iter().map(Some).collect(),
            None => vec![None],
        };
        for key in keys {
            self.states_by_key.entry(key).or_default().push(index);
        }
        self.state_indexes.insert(read.id.key(), index);
        self.read.push(read);
        self.staged.push(staged);
        Ok(())
    }

    /// Fails unless all the states are still as they were read.
    pub(super) async fn confirm(&self) -> Result<()> {
        let mut now = self.read.clone();
        if !self.store.catch_up(self.store.source(), &mut now).await? {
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
            None => match self.read.iter().position(|state| state.subjects.is_some()) {
                Some(index) => Conflict::by_erasure(index, self.read[index].context_version),
                None => ErrorKind::Diverged.error("the log was replaced during the unit of work"),
            },
        })
    }

    /// Whether a commit has the unit's idempotency key.
    pub(super) async fn is_repeat(&mut self) -> Result<bool> {
        if self.earlier.is_some() {
            return Ok(true);
        }
        let executed = self.store.result_for_idempotency_key(&self.options).await?;
        self.earlier = executed.map(|executed| Earlier {
            executed,
            explained: BTreeSet::new(),
            has_unmatched_command: false,
            last_start: 0,
        });
        Ok(self.earlier.is_some())
    }
}

/// Staged events have no sequence numbers yet, so the context version stays as it was read.
fn fold_staged<'a>(
    state: &mut CachedState,
    records: impl IntoIterator<Item = &'a EventRecord>,
) -> Result<()> {
    let context_version = state.context_version;
    state.fold(records)?;
    state.context_version = context_version;
    Ok(())
}

impl fmt::Debug for UnitOfWork {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UnitOfWork").field("events", &self.events).finish_non_exhaustive()
    }
}
