//! Declaring indexes on payloads, and indexing the events from before.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use super::{
    entries::{self, Space},
    index_rows::{FieldKeys, IndexRows},
    settings::Settings,
    source::Source,
    transactions::Purpose,
};
use crate::{
    FieldPath, Store,
    backend::{Scan, Selection},
    error::{ErrorKind, Result},
    limits,
    log::{Index, TypeTags, keys},
    platform::{self, Executor},
};

/// For each top-level field that is being backfilled, the highest sequence number still to do. It works downwards.
const FIELD_BACKFILL: Space = Space("backfill");
/// The same for every other index, under the digest of its paths.
const PATH_BACKFILL: Space = Space("path_backfill");
/// The events for each transaction of a backfill. Writers get their turn between two.
const CHUNK: usize = 4096;
const FIRST_CHUNK_WAIT: Duration = Duration::from_secs(1);

/// An index on payloads: on a top-level field, on a value further down, or on a combination of values.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct IndexedField {
    /// A top-level field's name. For any other index, its paths as text, joined by ` + `.
    pub name: String,
    /// How many events from before it was declared are not indexed yet. Until that is 0, queries scan.
    pub remaining: u64,
    /// What [`Store::add_index_on`] takes to make the same index.
    pub paths: Vec<FieldPath>,
}

/// The space and key of the entry that says how far an index's backfill has got.
fn backfill_entry(index: &Index) -> Result<(Space, String)> {
    Ok(match index.as_field() {
        Some(name) => (FIELD_BACKFILL, name.to_owned()),
        None => (PATH_BACKFILL, format!("{:016x}", keys::digest([entries::to_json(index)?.as_str()]))),
    })
}

impl Store {
    /// Indexes a top-level payload field, whose name is taken literally. `#[id]` fields need no such call.
    ///
    /// It returns when the existing events are indexed; writers go on meanwhile. Calling it again resumes
    /// an interrupted run, or the migration of an older index, and otherwise does nothing. An index changes speed, never
    /// an answer.
    pub async fn add_index(&self, field: &str) -> Result<()> {
        self.add_index_on([FieldPath::field(field)]).await
    }

    /// As [`add_index`](Self::add_index), for the value at a path, or for the combination of the values at several. That
    /// serves the predicates which ask for all of them.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), factstr::Error> {
    /// # let store = factstr::Store::open("memory:").await?;
    /// store.add_index_on(["lines.product_id".parse()?]).await?;
    /// store.add_index_on(["student_id".parse()?, "course_id".parse()?]).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`ErrorKind::InvalidInput`] if there is no path or two overlap, and [`ErrorKind::Incompatible`] if the store has
    /// format 1, which only indexes top-level fields.
    pub async fn add_index_on(&self, paths: impl IntoIterator<Item = FieldPath>) -> Result<()> {
        let index = Index::try_from(Vec::from_iter(paths))?;
        if !self.can_have(&index) {
            return Err(ErrorKind::Incompatible
                .error("a store of format 1 only indexes top-level fields; run `factstr migrate`"));
        }
        self.declare(vec![index.clone()]).await?;
        self.backfill(&index).await?;
        self.finish_index_upgrade().await
    }

    /// The indexes on payloads, by name.
    pub async fn indexes(&self) -> Result<Vec<IndexedField>> {
        let mut found = Vec::new();
        for (index, &is_complete) in &self.source().head_and_settings().await?.1.indexes {
            let (space, key) = backfill_entry(index)?;
            let remaining = if is_complete { None } else { space.get(self, &key).await? };
            found.push(IndexedField {
                name: index.to_string(),
                remaining: remaining.unwrap_or(0),
                paths: index.paths().to_vec(),
            });
        }
        Ok(found)
    }

    /// The processes of format 1, which a store that is not migrated may have, would stop at any other index than on a field.
    fn can_have(&self, index: &Index) -> bool {
        index.as_field().is_some() || !self.needs_migration()
    }

    /// Declares those of the indexes that the store can have, and finishes all but a short backfill in the background.
    pub(crate) async fn index_soon(&self, mut indexes: Vec<Index>) -> Result<()> {
        let known = self.core().settings.last();
        indexes.retain(|index| self.can_have(index) && !known.is_complete(index));
        if indexes.is_empty() {
            return Ok(());
        }
        self.declare(indexes.clone()).await?;
        for index in indexes {
            let store = self.clone();
            let first_chunk = self.backfill_chunk(&index);
            let index = index.clone();
            self.index_in_background(first_chunk, async move { store.backfill(&index).await }).await?;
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

    /// The keys of these indexes in the events for one transaction of a backfill, and the highest sequence number that is left
    /// after them.
    pub(super) async fn chunk_through<'a>(
        &self,
        through: u64,
        indexes: impl Iterator<Item = &'a Index> + Clone,
    ) -> Result<(Arc<[FieldKeys]>, u64)> {
        let scan = Scan { through, backwards: true, limit: CHUNK, ..Scan::new(Selection::All) };
        let page = self.source().read(&[scan]).await?.pages.pop().unwrap_or_default();
        let remaining = page.last().map_or(0, |oldest| oldest.sequence_number - 1);
        let chunk = page.iter().map(|record| FieldKeys::of(record, indexes.clone()));
        Ok((chunk.collect::<Result<_>>()?, remaining))
    }

    async fn declare(&self, mut indexes: Vec<Index>) -> Result<()> {
        let mut names = indexes.iter().flat_map(Index::paths).flat_map(FieldPath::names);
        names.try_for_each(|name| limits::check_name("indexed field's name", name))?;
        let current = self.source().head_and_settings().await?.1;
        indexes.retain(|index| !current.indexes.contains_key(index));
        if indexes.is_empty() {
            return Ok(());
        }
        let core = self.core().clone();
        self.transact(Purpose::Locked, move |tx| async move {
            let (head, current) = Source::within(&core, &tx).head_and_settings().await?;
            let head = head.sequence_number();
            let mut settings = Settings::clone(&current);
            // Tags would stop the processes of format 1, which a store that is not migrated may have.
            if settings.indexes.is_empty() && !core.backend.needs_migration() {
                settings.type_tags = Some(TypeTags { used: BTreeSet::new(), missing_through: 0 });
            }
            for index in indexes.into_iter().filter(|index| !current.indexes.contains_key(index)) {
                if head > 0 {
                    let (space, key) = backfill_entry(&index)?;
                    space.set(&tx, &key, &head).await?;
                }
                settings.indexes.insert(index, head == 0);
            }
            tx.save_settings(&settings).await
        })
        .await?;
        self.source().head_and_settings().await.map(drop)
    }

    async fn backfill(&self, index: &Index) -> Result<()> {
        while !self.backfill_chunk(index).await? {}
        Ok(())
    }

    /// Returns whether the index is complete. Several processes may do this at once.
    async fn backfill_chunk(&self, index: &Index) -> Result<bool> {
        let (space, key) = backfill_entry(index)?;
        let Some(through) = space.get::<u64>(self, &key).await? else { return Ok(true) };
        let (chunk, remaining) = self.chunk_through(through, std::iter::once(index)).await?;
        let core = self.core().clone();
        let index = index.clone();
        self.transact(Purpose::Locked, move |tx| async move {
            let stored = space.lock::<u64>(&tx, &key).await?;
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
                space.set(&tx, &key, &remaining).await?;
            } else {
                space.remove(&tx, &key).await?;
                changed.get_or_insert_with(|| Settings::clone(&current)).indexes.insert(index, true);
            }
            if let Some(settings) = changed {
                tx.save_settings(&settings).await?;
            }
            Ok(remaining == 0)
        })
        .await
    }
}
