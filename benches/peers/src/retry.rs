//! cqrs-es and disintegrate leave it to the caller to try a command again after a conflict.

use std::time::Duration;

// The docs of both say to try again later. The pause doubles, so that the losers leave room for a winner.
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(128);

/// Repeats the attempt until it ends in anything but a conflict.
pub async fn on_conflict<T, E, F: Future<Output = Result<T, E>>>(
    is_conflict: impl Fn(&E) -> bool,
    attempt: impl Fn() -> F,
) -> Result<T, E> {
    let mut pause = FIRST_PAUSE;
    loop {
        match attempt().await {
            Err(error) if is_conflict(&error) => {}
            outcome => return outcome,
        }
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}
