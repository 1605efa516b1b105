use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::failure::Failure;
use crate::time::Millis;

/// When, and how often, a failed activity is tried again.
///
/// The default is 3 attempts, waiting 1 s and doubling up to 60 s, with 20% jitter.
///
/// ```
/// use cairnflow_engine::time::seconds;
/// use cairnflow_engine::{Failure, Retry};
/// let retry = Retry::attempts(3).backoff(seconds(2), 3.0).except("sold_out");
/// assert_eq!(retry.delay_after(&Failure::new("busy"), 2, 0.0), Some(seconds(6)));
/// assert_eq!(retry.delay_after(&Failure::new("busy"), 3, 0.0), None);
/// ```
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Retry {
    attempts: Option<u32>,
    first_delay_ms: Millis,
    factor_percent: u32,
    cap_ms: Millis,
    jitter_percent: u8,
    except: Vec<String>,
    pub(crate) park_when_exhausted: bool,
}

impl Default for Retry {
    fn default() -> Self {
        Self {
            attempts: Some(3),
            first_delay_ms: Millis(1000),
            factor_percent: 200,
            cap_ms: Millis(60_000),
            jitter_percent: 20,
            except: Vec::new(),
            park_when_exhausted: false,
        }
    }
}

/// What follows a failed attempt.
#[derive(Debug, PartialEq)]
pub(crate) enum Verdict {
    RetryAfter(Millis),
    Exhausted,
    NotRetryable,
}

impl Retry {
    /// At most `count` failed attempts, the first included. Attempts lost to a crash do not count.
    pub fn attempts(count: u32) -> Self {
        Self { attempts: Some(count), ..Self::default() }
    }

    /// One attempt.
    pub fn never() -> Self {
        Self::attempts(1)
    }

    /// No limit on attempts.
    pub fn forever() -> Self {
        Self { attempts: None, ..Self::default() }
    }

    /// Waits `first` after the first failure, and `factor` (at least 1) times as long after each
    /// further one. Raises the cap to `first` if it is lower.
    #[must_use]
    pub fn backoff(self, first: Duration, factor: f64) -> Self {
        let (first_delay_ms, factor_percent) =
            (first.into(), (factor.max(1.0) * 100.0).round() as u32);
        Self { first_delay_ms, factor_percent, cap_ms: self.cap_ms.max(first_delay_ms), ..self }
    }

    /// Never backs off for longer than `longest`. A failure's own retry-after is not capped.
    #[must_use]
    pub fn cap(self, longest: Duration) -> Self {
        Self { cap_ms: longest.into(), ..self }
    }

    /// Shortens each backoff by a random part of up to `fraction`, between 0 and 1.
    #[must_use]
    pub fn jitter(self, fraction: f64) -> Self {
        Self { jitter_percent: (fraction.clamp(0.0, 1.0) * 100.0).round() as u8, ..self }
    }

    /// Does not retry failures that carry this [code](Failure::with_code).
    #[must_use]
    pub fn except(mut self, code: impl Into<String>) -> Self {
        self.except.push(code.into());
        self
    }

    /// When the attempts run out, parks the run instead of failing the activity.
    /// [`RunHandle::unpark`](crate::RunHandle::unpark) grants a fresh set.
    #[must_use]
    pub fn park_when_exhausted(self) -> Self {
        Self { park_when_exhausted: true, ..self }
    }

    /// How many attempts may fail, if there is a limit.
    pub fn most_attempts(&self) -> Option<u32> {
        self.attempts
    }

    /// Whether the run is parked when they have.
    pub fn parks_when_exhausted(&self) -> bool {
        self.park_when_exhausted
    }

    /// The wait after the `failures`-th failure, if another attempt follows. `chance` is uniform in
    /// `0.0..1.0`.
    pub fn delay_after(&self, failure: &Failure, failures: u32, chance: f64) -> Option<Duration> {
        match self.judge(failure, failures, chance) {
            Verdict::RetryAfter(delay) => Some(delay.into()),
            Verdict::Exhausted | Verdict::NotRetryable => None,
        }
    }

    /// Judges the `failures`-th failure. `chance` is uniform in `0.0..1.0`.
    pub(crate) fn judge(&self, failure: &Failure, failures: u32, chance: f64) -> Verdict {
        let excepted =
            failure.code().is_some_and(|code| self.except.iter().any(|known| known == code));
        if excepted || !failure.is_retryable() {
            return Verdict::NotRetryable;
        }
        if self.attempts.is_some_and(|attempts| failures >= attempts) {
            return Verdict::Exhausted;
        }
        Verdict::RetryAfter(failure.retry_after().map(Millis::from).unwrap_or_else(|| {
            let growth = (f64::from(self.factor_percent) / 100.0)
                .powf(f64::from(failures.saturating_sub(1)));
            let delay =
                (self.first_delay_ms.0 as f64 * growth.min(f64::MAX)).min(self.cap_ms.0 as f64);
            Millis((delay * (1.0 - chance * f64::from(self.jitter_percent) / 100.0)).round() as u64)
        }))
    }

    pub(crate) fn size(&self) -> usize {
        self.except.iter().map(|code| code.len() + 9).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::seconds;

    #[test]
    fn backoff_grows_to_the_cap_and_stays_there() {
        let retry = Retry::forever().backoff(seconds(2), 3.0).cap(seconds(30));
        let delays =
            [1, 2, 3, 4, u32::MAX].map(|count| retry.judge(&Failure::new("x"), count, 0.0));
        assert_eq!(
            delays,
            [2000, 6000, 18_000, 30_000, 30_000].map(|ms| Verdict::RetryAfter(Millis(ms)))
        );
    }

    #[test]
    fn jitter_only_shortens() {
        let retry = Retry::forever().jitter(0.5);
        assert_eq!(retry.judge(&Failure::new("x"), 1, 0.5), Verdict::RetryAfter(Millis(750)));
    }

    #[test]
    fn a_zero_delay_stays_zero() {
        let retry = Retry::forever().backoff(Duration::ZERO, 2.0);
        assert_eq!(retry.judge(&Failure::new("x"), 5000, 0.0), Verdict::RetryAfter(Millis(0)));
    }
}
