use std::time::Duration;

/// How often to try, and how long to pause between tries. Pauses double and are jittered.
///
/// The default is 20 attempts, with pauses from 1 ms up to 250 ms.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RetryPolicy {
    attempts: u32,
    first_pause: Duration,
    longest_pause: Duration,
}

impl Default for RetryPolicy {
    fn default() -> Self {
        Self {
            attempts: 20,
            first_pause: Duration::from_millis(1),
            longest_pause: Duration::from_millis(250),
        }
    }
}

impl RetryPolicy {
    /// Tries at most this many times in all, and at least once.
    pub fn attempts(attempts: u32) -> Self {
        Self { attempts, ..Self::default() }
    }

    /// Tries once.
    pub fn never() -> Self {
        Self::attempts(1)
    }

    /// Sets the first pause and the longest.
    #[must_use]
    pub fn with_backoff(self, first_pause: Duration, longest_pause: Duration) -> Self {
        Self { first_pause, longest_pause, ..self }
    }

    pub(crate) fn is_exhausted(&self, failures: u32) -> bool {
        failures >= self.attempts
    }

    /// The pause after this many failures: between half of its nominal length and all of it.
    pub(crate) fn pause(&self, failures: u32) -> Duration {
        let doubled = self.first_pause.saturating_mul(2_u32.saturating_pow(failures.saturating_sub(1)));
        (doubled.min(self.longest_pause) / 1000) * fastrand::u32(500..=1000)
    }
}
