//! Comparing the index with the log that it is derived from, in bounded memory.
//!
//! The index is ordered by key and the log by sequence number. So one pass over each adds up a checksum
//! for every block of the log, and only the blocks that disagree are compared row by row.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{BuildHasher, RandomState},
    sync::Arc,
};

use super::{index_rows::IndexRows, settings::Settings, source::Source, transactions::Purpose};
use crate::{
    EventRecord, Store,
    backend::{IndexRow, Scan, Selection},
    error::{ErrorKind, Result},
};

const BLOCK_EVENTS: u64 = 1024;
/// How many blocks are compared with each further pass over the index.
const BLOCKS_PER_PASS: usize = 512;
const ROWS_PER_PAGE: usize = 16_384;

/// What [`Store::rebuild_index`] changed.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct IndexRepair {
    /// Rows that were missing.
    pub added: u64,
    /// Rows that no event accounts for.
    pub removed: u64,
}

#[derive(Default)]
pub(crate) struct Differences {
    pub(crate) missing: Vec<IndexRow>,
    pub(crate) stray: Vec<IndexRow>,
}

pub(crate) struct IndexAudit<'a> {
    store: &'a Store,
    pub(crate) head: u64,
    settings: Arc<Settings>,
    hasher: RandomState,
    /// For each block, the checksum of what the log implies less that of what the index holds.
    balance: BTreeMap<u64, u64>,
}

fn block_of(sequence_number: u64) -> u64 {
    sequence_number / BLOCK_EVENTS
}

impl<'a> IndexAudit<'a> {
    pub(crate) async fn begin(store: &'a Store) -> Result<Self> {
        let (head, settings) = store.source().head_and_settings().await?;
        Ok(Self {
            store,
            head: head.sequence_number(),
            settings,
            hasher: RandomState::new(),
            balance: BTreeMap::new(),
        })
    }

    /// Adds the rows that one record should have. It must be called for every record up to the head.
    pub(crate) fn expect(&mut self, record: &EventRecord) {
        for row in
            IndexRows::of_stored(record, &self.settings, self.settings.indexes.keys()).unwrap_or_default()
        {
            let balance = self.balance.entry(block_of(row.sequence_number)).or_default();
            *balance = balance.wrapping_add(self.hasher.hash_one(row));
        }
    }

    /// Reads the index, and keeps the blocks that disagree with the log.
    pub(crate) async fn subtract_index(&mut self) -> Result<()> {
        let hasher = &self.hasher;
        let balance = &mut self.balance;
        for_each_row(self.store, |row| {
            let balance = balance.entry(block_of(row.sequence_number)).or_default();
            *balance = balance.wrapping_sub(hasher.hash_one(row));
        })
        .await?;
        self.balance.retain(|_, balance| *balance != 0);
        Ok(())
    }

    /// The differences in the next few of those blocks.
    pub(crate) async fn next_differences(&mut self) -> Result<Option<Differences>> {
        let blocks: BTreeSet<u64> =
            std::iter::from_fn(|| self.balance.pop_first()).take(BLOCKS_PER_PASS).map(|(at, _)| at).collect();
        if blocks.is_empty() {
            return Ok(None);
        }
        let mut held = BTreeSet::new();
        for_each_row(self.store, |row| {
            _ = blocks.contains(&block_of(row.sequence_number)) && held.insert(row)
        })
        .await?;
        // Read after the index, these account for every row that writers have added meanwhile.
        let (head, now) = self.store.source().head_and_settings().await?;
        let required = self.settings.complete_indexes();
        let mut missing = Vec::new();
        let mut unjudged = BTreeSet::new();
        for block in blocks {
            let mut after = (block * BLOCK_EVENTS).saturating_sub(1);
            let through = (block * BLOCK_EVENTS + (BLOCK_EVENTS - 1)).min(head.sequence_number());
            while after < through {
                for (number, record) in self.store.read_despite_damage(&mut after, through).await? {
                    let rows = record.and_then(|record| {
                        let needed = IndexRows::of_stored(&record, &now, required.clone())?;
                        Ok((needed, IndexRows::of_stored(&record, &now, now.indexes.keys())?))
                    });
                    // An event that has got its tags since the audit began may have been seen with either kind of row.
                    let was_upgraded =
                        number <= self.head && self.settings.is_tagged(number) != now.is_tagged(number);
                    let Some((needed, allowed)) = rows.ok().filter(|_| !was_upgraded) else {
                        unjudged.insert(number);
                        continue;
                    };
                    missing
                        .extend(needed.into_iter().filter(|row| number <= self.head && !held.contains(row)));
                    allowed.iter().for_each(|row| _ = held.remove(row));
                }
            }
        }
        // The rows of a damaged event stay, so that queries go on reporting it.
        Ok(Some(Differences {
            missing,
            stray: held.into_iter().filter(|row| !unjudged.contains(&row.sequence_number)).collect(),
        }))
    }
}

async fn for_each_row(store: &Store, mut visit: impl FnMut(IndexRow)) -> Result<()> {
    let mut after = IndexRow::START;
    loop {
        let rows = store.core().backend()?.index_rows(after, ROWS_PER_PAGE).await?;
        let Some(&last) = rows.last() else { return Ok(()) };
        rows.into_iter().for_each(&mut visit);
        after = last;
    }
}

impl Store {
    /// Derives the index from the log again, and corrects the rows that differ. Writers and readers go on.
    pub async fn rebuild_index(&self) -> Result<IndexRepair> {
        for index in self.indexes().await? {
            self.add_index_on(index.paths).await?;
        }
        let mut audit = IndexAudit::begin(self).await?;
        let mut after = 0;
        while after < audit.head {
            self.read_despite_damage(&mut after, audit.head)
                .await?
                .iter()
                .flat_map(|(_, record)| record)
                .for_each(|record| audit.expect(record));
        }
        audit.subtract_index().await?;
        let mut repair = IndexRepair::default();
        while let Some(Differences { mut missing, stray }) = audit.next_differences().await? {
            missing.sort_unstable();
            for rows in missing.chunks(ROWS_PER_PAGE).map(<[_]>::to_vec).collect::<Vec<_>>() {
                repair.added += rows.len() as u64;
                self.transact(Purpose::Locked, |tx| async move { tx.get().await?.insert(&[], &rows).await })
                    .await?;
            }
            for rows in stray.chunks(ROWS_PER_PAGE).map(<[_]>::to_vec).collect::<Vec<_>>() {
                repair.removed += self.remove_stray(rows).await?;
            }
        }
        Ok(repair)
    }

    /// A row past the head may have become true since, so each is judged again under the lock.
    async fn remove_stray(&self, mut rows: Vec<IndexRow>) -> Result<u64> {
        let core = self.core().clone();
        self.transact(Purpose::Locked, |tx| async move {
            let source = Source::within(&core, &tx);
            let numbers: BTreeSet<u64> = rows.iter().map(|row| row.sequence_number).collect();
            let mut genuine = BTreeSet::new();
            for number in numbers {
                let reading = source
                    .read(&[Scan { needs_payloads: true, needs_envelopes: true, ..Scan::probe(number) }])
                    .await?;
                for record in reading.pages.iter().flatten() {
                    let settings = core.settings.update(reading.settings.clone())?;
                    genuine.extend(IndexRows::of_stored(record, &settings, settings.indexes.keys())?);
                }
            }
            rows.retain(|row| !genuine.contains(row));
            tx.get().await?.delete_index_rows(&rows).await.map(|()| rows.len() as u64)
        })
        .await
    }

    /// The next page of a log that may be damaged, and moves `after` past it. An unreadable event is an error
    /// under its number; a missing one is left out.
    pub(crate) async fn read_despite_damage(
        &self,
        after: &mut u64,
        through: u64,
    ) -> Result<Vec<(u64, Result<EventRecord>)>> {
        let read = async |after: u64, through: u64| {
            let scan = Scan { after, through, ..Scan::new(Selection::All) };
            Ok::<_, crate::Error>(self.source().read(&[scan]).await?.pages.pop().unwrap_or_default())
        };
        match read(*after, through).await {
            Ok(page) => {
                *after = page.last().map_or(through, |last| last.sequence_number);
                Ok(page.into_iter().map(|record| (record.sequence_number, Ok(record))).collect())
            }
            Err(error) if error.kind() == ErrorKind::Corrupt => {
                let mut page = Vec::new();
                for number in *after + 1..=through.min(*after + BLOCK_EVENTS) {
                    page.extend(match read(number - 1, number).await {
                        Err(error) if error.kind() != ErrorKind::Corrupt => return Err(error),
                        found => {
                            found.map(|mut found| found.pop()).transpose().map(|record| (number, record))
                        }
                    });
                    *after = number;
                }
                Ok(page)
            }
            Err(error) => Err(error),
        }
    }
}
