//! Whether a subscriber's code may go on from the checkpoint that is stored under its name.

use super::{Checkpoint, CopyLabel};
use crate::{
    Cursor, EventQuery, SubscriberKind,
    error::{ErrorKind, Result},
};

/// Who a subscriber says it is.
#[derive(Clone)]
pub(crate) struct Identity {
    pub(crate) name: String,
    pub(crate) kind: SubscriberKind,
    pub(crate) query: EventQuery,
    pub(crate) version: u32,
    /// The label for a new copy of a view or of timers.
    pub(crate) copy: Option<CopyLabel>,
}

impl Identity {
    /// The checkpoint that this subscriber goes on from, given the stored one. A new one starts at `start`.
    pub(crate) fn adopt(
        &self,
        stored: Option<Checkpoint>,
        start: Cursor,
        head: Cursor,
    ) -> Result<Checkpoint> {
        let mut checkpoint = Checkpoint {
            version: self.version,
            copy: self.copy.clone(),
            ..Checkpoint::new(self.kind, Some(&self.query), start)
        };
        let takes_imported = !self.kind.is_built_from_log();
        let Some(stored) = stored.filter(|stored| takes_imported || stored.kind != SubscriberKind::Imported)
        else {
            checkpoint.reset(start, head);
            return Ok(checkpoint);
        };
        let refuse = |problem: &str| {
            Err(ErrorKind::Definition.error(format_args!("the subscriber {:?} {problem}", self.name)))
        };
        if ![self.kind, SubscriberKind::Imported].contains(&stored.kind) {
            return refuse(&format!("is a {}; use another name, or remove that one", stored.kind));
        }
        self.check_version(&stored)?;
        let other_query = stored.query.is_some() && stored.query != checkpoint.query;
        let raised = stored.version < self.version;
        match self.kind {
            SubscriberKind::Stream if other_query => {
                return refuse("was started with another query; use a new name, or remove it");
            }
            SubscriberKind::ReadModel if other_query && !raised => {
                return refuse("reads other events than before; raise its `version`");
            }
            _ => {}
        }
        // A reactor's query is its owner's, and changes with the lease.
        let query =
            if self.kind == SubscriberKind::Reactor { stored.query.clone() } else { checkpoint.query };
        checkpoint = Checkpoint { kind: self.kind, query, version: self.version, ..stored };
        // A process that does not know this field may have built the tables without clearing it.
        checkpoint.is_unbuilt &= checkpoint.needs_reset;
        if let Some(copy) = &mut checkpoint.copy {
            copy.is_removed = false;
        }
        if raised {
            checkpoint.reset(Cursor::BEGINNING, head);
        }
        Ok(checkpoint)
    }

    /// Fails unless a running subscriber may go on from this checkpoint. Its name may have been removed and
    /// used again, or a restored backup may have brought back an older version with its tables.
    pub(crate) fn check(&self, stored: &Checkpoint) -> Result<()> {
        if stored.copy.as_ref().is_some_and(|copy| copy.is_removed) {
            return Err(super::unknown(&self.name));
        }
        self.check_version(stored)?;
        let same_query = self.kind == SubscriberKind::Reactor
            || stored.query.as_ref().is_none_or(|query| query.filters() == self.query.filters());
        if stored.kind == self.kind && stored.version == self.version && same_query {
            return Ok(());
        }
        Err(ErrorKind::Definition.error(format_args!(
            "the checkpoint of {:?} now belongs to another kind, version or query than the one that was started",
            self.name
        )))
    }

    fn check_version(&self, stored: &Checkpoint) -> Result<()> {
        if stored.version <= self.version {
            return Ok(());
        }
        Err(ErrorKind::Definition.error(format_args!(
            "the read model {:?} is at version {}, newer than this code's {}; to go back, remove the subscriber",
            self.name, stored.version, self.version
        )))
    }
}
