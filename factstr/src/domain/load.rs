use std::{any::Any, ops::Deref, sync::Arc};

use tracing::Instrument;

use super::{
    AsId, Recorded, State,
    slot::{Slot, Target},
    state::Seal,
};
use crate::{
    Draft, EventRecord, Store, Timestamp,
    error::Result,
    store::walk::{Walk, Walks},
};

/// A state with its version. It dereferences to the state.
///
/// It gains no methods in later releases, since they would hide the state's own. Any addition will be an
/// associated function.
#[derive(Debug, Clone)]
pub struct Loaded<S> {
    state: Arc<S>,
    version: u64,
    context_version: Option<u64>,
}

impl<S: State> Loaded<S> {
    pub(crate) fn of(slot: &Slot) -> Self {
        let state: Arc<dyn Any + Send + Sync> = slot.state.clone();
        let state = state.downcast().unwrap_or_else(|_| unreachable!("a state is filed under its own type"));
        Self { state, version: slot.version, context_version: slot.context_version }
    }

    /// How many events the state has; 0 if it is the default. This is what
    /// [`expected_version`](crate::CommandOptions::expected_version) takes.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// The sequence number of its last event, for a raw condition on [`State::query_for`].
    pub fn context_version(&self) -> Option<u64> {
        self.context_version
    }

    /// The state itself, cloned if the cache holds it too.
    pub fn into_inner(self) -> S {
        Arc::unwrap_or_clone(self.state)
    }
}

impl<S> Deref for Loaded<S> {
    type Target = S;

    fn deref(&self) -> &S {
        &self.state
    }
}

/// A moment in the past, for [`Store::load_as_of`]. A [`Timestamp`] converts into it. A `u64` does not,
/// so that a [version](Loaded::version) cannot pass for a sequence number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum AsOf {
    /// Up to and including this sequence number.
    SequenceNumber(u64),
    /// Up to the state's first event that occurred after this time. So the result is a state that really
    /// existed, even where times are out of order.
    Time(Timestamp),
}

impl From<Timestamp> for AsOf {
    fn from(time: Timestamp) -> Self {
        Self::Time(time)
    }
}

pub(crate) fn target<S: State>(id: impl AsId<S::Id>) -> Result<Target> {
    Ok(Target { kind: S::TYPE, id: id.to_id(Seal)? })
}

impl Store {
    /// The current state of one id: its default, at version 0, if it has no events. A projection without an
    /// id takes `()`.
    ///
    /// # Errors
    ///
    /// - [`Decode`](crate::ErrorKind::Decode) if a stored event does not fit its type.
    /// - [`Panicked`](crate::ErrorKind::Panicked) if an `#[apply]` method panics.
    /// - [`Definition`](crate::ErrorKind::Definition) if two types share a stored name, or the id is neither a
    ///   string nor a number.
    /// - [`Unavailable`](crate::ErrorKind::Unavailable) if the database cannot be reached. Trying again is safe.
    pub async fn load<S: State>(&self, id: impl AsId<S::Id>) -> Result<Loaded<S>> {
        Ok(self.load_targets(&[target::<S>(id)?]).await?.remove(0))
    }

    /// The current states of several ids, in their order and all as of one sequence number.
    pub async fn load_many<S: State>(
        &self,
        ids: impl IntoIterator<Item: AsId<S::Id>>,
    ) -> Result<Vec<Loaded<S>>> {
        let targets = ids.into_iter().map(target::<S>).collect::<Result<Vec<_>>>()?;
        self.load_targets(&targets).await
    }

    async fn load_targets<S: State>(&self, targets: &[Target]) -> Result<Vec<Loaded<S>>> {
        let span = tracing::debug_span!("load", state = S::TYPE.name, ids = targets.len());
        Ok(self.current(targets).instrument(span).await?.iter().map(Loaded::of).collect())
    }

    /// The state as it was at a sequence number or a time, replayed from its first event.
    pub async fn load_as_of<S: State>(
        &self,
        id: impl AsId<S::Id>,
        moment: impl Into<AsOf>,
    ) -> Result<Loaded<S>> {
        Ok(Loaded::of(&self.slot_as_of(target::<S>(id)?, moment.into()).await?))
    }

    pub(super) async fn slot_as_of(&self, target: Target, moment: AsOf) -> Result<Slot> {
        let (mut slot, mut walks) = self.replay(target).await?;
        let happened = |record: &&EventRecord| match moment {
            AsOf::SequenceNumber(last) => record.sequence_number <= last,
            AsOf::Time(time) => record.occurred_at <= time,
        };
        while let Some(page) = walks.next_page(self.source()).await? {
            let count = page.iter().take_while(happened).count();
            slot.fold(&page[..count])?;
            if count < page.len() {
                break;
            }
        }
        Ok(slot)
    }

    /// The events of one id, oldest first. To stream a long history, [`read`](Self::read) its [`State::query_for`].
    pub async fn history<S: State>(&self, id: impl AsId<S::Id>) -> Result<Vec<Recorded<S::Event>>> {
        let ((slot, mut walks), mut history) = (self.replay(target::<S>(id)?).await?, Vec::new());
        while let Some(page) = walks.next_page(self.source()).await? {
            for record in page {
                if slot.belongs(&record)? {
                    history.push(Recorded::decode(record)?);
                }
            }
        }
        Ok(history)
    }

    async fn replay(&self, target: Target) -> Result<(Slot, Walks)> {
        self.meet(target.kind).await?;
        let slot = Slot::empty(target)?;
        let walks = Walks::new(vec![Walk::forwards(slot.matcher.clone(), 0)]);
        Ok((slot, walks))
    }
}

impl Draft {
    /// Loads a state, without the draft's events.
    pub async fn load<S: State>(&self, id: impl AsId<S::Id>) -> Result<Loaded<S>> {
        self.store.load(id).await
    }
}
