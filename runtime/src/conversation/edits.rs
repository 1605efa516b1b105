//! The recorded edits that make a transcript into the model's view.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use super::{SummaryRef, Window, is_default};

/// A place in a conversation, as one of its runs sees it. It counts back from that run, so that it
/// can be found without reading the conversation from its start.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(usize, usize)", into = "(usize, usize)")]
pub(crate) struct Position {
    pub runs_back: usize,
    /// Among that run's own messages.
    pub index: usize,
}

impl Position {
    pub fn own(index: usize) -> Self {
        Self { runs_back: 0, index }
    }

    /// The same place, as a run so many turns later sees it.
    pub fn seen_later(self, runs: usize) -> Self {
        Self { runs_back: self.runs_back + runs, ..self }
    }
}

impl Ord for Position {
    fn cmp(&self, other: &Self) -> Ordering {
        other.runs_back.cmp(&self.runs_back).then(self.index.cmp(&other.index))
    }
}

impl PartialOrd for Position {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl From<(usize, usize)> for Position {
    fn from((runs_back, index): (usize, usize)) -> Self {
        Self { runs_back, index }
    }
}

impl From<Position> for (usize, usize) {
    fn from(position: Position) -> Self {
        (position.runs_back, position.index)
    }
}

/// What all edits so far add up to. The latest record is all that a turn needs.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Edits {
    #[serde(skip_serializing_if = "is_default")]
    pub cut: Option<Cut>,
    /// Tool results before this are stubs.
    #[serde(skip_serializing_if = "is_default")]
    pub results_from: Option<Position>,
    /// Later messages whose results are each cut to so many bytes.
    #[serde(skip_serializing_if = "is_default")]
    pub shortened: Vec<(Position, u64)>,
    /// Reasoning before this is left out, if it may be bound to what came before it.
    #[serde(skip_serializing_if = "is_default")]
    pub thinking_from: Option<Position>,
    /// All reasoning before this is left out, since a provider has refused some.
    #[serde(skip_serializing_if = "is_default")]
    pub any_thinking_from: Option<Position>,
    #[serde(skip_serializing_if = "is_default")]
    pub window: Option<Window>,
}

/// Where the view begins, and what stands in for all before.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Cut {
    pub start: Position,
    /// Earlier messages that stay word for word, in order.
    #[serde(default, skip_serializing_if = "is_default")]
    pub kept: Vec<Position>,
    pub summary: SummaryRef,
    /// The agent from whose runs alone the summary was made, if there is only one.
    #[serde(default, skip_serializing_if = "is_default")]
    pub only_agent: Option<String>,
    /// Where `start` is going, while the summary is made piece by piece.
    #[serde(default, skip_serializing_if = "is_default")]
    pub goal: Option<Position>,
}

impl Edits {
    /// Whether the cut has yet to get further in later edits.
    pub fn has_goal(&self) -> bool {
        self.cut.as_ref().is_some_and(|cut| cut.goal.is_some())
    }

    /// The same edits, as a run so many turns later sees them.
    pub fn seen_later(&self, runs: usize) -> Self {
        let mut edits = self.clone();
        let mut positions: Vec<_> = edits.shortened.iter_mut().map(|(at, _)| at).collect();
        positions.extend(&mut edits.results_from);
        positions.extend(&mut edits.thinking_from);
        positions.extend(&mut edits.any_thinking_from);
        if let Some(cut) = &mut edits.cut {
            positions.push(&mut cut.start);
            positions.extend(&mut cut.kept);
            positions.extend(&mut cut.goal);
        }
        for position in positions {
            *position = position.seen_later(runs);
        }
        edits
    }

    /// How many earlier runs the view reaches into. `None` if it has all of them.
    pub fn reach(&self) -> Option<usize> {
        let cut = self.cut.as_ref()?;
        Some(cut.kept.first().unwrap_or(&cut.start).runs_back)
    }
}
