use std::time::Duration;

use super::{StoreConfig, tx::Overtaken};
use crate::{
    error::Error,
    platform::{self, Instant},
};

/// The first pause and the longest.
type Backoff = (Duration, Duration);

const COMMAND_BACKOFF: Backoff = (Duration::from_millis(1), Duration::from_millis(250));

/// How often to try, and how long to pause between tries. Pauses double and are jittered.
///
/// The default is 20 attempts. Without [`with_backoff`](Self::with_backoff), the pauses depend on what is
/// retried: from 1 ms to 250 ms for a command, and from 100 ms to 30 seconds for a reactor.
#[derive(Debug, Clone)]
pub struct RetryPolicy {
    attempts: u32,
    backoff: Option<Backoff>,
}

impl Default for RetryPolicy {
    fn default() -> Self {
        Self::attempts(20)
    }
}

impl RetryPolicy {
    /// Tries at most this many times in all, and at least once.
    pub fn attempts(attempts: u32) -> Self {
        Self { attempts, backoff: None }
    }

    /// Tries once.
    pub fn never() -> Self {
        Self::attempts(1)
    }

    /// Sets the first pause and the longest.
    #[must_use]
    pub fn with_backoff(self, first_pause: Duration, longest_pause: Duration) -> Self {
        Self { backoff: Some((first_pause, longest_pause)), ..self }
    }

    /// Sets the pauses unless they are set, for a user other than a command.
    pub(crate) fn or_backoff(self, default: Backoff) -> Self {
        Self { backoff: self.backoff.or(Some(default)), ..self }
    }

    pub(crate) fn is_exhausted(&self, failures: u32) -> bool {
        failures >= self.attempts
    }

    /// The pause after this many failures: between half of its nominal length and all of it.
    pub(crate) fn pause(&self, failures: u32) -> Duration {
        let (first_pause, longest_pause) = self.backoff.unwrap_or(COMMAND_BACKOFF);
        let doubled = first_pause.saturating_mul(2_u32.saturating_pow(failures.saturating_sub(1)));
        (doubled.min(longest_pause) / 1000) * platform::random().u32(500..=1000)
    }
}

/// Returns whether a transaction should run again because another overtook it, and pauses first if so. It is tried for
/// as long as it would have waited for a lock.
pub(super) async fn pause_if_overtaken(config: &StoreConfig, error: &Error, called_at: Instant) -> bool {
    let tries_again =
        error.downcast_ref::<Overtaken>().is_some() && called_at.elapsed() < config.lock_timeout;
    if tries_again {
        platform::sleep(Duration::from_micros(platform::random().u64(..2000))).await;
    }
    tries_again
}
