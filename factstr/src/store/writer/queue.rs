//! The work that waits for the writer.

use std::collections::BTreeMap;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::pending::PendingAppend;
use crate::{
    error::{Result, closed},
    platform::Instant,
    store::tx::Tx,
};

/// A group stops growing at either of these, which bounds how long the lock is held.
const GROUP_APPENDS: usize = 1024;
const GROUP_BYTES: usize = 8 << 20;

pub(super) enum Message {
    Append(PendingAppend),
    Job(Job),
}

/// Work for a locked transaction of its own.
pub(super) struct Job {
    pub(super) called_at: Instant,
    /// Gets the transaction, or the reason why there is none.
    pub(super) run: Box<dyn FnOnce(Result<Tx>) -> BoxFuture<'static, ()> + Send>,
}

/// What the writer does next.
pub(super) enum Work {
    Group(Vec<PendingAppend>),
    Job(Job),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::store) enum Priority {
    /// The renewal of a lease, which would expire behind a row of slow handlers.
    Urgent,
    Normal,
}

/// Why a queue takes no more messages.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Ending {
    /// The store was closed, so the backend is to be closed too.
    Closed,
    /// The last clone of the store was dropped. Others may still use the backend.
    Dropped,
}

/// Messages are served in the order of their tickets.
type Ticket = (Priority, u64);

/// It needs no bound of its own: each message has a caller who waits for it, and leaves with that caller.
#[derive(Default)]
pub(super) struct Queue {
    state: Mutex<Contents>,
    changed: Notify,
}

#[derive(Default)]
struct Contents {
    messages: BTreeMap<Ticket, Message>,
    tickets_given: u64,
    ending: Option<Ending>,
}

/// A message's place in the queue. Dropping it withdraws the message, unless the writer has taken that already.
pub(super) struct QueueEntry<'a> {
    queue: &'a Queue,
    ticket: Ticket,
}

impl Drop for QueueEntry<'_> {
    fn drop(&mut self) {
        // The message is dropped after the lock is free, since it can hold the user's values.
        let withdrawn = self.queue.state.lock().messages.remove(&self.ticket);
        drop(withdrawn);
    }
}

impl Queue {
    pub(super) fn push(&self, message: Message, priority: Priority) -> Result<QueueEntry<'_>> {
        let mut state = self.state.lock();
        if state.ending.is_some() {
            return Err(closed());
        }
        state.tickets_given += 1;
        let ticket = (priority, state.tickets_given);
        state.messages.insert(ticket, message);
        drop(state);
        self.changed.notify_one();
        Ok(QueueEntry { queue: self, ticket })
    }

    /// Refuses further messages. Those that are waiting are still served.
    pub(super) fn end(&self, ending: Ending) {
        self.state.lock().ending.get_or_insert(ending);
        self.changed.notify_one();
    }

    /// Ends the queue and drops what is in it, for a writer that cannot serve it.
    pub(super) fn abandon(&self) {
        self.end(Ending::Dropped);
        let messages = std::mem::take(&mut self.state.lock().messages);
        drop(messages);
    }

    /// The next work, or the ending once the queue has one and is empty.
    pub(super) async fn next(&self) -> Result<Work, Ending> {
        loop {
            {
                let mut state = self.state.lock();
                match state.messages.pop_first() {
                    Some((_, Message::Append(first))) => return Ok(Work::Group(state.gather(first))),
                    Some((_, Message::Job(job))) => return Ok(Work::Job(job)),
                    None => state.ending.map_or(Ok(()), Err)?,
                }
            }
            self.changed.notified().await;
        }
    }
}

impl Contents {
    /// Takes the appends that are waiting behind `first`, without waiting for more.
    fn gather(&mut self, first: PendingAppend) -> Vec<PendingAppend> {
        let is_alone = first.has_sql();
        let mut bytes = first.append.bytes;
        let mut group = vec![first];
        while !is_alone && group.len() < GROUP_APPENDS && bytes < GROUP_BYTES {
            match self.messages.pop_first() {
                Some((_, Message::Append(next))) if !next.has_sql() => {
                    bytes += next.append.bytes;
                    group.push(next);
                }
                other => {
                    self.messages.extend(other);
                    break;
                }
            }
        }
        group
    }
}
