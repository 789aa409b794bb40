//! Handling one batch of a reactor's events, several at once where their ids allow that.

use std::collections::{BTreeSet, HashMap};

use futures_util::{StreamExt, stream::FuturesUnordered};

use super::Running;
use crate::{
    EventRecord, Reactor,
    domain::event::{event_type::Shape, ids},
    error::{Error, Result},
};

/// Which events of a batch must wait for which, by their indexes.
struct Order {
    /// For each event, how many others it still waits for.
    waits_for: Vec<usize>,
    /// For each event, those that wait for it.
    followers: Vec<Vec<usize>>,
    /// Those that wait for none and have not started.
    ready: BTreeSet<usize>,
}

impl Order {
    /// Each event waits for the last one before it with each of its ids. Without `events` to find those by, it waits for all.
    fn new(records: &[&EventRecord], events: Option<Shape>) -> Self {
        let count = records.len();
        let mut order =
            Self { waits_for: vec![0; count], followers: vec![Vec::new(); count], ready: BTreeSet::new() };
        let mut last_with_id = HashMap::new();
        let mut last_alone = None;
        for (index, record) in records.iter().enumerate() {
            let own_ids = events.and_then(|events| ids::all_in(events.find(&record.event_type)?, record));
            let mut earlier: BTreeSet<usize> = last_alone.into_iter().collect();
            match own_ids.filter(|ids| !ids.is_empty()) {
                Some(ids) => earlier.extend(ids.into_iter().filter_map(|id| last_with_id.insert(id, index))),
                None => {
                    earlier.extend(last_with_id.drain().map(|(_, last)| last));
                    last_alone = Some(index);
                }
            }
            earlier.remove(&index);
            order.waits_for[index] = earlier.len();
            order.ready.extend(earlier.is_empty().then_some(index));
            earlier.into_iter().for_each(|other| order.followers[other].push(index));
        }
        order
    }

    fn finish(&mut self, index: usize) {
        for follower in std::mem::take(&mut self.followers[index]) {
            self.waits_for[follower] -= 1;
            self.ready.extend((self.waits_for[follower] == 0).then_some(follower));
        }
    }
}

impl<R: Reactor> Running<R> {
    /// Handles the records inside the hooks. Returns how many of the leading ones are done, and the failure of the next. If a
    /// hook fails, none counts. `is_halted` gets the number that have been started.
    pub(super) async fn batch(
        &self,
        records: &[EventRecord],
        is_halted: impl Fn(usize) -> bool,
    ) -> Result<(usize, Option<Error>)> {
        let mut done = self.done_early.lock().clone();
        let open: Vec<&EventRecord> =
            records.iter().filter(|record| !done.contains(&record.sequence_number)).collect();
        let mut failure = None;
        if !open.is_empty() {
            self.call("the before_batch hook", self.reactor.before_batch(&contiguous(records, &open)))
                .await?;
            let handled;
            (handled, failure) = self.handle_all(&open, is_halted).await;
            self.call("the after_batch hook", self.reactor.after_batch(&contiguous(records, &handled)))
                .await?;
            done.extend(handled.iter().map(|record| record.sequence_number));
        }
        let leading = records.iter().take_while(|record| done.remove(&record.sequence_number)).count();
        *self.done_early.lock() = done;
        let next = records.get(leading).map(|record| record.sequence_number);
        let failure = failure.filter(|(sequence_number, _)| Some(*sequence_number) == next);
        Ok((
            leading,
            failure.map(|(sequence_number, error)| error.context(format_args!("at event {sequence_number}"))),
        ))
    }

    /// Returns the records that were handled, in order, and the earliest failure with its sequence number.
    async fn handle_all<'a>(
        &self,
        records: &[&'a EventRecord],
        is_halted: impl Fn(usize) -> bool,
    ) -> (Vec<&'a EventRecord>, Option<(u64, Error)>) {
        let mut order = Order::new(records, (self.concurrency > 1).then_some(R::TYPE.events));
        let mut running = FuturesUnordered::new();
        let mut started = 0;
        let mut handled = Vec::new();
        let mut failure: Option<(usize, Error)> = None;
        loop {
            // After a failure, only the events before it are started, so that the checkpoint can get to it.
            let end = failure.as_ref().map_or(records.len(), |(index, _)| *index);
            while running.len() < self.concurrency
                && !is_halted(started)
                && let Some(index) = order.ready.pop_first().filter(|&index| index < end)
            {
                let record = records[index];
                running.push(async move { (index, self.handle(record).await) });
                started += 1;
            }
            match running.next().await {
                Some((index, Ok(()))) => {
                    order.finish(index);
                    handled.push(records[index]);
                }
                Some((index, Err(error))) if index < end => failure = Some((index, error)),
                Some(_) => {}
                None => break,
            }
        }
        handled.sort_by_key(|record| record.sequence_number);
        (handled, failure.map(|(index, error)| (records[index].sequence_number, error)))
    }
}

/// Some of the records, in order, as one slice. They are only copied unless they are the leading ones.
fn contiguous<'a>(records: &'a [EventRecord], some: &[&EventRecord]) -> std::borrow::Cow<'a, [EventRecord]> {
    let leading = &records[..some.len()];
    match leading.last().map(|last| last.sequence_number) == some.last().map(|last| last.sequence_number) {
        true => leading.into(),
        false => some.iter().copied().cloned().collect(),
    }
}
