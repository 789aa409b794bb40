//! Paging through the matches of several queries at once.
//!
//! The first page fixes the head, and later pages stop there. Since the log only grows, the pages add up
//! to one snapshot although no transaction stays open between them.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::runtime::Handle;

use super::{Core, blame, settings::Settings, tx::Source};
use crate::{
    Cursor, EventRecord,
    backend::{Scan, Selection, Skim},
    error::{ErrorKind, Result},
    log::{Matcher, Subject},
    platform,
};

/// How many walks share one read.
const WALKS_PER_READ: usize = 128;

/// How many skims are under way at once, counting the one that is being folded.
const SKIMS_AHEAD: usize = 3;
/// A walk is dense while at least one event in this many matches.
const DENSE: u64 = 3;

/// What remains to be read for one query.
pub(crate) struct Walk {
    matcher: Arc<Matcher>,
    after: u64,
    through: u64,
    backwards: bool,
    page: usize,
    /// An event that the caller's knowledge rests on; the walk fails if the log does not hold it.
    anchor: Cursor,
    first_match_only: bool,
    /// So many of the last events matched that reading them all is quicker than looking each one up.
    dense: bool,
    done: bool,
}

impl Walk {
    pub(crate) fn forwards(matcher: Arc<Matcher>, after: u64) -> Self {
        let page = Scan::PAGE_RECORDS;
        Self {
            matcher,
            after,
            through: u64::MAX,
            backwards: false,
            page,
            anchor: Cursor::BEGINNING,
            first_match_only: false,
            dense: false,
            done: false,
        }
    }

    /// The matches after a cursor, which must belong to this log.
    pub(crate) fn from(matcher: Arc<Matcher>, cursor: Cursor) -> Self {
        Self { anchor: cursor, ..Self::forwards(matcher, cursor.sequence_number()) }
    }

    pub(crate) fn through(self, through: u64) -> Self {
        Self { through, ..self }
    }

    pub(crate) fn backwards(self, backwards: bool) -> Self {
        Self { backwards, ..self }
    }

    /// Starts with a small page, for a caller that needs few matches. Later pages grow.
    pub(crate) fn expecting(self, matches: u64) -> Self {
        Self { page: matches.clamp(1, Scan::PAGE_RECORDS as u64) as usize, ..self }
    }

    fn scan(&self, core: &Core, settings: &Settings) -> Scan {
        let plan = self.matcher.plan(|field| settings.is_complete(field));
        for field in plan.unindexed.into_iter().filter(|field| !settings.fields.contains_key(*field)) {
            warn_once(core, field);
        }
        let selection = plan.keys.filter(|_| !self.dense).map_or(Selection::All, Selection::Keys);
        Scan {
            after: self.after,
            through: self.through,
            backwards: self.backwards,
            limit: self.page,
            ..Scan::new(selection)
        }
    }

    /// Moves past a page of candidates, and keeps those that match.
    fn advance(&mut self, scan: &Scan, page: Vec<EventRecord>) -> Result<Vec<EventRecord>> {
        let full = scan.is_full(&page);
        let span = page
            .first()
            .zip(page.last())
            .map_or(0, |(first, last)| first.sequence_number.abs_diff(last.sequence_number));
        let mut matches = Vec::with_capacity(page.len());
        for record in page {
            let next = if self.backwards { self.through } else { self.after + 1 };
            if matches!(scan.selection, Selection::All) && record.sequence_number != next {
                return Err(missing(next));
            }
            match self.backwards {
                true => self.through = record.sequence_number.saturating_sub(1),
                false => self.after = record.sequence_number,
            }
            if self.matcher.matches(&Subject::new(&record))? {
                matches.push(record);
                if self.first_match_only {
                    self.done = true;
                    return Ok(matches);
                }
            }
        }
        if !full && matches!(scan.selection, Selection::All) && self.after < self.through {
            return Err(missing(self.after + 1));
        }
        self.done = !full || self.after >= self.through;
        self.dense = is_dense(matches.len(), span);
        self.page = (self.page * 16).min(Scan::PAGE_RECORDS);
        Ok(matches)
    }
}

fn is_dense(matches: usize, span: u64) -> bool {
    matches >= Scan::PAGE_RECORDS / 4 && matches as u64 * DENSE >= span
}

fn missing(sequence_number: u64) -> crate::Error {
    ErrorKind::Corrupt.error(format_args!("event {sequence_number} is missing from the log"))
}

fn warn_once(core: &Core, field: &str) {
    let mut warned = core.warned_fields.lock();
    if warned.len() < 1000 && !warned.contains(field) {
        warned.insert(field.to_owned());
        tracing::warn!(
            ?field,
            "a predicate on a field that is not indexed scans the log; index it with `Store::add_index` or `factstr index add`"
        );
    }
}

/// Walks that end at one head.
pub(crate) struct Walks {
    walks: Vec<Walk>,
    /// The walks before this one are done.
    open: usize,
    head: Option<Cursor>,
    may_skim: bool,
}

/// For some of the walks, their place in the list and their next matches. An error ends only that walk.
pub(crate) type Step = Vec<(usize, Result<Vec<EventRecord>>)>;

impl Walks {
    pub(crate) fn new(walks: Vec<Walk>) -> Self {
        Self { walks, open: 0, head: None, may_skim: true }
    }

    /// The end of the snapshot; the start of the log until the first step.
    pub(crate) fn head(&self) -> Cursor {
        self.head.unwrap_or_default()
    }

    pub(crate) fn is_done(&self) -> bool {
        self.head.is_some() && self.open == self.walks.len()
    }

    /// Reads once. Returns the settings of that reading too.
    async fn read(&mut self, source: Source<'_>) -> Result<(Step, Arc<Settings>)> {
        let active: Vec<usize> =
            (self.open..self.walks.len()).filter(|&at| !self.walks[at].done).take(WALKS_PER_READ).collect();
        let mut anchors: Vec<Cursor> =
            active.iter().map(|&at| self.walks[at].anchor).chain(self.head).collect();
        anchors.retain(|anchor| anchor.sequence_number() > 0);
        anchors.sort_unstable_by_key(|anchor| anchor.sequence_number());
        anchors.dedup();

        let mut settings = source.core.last_settings();
        let (scans, mut reading) = loop {
            if let Some(head) = self.head {
                active.iter().for_each(|&at| {
                    self.walks[at].through = self.walks[at].through.min(head.sequence_number())
                });
            }
            let pages = active.iter().map(|&at| self.walks[at].scan(source.core, &settings));
            let scans: Vec<_> =
                pages.chain(anchors.iter().map(|anchor| Scan::probe(anchor.sequence_number()))).collect();
            let reading = source.read(&scans).await?;
            if reading.settings == settings.text {
                break (scans, reading);
            }
            // The keys were chosen for an index that this snapshot may not have.
            settings = source.core.settings_from(reading.settings)?;
        };

        let found: Vec<Cursor> =
            reading.pages.split_off(active.len()).iter().flatten().map(EventRecord::cursor).collect();
        let holds = |cursor: Cursor| cursor.sequence_number() == 0 || found.contains(&cursor);
        if let Some(head) = self.head.filter(|&head| !holds(head)) {
            return Err(head.diverged());
        }
        let head = *self.head.get_or_insert(reading.head);
        let mut step = Vec::with_capacity(active.len());
        for ((at, scan), page) in active.into_iter().zip(&scans).zip(reading.pages) {
            let walk = &mut self.walks[at];
            walk.through = walk.through.min(head.sequence_number());
            let anchor = std::mem::take(&mut walk.anchor);
            let matches = if holds(anchor) { walk.advance(scan, page) } else { Err(anchor.diverged()) };
            walk.done |= matches.is_err();
            step.push((at, matches));
        }
        self.open += self.walks[self.open..].iter().take_while(|walk| walk.done).count();
        Ok((step, settings))
    }

    /// The next matches, or `None` when every walk is done.
    pub(crate) async fn next(&mut self, source: Source<'_>) -> Result<Option<Step>> {
        if self.is_done() { Ok(None) } else { Ok(Some(self.read(source).await?.0)) }
    }

    /// The place of the only walk that is left, if [`skim`](Self::skim) would speed it up.
    pub(crate) fn skimmable(&self, source: Source<'_>) -> Option<usize> {
        let (walk, rest) = self.walks[self.open..].split_first()?;
        let suits = walk.dense && !walk.backwards && self.may_skim && !source.is_in_transaction();
        (suits && rest.iter().all(|walk| walk.done)).then_some(self.open)
    }

    /// Shows `visit` that walk's next matches, as [`Skim::for_each`] does, while the backend reads ahead. It
    /// stops short of the end, so a read must follow, and that confirms that all came from this log.
    pub(crate) async fn skim(
        &mut self,
        source: Source<'_>,
        mut visit: impl FnMut(&EventRecord) -> Result<()>,
    ) -> Result<()> {
        source.core.backend()?;
        let walk = &mut self.walks[self.open];
        let end = walk.through.saturating_sub(1);
        let read = |after: u64| {
            let backend = source.core.backend.clone();
            let through = end.min(after + Skim::EVENTS);
            platform::detached(Handle::current(), move |_| async move {
                Ok((backend.skim(after, through).await?, after, through))
            })
        };
        let starts = (walk.after..end).step_by(Skim::EVENTS as usize);
        let mut skims = stream::iter(starts).map(read).buffered(SKIMS_AHEAD);
        let mut whole = 0;
        while let Some((skim, after, through)) = blame::store_call(skims.try_next()).await? {
            let mut matches = 0;
            if let Some(skim) = skim {
                skim.for_each(|record| match walk.matcher.matches(&Subject::new(record))? {
                    true => visit(record).map(|()| matches += 1),
                    false => Ok(()),
                })?;
                walk.after = skim.through();
            }
            walk.dense = is_dense(matches, walk.after - after);
            if walk.after < through || !walk.dense {
                // If it ends this early, it has read ahead more than it saved, and would again.
                self.may_skim = whole >= SKIMS_AHEAD;
                break;
            }
            whole += 1;
        }
        Ok(())
    }

    /// As [`next`](Self::next), for a single walk.
    pub(crate) async fn next_page(&mut self, source: Source<'_>) -> Result<Option<Vec<EventRecord>>> {
        self.next(source).await?.and_then(|mut step| step.pop()).map(|(_, matches)| matches).transpose()
    }
}

/// The last match of each walk, all as of one head.
pub(super) struct LastMatches {
    pub(super) head: Cursor,
    pub(super) settings: Arc<Settings>,
    pub(super) found: Vec<Result<Option<EventRecord>>>,
}

pub(super) async fn last_matches(source: Source<'_>, walks: Vec<Walk>) -> Result<LastMatches> {
    let mut found = vec![Ok(None); walks.len()];
    let from_the_end = |walk: Walk| Walk { first_match_only: true, ..walk.backwards(true).expecting(1) };
    let mut walks = Walks::new(walks.into_iter().map(from_the_end).collect());
    loop {
        let (step, settings) = walks.read(source).await?;
        for (at, matches) in step {
            found[at] = matches.map(|mut matches| matches.pop());
        }
        if walks.is_done() {
            return Ok(LastMatches { head: walks.head(), settings, found });
        }
    }
}

pub(crate) async fn last_match(source: Source<'_>, walk: Walk) -> Result<(Cursor, Option<EventRecord>)> {
    let mut last = last_matches(source, vec![walk]).await?;
    Ok((last.head, last.found.pop().transpose()?.flatten()))
}
