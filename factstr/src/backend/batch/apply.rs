//! Applying one batch, and finding out what became of it if there is no clear answer.

use std::time::Duration;

use super::{
    Batch, BatchStorage,
    head::{HeadState, Reservation},
};
use crate::{
    error::{ErrorKind, Result},
    platform::{self, Instant},
};

/// How often a batch is sent while its answers are lost.
const ATTEMPTS: u32 = 6;
/// It is not sent again after this long, since a server that stays silent makes each attempt wait for its whole time limit.
const LONGEST_DOUBT: Duration = Duration::from_secs(30);
const FIRST_PAUSE: Duration = Duration::from_millis(2);

pub(super) enum Attempt {
    /// The batch is stored, and has made this the head.
    Applied(HeadState),
    /// The batch is not stored and never will be. This is the head now.
    Refused(HeadState),
}

/// An id that no other batch has, in any process.
pub(super) fn new_batch_id() -> u64 {
    // This half of a UUIDv7 holds no time, only random bits and a counter that starts at random.
    platform::new_uuid().as_u64_pair().1
}

/// Applies the batch, with `next` as its head.
///
/// It is safe to send a batch again, because only one batch can follow each revision. The head says which one did.
pub(super) async fn apply(storage: &dyn BatchStorage, batch: &mut Batch, next: HeadState) -> Result<Attempt> {
    batch.expected_revision = next.revision - 1;
    batch.head = next.to_head()?;
    let own_id = next.batch_id_at(next.revision);
    let mut lost_answer = None;
    let mut attempts = 0;
    let started = Instant::now();
    loop {
        let head = match storage.apply(batch).await {
            Ok(true) => return Ok(Attempt::Applied(next)),
            Err(error) if error.kind() == ErrorKind::OutcomeUnknown => {
                lost_answer = Some(error);
                HeadState::read(storage).await
            }
            Err(error) if lost_answer.is_none() => return Err(error),
            _ => HeadState::read(storage).await,
        };
        let stored_id = head.as_ref().ok().and_then(|head| head.batch_id_at(next.revision));
        if stored_id == own_id {
            return Ok(Attempt::Applied(next));
        }
        attempts += 1;
        let gives_up = attempts == ATTEMPTS || started.elapsed() > LONGEST_DOUBT;
        match &lost_answer {
            Some(error) if stored_id.is_none() && gives_up => return Err(error.clone()),
            Some(_) if stored_id.is_none() => platform::sleep(FIRST_PAUSE * 4_u32.pow(attempts - 1)).await,
            _ => return head.map(Attempt::Refused),
        }
    }
}

/// Applies a batch that only makes a reservation, or ends one.
pub(super) async fn set_reservation(
    storage: &dyn BatchStorage,
    head: &HeadState,
    reservation: Option<Reservation>,
) -> Result<Attempt> {
    let mut next = head.followed_by(new_batch_id());
    next.reservation = reservation;
    apply(storage, &mut Batch::default(), next).await
}
