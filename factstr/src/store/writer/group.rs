//! Seeing a group of appends through: the quick way, the locked way, again, or one by one.

use tracing::Instrument;

use super::{guarded, locked, pending::Pending};
use crate::{
    error::{Error, ErrorKind},
    store::{Core, tx::Tx},
};

/// How many transactions a group gets when connections keep failing.
const ATTEMPTS: u32 = 5;

/// Answers every append of the group. `held` is a locked transaction to use first.
pub(super) async fn write(core: &Core, mut group: Vec<Pending>, mut held: Option<Tx>) {
    let span = tracing::debug_span!("commit", appends = group.len());
    let work = async {
        if held.is_none() {
            group = guarded::write(core, group).await;
        }
        let mut stack = vec![(group, 1)];
        while let Some((mut group, attempt)) = stack.pop().filter(|(group, _)| !group.is_empty()) {
            let tx = match held.take() {
                Some(tx) => Ok(tx),
                None => core.backend.begin().await.map(Tx::new),
            };
            // The backend has already waited and reconnected as long as it may.
            let tx = match tx {
                Ok(tx) => tx,
                Err(error) => {
                    abandon(group, &error);
                    return stack.into_iter().for_each(|(group, _)| abandon(group, &error));
                }
            };
            match locked::write(core, tx, &mut group).await {
                Ok(verdicts) => group
                    .into_iter()
                    .zip(verdicts)
                    .for_each(|(pending, verdict)| pending.answer(core, verdict)),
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

pub(super) fn abandon(group: Vec<Pending>, error: &Error) {
    group.into_iter().for_each(|pending| pending.abandon(error.clone()));
}
