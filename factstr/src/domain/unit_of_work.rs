use std::{collections::HashMap, fmt};

use super::{
    AsId, Command, CommandError, CommandOptions, Executed, Loaded, State,
    command::Selection,
    slot::{Key, Slot, Target},
};
use crate::{
    Conflict, EventRecord, NewEvent, Store,
    error::{ErrorKind, Result},
    log::Subject,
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
/// assert_eq!(work.commit().await?.position(), Some(2));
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
    /// The commit that already has the idempotency key.
    earlier: Option<Executed>,
}

impl Store {
    /// Begins staging commands for one commit.
    pub fn unit_of_work(&self) -> UnitOfWork {
        self.unit_of_work_with(CommandOptions::new())
    }

    /// As [`unit_of_work`](Self::unit_of_work), with options for the whole commit. An expected version is the
    /// first command's, and the retry policy is not used. If the idempotency key has been used, staging does
    /// nothing and the commit returns the earlier result.
    pub fn unit_of_work_with(&self, options: CommandOptions) -> UnitOfWork {
        UnitOfWork {
            store: self.clone(),
            options,
            places: HashMap::new(),
            read: Vec::new(),
            staged: Vec::new(),
            events: Vec::new(),
            records: Vec::new(),
            earlier: None,
        }
    }
}

impl UnitOfWork {
    /// Decides a command and stages its events. If it fails, the events staged before it stay.
    pub async fn execute<C: Command>(&mut self, command: C) -> Result<(), CommandError<C::Error>> {
        if self.earlier.is_some() || self.read.is_empty() && self.is_repeat().await? {
            return Ok(());
        }
        match self.stage(&command).await {
            Err(_) if self.is_repeat().await? => Ok(()),
            Err(error @ (CommandError::Rejected(_) | CommandError::WrongVersion(_))) => {
                self.confirm().await.map_err(Into::into).and(Err(error))
            }
            result => result,
        }
    }

    /// A state with the staged events folded in. The commit will depend on it too.
    pub async fn load<S: State>(&mut self, id: impl AsId<S::Id>) -> Result<Loaded<S>> {
        let slots = self.slots(&[Target { kind: S::TYPE, id: id.to_id()? }]).await?;
        Ok(Loaded::of(&slots[0]))
    }

    /// Commits the staged events if none of the states has changed, and fails with [`ErrorKind::Conflict`] otherwise.
    pub async fn commit(self) -> Result<Executed> {
        if let Some(earlier) = self.earlier {
            return Ok(earlier);
        }
        if self.events.is_empty() {
            self.confirm().await?;
            return Ok(self.store.earlier_result(&self.options).await?.unwrap_or_default());
        }
        let prepared = self
            .store
            .prepare(self.options.append(self.events), self.read.iter().map(Slot::condition).collect())
            .await?;
        Ok(self.store.submit(prepared, None).await?.into())
    }

    async fn stage<C: Command>(&mut self, command: &C) -> Result<(), CommandError<C::Error>> {
        let selection = Selection::of(&self.store, command)?;
        let slots = self.slots(&selection.targets).await?;
        let events = selection.decide(&self.store, command, &slots, &self.options).await?;
        let stamp = |event: &NewEvent| Ok(event.clone().into_record(0, uuid::Uuid::nil, self.store.now())?.0);
        let records = events.iter().map(stamp).collect::<Result<Vec<_>>>()?;
        selection.check_ownership(&slots, &records)?;
        self.staged = with_events(&self.staged, &records)?;
        self.events.extend(events);
        self.records.extend(records);
        self.options.expected_version = None;
        Ok(())
    }

    async fn slots(&mut self, targets: &[Target]) -> Result<Vec<Slot>> {
        let new: Vec<_> =
            targets.iter().filter(|target| !self.places.contains_key(&target.key())).cloned().collect();
        if !new.is_empty() {
            let read = self.store.current(&new).await?;
            self.staged.extend(with_events(&read, &self.records)?);
            self.places.extend(new.iter().map(Target::key).zip(self.read.len()..));
            self.read.extend(read);
        }
        Ok(targets.iter().map(|target| self.staged[self.places[&target.key()]].clone()).collect())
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
            Some((condition, (read, now))) => {
                Conflict { condition, expected_context_version: read, actual_context_version: now }.into()
            }
            None => ErrorKind::Diverged.error("the log was replaced during the unit of work"),
        })
    }

    async fn is_repeat(&mut self) -> Result<bool> {
        self.earlier = self.store.earlier_result(&self.options).await?;
        Ok(self.earlier.is_some())
    }
}

/// Staged events have no sequence numbers yet, so the context versions stay as they were read.
fn with_events(slots: &[Slot], records: &[EventRecord]) -> Result<Vec<Slot>> {
    let events: Vec<_> = records.iter().map(Subject::new).collect();
    let fold = |before: &Slot| {
        let mut slot = before.clone();
        slot.fold_matching(&events).map(|()| Slot { context_version: before.context_version, ..slot })
    };
    slots.iter().map(fold).collect()
}

impl fmt::Debug for UnitOfWork {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UnitOfWork").field("events", &self.events).finish_non_exhaustive()
    }
}
