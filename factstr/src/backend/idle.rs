//! Connections that wait for their next use, and are closed if it does not come.

use std::{
    collections::VecDeque,
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;

use crate::platform::{self, Executor, Instant};

/// The connection that was used last is handed out first, so that the surplus after a burst grows old.
pub(super) struct IdleConnections<C> {
    timeout: Duration,
    /// This many connections stay open however long they are idle.
    spare: usize,
    state: Mutex<Contents<C>>,
}

struct Contents<C> {
    /// Each connection with the time at which it was put back, oldest first.
    connections: VecDeque<(C, Instant)>,
    /// A task is waiting to close the oldest connection.
    is_watched: bool,
}

impl<C: Send + 'static> IdleConnections<C> {
    pub(super) fn new(timeout: Duration, spare: usize) -> Arc<Self> {
        let state = Contents { connections: VecDeque::new(), is_watched: false };
        Arc::new(Self { timeout, spare, state: Mutex::new(state) })
    }

    pub(super) fn take(&self) -> Option<C> {
        self.state.lock().connections.pop_back().map(|(connection, _)| connection)
    }

    pub(super) fn put(self: &Arc<Self>, connection: C) {
        let mut state = self.state.lock();
        state.connections.push_back((connection, Instant::now()));
        if state.connections.len() > self.spare && !state.is_watched {
            state.is_watched = true;
            platform::spawn(Executor::Io, Self::close_when_due(Arc::downgrade(self)));
        }
    }

    pub(super) fn clear(&self) {
        let connections = std::mem::take(&mut self.state.lock().connections);
        drop(connections);
    }

    async fn close_when_due(idle: Weak<Self>) {
        while let Some(pause) = idle.upgrade().and_then(|idle| idle.close_expired()) {
            platform::sleep(pause).await;
        }
    }

    /// Returns how long it is until the next connection expires, if one will.
    fn close_expired(&self) -> Option<Duration> {
        let mut state = self.state.lock();
        while state.connections.len() > self.spare {
            let age = state.connections[0].1.elapsed();
            if age < self.timeout {
                return Some(self.timeout - age);
            }
            state.connections.pop_front();
        }
        state.is_watched = false;
        None
    }
}
