//! Restores a backup into an empty store, or into one that an interrupted restore left.

use anyhow::{Context, Result, bail, ensure};
use factstr::{CatalogOptions, Cursor, EventQuery, EventRecord, NewEvent, Store, schema::Catalog};

use super::{
    staging::{Chunks, Staged, Staging},
    target::{INTERRUPTED, Target, report},
};
use crate::{
    backup::{Decoder, Header, Line, Parts},
    input::{Place, Text},
    terminal::{count, note},
};

/// What a backup holds beside its events.
pub struct Backup {
    header: Header,
    catalog: Option<Catalog>,
}

pub fn read(text: Text, parts: &Parts, staging: &mut Staging) -> Result<Backup> {
    let (mut decoder, mut header) = Decoder::new(text)?;
    let mut open_end = 0;
    while let Some(line) = decoder.next_content()? {
        let record = match line {
            Line::Record(record) => record,
            Line::Keys(keys) => {
                staging.push_keys(&keys)?;
                continue;
            }
        };
        let EventRecord { sequence_number: number, commit_end, .. } = record;
        let line = decoder.line_number;
        let expected = staging.events + 1;
        ensure!(
            number == expected,
            "the backup is damaged: line {line} has event {number}, and not {expected}"
        );
        let fits = if open_end < number {
            (number..=header.events).contains(&commit_end)
        } else {
            commit_end == open_end
        };
        ensure!(fits, "the backup is damaged: the event in line {line} is in no whole commit");
        open_end = commit_end;
        let event = NewEvent::new(record.event_type, record.payload)
            .with_event_id(record.event_id)
            .with_occurred_at(record.occurred_at)
            .with_schema_version(record.schema_version)
            .with_metadata(record.metadata);
        let staged = Staged::new(number, Place::Text { line, column: 1 }, event);
        staging.push(&Staged { commit_end, idempotency_key: record.idempotency_key, ..staged })?;
    }
    ensure!(
        staging.events == header.events,
        "the backup is damaged: it should have {} events",
        header.events
    );

    header.subscribers.retain(|_| !parts.no_checkpoints);
    header.indexed_fields.retain(|_| !parts.no_indexes);
    for subscriber in &header.subscribers {
        let passed = staging.at_or_before(subscriber.cursor().sequence_number())?;
        ensure!(
            passed.map_or(Cursor::BEGINNING, |event| event.to_record().cursor()) == subscriber.cursor(),
            "the checkpoint of {:?} is no place in this log; --no-checkpoints leaves them out",
            subscriber.name()
        );
    }
    let catalog =
        header.catalog.take().filter(|_| !parts.no_catalog).map(|json| Catalog::from_json(json.as_str()));
    Ok(Backup { header, catalog: catalog.transpose().context("its catalog; --no-catalog leaves it out")? })
}

pub async fn write(backup: Backup, staging: &Staging, target: Target<'_>) -> Result<()> {
    let stored = match &target.existing {
        Some(store) => restored_so_far(staging, store).await?,
        None => 0,
    };
    let new = staging.events - stored;
    let Some(store) = target.open(staging, stored).await? else { return Ok(()) };
    fill(backup, staging, &store, stored).await.context(INTERRUPTED)?;
    report("Restored", new, stored);
    Ok(())
}

/// How many events the store has, all of which must be the backup's first.
async fn restored_so_far(staging: &Staging, store: &Store) -> Result<u64> {
    let head = store.head().await?.sequence_number();
    let refusal = |reason: String| {
        format!(
            "the store is not empty, and {reason}; a backup keeps its sequence numbers, so restore it into a new store"
        )
    };
    ensure!(
        head <= staging.events,
        refusal(format!("it has {}, more than the backup", count(head, "event")))
    );
    let mut chunks = Chunks::new(staging, "Comparing");
    let mut records = store.read(&EventQuery::all().with_sealed(true));
    while let Some(chunk) = chunks.next_chunk()? {
        for staged in chunk {
            if staged.position > head {
                return Ok(head);
            }
            if !records.next().await.transpose()?.is_some_and(|record| is_restored_from(record, &staged)) {
                bail!(refusal(format!("its event {} is not the backup's", staged.position)));
            }
        }
    }
    Ok(head)
}

/// Personal data that the backup has in clear has been sealed on its way in.
fn is_restored_from(mut record: EventRecord, staged: &Staged) -> bool {
    let original = staged.to_record();
    let payload = std::mem::replace(&mut record.payload, original.payload.clone());
    record == original && payload.may_equal(&original.payload)
}

async fn fill(
    Backup { header, catalog }: Backup,
    staging: &Staging,
    store: &Store,
    stored: u64,
) -> Result<()> {
    // Declared first, a field is indexed as the events arrive and needs no second pass.
    for field in &header.indexed_fields {
        store.add_index(field).await?;
    }
    for paths in header.indexed_paths {
        store.add_index_on(paths).await?;
    }
    match (catalog, store.catalog().await?) {
        (Some(ours), None) => {
            _ = store.register_catalog(&ours, CatalogOptions::new().strict(header.strict)).await?
        }
        (Some(ours), Some(registered)) if ours != registered => {
            note("The store keeps the catalog that it has.")
        }
        _ => {}
    }
    for number in 0.. {
        let Some(keys) = staging.keys(number)? else { break };
        store.personal_data().restore_keys(keys).await?;
    }
    let mut chunks = Chunks::new(staging, "Restoring").after(stored);
    while let Some(chunk) = chunks.next_chunk()? {
        store.restore(chunk.into_iter().map(|staged| staged.to_record()).collect()).await?;
    }
    drop(chunks);
    for subscriber in header.subscribers {
        let name = subscriber.name().to_owned();
        if !store.restore_subscriber(subscriber).await? {
            note(format_args!("The store has a subscriber {name:?} already, which stays where it is."));
        }
    }
    Ok(())
}
