//! Whether a commit from an earlier delivery is for the same ids as a command.

use std::{collections::BTreeSet, sync::Arc};

use super::id_origins;
use crate::{Command, EventRecord, Payload, domain::command::execute::Execution, error::Result};

pub(super) struct EarlierCommit {
    /// The number in its idempotency key.
    pub(super) number: u32,
    pub(super) records: Vec<EventRecord>,
    fields: BTreeSet<Field>,
}

/// A top-level field of an event with its value as JSON. A list gives one of these for each item.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Field {
    event_type: String,
    name: String,
    value: String,
}

fn fields_of(records: &[EventRecord]) -> BTreeSet<Field> {
    let mut fields = BTreeSet::new();
    for record in records {
        for (name, value) in record.payload.field_values() {
            fields.insert(Field { event_type: record.event_type.clone(), name, value: value.to_string() });
        }
    }
    fields
}

impl EarlierCommit {
    pub(super) fn new(number: u32, records: Vec<EventRecord>) -> Arc<Self> {
        Arc::new(Self { number, fields: fields_of(&records), records })
    }

    /// The JSON of the values in its events' top-level fields.
    pub(super) fn values(&self) -> impl Iterator<Item = &str> {
        self.fields.iter().map(|field| field.value.as_str())
    }
}

pub(super) struct Comparison<'a, C> {
    pub(super) execution: &'a Execution<'a, C>,
    /// The payload of the event that the reactor is handling.
    pub(super) event: &'a Payload,
}

impl<C: Command> Comparison<'_, C> {
    /// The first commit that has `ids` where the command would write them. `ids` are JSON, and leave out those of the
    /// command's ids that the handler has made up.
    pub(super) async fn first_with_ids(
        &self,
        ids: &[&str],
        commits: &[Arc<EarlierCommit>],
    ) -> Result<Option<Arc<EarlierCommit>>> {
        let execution = self.execution;
        let own_id = execution.needed.aggregate().map(|aggregate| aggregate.id.as_str());
        let own_id = own_id.filter(|id| ids.contains(id));
        // Where the last decision put the ids. It rules out most commits without another decision.
        let mut written_ids = BTreeSet::new();
        for commit in commits {
            let has = |id: &str| commit.values().any(|value| value == id);
            let is_own = match own_id {
                // An aggregate's command writes its own id into every event.
                Some(id) => has(id) && !execution.own_records(&commit.records).await?.is_empty(),
                None if !written_ids.is_subset(&commit.fields) => false,
                None => match execution.decide_before(&commit.records).await?.as_slice() {
                    [] => ids.iter().all(|id| has(id)),
                    decided if ids.is_empty() => self.lasting_ids(decided).is_subset(&commit.fields),
                    decided => {
                        written_ids = fields_of(decided);
                        written_ids.retain(|field| ids.contains(&field.value.as_str()));
                        written_ids.is_subset(&commit.fields)
                    }
                },
            };
            if is_own {
                return Ok(Some(commit.clone()));
            }
        }
        Ok(None)
    }

    /// For a command that names no id to go by: the `#[id]` fields of its events, except those that may be made up.
    fn lasting_ids(&self, decided: &[EventRecord]) -> BTreeSet<Field> {
        let mut fields = fields_of(decided);
        fields.retain(|field| {
            let ids = C::EMITS.find(&field.event_type).map_or(&[][..], |event| event.ids);
            ids.iter().any(|id| id.names.contains(&field.name.as_str()))
                && !id_origins::may_be_made_up(&field.value, self.event)
        });
        fields
    }
}
