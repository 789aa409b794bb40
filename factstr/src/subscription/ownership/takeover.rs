//! When a process may take a subscriber's name: as it starts, and while it stands by.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use super::lease::Claimant;
use crate::{
    Cursor, EventFilter, EventQuery, StartAt, Store, SubscriberKind, Timestamp,
    error::{Error, ErrorKind, Result},
    platform::Instant,
    store::{
        paged_read::{self, PagedRead},
        transactions::Purpose,
    },
    subscription::{
        checkpoint::{CHECKPOINTS, Checkpoint, identity::Identity, polled},
        delivery::feed::Waiter,
        options::NamedSubscriber,
    },
};

/// How the event types that a reactor reads compare with those of the name's present or last owner. An owner moves
/// the checkpoint past the types that it does not read, so the one that reads more must own the name.
struct Coverage {
    only_ours: Vec<String>,
    only_theirs: Vec<String>,
}

impl Coverage {
    fn of(identity: &Identity, stored: &Checkpoint) -> Self {
        fn types(query: &EventQuery) -> BTreeSet<&String> {
            query.filters().iter().filter_map(EventFilter::event_types).flatten().collect()
        }
        let ours = types(&identity.query);
        let theirs = stored.query.as_ref().filter(|_| identity.kind == SubscriberKind::Reactor).map(types);
        let theirs = theirs.as_ref().unwrap_or(&ours);
        Self {
            only_ours: ours.difference(theirs).map(|&name| name.clone()).collect(),
            only_theirs: theirs.difference(&ours).map(|&name| name.clone()).collect(),
        }
    }

    fn reads_more(&self) -> bool {
        !self.only_ours.is_empty()
    }

    fn reads_less(&self) -> bool {
        !self.only_theirs.is_empty()
    }

    /// Whichever of the two owned the name would pass over the other's events.
    fn is_incompatible(&self) -> bool {
        self.reads_more() && self.reads_less()
    }

    fn refusal(&self, name: &str, reason: &str) -> Error {
        ErrorKind::Definition.error(format_args!(
            "this reactor {name:?} reads {:?} but not {:?}, and {reason}, so events would be passed over; deploy a \
             version that reads both first, and remove the old `#[on]` methods in a later deploy",
            self.only_ours, self.only_theirs
        ))
    }

    fn refusal_beside_other(&self, name: &str) -> Error {
        self.refusal(name, "another process runs it the other way round")
    }
}

/// Registers a subscriber that is starting. Returns its checkpoint, and whether it has taken the name.
pub(crate) async fn register(
    store: &Store,
    subscriber: &NamedSubscriber,
    claimant: &Claimant,
    head: Cursor,
) -> Result<(Checkpoint, bool)> {
    let checked_fence = check_backlog(store, subscriber).await?;
    let NamedSubscriber { identity, start, takes_over_at_once, .. } = subscriber.clone();
    let claimant = claimant.clone();
    let work = move |tx| async move {
        let first = if start == StartAt::Beginning { Cursor::BEGINNING } else { head };
        let mut checkpoint = identity.adopt(CHECKPOINTS.lock(&tx, &identity.name).await?, first, head)?;
        let coverage = Coverage::of(&identity, &checkpoint);
        let is_free = checkpoint.live_owner().is_none();
        if coverage.is_incompatible() && !(is_free && checked_fence == Some(checkpoint.fence)) {
            return Err(coverage.refusal_beside_other(&identity.name));
        }
        if start == StartAt::EndEveryTime && is_free {
            checkpoint.cursor = head;
        }
        let taken = takes_over_at_once || coverage.reads_more() || is_free && !coverage.reads_less();
        if taken {
            claimant.take(&mut checkpoint, &identity);
        }
        CHECKPOINTS.set(&tx, &identity.name, &checkpoint).await.map(|()| (checkpoint, taken))
    };
    let registered = store.transact(Purpose::Bookkeeping, work).await?;
    polled::forget(store, &subscriber.identity.name).await;
    Ok(registered)
}

/// A reactor that exchanges one event type for another may only follow a stopped one that has handled all of its own.
/// Returns the fence at which that was checked.
async fn check_backlog(store: &Store, subscriber: &NamedSubscriber) -> Result<Option<u64>> {
    let name = &subscriber.identity.name;
    let stored = CHECKPOINTS.get::<Checkpoint>(store, name).await?;
    let Some(stored) = stored
        .filter(|stored| stored.kind == SubscriberKind::Reactor || stored.kind == SubscriberKind::Imported)
    else {
        return Ok(None);
    };
    let coverage = Coverage::of(&subscriber.identity, &stored);
    if coverage.is_incompatible()
        && stored.live_owner().is_none()
        && subscriber.start != StartAt::EndEveryTime
    {
        let dropped = Arc::new(EventQuery::for_event_types(&coverage.only_theirs).matcher()?);
        if let (_, Some(waiting)) =
            paged_read::last_match(store.source(), PagedRead::from(dropped, stored.cursor)).await?
        {
            return Err(coverage.refusal(name, &format!("{} has not been handled yet", waiting.label())));
        }
    }
    Ok(Some(stored.fence))
}

/// What changes whenever a lease is taken, renewed or freed.
type LeaseStamp = (u64, Option<Timestamp>);

fn stamp(checkpoint: &Checkpoint) -> LeaseStamp {
    (checkpoint.fence, checkpoint.owner.as_ref().map(|owner| owner.expires_at))
}

/// A process that waits for a name. It times the owner's silence on its own steady clock, so that the owner's
/// clock, which may be wrong, does not matter.
pub(crate) struct Standby {
    identity: Identity,
    claimant: Claimant,
    seen: LeaseStamp,
    /// When the name is free, unless the lease changes before.
    free_at: Instant,
}

impl Standby {
    /// Nothing is known yet about how long the owner has been silent, except what its lease says.
    pub(crate) fn new(identity: Identity, claimant: Claimant, checkpoint: &Checkpoint) -> Self {
        let left = checkpoint.owner.as_ref().map(|owner| owner.expires_at.duration_since(Timestamp::now()));
        let free_at = Instant::now() + claimant.silence_allowed(checkpoint).min(left.unwrap_or_default());
        Self { identity, claimant, seen: stamp(checkpoint), free_at }
    }

    /// The checkpoint as of the last poll.
    pub(crate) async fn look(&mut self, store: &Store) -> Result<Checkpoint> {
        let checkpoint = polled::get(store, &self.identity.name).await.inspect_err(|_| {
            // An outage has kept the other processes away too, so they get their whole time after it.
            self.free_at = self.free_at.max(Instant::now());
        })?;
        if std::mem::replace(&mut self.seen, stamp(&checkpoint)) != self.seen {
            self.free_at = Instant::now() + self.claimant.silence_allowed(&checkpoint);
        }
        Ok(checkpoint)
    }

    /// Takes the name if the time has come, and returns the checkpoint with the new lease.
    pub(crate) async fn try_take(
        &self,
        store: &Store,
        seen: &Checkpoint,
        waiter: &Waiter,
    ) -> Result<Option<Checkpoint>> {
        let coverage = check(&self.identity, seen)?;
        if !coverage.reads_more() {
            // One that reads less leaves a whole lease for a process that reads everything to come back.
            let due =
                self.free_at + if coverage.reads_less() { self.claimant.duration() } else { Duration::ZERO };
            let grace = (self.claimant.silence_allowed(seen) / 10).min(Duration::from_secs(1));
            if Instant::now() + grace < due {
                return Ok(None);
            }
            if !grace.is_zero() {
                // The owner may have been kept from renewing by a long transaction or an outage. Once a write gets
                // through from here, the owner's can too, and it gets a moment for that.
                Checkpoint::update(store, &self.identity.name, |_| Ok(())).await?;
                waiter.sleep(grace).await;
            }
        }
        let identity = self.identity.clone();
        let claimant = self.claimant.clone();
        let expected = stamp(seen);
        Checkpoint::update(store, &self.identity.name, move |checkpoint| {
            let coverage = check(&identity, checkpoint)?;
            let is_free = claimant.silence_allowed(checkpoint).is_zero() && !coverage.reads_less();
            Ok((coverage.reads_more() || is_free || stamp(checkpoint) == expected).then(|| {
                claimant.take(checkpoint, &identity);
                checkpoint.clone()
            }))
        })
        .await
    }
}

/// Fails if this subscriber can never go on from the checkpoint.
fn check(identity: &Identity, checkpoint: &Checkpoint) -> Result<Coverage> {
    identity.check(checkpoint)?;
    let coverage = Coverage::of(identity, checkpoint);
    if coverage.is_incompatible() { Err(coverage.refusal_beside_other(&identity.name)) } else { Ok(coverage) }
}
