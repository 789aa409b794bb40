use std::{fmt, ops::RangeInclusive, sync::Arc, time::Duration};

use futures_util::future;
use tokio::sync::Mutex;

use super::{
    BatchStorage,
    apply::{self, Attempt},
    head::{HeadState, Reservation},
    read::{self, LogChanges, PinnedLog},
    transaction::{BufferedTransaction, LocalWriter},
};
use crate::{
    backend::{
        Backend, GuardedGroup, GuardedOutcome, IndexRow, Limits, Reading, Scan, Transaction, async_trait,
    },
    error::{ErrorKind, Result},
    platform::{self, Instant},
};

/// After this many of its transactions have been overtaken, a writer reserves the next batch for itself.
const LOSSES_BEFORE_RESERVING: u32 = 2;
/// How long a first reservation lasts. Each further loss doubles it, up to the longest.
const FIRST_RESERVATION_MS: u64 = 100;
const LONGEST_RESERVATION_MS: u64 = 6400;
/// How often a writer waits for another's reservation, or tries to make its own, before it goes on regardless.
const RESERVATION_ROUNDS: usize = 8;
const RESERVATION_POLL: Duration = Duration::from_millis(2);
/// The highest whole number that every database holds exactly, JavaScript's too.
const HIGHEST_SEQUENCE_NUMBER: u64 = (1 << 53) - 1;

/// The [`Backend`] for a [`BatchStorage`]. Open a store on it with
/// [`open_backend`](crate::StoreBuilder::open_backend), or return it from a [`Scheme`](crate::backend::Scheme).
///
/// Its own transactions take turns. Those of other processes run at the same time, and the store repeats one that
/// another has overtaken, for as long as its [`lock_timeout`](crate::StoreBuilder::lock_timeout). It has no SQL.
pub struct BatchBackend {
    storage: Arc<dyn BatchStorage>,
    writer: Arc<Mutex<LocalWriter>>,
}

impl BatchBackend {
    /// Wraps a storage. It reads and writes nothing yet.
    pub fn new(storage: impl BatchStorage) -> Self {
        Self { storage: Arc::new(storage), writer: Arc::new(Mutex::new(LocalWriter::new())) }
    }

    async fn read_at(&self, head: &HeadState, scans: &[Scan]) -> Result<Reading> {
        PinnedLog::new(&*self.storage, head, &LogChanges::default()).read(scans).await
    }

    /// The head at which a transaction begins, once this writer has given way to another, or has asked others to.
    ///
    /// Without this, a process that commits back to back would overtake every transaction of a slower one.
    async fn head_for(&self, writer: &mut LocalWriter) -> Result<HeadState> {
        let mut head = HeadState::read(&*self.storage).await?;
        for _ in 0..RESERVATION_ROUNDS {
            if let Some(reservation) = head.reserved_against(writer.id) {
                if writer.waited_out == Some(head.revision) {
                    break;
                }
                match self.next_head(&head, reservation).await? {
                    Some(next) => head = next,
                    None => {
                        writer.waited_out = Some(head.revision);
                        break;
                    }
                }
            } else if let Some(extra_losses) = writer.losses.checked_sub(LOSSES_BEFORE_RESERVING) {
                let wait_ms = FIRST_RESERVATION_MS
                    .saturating_mul(2_u64.saturating_pow(extra_losses))
                    .min(LONGEST_RESERVATION_MS);
                match apply::set_reservation(
                    &*self.storage,
                    &head,
                    Some(Reservation { writer: writer.id, wait_ms }),
                )
                .await
                {
                    Ok(Attempt::Applied(reserved)) => return Ok(reserved),
                    Ok(Attempt::Refused(current)) => head = current,
                    // The transaction can do without it, and will meet the fault itself if that lasts.
                    Err(_) => break,
                }
            } else {
                break;
            }
        }
        Ok(head)
    }

    /// Waits for the head to change; `None` if the reservation runs out first.
    async fn next_head(&self, head: &HeadState, reservation: Reservation) -> Result<Option<HeadState>> {
        let longest_wait = Duration::from_millis(reservation.wait_ms.min(LONGEST_RESERVATION_MS));
        let started = Instant::now();
        while started.elapsed() < longest_wait {
            platform::sleep(RESERVATION_POLL).await;
            let current = HeadState::read(&*self.storage).await?;
            if current.revision != head.revision {
                return Ok(Some(current));
            }
        }
        Ok(None)
    }
}

#[async_trait]
impl Backend for BatchBackend {
    async fn read(&self, scans: &[Scan]) -> Result<Reading> {
        let Some(likely) = self.writer.try_lock().ok().and_then(|writer| writer.likely_head()) else {
            return self.read_at(&HeadState::read(&*self.storage).await?, scans).await;
        };
        let (head, reading) =
            future::join(HeadState::read(&*self.storage), self.read_at(&likely, scans)).await;
        let head = head?;
        if head.is_same_as(&likely) { reading } else { self.read_at(&head, scans).await }
    }

    async fn entries(
        &self,
        space: &str,
        keys: RangeInclusive<&str>,
        limit: usize,
    ) -> Result<Vec<(String, String)>> {
        let entries = read::entries(&*self.storage, space, keys, false, limit).await?;
        Ok(entries.into_iter().map(|entry| (entry.key, entry.value)).collect())
    }

    async fn entries_backwards(
        &self,
        space: &str,
        keys: RangeInclusive<&str>,
        limit: usize,
    ) -> Result<Vec<(String, String)>> {
        let entries = read::entries(&*self.storage, space, keys, true, limit).await?;
        Ok(entries.into_iter().map(|entry| (entry.key, entry.value)).collect())
    }

    async fn entry_values(&self, space: &str, keys: &[String]) -> Result<Vec<Option<String>>> {
        let mut values = Vec::with_capacity(keys.len());
        let (first, others) = keys.split_at(keys.len().min(1));
        for keys in [first, others] {
            for (key, stored) in keys.iter().zip(read::stored_texts(&*self.storage, space, keys).await?) {
                values.push(read::value_of(&*self.storage, space, key, stored.as_deref()).await?);
            }
        }
        Ok(values)
    }

    async fn index_rows(&self, after: IndexRow, limit: usize) -> Result<Vec<IndexRow>> {
        if limit == 0 {
            return Ok(Vec::new());
        }
        let first =
            IndexRow { sequence_number: after.sequence_number.min(HIGHEST_SEQUENCE_NUMBER - 1) + 1, ..after };
        let last = IndexRow { key: i64::MAX, sequence_number: HIGHEST_SEQUENCE_NUMBER };
        // A storage may rely on the head having been read first.
        self.storage.head().await?;
        self.storage.index_rows(first..=last, false, limit).await
    }

    async fn begin(&self) -> Result<Box<dyn Transaction>> {
        let mut writer = self.writer.clone().lock_owned().await;
        let head = self.head_for(&mut writer).await?;
        Ok(Box::new(BufferedTransaction::new(self.storage.clone(), writer, head)))
    }

    fn prefers_guarded_appends(&self) -> bool {
        true
    }

    async fn append_guarded(&self, group: &GuardedGroup) -> Result<GuardedOutcome> {
        let nothing = GuardedOutcome::new(0, 0);
        let Ok(writer) = self.writer.clone().try_lock_owned() else { return Ok(nothing) };
        let count = writer.recent.records_allowed(group);
        let Some(head) = writer.likely_head().filter(|_| count > 0) else { return Ok(nothing) };
        let before = head.cursor.sequence_number();
        let records: Vec<_> =
            group.records.iter().take(count as usize).map(|record| record.shifted(before)).collect();
        let rows: Vec<_> = group.rows_after(before, count).collect();
        let mut transaction = Box::new(BufferedTransaction::new(self.storage.clone(), writer, head));
        transaction.insert(&records, &rows).await?;
        match transaction.commit().await {
            Err(error) if error.kind() == ErrorKind::Conflict => Ok(nothing),
            result => result.map(|()| GuardedOutcome::new(before, count)),
        }
    }

    fn limits(&self) -> Limits {
        self.storage.limits()
    }

    fn allows_read_models(&self) -> bool {
        false
    }

    fn needs_own_thread(&self) -> bool {
        false
    }

    fn announce(&self) {
        self.storage.announce();
    }

    async fn announced(&self) {
        self.storage.announced().await;
    }

    async fn close(&self) {
        self.storage.close().await;
    }
}

impl fmt::Debug for BatchBackend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BatchBackend").finish_non_exhaustive()
    }
}
