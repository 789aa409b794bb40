//! Carrying checkpoints from one store to another.

use serde::{Deserialize, Serialize};

use crate::{
    Cursor, DeadLetter, EventQuery, Store, SubscriberKind,
    error::Result,
    store::transactions::Purpose,
    subscription::checkpoint::{self, CHECKPOINTS, Checkpoint},
};

/// A subscriber's checkpoint and dead letters, in a form that `serde_json` can write and read.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SubscriberBackup {
    name: String,
    kind: SubscriberKind,
    query: Option<EventQuery>,
    cursor: Cursor,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    dead_letters: Vec<DeadLetter>,
}

impl SubscriberBackup {
    /// A cursor from another library. The first stream or reactor with this name goes on from it; if a query is
    /// given, a stream must have the same filters.
    pub fn imported(name: impl Into<String>, query: Option<EventQuery>, cursor: Cursor) -> Self {
        Self { name: name.into(), kind: SubscriberKind::Imported, query, cursor, dead_letters: Vec::new() }
    }

    /// The subscriber's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its checkpoint.
    pub fn cursor(&self) -> Cursor {
        self.cursor
    }
}

impl Store {
    /// The checkpoints of streams and reactors. Take them before reading the log, so that none lies past it.
    /// Read models, views and timers are left out: their data does not travel with the log, so they are built again.
    pub async fn back_up_subscribers(&self) -> Result<Vec<SubscriberBackup>> {
        let mut backups = Vec::new();
        for (name, Checkpoint { kind, query, cursor, .. }) in CHECKPOINTS.list(self, "").await? {
            if !kind.is_built_from_log() {
                backups.push(SubscriberBackup {
                    dead_letters: self.stored_dead_letters(&name).await?,
                    name,
                    kind,
                    query,
                    cursor,
                });
            }
        }
        Ok(backups)
    }

    /// Stores a checkpoint, whose event must be in the log. Returns false, and changes nothing, if the name is taken.
    pub async fn restore_subscriber(&self, backup: SubscriberBackup) -> Result<bool> {
        let SubscriberBackup { name, kind, query, cursor, mut dead_letters } = backup;
        checkpoint::check_name(&name)?;
        self.check_cursor(cursor).await?;
        for letter in &mut dead_letters {
            letter.error = self.restored_failure_text(std::mem::take(&mut letter.error)).await?;
        }
        self.transact(Purpose::Handler, move |tx| async move {
            if CHECKPOINTS.lock::<Checkpoint>(&tx, &name).await?.is_some() {
                return Ok(false);
            }
            let mut checkpoint = Checkpoint::new(kind, query.as_ref(), cursor);
            for letter in &dead_letters {
                checkpoint.retry_requests += u64::from(letter.retry_requested);
                DeadLetter { subscriber: name.clone(), ..letter.clone() }.save(tx.clone()).await?;
            }
            CHECKPOINTS.set(&tx, &name, &checkpoint).await.map(|()| true)
        })
        .await
    }
}
