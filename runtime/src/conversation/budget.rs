//! How large a request may be. No tokenizer is at hand, so sizes are in bytes, and the provider's
//! counts say how many tokens those come to.

use serde::{Deserialize, Serialize};

use super::{LastRequest, is_default};
use crate::model::{ModelError, Target};

/// Until a provider has counted. English prose has about 0.25, and JSON or code more.
const USUAL_TOKENS_PER_BYTE: f64 = 0.3;
/// The usual ratio weighs as much as a request of this size. A short one is mostly the provider's framing.
const USUAL_RATIO_BYTES: f64 = 1000.0;

/// Twice what prose has.
const MAX_BYTES_PER_TOKEN: u64 = 8;
const EDITS_BEFORE_FIRST_PROBE: u32 = 16;
const MAX_EDITS_BETWEEN_PROBES: u32 = 256;

/// What overflows have taught about one model.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Window {
    #[serde(skip_serializing_if = "is_default")]
    model: Option<String>,
    /// The `context_window` that was set then. Changing that makes the lesson void.
    #[serde(skip_serializing_if = "is_default")]
    declared: Option<u64>,
    #[serde(skip_serializing_if = "is_default")]
    pub tokens: Option<u64>,
    /// A request of this size does not fit.
    #[serde(skip_serializing_if = "is_default")]
    bytes: Option<u64>,
    /// How many edits have been made ahead of time since the first lesson.
    #[serde(skip_serializing_if = "is_default")]
    edits: u32,
}

/// One request, and all that is known of the window that it must fit.
#[derive(Debug, Clone)]
pub(crate) struct Budget {
    pub target: Target,
    pub learned: Option<Window>,
    pub last_request: Option<LastRequest>,
    pub max_tokens: Option<u32>,
    /// The system prompt, the tools, and whatever else no edit can shorten.
    pub fixed_bytes: u64,
    pub view_bytes: u64,
}

impl Budget {
    fn lesson(&self) -> Option<&Window> {
        self.learned.as_ref().filter(|window| {
            window.model == self.target.model && window.declared == self.target.context_window
        })
    }

    fn counted(&self) -> Option<LastRequest> {
        self.last_request.filter(|last| last.tokens > 0)
    }

    fn bytes_of(&self, window_tokens: u64) -> u64 {
        let for_answer = u64::from(self.max_tokens.unwrap_or(0)).min(window_tokens / 2);
        let tokens = (window_tokens - for_answer) as f64;
        let (known_bytes, known_tokens) =
            self.counted().map_or((0.0, 0.0), |last| (last.bytes as f64, last.tokens as f64));
        let ratio = (known_tokens + USUAL_TOKENS_PER_BYTE * USUAL_RATIO_BYTES)
            / (known_bytes + USUAL_RATIO_BYTES);
        if known_tokens > tokens {
            return (known_bytes * tokens / known_tokens) as u64;
        }
        (known_bytes + (tokens - known_tokens) / ratio.clamp(0.1, 2.0)) as u64
    }

    /// The size of the largest request that fits, if anything is known of that.
    pub fn capacity(&self) -> Option<u64> {
        let lesson = self.lesson();
        let windows = [self.target.context_window, lesson.and_then(|it| it.tokens)];
        let by_tokens = windows.into_iter().flatten().map(|tokens| self.bytes_of(tokens));
        by_tokens.chain(lesson.and_then(|it| it.bytes)).min()
    }

    /// Whether the view takes more than three quarters of its room. The rest is for the answer, and
    /// for the estimate's error.
    pub fn is_crowded(&self) -> bool {
        let room = self.capacity().and_then(|capacity| capacity.checked_sub(self.fixed_bytes));
        room.is_some_and(|room| self.view_bytes > room / 4 * 3)
            || self.rules_out(self.fixed_bytes + self.view_bytes)
    }

    /// Whether no text of this size can fit the window that has been set. Some servers would take it
    /// all the same, and silently drop its start.
    pub fn rules_out(&self, bytes: u64) -> bool {
        let window = self.target.context_window;
        window.is_some_and(|tokens| bytes > tokens.saturating_mul(MAX_BYTES_PER_TOKEN))
    }

    /// The size at which this request would just have fitted, if the refusal's numbers tell.
    pub fn fitting_size(&self, refusal: &ModelError) -> Option<u64> {
        let (window, requested) = refusal.context_window.zip(refusal.requested_tokens)?;
        let share = (window as f64 / requested.max(1) as f64).min(1.0);
        Some(((self.fixed_bytes + self.view_bytes) as f64 * share) as u64)
    }

    /// Takes in a refusal, and returns the capacity for the edit that follows.
    pub fn learn(&mut self, refusal: &ModelError) -> u64 {
        let too_large = self.fitting_size(refusal).unwrap_or(self.fixed_bytes + self.view_bytes);
        let mut window = self.lesson().cloned().unwrap_or_else(|| Window {
            model: self.target.model.clone(),
            declared: self.target.context_window,
            ..Window::default()
        });
        window.tokens = refusal.context_window.or(window.tokens);
        // A size in bytes holds only for text like this request's, so it is kept for want of counts alone.
        // If a larger request has been answered, it was something other than the size.
        let is_of_size = self.last_request.is_none_or(|last| last.bytes < too_large);
        if is_of_size && (window.tokens.is_none() || self.counted().is_none()) {
            window.bytes = Some(window.bytes.map_or(too_large, |known| known.min(too_large)));
        }
        self.learned = Some(window);
        self.capacity().map_or(too_large, |capacity| capacity.min(too_large))
    }

    /// Counts an edit that no refusal has called for. A window can grow, as when a server is given
    /// more memory, so now and then the lesson is dropped, and the next refusal teaches it afresh.
    pub fn count_edit_ahead(&mut self) {
        let Some(window) = &mut self.learned else { return };
        window.edits = window.edits.wrapping_add(1);
        let is_due = window.edits.is_power_of_two() || window.edits % MAX_EDITS_BETWEEN_PROBES == 0;
        if is_due && window.edits >= EDITS_BEFORE_FIRST_PROBE {
            window.tokens = None;
            window.bytes = None;
        }
    }

    /// How much of `capacity` the view has. An estimate that leaves it nothing is not believed.
    pub fn room(&self, capacity: u64) -> u64 {
        capacity.saturating_sub(self.fixed_bytes).max(self.view_bytes.min(capacity) / 16)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::conversation::Digest;
    use crate::outcome::ErrorKind;

    fn budget(view_bytes: u64, counted: Option<(u64, u64)>) -> Budget {
        let last_request = counted.map(|(bytes, tokens)| LastRequest {
            head: Digest::default(),
            messages: 1,
            digest: Digest::default(),
            bytes,
            tokens,
        });
        let target = Target::new("p", "m");
        Budget { target, learned: None, last_request, max_tokens: None, fixed_bytes: 0, view_bytes }
    }

    fn refusal(window: Option<u64>, requested: Option<u64>) -> ModelError {
        let mut error = ModelError::new(ErrorKind::ContextOverflow, "too long");
        error.context_window = window;
        error.requested_tokens = requested;
        error
    }

    #[test]
    fn a_declared_window_is_reckoned_from_the_last_count() {
        let mut dense = budget(9000, Some((9000, 9000)));
        assert!(!dense.is_crowded(), "nothing is known of the window");
        dense.target.context_window = Some(10_000);
        assert!(dense.is_crowded());

        let mut sparse = budget(9000, Some((9000, 2000)));
        sparse.target.context_window = Some(10_000);
        assert!(!sparse.is_crowded());
    }

    #[test]
    fn a_refusal_without_numbers_teaches_an_upper_bound_that_only_falls() {
        let mut budget = budget(50_000, None);
        assert_eq!(budget.learn(&refusal(None, None)), 50_000);
        budget.view_bytes = 20_000;
        assert_eq!(budget.learn(&refusal(None, None)), 20_000);
        budget.view_bytes = 30_000;
        assert_eq!(budget.learn(&refusal(None, None)), 20_000);
    }

    #[test]
    fn one_dense_request_does_not_shrink_the_window_for_good() {
        let mut budget = budget(20_000, Some((8000, 2000)));
        assert_eq!(budget.learn(&refusal(Some(10_000), Some(20_000))), 10_000);
        assert!(budget.capacity().unwrap() > 35_000);
    }

    #[test]
    fn a_lesson_is_tested_again_at_growing_intervals() {
        let mut budget = budget(20_000, None);
        let mut probes = Vec::new();
        for edit in 1..=800 {
            budget.learn(&refusal(None, None));
            budget.count_edit_ahead();
            probes.extend(budget.capacity().is_none().then_some(edit));
        }
        assert_eq!(probes, [16, 32, 64, 128, 256, 512, 768]);
    }

    #[test]
    fn the_refusal_of_less_than_has_been_answered_teaches_no_size() {
        let mut budget = budget(5000, Some((8000, 0)));
        assert_eq!(budget.learn(&refusal(None, None)), 5000);
        assert_eq!(budget.capacity(), None);
    }

    #[test]
    fn another_model_or_setting_voids_the_lesson() {
        let mut budget = budget(20_000, None);
        budget.learn(&refusal(None, None));
        budget.target.context_window = Some(30_000);
        assert_eq!(budget.capacity(), Some(100_000));
        budget.target = Target::new("p", "larger");
        assert_eq!(budget.capacity(), None);
    }
}
