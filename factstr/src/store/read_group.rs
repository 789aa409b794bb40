//! Loads that are waiting share one read, as appends share one commit. A load only joins a read that has not
//! begun, so it still sees every commit that was acknowledged before it.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::{
    backend::{Backend, Reading, Scan},
    error::{ErrorKind, Result},
    platform::{self, Executor},
};

/// The most loads in one read. With this many waiting, another read starts beside those under way. Larger groups
/// would take less work, but leave cores idle.
const GROUP_LOADS: usize = 8;
/// A load that has waited this long starts another read too, since those under way may be long or stuck.
const LONGEST_WAIT: Duration = Duration::from_millis(10);

/// A load that gets no reply reads by itself.
struct Waiting {
    scans: Vec<Scan>,
    reply: oneshot::Sender<Result<Reading>>,
}

pub(super) struct ReadGroups {
    backend: Arc<dyn Backend>,
    queue: Mutex<Queue>,
}

/// Loads only wait here while a read is under way.
#[derive(Default)]
struct Queue {
    waiting: VecDeque<Waiting>,
    readers: usize,
}

/// Stands for one read that is under way. When the last one is dropped, any loads that still wait read by themselves.
struct Reader(Arc<ReadGroups>);

impl Drop for Reader {
    fn drop(&mut self) {
        let mut queue = self.0.queue.lock();
        queue.readers -= 1;
        if queue.readers == 0 {
            queue.waiting.clear();
        }
    }
}

impl ReadGroups {
    pub(super) fn new(backend: Arc<dyn Backend>) -> Arc<Self> {
        Arc::new(Self { backend, queue: Mutex::default() })
    }

    pub(super) async fn read(self: &Arc<Self>, scans: &[Scan]) -> Result<Reading> {
        let Some((mut answer, is_crowded)) = self.join_queue(scans) else {
            let _reader = Reader(self.clone());
            let reading = self.backend.read(scans).await;
            self.serve_waiting();
            return reading;
        };
        if is_crowded {
            self.serve_waiting();
        }
        let answer = loop {
            match platform::timeout(LONGEST_WAIT, &mut answer).await {
                Some(answer) => break answer,
                None if self.serve_waiting() => {}
                None => break answer.await,
            }
        };
        match answer {
            Ok(reading) => reading,
            Err(_) => self.backend.read(scans).await,
        }
    }

    /// Queues a load, and says whether a whole group is now waiting. If no read is under way, this returns `None`
    /// instead, and counts the caller as a reader.
    fn join_queue(&self, scans: &[Scan]) -> Option<(oneshot::Receiver<Result<Reading>>, bool)> {
        let mut queue = self.queue.lock();
        if queue.readers == 0 {
            queue.readers = 1;
            return None;
        }
        let (reply, answer) = oneshot::channel();
        queue.waiting.push_back(Waiting { scans: scans.to_vec(), reply });
        Some((answer, queue.waiting.len().is_multiple_of(GROUP_LOADS)))
    }

    /// If any loads are waiting, starts a task that serves them until none are.
    fn serve_waiting(self: &Arc<Self>) -> bool {
        let reader = {
            let mut queue = self.queue.lock();
            if queue.waiting.is_empty() {
                return false;
            }
            queue.readers += 1;
            Reader(self.clone())
        };
        platform::spawn(Executor::Caller, async move {
            while let Some(group) = reader.0.next_group() {
                reader.0.serve(group).await;
            }
        });
        true
    }

    fn next_group(&self) -> Option<Vec<Waiting>> {
        let waiting = &mut self.queue.lock().waiting;
        let still_wanted = std::iter::from_fn(|| waiting.pop_front()).filter(|load| !load.reply.is_closed());
        let group: Vec<_> = still_wanted.take(GROUP_LOADS).collect();
        (!group.is_empty()).then_some(group)
    }

    async fn serve(&self, mut group: Vec<Waiting>) {
        let counts: Vec<_> = group.iter().map(|load| load.scans.len()).collect();
        let scans: Vec<_> = group.iter_mut().flat_map(|load| load.scans.drain(..)).collect();
        match self.backend.read(&scans).await {
            Ok(Reading { head, settings, pages }) => {
                let mut pages = pages.into_iter();
                for (load, count) in group.into_iter().zip(counts) {
                    let pages = pages.by_ref().take(count).collect();
                    _ = load.reply.send(Ok(Reading::new(head, settings.clone(), pages)));
                }
            }
            Err(error) if group.len() == 1 || error.kind() == ErrorKind::Unavailable => {
                group.into_iter().for_each(|load| _ = load.reply.send(Err(error.clone())));
            }
            // One damaged event must not fail the loads of other ids.
            Err(_) => {}
        }
    }
}
