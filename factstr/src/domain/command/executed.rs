use crate::{CommandOptions, Event, EventRecord, Store, error::Result, store::Committed};

/// What a command committed.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Executed {
    records: Vec<EventRecord>,
    repeated: bool,
    ran_sql: bool,
}

impl Executed {
    /// The committed events; none if the command decided to write nothing.
    pub fn records(&self) -> &[EventRecord] {
        &self.records
    }

    /// Those of the committed events that are an `E`, which can be one event or an enum of them.
    pub fn events<E: Event>(&self) -> Result<Vec<E>> {
        self.records.iter().filter(|record| E::SHAPE.includes(record)).map(E::from_record).collect()
    }

    /// The sequence number of the last committed event.
    pub fn last_sequence_number(&self) -> Option<u64> {
        self.records.last().map(|record| record.sequence_number)
    }

    /// Whether the idempotency key had been used, so that these are the events of that earlier commit.
    pub fn is_repeat(&self) -> bool {
        self.repeated
    }

    /// Whether the SQL of the [options](CommandOptions::sql) ran. It only does in the transaction that commits new
    /// events, so not for a repeat, nor for a command that writes nothing.
    pub fn ran_sql(&self) -> bool {
        self.ran_sql
    }

    pub(super) fn of(committed: Committed, options: &CommandOptions) -> Self {
        let Committed { records, repeated } = committed;
        Self { records, repeated, ran_sql: !repeated && options.sql.is_some() }
    }

    pub(crate) fn repeat_of(records: Vec<EventRecord>) -> Self {
        Self { records, repeated: true, ran_sql: false }
    }
}

impl Store {
    /// The result of the commit that already has the options' idempotency key, if there is one.
    pub(super) async fn result_for_idempotency_key(
        &self,
        options: &CommandOptions,
    ) -> Result<Option<Executed>> {
        if options.idempotency_keys.is_empty() {
            return Ok(None);
        }
        Ok(self.find_commit(options.idempotency_keys.clone()).await?.map(Executed::repeat_of))
    }
}
