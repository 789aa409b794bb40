use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use tracing::Instrument;
use uuid::Uuid;

use super::{
    paged_read::{self, PagedRead, PagedReads},
    personal::opening::Opened,
    source::Source,
};
use crate::{
    Cursor, EventQuery, EventRecord, Store,
    backend::{Scan, Selection},
    error::{ErrorKind, Result},
    log::{Matcher, personal},
};

/// What [`Store::query`] found. Rows and version come from one snapshot.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueryResult {
    /// The matching events, within the query's ranges and limit.
    pub event_records: Vec<EventRecord>,
    /// The sequence number of the last of those.
    pub last_returned_sequence_number: Option<u64>,
    /// The sequence number of the last event that the filters match, whatever the ranges and limit.
    pub current_context_version: Option<u64>,
}

/// Events, read a page at a time as they are asked for. It ends after its first error.
#[must_use = "a stream reads nothing until it is polled"]
pub struct RecordStream(stream::BoxStream<'static, Result<EventRecord>>);

impl RecordStream {
    pub(crate) fn from_pages(pages: impl Stream<Item = Result<Vec<EventRecord>>> + Send + 'static) -> Self {
        Self(pages.map_ok(|page| stream::iter(page).map(Ok)).try_flatten().fuse().boxed())
    }

    /// The next event. This spares importing `StreamExt`.
    pub async fn next(&mut self) -> Option<Result<EventRecord>> {
        self.0.next().await
    }
}

impl Stream for RecordStream {
    type Item = Result<EventRecord>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

impl std::fmt::Debug for RecordStream {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("RecordStream").finish_non_exhaustive()
    }
}

/// The rows of a query that are still to come.
struct Rows {
    query: EventQuery,
    matcher: Arc<Matcher>,
    reads: PagedReads,
    wanted: u64,
}

impl Rows {
    fn new(query: EventQuery) -> Result<Self> {
        let matcher = Arc::new(query.matcher()?);
        let wanted = query.limit().unwrap_or(u64::MAX);
        // A query for a value is usually for one entity, and a short page is quicker to read.
        let is_for_values = query.filters().iter().any(|filter| filter.payload_predicates().is_some());
        let expected = if is_for_values { wanted.min(Scan::SHORT_PAGE_RECORDS as u64) } else { wanted };
        let read = PagedRead::forwards(matcher.clone(), query.min_sequence_number().unwrap_or(0))
            .through(query.max_sequence_number().unwrap_or(u64::MAX))
            .backwards(query.is_backwards())
            .expecting(expected);
        Ok(Self { query, matcher, reads: PagedReads::new(vec![read]), wanted })
    }

    async fn next(&mut self, source: Source<'_>) -> Result<Option<Vec<EventRecord>>> {
        if self.wanted == 0 {
            return Ok(None);
        }
        let Some(mut page) = self.reads.next_page(source).await? else { return Ok(None) };
        page.retain(|record| self.query.in_time_range(record));
        page.truncate(self.wanted.try_into().unwrap_or(usize::MAX));
        self.wanted -= page.len() as u64;
        if !self.query.is_sealed() {
            Opened::in_place(source, &self.reads.settings(source), &mut page).await?;
        }
        Ok(Some(page))
    }

    /// The head and the context version, once all of `records` are read. Often they tell it already.
    async fn context_version(
        self,
        source: Source<'_>,
        records: &[EventRecord],
    ) -> Result<(Cursor, Option<u64>)> {
        let query = &self.query;
        let head = self.reads.head();
        let read = PagedRead::forwards(self.matcher, 0);
        if query.limit() == Some(0) {
            return paged_read::last_match(source, read)
                .await
                .map(|(head, last)| (head, last.map(|last| last.sequence_number)));
        }
        let saw_the_end = query.max_sequence_number().is_none()
            && !query.has_time_range()
            && (query.is_backwards() || self.wanted > 0);
        let newest = if query.is_backwards() { records.first() } else { records.last() };
        let unread = match (saw_the_end, newest) {
            (true, Some(newest)) => return Ok((head, Some(newest.sequence_number))),
            (true, None) => query.min_sequence_number().unwrap_or(0).min(head.sequence_number()),
            (false, _) => head.sequence_number(),
        };
        let last =
            if unread == 0 { None } else { paged_read::last_match(source, read.through(unread)).await?.1 };
        Ok((head, last.map(|last| last.sequence_number)))
    }
}

impl Store {
    /// Reads every matching event into memory, with the context version. For many, use [`read`](Self::read).
    pub async fn query(&self, query: &EventQuery) -> Result<QueryResult> {
        let work = async {
            let mut rows = Rows::new(query.clone())?;
            let mut event_records = Vec::new();
            while let Some(page) = rows.next(self.source()).await? {
                event_records.extend(page);
            }
            let (head, current_context_version) = rows.context_version(self.source(), &event_records).await?;
            self.layer().known_versions.record(query, current_context_version, head);
            tracing::trace!(rows = event_records.len(), current_context_version, "read");
            let last_returned_sequence_number = event_records.last().map(|record| record.sequence_number);
            Ok(QueryResult { event_records, last_returned_sequence_number, current_context_version })
        };
        work.instrument(tracing::debug_span!("query")).await
    }

    /// The sequence number of the last event that the query's filters match.
    pub async fn context_version(&self, query: &EventQuery) -> Result<Option<u64>> {
        Ok(self.query(&query.clone().with_limit(0)).await?.current_context_version)
    }

    /// Streams the events that match when the first one is asked for, in bounded memory. A stream that is
    /// left half read holds no lock or connection.
    pub fn read(&self, query: &EventQuery) -> RecordStream {
        RecordStream::from_pages(stream::try_unfold(
            (self.clone(), Rows::new(query.clone())),
            |(store, rows)| async {
                let mut rows = rows?;
                Ok(rows.next(store.source()).await?.map(|page| (page, (store, Ok(rows)))))
            },
        ))
    }

    /// The place after the last event. Its sequence number is the number of events.
    pub async fn head(&self) -> Result<Cursor> {
        Ok(self.source().read(&[]).await?.head)
    }

    /// The place after the event with this sequence number; the beginning for 0.
    pub async fn cursor_at(&self, sequence_number: u64) -> Result<Cursor> {
        let reading = self.source().read(&[Scan::probe(sequence_number)]).await?;
        let found = reading.pages.iter().flatten().map(EventRecord::cursor).next();
        found.or((sequence_number == 0).then_some(Cursor::BEGINNING)).ok_or_else(|| {
            let head = reading.head.sequence_number();
            ErrorKind::NotFound
                .error(format_args!("there is no event {sequence_number}; the log ends at {head}"))
        })
    }

    /// Fails if the cursor is not a place in this log.
    pub(crate) async fn check_cursor(&self, cursor: Cursor) -> Result<()> {
        match self.cursor_at(cursor.sequence_number()).await {
            Ok(found) if found == cursor => Ok(()),
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Err(cursor.diverged()),
        }
    }

    /// The stored events among these ids, oldest first.
    pub async fn find_records(&self, event_ids: &[Uuid]) -> Result<Vec<EventRecord>> {
        let mut records = find_records(self.source(), event_ids).await?;
        if !records.is_empty() {
            Opened::in_place(self.source(), &self.current_settings().await?, &mut records).await?;
        }
        Ok(records)
    }

    /// The events of the newest commit that has one of these idempotency keys.
    pub(crate) async fn find_commit(
        &self,
        idempotency_keys: Vec<String>,
    ) -> Result<Option<Vec<EventRecord>>> {
        let read = PagedRead::forwards(Arc::new(Matcher::IdempotencyKeys(idempotency_keys)), 0);
        match paged_read::last_match(self.source(), read).await?.1 {
            Some(first) => self.commit_from(first).await.map(Some),
            None => Ok(None),
        }
    }

    /// Every commit that has one of these idempotency keys.
    pub(crate) async fn find_commits(&self, idempotency_keys: Vec<String>) -> Result<Vec<Vec<EventRecord>>> {
        let mut reads = PagedReads::new(vec![PagedRead::forwards(
            Arc::new(Matcher::IdempotencyKeys(idempotency_keys)),
            0,
        )]);
        let mut commits = Vec::new();
        while let Some(page) = reads.next_page(self.source()).await? {
            for first in page {
                commits.push(self.commit_from(first).await?);
            }
        }
        Ok(commits)
    }

    /// The commit that starts with a record as it is stored.
    pub(super) async fn commit_from(&self, first: EventRecord) -> Result<Vec<EventRecord>> {
        // The settings that this process knows may be older than the record, so they cannot tell whether it is sealed.
        if first.commit_end == first.sequence_number && !personal::may_have_sealed(first.payload.as_str()) {
            return Ok(vec![first]);
        }
        let whole = EventQuery::all()
            .with_min_sequence_number(first.sequence_number - 1)
            .with_max_sequence_number(first.commit_end);
        let commit: Vec<_> = self.read(&whole).try_collect().await?;
        if commit.first().map(EventRecord::cursor) != Some(first.cursor()) {
            return Err(first.cursor().diverged());
        }
        Ok(commit)
    }
}

pub(super) async fn find_records(source: Source<'_>, event_ids: &[Uuid]) -> Result<Vec<EventRecord>> {
    let mut found: Vec<EventRecord> = Vec::new();
    for ids in event_ids.chunks(8 * Scan::PAGE_RECORDS) {
        let scan =
            Scan { limit: ids.len(), max_bytes: usize::MAX, ..Scan::new(Selection::EventIds(ids.to_vec())) };
        found.extend(source.read(&[scan]).await?.pages.into_iter().flatten());
    }
    found.sort_unstable_by_key(|record| record.sequence_number);
    found.dedup_by_key(|record| record.sequence_number);
    Ok(found)
}
