//! Storing a group of appends under the write lock, with retries, and one by one if the group as a whole fails.

use tracing::Instrument;

use super::{
    lock_wait::LockWait,
    locked,
    pending::{PendingAppend, is_stored},
};
use crate::{
    error::{Error, ErrorKind},
    platform::Instant,
    store::{Core, retry, tx::Tx},
};

/// How many transactions a group gets when connections keep failing.
const ATTEMPTS: u32 = 5;

/// Answers every append of the group. `held` is a locked transaction to use first.
pub(super) async fn write(core: &Core, group: Vec<PendingAppend>, mut held: Option<Tx>, wait: &mut LockWait) {
    let span = tracing::debug_span!("commit", appends = group.len());
    let work = async {
        // The groups that are still to be stored, each with the number of its attempt. The last one goes first.
        let mut stack = vec![(group, 1)];
        while let Some((mut group, attempt)) = stack.pop().filter(|(group, _)| !group.is_empty()) {
            let tx = match held.take() {
                Some(tx) => Ok(tx),
                None => wait.begin(core, first_call(&group)).await,
            };
            let tx = match tx {
                Ok(tx) => tx,
                Err(error) => {
                    let rest = abandon_the_longest_waiting(group, &error, wait);
                    stack.extend((!rest.is_empty()).then_some((rest, attempt)));
                    continue;
                }
            };
            match locked::write(core, tx, &mut group).await {
                Ok(results) => {
                    let has_grown = results.iter().any(is_stored);
                    group.into_iter().zip(results).for_each(|(pending, result)| pending.answer(core, result));
                    if has_grown {
                        core.backend.announce();
                    }
                }
                Err(error) if retry::pause_if_overtaken(&core.config, &error, first_call(&group)).await => {
                    stack.push((group, attempt))
                }
                Err(error)
                    if attempt < ATTEMPTS
                        && matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::OutcomeUnknown) =>
                {
                    stack.push((group, attempt + 1))
                }
                // Nothing says whose fault it was, so each is tried alone, in order.
                Err(_) if group.len() > 1 => {
                    stack.extend(group.into_iter().rev().map(|pending| (vec![pending], attempt)))
                }
                Err(error) => abandon(group, &error),
            }
        }
    };
    work.instrument(span).await;
}

pub(super) fn first_call(group: &[PendingAppend]) -> Instant {
    group.iter().map(|pending| pending.append.called_at).min().unwrap_or_else(Instant::now)
}

/// The backend has waited for the lock for as long as the group's oldest append may. That one fails, with those that
/// are nearly as old. The others have time left, and are returned.
fn abandon_the_longest_waiting(
    group: Vec<PendingAppend>,
    error: &Error,
    wait: &mut LockWait,
) -> Vec<PendingAppend> {
    let limit = wait.waited(first_call(&group)).mul_f64(0.95);
    let (expired, rest) = group.into_iter().partition(|pending| {
        error.kind() != ErrorKind::Unavailable
            || pending.is_unwanted()
            || wait.waited(pending.append.called_at) >= limit
    });
    abandon(expired, error);
    rest
}

fn abandon(group: Vec<PendingAppend>, error: &Error) {
    group.into_iter().for_each(|pending| pending.abandon(error.clone()));
}
