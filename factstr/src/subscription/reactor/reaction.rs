//! The commands that a reactor executes, and how one that has run is recognised when its event comes again.
//!
//! Each command gets an idempotency key with its type's name and a number. A handler may execute other commands in its
//! next delivery, or the same ones in another order, so the number only helps to find the earlier commits. Which of
//! them belongs to a command is decided by their ids.

use std::{any::Any, collections::HashMap, sync::Arc};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::{
    comparison::{Comparison, EarlierCommit},
    id_origins::{CommandId, IdOrigins, Origin, Source},
    key_numbers::KeyNumbers,
};
use crate::{
    Command, CommandError, CommandOptions, EventRecord, Executed, Metadata, Store, Tenant,
    domain::{
        command::{
            execute::Execution,
            needed::{IdPart, NeededStates},
            repeat,
        },
        state::state_type::StateId,
    },
    error::{ErrorKind, Result},
    log::keys,
};

/// What a reactor's handler can do in answer to an event. Executing commands makes it a process manager.
pub struct Reaction {
    store: Store,
    /// Stands for the reactor and the event.
    key: String,
    lineage: Metadata,
    numbers_by_command: Mutex<HashMap<&'static str, Arc<KeyNumbers>>>,
    id_origins: Mutex<IdOrigins>,
    command_log: Option<CommandLog>,
}

/// The commands that reactors have executed, for a test to look at. Each has the name of its type.
pub(crate) type CommandLog = Arc<Mutex<Vec<(&'static str, Box<dyn Any + Send>)>>>;

impl Reaction {
    pub(crate) fn new(
        store: &Store,
        reactor: &str,
        record: &EventRecord,
        command_log: Option<CommandLog>,
    ) -> Self {
        let cause = record.event_id.to_string();
        let lineage = Metadata::new()
            .with_correlation_id(record.metadata.correlation_id().unwrap_or(&cause))
            .with_causation_id(&cause);
        Self {
            store: store.clone(),
            key: format!("reactor/{:016x}/{cause}", keys::digest([reactor])),
            lineage,
            numbers_by_command: Mutex::default(),
            id_origins: Mutex::new(IdOrigins::new(record.payload.clone())),
            command_log,
        }
    }

    /// Returns whether the handler must be called again at once, whatever it has returned, and prepares for that.
    pub(crate) fn start_over_if_needed(&mut self) -> bool {
        self.numbers_by_command.get_mut().clear();
        self.id_origins.get_mut().start_over_if_needed()
    }

    /// The store, to load states from.
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// The tenant whose event it is, if the store is a tenant's.
    pub fn tenant(&self) -> Option<&Tenant> {
        self.store.tenant()
    }

    /// A key that is the same whenever this reactor gets this event, for other services' idempotency.
    pub fn idempotency_key(&self) -> &str {
        &self.key
    }

    /// Executes a command, with the event's correlation id and with the event as its cause.
    ///
    /// When the event is delivered again, a command that committed is not run twice. It is recognised by its type's
    /// name and its ids, and among commands that share those, by its order.
    ///
    /// An id that the handler makes anew in each delivery is left out of that comparison. If only another
    /// delivery can show whether an id is such a one, this call fails and the handler is called again at once.
    pub fn execute<C: Command>(&self, command: C) -> BoxFuture<'_, Result<Executed, CommandError<C::Error>>> {
        self.execute_with(command, CommandOptions::new())
    }

    /// As [`execute`](Self::execute), with options. If the commands of one type for the same ids can differ between
    /// deliveries, give each an idempotency key made from [`idempotency_key`](Self::idempotency_key) and what it is for.
    pub fn execute_with<C: Command>(
        &self,
        command: C,
        options: CommandOptions,
    ) -> BoxFuture<'_, Result<Executed, CommandError<C::Error>>> {
        Box::pin(async move {
            let result = self.execute_once(&command, options).await;
            if let Some(log) = &self.command_log {
                log.lock().push((command.command_name(), Box::new(command)));
            }
            result
        })
    }

    async fn execute_once<C: Command>(
        &self,
        command: &C,
        mut options: CommandOptions,
    ) -> Result<Executed, CommandError<C::Error>> {
        options.metadata.fill_from(&self.lineage);
        let needed = self.store.states_needed_by(command)?;
        self.id_origins.lock().check()?;
        if options.idempotency_keys.is_empty() {
            return self.execute_numbered(command, &needed, options).await;
        }
        let execution = Execution { store: &self.store, command, needed: &needed, options: &options };
        let executed = execution.run().await?;
        let records = executed.records();
        if executed.is_repeat() && execution.own_records(records).await?.is_empty() {
            let commit = EarlierCommit::new(0, records.to_vec());
            if self.find_own(&execution, commit.number, &[commit]).await?.is_none() {
                return Err(repeat::mismatch(&options, records).into());
            }
        }
        Ok(executed)
    }

    async fn execute_numbered<C: Command>(
        &self,
        command: &C,
        needed: &NeededStates,
        mut options: CommandOptions,
    ) -> Result<Executed, CommandError<C::Error>> {
        let name = command.command_name();
        let new_numbers = || Arc::new(KeyNumbers::new(format!("{}/{name}/", self.key)));
        let numbers = self.numbers_by_command.lock().entry(name).or_insert_with(new_numbers).clone();
        let place = numbers.next_place();
        let _running = numbers.admit(&self.store).await?;
        loop {
            let execution = Execution { store: &self.store, command, needed, options: &options };
            let known_commits = numbers.known_commits();
            if let Some(commit) = self.find_own(&execution, place, &numbers.unclaimed(place)).await? {
                if numbers.claim(commit.number) {
                    return Ok(Executed::repeat_of(&self.store, commit.records.clone()));
                }
                continue;
            }
            let Some((number, keys)) = numbers.reserve(place, known_commits) else { continue };
            options.idempotency_keys = keys;
            let result = Execution { store: &self.store, command, needed, options: &options }.run().await;
            match &result {
                // Another delivery has committed meanwhile. That may have been this command.
                Ok(executed) if executed.is_repeat() => {
                    numbers.release(number);
                    numbers.look_up(&self.store, options.idempotency_keys.clone()).await?;
                    continue;
                }
                Ok(executed) if !executed.records().is_empty() => numbers.mark_used(number),
                Err(CommandError::Store(error)) if error.kind() == ErrorKind::OutcomeUnknown => {}
                _ => numbers.release(number),
            }
            return result;
        }
    }

    /// The first of the commits that this command made in an earlier delivery. `place` is its place in this delivery.
    async fn find_own<C: Command>(
        &self,
        execution: &Execution<'_, C>,
        place: u32,
        commits: &[Arc<EarlierCommit>],
    ) -> Result<Option<Arc<EarlierCommit>>> {
        // While an id is in doubt, every command's ids must be noticed, even if no commit is left to compare with.
        let Some(sample) = commits.first().cloned().or_else(|| self.id_origins.lock().doubtful_commit())
        else {
            return Ok(None);
        };
        let mut comparison = Comparison::new(execution, place, self.id_origins.lock().began_at);
        let (given, unsure) = self.given_and_unsure_ids(&mut comparison, &sample).await?;
        let given: Vec<&str> = given.iter().map(|id| id.json.as_str()).collect();
        let all: Vec<&str> = given.iter().copied().chain(unsure.iter().map(|id| id.json.as_str())).collect();
        let found = comparison.first_with_ids(&all, commits).await?;
        if found.is_some() || unsure.is_empty() {
            return Ok(found);
        }
        let Some(commit) = comparison.first_with_ids(&given, commits).await? else { return Ok(None) };
        let mut replaced = comparison.ids_in_place_of(&unsure, &commit).await?;
        replaced.retain(|id| !given.contains(&id.json.as_str()));
        self.id_origins.lock().assume_made_up(unsure, replaced, &commit)?;
        Ok(Some(commit))
    }

    /// The ids that a command is recognised by: those of its states, and, unless one of these was given, those that it
    /// writes. `sample` is any earlier commit.
    async fn given_and_unsure_ids<C: Command>(
        &self,
        comparison: &mut Comparison<'_, C>,
        sample: &EarlierCommit,
    ) -> Result<(Vec<CommandId>, Vec<CommandId>)> {
        let Execution { command, needed, .. } = *comparison.execution;
        let mut given = Vec::new();
        let mut unsure = Vec::new();
        let parts = needed.id_parts()?;
        for IdPart { state, parameter, part, value } in &parts {
            let source = Source::Parameter(command.command_name(), *parameter, *part);
            let id = CommandId { source, json: value.to_string() };
            let origin = self.id_origins.lock().notice(&id)?;
            match origin {
                Origin::JustMade => {}
                Origin::Unsure if self.has_no_events(state).await? => unsure.push(id),
                _ => given.push(id),
            }
        }
        if given.is_empty() {
            let mut written = comparison.written_ids(sample).await?;
            written.retain(|id| parts.iter().all(|part| part.value.as_str() != id.json));
            for id in written {
                match self.id_origins.lock().notice(&id)? {
                    Origin::JustMade => {}
                    Origin::Unsure => unsure.push(id),
                    Origin::Given => given.push(id),
                }
            }
        }
        Ok((given, unsure))
    }

    async fn has_no_events(&self, state: &StateId) -> Result<bool> {
        let current = self.store.current_states(std::slice::from_ref(state)).await?;
        Ok(current.iter().all(|state| state.version == 0))
    }
}

impl std::fmt::Debug for Reaction {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Reaction").field("key", &self.key).finish_non_exhaustive()
    }
}
