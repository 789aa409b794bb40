//! Declaring indexed fields, and indexing the events from before.

use super::{entries::Space, settings::Settings, source::Source, transactions::Purpose};
use crate::{
    Store,
    backend::{IndexRow, Scan, Selection},
    error::Result,
    limits,
    log::{ParsedEvent, keys},
    platform::Executor,
};

/// For each field that is being backfilled, the highest sequence number still to do. It works downwards.
const BACKFILL: Space = Space("backfill");
/// The events for each transaction of a backfill. Writers get their turn between two.
const CHUNK: usize = 4096;

/// A top-level payload field that the store indexes.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct IndexedField {
    /// The field's name.
    pub name: String,
    /// How many events from before it was declared are not indexed yet. Until that is 0, queries scan.
    pub remaining: u64,
}

impl Store {
    /// Indexes a top-level payload field, whose name is taken literally. `#[id]` fields need no such call.
    ///
    /// It returns when the existing events are indexed; writers go on meanwhile. Calling it again resumes
    /// an interrupted run, and otherwise does nothing. An index changes speed, never an answer.
    pub async fn add_index(&self, field: &str) -> Result<()> {
        self.declare(vec![field.to_owned()]).await?;
        self.backfill(field).await
    }

    /// The indexed fields, by name.
    pub async fn indexes(&self) -> Result<Vec<IndexedField>> {
        let mut fields = Vec::new();
        for (name, &complete) in &self.source().head_and_settings().await?.1.fields {
            let remaining = if complete { None } else { BACKFILL.get(self, name).await? };
            fields.push(IndexedField { name: name.clone(), remaining: remaining.unwrap_or(0) });
        }
        Ok(fields)
    }

    /// Declares the fields, and finishes all but a short backfill in the background.
    pub(crate) async fn index_soon(&self, fields: Vec<String>) -> Result<()> {
        let known = self.core().settings.last();
        if fields.iter().all(|field| known.is_complete(field)) {
            return Ok(());
        }
        self.declare(fields.clone()).await?;
        for field in fields {
            if !self.backfill_chunk(&field).await? {
                let store = self.clone();
                self.spawn(Executor::Blocking, async move {
                    if let Some(Err(error)) =
                        store.closing().run_until_cancelled(store.backfill(&field)).await
                    {
                        tracing::warn!(
                            ?field,
                            error = error.redacted(),
                            "indexing stopped; `factstr index add` resumes it"
                        );
                    }
                });
            }
        }
        Ok(())
    }

    async fn declare(&self, mut fields: Vec<String>) -> Result<()> {
        fields.iter().try_for_each(|field| limits::check_name("indexed field's name", field))?;
        let current = self.source().head_and_settings().await?.1;
        fields.retain(|field| !current.fields.contains_key(field));
        if fields.is_empty() {
            return Ok(());
        }
        let core = self.core().clone();
        self.transact(Purpose::Locked, move |tx| async move {
            let (head, current) = Source::within(&core, &tx).head_and_settings().await?;
            let head = head.sequence_number();
            let mut settings = Settings::clone(&current);
            for field in fields.into_iter().filter(|field| !current.fields.contains_key(field)) {
                if head > 0 {
                    BACKFILL.set(&tx, &field, &head).await?;
                }
                settings.fields.insert(field, head == 0);
            }
            tx.save_settings(&settings).await
        })
        .await?;
        self.source().head_and_settings().await.map(drop)
    }

    async fn backfill(&self, field: &str) -> Result<()> {
        while !self.backfill_chunk(field).await? {}
        Ok(())
    }

    /// Returns whether the field is complete. Several processes may do this at once.
    async fn backfill_chunk(&self, field: &str) -> Result<bool> {
        let Some(through) = BACKFILL.get::<u64>(self, field).await? else { return Ok(true) };
        let scan = Scan { through, backwards: true, limit: CHUNK, ..Scan::new(Selection::All) };
        let page = self.source().read(&[scan]).await?.pages.pop().unwrap_or_default();
        let remaining = page.last().map_or(0, |oldest| oldest.sequence_number - 1);
        let mut rows = Vec::new();
        for record in &page {
            let keys = keys::of_fields(&ParsedEvent::new(record), [field])?;
            rows.extend(
                keys.into_iter().map(|key| IndexRow { key, sequence_number: record.sequence_number }),
            );
        }
        rows.sort_unstable();
        rows.dedup();
        let core = self.core().clone();
        let field = field.to_owned();
        self.transact(Purpose::Locked, move |tx| async move {
            let stored = BACKFILL.lock::<u64>(&tx, &field).await?;
            if stored != Some(through) {
                return Ok(stored.is_none());
            }
            tx.get().await?.insert(&[], &rows).await?;
            if remaining > 0 {
                return BACKFILL.set(&tx, &field, &remaining).await.map(|()| false);
            }
            BACKFILL.remove(&tx, &field).await?;
            let mut settings = Settings::clone(&Source::within(&core, &tx).head_and_settings().await?.1);
            settings.fields.insert(field, true);
            tx.save_settings(&settings).await.map(|()| true)
        })
        .await
    }
}
