//! The limiter's decisions, with no clock and no I/O.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A success raises the budget by this part of where it started or, if that is lower, of where it
/// was last throttled. Steps sized for a start far above the limit would overshoot it every time.
const STEP: f64 = 0.05;

/// One call may be told to wait longer, without the others having to.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy)]
pub(super) struct Bounds {
    pub floor: u64,
    pub initial: u64,
    pub maximum: u64,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Outcome {
    /// With the tokens that it really used, if the provider said.
    Answered(Option<u64>),
    /// With the wait that the provider asked for.
    Throttled(Duration),
}

/// A token bucket that holds a minute's budget. A [`Budget`](super::Budget) stores it with serde,
/// and need not look inside.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Bucket {
    tokens_per_minute: f64,
    /// Below zero, calls are waiting for tokens that they have taken already.
    tokens: f64,
    at_micros: u64,
    throttled_at_per_minute: f64,
    cuts: u64,
    /// All tokens ever taken, so that a waiting call can tell those taken after its own.
    taken: u64,
    /// What is left of the wait that the provider asked for.
    pause_micros: u64,
}

impl Bucket {
    /// The stored bucket as it is `now`, or a full one.
    pub(super) fn at(stored: Option<Self>, now: Duration, bounds: Bounds) -> Self {
        let (at_micros, initial) = (now.as_micros() as u64, bounds.initial as f64);
        let full = Self {
            tokens_per_minute: initial,
            tokens: initial,
            at_micros,
            throttled_at_per_minute: initial,
            cuts: 0,
            taken: 0,
            pause_micros: 0,
        };
        let stored =
            stored.filter(|it| (it.tokens + it.tokens_per_minute).is_finite()).unwrap_or(full);
        let tokens_per_minute =
            stored.tokens_per_minute.clamp(bounds.floor as f64, bounds.maximum as f64);
        let passed = at_micros.saturating_sub(stored.at_micros);
        let (minutes, pause_micros) =
            (passed as f64 / 60e6, stored.pause_micros.saturating_sub(passed));
        let tokens = (stored.tokens + minutes * tokens_per_minute).min(tokens_per_minute);
        Self { tokens_per_minute, tokens, at_micros, pause_micros, ..stored }
    }

    /// The same bucket by another clock.
    pub(super) fn as_of(self, now: Duration) -> Self {
        Self { at_micros: now.as_micros() as u64, ..self }
    }

    /// The budget.
    pub fn tokens_per_minute(&self) -> u64 {
        self.tokens_per_minute as u64
    }

    pub(super) fn cuts(&self) -> u64 {
        self.cuts
    }

    /// A call that is larger than the whole bucket pays with a whole bucket.
    pub(super) fn charge_for(&self, estimate: u64) -> u64 {
        estimate.min(self.tokens_per_minute())
    }

    pub(super) fn take(self, estimate: u64, given_back: u64) -> Self {
        let tokens = (self.tokens + given_back as f64).min(self.tokens_per_minute);
        let charge = self.charge_for(estimate);
        Self { tokens: tokens - charge as f64, taken: self.taken.wrapping_add(charge), ..self }
    }

    /// How much longer the call has to wait whose taking left the bucket as it was `then`.
    pub(super) fn wait_of(&self, then: &Self) -> Duration {
        let lacking = -self.tokens - self.taken.saturating_sub(then.taken) as f64;
        let refill = Duration::try_from_secs_f64(lacking.round() / self.tokens_per_minute * 60.0);
        refill.unwrap_or_default().max(Duration::from_micros(self.pause_micros))
    }

    pub(super) fn settle(
        mut self,
        charged: u64,
        cuts_then: u64,
        outcome: Outcome,
        bounds: Bounds,
    ) -> Self {
        // Calls that were under way together are throttled together, and that is one piece of news.
        let is_news = cuts_then == self.cuts;
        match outcome {
            Outcome::Answered(used) => {
                let used = used.unwrap_or(charged).min(charged.max(self.tokens_per_minute()));
                self.tokens += charged as f64 - used as f64;
                if is_news {
                    let known = self.throttled_at_per_minute.max(self.tokens_per_minute);
                    let step = (known.min(bounds.initial as f64) * STEP).max(1.0);
                    let raised = self.tokens_per_minute + step;
                    self.tokens_per_minute = raised.min(bounds.maximum as f64);
                }
            }
            Outcome::Throttled(wait) => {
                if is_news {
                    self.throttled_at_per_minute = self.tokens_per_minute;
                    self.tokens_per_minute =
                        (self.tokens_per_minute / 2.0).max(bounds.floor as f64);
                    self.cuts = self.cuts.wrapping_add(1);
                }
                // The provider's bucket is empty, whatever ours says.
                self.tokens = self.tokens.min(0.0);
                self.pause_micros =
                    self.pause_micros.max(wait.min(LONGEST_PAUSE).as_micros() as u64);
            }
        }
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BOUNDS: Bounds = Bounds { floor: 600, initial: 6000, maximum: 6500 };
    const THROTTLED: Outcome = Outcome::Throttled(Duration::ZERO);

    fn full() -> Bucket {
        Bucket::at(None, Duration::from_secs(100), BOUNDS)
    }

    #[test]
    fn the_budget_climbs_by_steps_and_halves_between_its_bounds() {
        let (mut bucket, mut seen) = (full(), Vec::new());
        let answered = Outcome::Answered(None);
        for outcome in [answered, answered, THROTTLED, THROTTLED, THROTTLED, THROTTLED, answered] {
            bucket = bucket.settle(1, bucket.cuts, outcome, BOUNDS);
            seen.push(bucket.tokens_per_minute());
        }
        assert_eq!(seen, [6300, 6500, 3250, 1625, 812, 600, 640]);
    }

    #[test]
    fn calls_that_are_throttled_together_halve_it_once() {
        let bucket = (0..5).fold(full(), |bucket, _| bucket.settle(1, 0, THROTTLED, BOUNDS));
        assert_eq!(bucket.tokens_per_minute(), 3000);
    }

    #[test]
    fn real_usage_replaces_the_estimate() {
        let bucket = full().take(6000, 0).settle(6000, 9, Outcome::Answered(Some(1000)), BOUNDS);
        let taken = bucket.take(5100, 0);
        assert_eq!(taken.take(3000, 0).wait_of(&taken), Duration::from_secs(1));
    }

    #[test]
    fn no_refund_shortens_the_wait_that_the_provider_asked_for() {
        let throttled =
            full().take(4000, 0).settle(1, 0, Outcome::Throttled(Duration::from_secs(20)), BOUNDS);
        let exact = throttled.settle(4000, 0, Outcome::Answered(Some(4000)), BOUNDS);
        let refunded = throttled.settle(4000, 0, Outcome::Answered(Some(1)), BOUNDS);
        assert_eq!((exact.tokens, refunded.wait_of(&refunded).as_secs()), (0.0, 20));
    }

    #[test]
    fn a_clock_that_steps_back_gives_and_takes_nothing() {
        let earlier = Bucket::at(Some(full().take(6000, 0)), Duration::from_secs(1), BOUNDS);
        let later = Bucket::at(Some(earlier), Duration::from_secs(2), BOUNDS);
        assert_eq!([earlier.tokens, later.tokens], [0.0, 100.0]);
    }
}
