//! Noticing that a model goes round in circles.

use std::collections::VecDeque;

use super::run::Run;
use crate::conversation::{Digest, Measure};
use crate::tool::ToolResult;

const DEFAULT_MAX_IDENTICAL_TURNS: u32 = 100;
/// A circle of up to so many turns is noticed.
const REMEMBERED_TURNS: usize = 8;

#[derive(Default)]
pub(super) struct Repetition {
    recent: VecDeque<Digest>,
    /// The turns since the last that brought anything new, that one included.
    turns: u32,
}

impl Repetition {
    pub fn add<'a>(&mut self, results: impl ExactSizeIterator<Item = &'a ToolResult>) {
        if results.len() == 0 {
            return;
        }
        let digest = Digest::of_all(results.flat_map(|result| {
            let outcome = match &result.outcome {
                Ok(value) => Measure::of_value(value),
                Err(error) => Measure::of_text(&error.message),
            };
            [Measure::of_text(&result.tool_name), Measure::of_value(&result.payload), outcome]
                .map(|measure| measure.digest)
        }));
        self.turns = if self.recent.contains(&digest) { self.turns.saturating_add(1) } else { 1 };
        self.recent.push_front(digest);
        self.recent.truncate(REMEMBERED_TURNS);
    }
}

impl Run {
    pub fn repeats_itself(&self) -> bool {
        let turns = self.state.read(|state| state.repetition.turns);
        let limit = self.policy(|policy| policy.max_identical_turns);
        let limit = limit.unwrap_or(DEFAULT_MAX_IDENTICAL_TURNS);
        limit > 0 && turns >= limit.max(2)
    }
}
