//! Declaring indexed fields, and indexing the events from before.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use super::{
    entries::Space,
    index_rows::{FieldKeys, IndexRows},
    settings::Settings,
    source::Source,
    transactions::Purpose,
};
use crate::{
    Store,
    backend::{Scan, Selection},
    error::Result,
    limits,
    log::TypeTags,
    platform::{self, Executor},
};

/// For each field that is being backfilled, the highest sequence number still to do. It works downwards.
const BACKFILL: Space = Space("backfill");
/// The events for each transaction of a backfill. Writers get their turn between two.
const CHUNK: usize = 4096;
const FIRST_CHUNK_WAIT: Duration = Duration::from_secs(1);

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
    /// an interrupted run, or the migration of an older index, and otherwise does nothing. An index changes speed, never
    /// an answer.
    pub async fn add_index(&self, field: &str) -> Result<()> {
        self.declare(vec![field.to_owned()]).await?;
        self.backfill(field).await?;
        self.finish_index_upgrade().await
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
            let store = self.clone();
            let first_chunk = self.backfill_chunk(&field);
            let field = field.clone();
            self.index_in_background(first_chunk, async move { store.backfill(&field).await }).await?;
        }
        Ok(())
    }

    /// Waits a short while for `first_chunk`, which is all that a small store has, and which returns whether it was. Unless it
    /// was, or has failed, `rest` then runs in the background.
    pub(super) async fn index_in_background(
        &self,
        first_chunk: impl Future<Output = Result<bool>>,
        rest: impl Future<Output = Result<()>> + Send + 'static,
    ) -> Result<()> {
        if platform::timeout(FIRST_CHUNK_WAIT, first_chunk).await.transpose()? == Some(true) {
            return Ok(());
        }
        let rest = self.closing().clone().run_until_cancelled_owned(rest);
        self.spawn(Executor::Blocking, async move {
            if let Some(Err(error)) = rest.await {
                tracing::warn!(error = error.redacted(), "indexing stopped; `factstr index add` resumes it");
            }
        });
        Ok(())
    }

    /// The keys of these fields in the events for one transaction of a backfill, and the highest sequence number that is left
    /// after them.
    pub(super) async fn chunk_through(
        &self,
        through: u64,
        fields: &[&str],
    ) -> Result<(Arc<[FieldKeys]>, u64)> {
        let scan = Scan { through, backwards: true, limit: CHUNK, ..Scan::new(Selection::All) };
        let page = self.source().read(&[scan]).await?.pages.pop().unwrap_or_default();
        let remaining = page.last().map_or(0, |oldest| oldest.sequence_number - 1);
        let keys = page.iter().map(|record| FieldKeys::of(record, fields.iter().copied()));
        Ok((keys.collect::<Result<_>>()?, remaining))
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
            // Tags would stop the processes of format 1, which a store that is not migrated may have.
            if settings.fields.is_empty() && !core.backend.needs_migration() {
                settings.type_tags = Some(TypeTags { used: BTreeSet::new(), missing_through: 0 });
            }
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
        let (chunk, remaining) = self.chunk_through(through, &[field]).await?;
        let core = self.core().clone();
        let field = field.to_owned();
        self.transact(Purpose::Locked, move |tx| async move {
            let stored = BACKFILL.lock::<u64>(&tx, &field).await?;
            if stored != Some(through) {
                return Ok(stored.is_none());
            }
            let (_, current) = Source::within(&core, &tx).head_and_settings().await?;
            let mut rows = IndexRows::default();
            for event in &*chunk {
                rows.add_fields(event, current.is_tagged(event.sequence_number));
            }
            let mut changed = rows.changed_settings(&current);
            tx.get().await?.insert(&[], &rows.into_sorted()).await?;
            if remaining > 0 {
                BACKFILL.set(&tx, &field, &remaining).await?;
            } else {
                BACKFILL.remove(&tx, &field).await?;
                changed.get_or_insert_with(|| Settings::clone(&current)).fields.insert(field, true);
            }
            if let Some(settings) = changed {
                tx.save_settings(&settings).await?;
            }
            Ok(remaining == 0)
        })
        .await
    }
}
