//! Waking subscribers in other processes, through Linux's inotify.
//!
//! After a commit, the writer opens the WAL for writing and closes it again, and the kernel tells everyone who watches
//! that file. The writes to the WAL would not do as a signal, since they come before the commit can be seen. SQLite holds
//! no locks on the WAL, so closing it drops none.

use std::{
    collections::BTreeMap,
    mem::MaybeUninit,
    os::fd::OwnedFd,
    path::{Path, PathBuf},
    sync::LazyLock,
    time::Duration,
};

use parking_lot::Mutex;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use tokio::sync::watch;

use super::files;
use crate::platform;

/// The least time between two wake-ups of a store, so that a busy writer does not keep every listener busy.
const PAUSE: Duration = Duration::from_millis(2);

/// A user may have few of these, so all the stores of a process share one. The first listener starts its thread.
static INOTIFY: LazyLock<Option<OwnedFd>> = LazyLock::new(|| {
    let inotify = inotify::init(CreateFlags::CLOEXEC).ok()?;
    platform::spawn_on_own_thread("factstr-notify", async { pass_on_events() }).ok()?;
    Some(inotify)
});

/// The listeners of each watched file, by the kernel's number for that watch.
static WATCHES: Mutex<BTreeMap<i32, watch::Sender<()>>> = Mutex::new(BTreeMap::new());

pub(super) struct Notifier {
    wal: PathBuf,
    listener: tokio::sync::Mutex<Option<Listener>>,
}

impl Notifier {
    pub(super) fn new(database: &Path) -> Self {
        Self {
            wal: files::beside(&files::real_path(database), "-wal"),
            listener: tokio::sync::Mutex::default(),
        }
    }

    pub(super) fn announce(&self) {
        _ = std::fs::File::options().write(true).open(&self.wal);
    }

    /// Also returns after it has begun to listen, since commits may have been missed until then.
    pub(super) async fn announced(&self) {
        let mut listener = self.listener.lock().await;
        match &mut *listener {
            Some(listener) => {
                platform::sleep(PAUSE).await;
                _ = listener.changes.changed().await;
            }
            None => {
                *listener = Listener::of(&self.wal);
                if listener.is_none() {
                    tracing::debug!(
                        "cannot watch the store's file; subscribers will find new events when they poll"
                    );
                    std::future::pending().await
                }
            }
        }
    }
}

struct Listener {
    number: i32,
    changes: watch::Receiver<()>,
}

impl Listener {
    fn of(file: &Path) -> Option<Self> {
        let inotify = INOTIFY.as_ref()?;
        let mut watches = WATCHES.lock();
        let number = inotify::add_watch(inotify, file, WatchFlags::CLOSE_WRITE).ok()?;
        Some(Self { number, changes: watches.entry(number).or_default().subscribe() })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let mut watches = WATCHES.lock();
        let is_last = watches.get(&self.number).is_some_and(|listeners| listeners.receiver_count() == 1);
        if let Some(inotify) = INOTIFY.as_ref().filter(|_| is_last) {
            watches.remove(&self.number);
            _ = inotify::remove_watch(inotify, self.number);
        }
    }
}

/// Blocks its thread for as long as the process runs.
fn pass_on_events() {
    let Some(inotify) = INOTIFY.as_ref() else { return };
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let mut events = inotify::Reader::new(inotify, &mut buffer);
    loop {
        match events.next() {
            Ok(event) if event.events().contains(ReadFlags::QUEUE_OVERFLOW) => {
                WATCHES.lock().values().for_each(|listeners| listeners.send_replace(()))
            }
            Ok(event) => _ = WATCHES.lock().get(&event.wd()).map(|listeners| listeners.send_replace(())),
            Err(rustix::io::Errno::INTR) => {}
            Err(error) => return tracing::warn!(%error, "no longer watching files; subscribers will poll"),
        }
    }
}
