//! Whether a commit from an earlier delivery is for the same ids as a command.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use super::id_origins::{CommandId, Source, is_made_since};
use crate::{
    Command, EventRecord, FieldPath, Payload, Timestamp,
    domain::{
        command::execute::Execution,
        event::event_type::{IdField, field_path},
    },
    error::Result,
};

pub(super) struct EarlierCommit {
    /// The number in its idempotency key.
    pub(super) number: u32,
    pub(super) records: Vec<EventRecord>,
    fields: BTreeSet<Field>,
}

/// A field of an event, at any depth, with its value as JSON. A list gives one of these for each item.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Field {
    event_type: String,
    path: FieldPath,
    value: String,
}

fn fields_of(records: &[EventRecord]) -> BTreeSet<Field> {
    let mut fields = BTreeSet::new();
    for record in records {
        for (path, value) in record.payload.field_values() {
            fields.insert(Field { event_type: record.event_type.clone(), path, value: value.to_string() });
        }
    }
    fields
}

impl EarlierCommit {
    pub(super) fn new(number: u32, records: Vec<EventRecord>) -> Arc<Self> {
        Arc::new(Self { number, fields: fields_of(&records), records })
    }

    /// Whether one of its events has this JSON in a field.
    fn has_value(&self, value: &str) -> bool {
        self.fields.iter().any(|field| field.value == value)
    }

    /// The values that it has for the same field of the same type of event.
    fn values_for<'a>(&'a self, wanted: &Field) -> impl Iterator<Item = &'a str> {
        let is_same = |field: &&Field| field.event_type == wanted.event_type && field.path == wanted.path;
        self.fields.iter().filter(is_same).map(|field| field.value.as_str())
    }

    /// Whether it fills one of these fields, but with none of these ids.
    fn has_other_ids_in(&self, fields: &BTreeSet<Field>, ids: &[&str]) -> bool {
        fields.iter().any(|field| {
            let mut values = self.values_for(field).peekable();
            values.peek().is_some() && !values.any(|value| ids.contains(&value))
        })
    }

    /// Whether it has the field's value in the closest thing that it has to that field: the same field, or else one of
    /// the same name in another type of event, or else any field.
    fn has_value_near(&self, wanted: &Field) -> bool {
        if self.values_for(wanted).next().is_some() {
            return self.fields.contains(wanted);
        }
        let mut namesakes = self.fields.iter().filter(|field| field.path == wanted.path).peekable();
        match namesakes.peek() {
            Some(_) => namesakes.any(|field| field.value == wanted.value),
            None => self.has_value(&wanted.value),
        }
    }
}

pub(super) struct Comparison<'a, C> {
    pub(super) execution: &'a Execution<'a, C>,
    /// The command's place among those of its type in this delivery.
    place: u32,
    delivery_began_at: Timestamp,
    /// The results of [`Self::decided_fields`], by the sequence number at which each commit starts.
    decisions: HashMap<u64, Option<BTreeSet<Field>>>,
}

impl<'a, C: Command> Comparison<'a, C> {
    pub(super) fn new(execution: &'a Execution<'a, C>, place: u32, delivery_began_at: Timestamp) -> Self {
        Self { execution, place, delivery_began_at, decisions: HashMap::new() }
    }

    /// The fields of the events that the command would have written in place of the commit; `None` if it would have
    /// written no events.
    async fn decided_fields(&mut self, commit: &EarlierCommit) -> Result<Option<BTreeSet<Field>>> {
        let start = commit.records[0].sequence_number;
        if !self.decisions.contains_key(&start) {
            let decided = self.execution.decide_before(&commit.records).await?;
            self.decisions.insert(start, (!decided.is_empty()).then(|| fields_of(&decided)));
        }
        Ok(self.decisions[&start].clone())
    }

    /// The first commit that has `ids` where the command would write them. `ids` are JSON, and leave out those of the
    /// command's ids that the handler has made up.
    pub(super) async fn first_with_ids(
        &mut self,
        ids: &[&str],
        commits: &[Arc<EarlierCommit>],
    ) -> Result<Option<Arc<EarlierCommit>>> {
        let execution = self.execution;
        let own_id = execution.needed.aggregate().map(|own| own.state_type.id_parts(&own.id)).transpose()?;
        let own_id = own_id.filter(|parts| parts.iter().all(|part| ids.contains(&part.as_str())));
        // The fields that decisions have put the ids in. They rule out most commits without another decision.
        let mut id_fields = BTreeSet::new();
        for commit in commits {
            // A command that takes an id from another state usually writes that id, and not the one that it was given.
            let later_parts =
                if own_id.is_none() { execution.later_id_parts(&commit.records).await? } else { Vec::new() };
            let later_ids = later_parts
                .iter()
                .map(Payload::as_str)
                .filter(|id| !is_made_since(id, self.delivery_began_at));
            let ids: &[&str] = &ids.iter().copied().chain(later_ids).collect::<Vec<_>>();
            let is_own = match &own_id {
                // An aggregate's command writes its own id into every event.
                Some(parts) => {
                    parts.iter().all(|part| commit.has_value(part.as_str()))
                        && !execution.own_records(&commit.records).await?.is_empty()
                }
                None if commit.has_other_ids_in(&id_fields, ids) => false,
                None => match self.decided_fields(commit).await? {
                    None => ids.iter().all(|id| commit.has_value(id)),
                    Some(mut written) => {
                        written.retain(|field| ids.contains(&field.value.as_str()));
                        id_fields.extend(written.iter().cloned());
                        self.agrees(commit, &written)
                    }
                },
            };
            if is_own {
                return Ok(Some(commit.clone()));
            }
        }
        Ok(None)
    }

    /// Whether the commit has the ids that the command writes.
    ///
    /// A command can decide on other events than the first time, because a service answers differently or the code has
    /// changed. The ids are then in other fields, which is weaker evidence, so the commit must also be in the command's place.
    fn agrees(&self, commit: &EarlierCommit, written: &BTreeSet<Field>) -> bool {
        written.is_subset(&commit.fields)
            || commit.number == self.place && written.iter().all(|field| commit.has_value_near(field))
    }

    /// The values of the `#[id]` fields in the events that the command would have written in place of the commit.
    pub(super) async fn written_ids(&mut self, commit: &EarlierCommit) -> Result<Vec<CommandId>> {
        let is_id = |field: &Field| {
            let ids = C::EMITS.find(&field.event_type).map_or(&[][..], |event| event.ids);
            ids.iter().flat_map(IdField::paths).any(|path| field_path(&path) == field.path)
        };
        let fields = self.decided_fields(commit).await?.unwrap_or_default();
        let command = self.execution.command.command_name();
        let to_id =
            |field: Field| CommandId { source: Source::Field(command, field.path), json: field.value };
        Ok(fields.into_iter().filter(is_id).map(to_id).collect())
    }

    /// What the commit has where the command would write these ids.
    pub(super) async fn ids_in_place_of(
        &mut self,
        ids: &[CommandId],
        commit: &EarlierCommit,
    ) -> Result<Vec<CommandId>> {
        let written = self.decided_fields(commit).await?.unwrap_or_default();
        let mut replaced = Vec::new();
        for id in ids {
            for field in written.iter().filter(|field| field.value == id.json) {
                let to_id = |json: &str| CommandId { source: id.source.clone(), json: json.to_owned() };
                replaced.extend(commit.values_for(field).map(to_id));
            }
        }
        Ok(replaced)
    }
}
