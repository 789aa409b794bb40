//! The work that waits for the writer.

use std::{collections::BTreeMap, time::Instant};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::pending::Pending;
use crate::{
    error::{Result, closed},
    store::tx::Tx,
};

/// A group stops growing at either of these, which bounds how long the lock is held.
const GROUP_APPENDS: usize = 1024;
const GROUP_BYTES: usize = 8 << 20;

pub(super) enum Message {
    Append(Pending),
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
    Group(Vec<Pending>),
    Job(Job),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::store) enum Priority {
    /// The renewal of a lease, which would expire behind a row of slow handlers.
    Urgent,
    Normal,
}

/// Messages are served in the order of their tickets.
type Ticket = (Priority, u64);

/// It needs no bound of its own: each message has a caller who waits for it, and leaves with that caller.
#[derive(Default)]
pub(super) struct Queue {
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    messages: BTreeMap<Ticket, Message>,
    tickets_given: u64,
    is_closed: bool,
}

/// A message's place in the queue. Dropping it withdraws the message, unless the writer has taken that already.
pub(super) struct Place<'a> {
    queue: &'a Queue,
    ticket: Ticket,
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        // The message is dropped after the lock is free, since it can hold the user's values.
        let withdrawn = self.queue.state.lock().messages.remove(&self.ticket);
        drop(withdrawn);
    }
}

impl Queue {
    pub(super) fn push(&self, message: Message, priority: Priority) -> Result<Place<'_>> {
        let mut state = self.state.lock();
        if state.is_closed {
            return Err(closed());
        }
        state.tickets_given += 1;
        let ticket = (priority, state.tickets_given);
        state.messages.insert(ticket, message);
        drop(state);
        self.changed.notify_one();
        Ok(Place { queue: self, ticket })
    }

    /// Refuses further messages. Those that are waiting are still served.
    pub(super) fn close(&self) {
        self.state.lock().is_closed = true;
        self.changed.notify_one();
    }

    /// Closes the queue and drops what is in it, for a writer that cannot serve it.
    pub(super) fn abandon(&self) {
        self.close();
        let messages = std::mem::take(&mut self.state.lock().messages);
        drop(messages);
    }

    /// The next work; `None` once the queue is closed and empty.
    pub(super) async fn next(&self) -> Option<Work> {
        loop {
            {
                let mut state = self.state.lock();
                match state.messages.pop_first() {
                    Some((_, Message::Append(first))) => return Some(Work::Group(state.gather(first))),
                    Some((_, Message::Job(job))) => return Some(Work::Job(job)),
                    None if state.is_closed => return None,
                    None => {}
                }
            }
            self.changed.notified().await;
        }
    }
}

impl State {
    /// Takes the appends that are waiting behind `first`, without waiting for more.
    fn gather(&mut self, first: Pending) -> Vec<Pending> {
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
