//! The commands that a reactor executes, and how one that has run is recognised when its event comes again.

use std::collections::{HashMap, HashSet};

use parking_lot::Mutex;

use crate::{
    Command, CommandError, CommandOptions, EventRecord, Executed, Metadata, Payload, Store, Timestamp, Uuid,
    domain::command::Selection, error::Result, log::keys,
};

/// How many unused numbers in a row end the search among keys without ids. A rejection leaves its number unused.
const LONGEST_GAP: u32 = 32;

/// What a reactor's handler can do in answer to an event. Executing commands makes it a process manager.
pub struct Reaction {
    store: Store,
    /// Stands for the reactor and the event.
    key: String,
    lineage: Metadata,
    payload: Payload,
    began_at: Timestamp,
    commands: Mutex<Commands>,
}

/// The commands that the handler has executed in this delivery.
#[derive(Default)]
struct Commands {
    by_name: HashMap<&'static str, u32>,
    by_name_and_ids: HashMap<(&'static str, u64), u32>,
    /// The numbers of the keys without ids that one of them has been found to repeat.
    claimed: HashSet<(&'static str, u32)>,
    /// The names for which such a key has turned out to be another command's, so that the numbers have shifted.
    shifted: HashSet<&'static str>,
}

impl Reaction {
    pub(super) fn new(store: &Store, reactor: &str, record: &EventRecord) -> Self {
        let cause = record.event_id.to_string();
        let lineage = Metadata::new()
            .with_correlation_id(record.metadata.correlation_id().unwrap_or(&cause))
            .with_causation_id(&cause);
        Self {
            store: store.clone(),
            key: format!("reactor/{:016x}/{cause}", keys::digest([reactor])),
            lineage,
            payload: record.payload.clone(),
            began_at: Timestamp::now(),
            commands: Mutex::default(),
        }
    }

    /// The store, to load states from.
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// A key that is the same whenever this reactor gets this event, for other services' idempotency.
    pub fn idempotency_key(&self) -> &str {
        &self.key
    }

    /// Executes a command, with the event's correlation id and with the event as its cause.
    ///
    /// When the event is delivered again, a command that committed is not run twice. It is recognised by its type's
    /// name, the ids of its states, and its place among the handler's commands with that name and those ids. An id
    /// that the handler makes up must be the same in each delivery, or a UUIDv7.
    pub async fn execute<C: Command>(&self, command: C) -> Result<Executed, CommandError<C::Error>> {
        self.execute_with(command, CommandOptions::new()).await
    }

    /// As [`execute`](Self::execute), with options. If the commands of one type for the same ids can differ between
    /// deliveries, give each an idempotency key made from [`idempotency_key`](Self::idempotency_key) and what it is for.
    pub async fn execute_with<C: Command>(
        &self,
        command: C,
        mut options: CommandOptions,
    ) -> Result<Executed, CommandError<C::Error>> {
        options.metadata.fill_from(&self.lineage);
        let selection = Selection::of(&self.store, &command)?;
        let (new_ids, ids): (Vec<_>, Vec<_>) =
            selection.ids().into_iter().partition(|id| self.has_just_made(id));
        options.trusts_key = !new_ids.is_empty();
        if options.idempotency_key.is_none() {
            let name = command.command_name();
            let digest = keys::digest(ids);
            let (number_by_name, number) = self.commands.lock().count(name, digest);
            if let Some(earlier) = self.find_by_name(&command, &selection, &options, number_by_name).await? {
                return Ok(Executed::repeat_of(earlier));
            }
            options.idempotency_key = Some(format!("{}/{name}/{digest:016x}/{number}", self.key));
            options.trusts_key = true;
        }
        self.store.execute_with(command, options).await
    }

    /// Whether the id is a UUIDv7 from this very delivery. It will be another in the next, so it says nothing about
    /// which command this is.
    fn has_just_made(&self, id: &str) -> bool {
        let text = id.trim_matches('"');
        let made_at =
            Uuid::try_parse(text).ok().filter(|uuid| uuid.get_version_num() == 7).and_then(|uuid| {
                let (seconds, nanos) = uuid.get_timestamp()?.to_unix();
                Timestamp::from_unix(seconds.try_into().ok()?, nanos).ok()
            });
        // The id's time is rounded down to a millisecond.
        let is_recent =
            |time: Timestamp| self.began_at.duration_since(time).as_millis() < 1 && time <= Timestamp::now();
        made_at.is_some_and(is_recent) && !self.payload.as_str().contains(text)
    }

    /// Looks for the command among the commits whose keys have only a name and a number, as format 1 also allows.
    /// `number` is its place among the commands of its name.
    async fn find_by_name<C: Command>(
        &self,
        command: &C,
        selection: &Selection,
        options: &CommandOptions,
        number: u32,
    ) -> Result<Option<Vec<EventRecord>>> {
        let name = command.command_name();
        let mut candidate = if self.commands.lock().shifted.contains(name) { 1 } else { number };
        let mut last_used = number;
        loop {
            let commit = self.store.find_commit(&format!("{}/{name}/{candidate}", self.key)).await?;
            if let Some(commit) = commit {
                let fits = options.trusts_key
                    || !selection.own_records(&self.store, command, options, &commit).await?.is_empty();
                let mut commands = self.commands.lock();
                if fits && commands.claimed.insert((name, candidate)) {
                    return Ok(Some(commit));
                }
                last_used = last_used.max(candidate);
                if commands.shifted.insert(name) {
                    candidate = 0;
                }
            }
            candidate += 1;
            if !self.commands.lock().shifted.contains(name) || candidate > last_used + LONGEST_GAP {
                return Ok(None);
            }
        }
    }
}

impl Commands {
    /// Counts a command, and gives its place among those of its name, and among those that also have its ids.
    fn count(&mut self, name: &'static str, ids: u64) -> (u32, u32) {
        let by_name = self.by_name.entry(name).or_default();
        let by_ids = self.by_name_and_ids.entry((name, ids)).or_default();
        *by_name += 1;
        *by_ids += 1;
        (*by_name, *by_ids)
    }
}

impl std::fmt::Debug for Reaction {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Reaction").field("key", &self.key).finish_non_exhaustive()
    }
}
