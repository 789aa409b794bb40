//! Waking subscribers in other processes.
//!
//! NOTIFY takes a lock on the whole server while its transaction commits. So it is never part of an
//! append: a task sends it afterwards, on another connection, and at most a hundred times a second.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use tokio::sync::{Mutex, watch};

use super::{connection::Connection, connector::Connector, pool::Pool};
use crate::{
    log::keys,
    platform::{self, Executor},
};

const PAUSE: Duration = Duration::from_millis(10);
const RECONNECT_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Notifier {
    connector: Arc<Connector>,
    channel: String,
    /// The sending task ends when this is dropped.
    due: OnceLock<watch::Sender<()>>,
    listener: Mutex<Option<Connection>>,
}

impl Notifier {
    pub(super) fn new(connector: Arc<Connector>, schema: &str) -> Self {
        let channel = format!("factstr_{:016x}", keys::digest([schema]));
        Self { connector, channel, due: OnceLock::new(), listener: Mutex::new(None) }
    }

    pub(super) fn announce(&self, pool: &Pool) {
        let start = || {
            let (due, mut changes) = watch::channel(());
            let pool = pool.clone();
            let sql = format!("SET LOCAL synchronous_commit = off; NOTIFY {}", self.channel);
            platform::spawn(Executor::Io, async move {
                while changes.changed().await.is_ok() {
                    if let Err(error) = async { pool.get().await?.run(&sql).await }.await {
                        tracing::debug!(%error, "could not notify; subscribers will find the events when they poll");
                    }
                    platform::sleep(PAUSE).await;
                }
            });
            due
        };
        self.due.get_or_init(start).send_replace(());
    }

    /// Also returns after connecting, since notifications may have been missed until then.
    pub(super) async fn announced(&self) {
        let mut listener = self.listener.lock().await;
        loop {
            let working = match listener.as_mut() {
                Some(connection) => connection.notified.changed().await.is_ok(),
                None => match self.connector.connect(true).await {
                    Ok(connection) => listener
                        .insert(connection)
                        .client
                        .batch_execute(&format!("LISTEN {}", self.channel))
                        .await
                        .is_ok(),
                    Err(_) => false,
                },
            };
            if working {
                return;
            }
            *listener = None;
            platform::sleep(RECONNECT_PAUSE).await;
        }
    }

    pub(super) fn close(&self) {
        if let Ok(mut listener) = self.listener.try_lock() {
            *listener = None;
        }
    }
}
