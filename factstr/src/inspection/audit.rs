//! Checking a store's history against a domain's types.

use std::collections::HashMap;

use super::{Inspection, ProblemKind};
use crate::{
    Domain, EventRecord, Store,
    domain::event::{event_type::EventType, ids},
    error::Result,
};

impl Store {
    /// Decodes the whole history with the domain's types, upgrades included, and lists what fails. Run it with
    /// new code against the real store before a deploy. An event type that the domain lacks is listed once.
    ///
    /// It also lists events that no load would find by their id, and what [`Domain::catalog`] would refuse.
    pub async fn audit(&self, domain: &Domain) -> Result<Inspection> {
        let mut found = Inspection { warnings: domain.warnings(), ..Inspection::default() };
        for mistake in domain.mistakes() {
            found.note(ProblemKind::Definition, None, mistake);
        }
        let mut readers_by_name = HashMap::new();
        let check = |found: &mut Inspection, _: &EventRecord, record: &EventRecord| {
            let is_new_name = !readers_by_name.contains_key(&record.event_type);
            let readers = readers_by_name
                .entry(record.event_type.clone())
                .or_insert_with(|| readers_of(domain, record));
            if readers.is_empty() && is_new_name {
                let message = format_args!(
                    "the domain has no type for {}, nor for later events of that name",
                    record.label()
                );
                found.note(ProblemKind::UnknownType, record.sequence_number, message);
            }
            if let Err((kind, message)) = readers.iter().try_for_each(|reader| audit_record(reader, record)) {
                found.note(kind, record.sequence_number, message);
            }
        };
        self.inspect(found, self.head().await?.sequence_number(), |_, _| {}, check).await
    }
}

/// The types that must read events of this record's name: the newest, and any that a state or a subscriber takes.
fn readers_of(domain: &Domain, record: &EventRecord) -> Vec<&'static EventType> {
    let has_name = |event: &&EventType| event.has_name(&record.event_type);
    let newest = domain.events.iter().copied().filter(has_name).max_by_key(|event| event.version);
    let mut readers: Vec<_> =
        domain.readers.iter().map(|&(_, event)| event).filter(has_name).chain(newest).collect();
    readers.sort_by_key(|event| (event.type_id)());
    readers.dedup_by_key(|event| (event.type_id)());
    readers
}

fn audit_record(reader: &EventType, record: &EventRecord) -> Result<(), (ProblemKind, String)> {
    let undecodable = |error: crate::Error| (ProblemKind::Decode, error.to_string());
    let mut rewritten = (reader.read)(record).map_err(undecodable)?;
    let Some(own) = reader.chain().find(|link| link.version == record.schema_version) else { return Ok(()) };
    if own.version != reader.version && own.has_name(&record.event_type) {
        rewritten = (own.read)(record).map_err(undecodable)?;
    } else if own.version != reader.version {
        return Ok(());
    }
    match ids::misspelt(own, record, &rewritten).map_err(undecodable)? {
        None => Ok(()),
        Some(field) => Err((
            ProblemKind::Id,
            format!(
                "{} spells its id `{field}` differently from `{}`, so no load finds it",
                record.label(),
                own.rust_name
            ),
        )),
    }
}
