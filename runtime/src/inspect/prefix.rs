//! Finding the first change that keeps a request from extending the one before.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::SentRequest;
use crate::conversation::Measure;
use crate::model::{Message, Part};

/// So much is shown from before a difference, and four times as much from it on.
const CONTEXT_CHARS: usize = 40;

/// The first thing in which a request differs from the one before. A provider's cache holds only up to it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct PrefixBreak {
    /// Where it is.
    pub part: ChangedPart,
    /// Which tool or message it is, from 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub index: Option<usize>,
    /// The text around the change in the earlier request. It is empty if that had nothing there.
    pub before: String,
    /// The same in this request.
    pub after: String,
}

/// A part of a request, in the order in which providers cache them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ChangedPart {
    /// The model.
    Model,
    /// The tools.
    Tools,
    /// The system prompt.
    System,
    /// The messages.
    Messages,
    /// The earlier request cannot be rebuilt to compare with, as when a run has been deleted.
    Unknown,
}

impl std::fmt::Display for PrefixBreak {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let number = self.index.unwrap_or(0) + 1;
        match self.part {
            ChangedPart::Model => write!(f, "the model"),
            ChangedPart::Tools => write!(f, "tool {number}"),
            ChangedPart::System => write!(f, "the system prompt"),
            ChangedPart::Messages => write!(f, "message {number}"),
            ChangedPart::Unknown => return write!(f, "what came before can no longer be read"),
        }?;
        write!(f, " changed from {:?} to {:?}", self.before, self.after)
    }
}

impl PrefixBreak {
    pub(super) fn unknown() -> Self {
        Self {
            part: ChangedPart::Unknown,
            index: None,
            before: String::new(),
            after: String::new(),
        }
    }

    pub(super) fn between(earlier: &SentRequest, later: &SentRequest) -> Option<Self> {
        let (old_model, new_model) =
            (&earlier.summary.settings.model, &later.summary.settings.model);
        if old_model != new_model {
            let name = |model: &Option<String>| model.clone().unwrap_or_default();
            return Some(Self::of(ChangedPart::Model, None, &name(old_model), &name(new_model)));
        }
        let tools = earlier.tools.len().max(later.tools.len());
        if let Some(index) = (0..tools).find(|at| earlier.tools.get(*at) != later.tools.get(*at)) {
            let text = |request: &SentRequest| {
                let tool = request.tools.get(index)?;
                Some(format!("{}: {} {}", tool.name, tool.description, tool.input_schema))
            };
            let (before, after) =
                (text(earlier).unwrap_or_default(), text(later).unwrap_or_default());
            return Some(Self::of(ChangedPart::Tools, Some(index), &before, &after));
        }
        if earlier.system != later.system {
            let text = |request: &SentRequest| request.system.clone().unwrap_or_default();
            return Some(Self::of(ChangedPart::System, None, &text(earlier), &text(later)));
        }
        let digest = |message| Measure::of_message(message).digest;
        let is_changed = |at: &usize| {
            later.messages.get(*at).map(digest) != Some(digest(&earlier.messages[*at]))
        };
        let index = (0..earlier.messages.len()).find(is_changed)?;
        let (before, after) =
            (text_of(earlier.messages.get(index)), text_of(later.messages.get(index)));
        Some(Self::of(ChangedPart::Messages, Some(index), &before, &after))
    }

    fn of(part: ChangedPart, index: Option<usize>, before: &str, after: &str) -> Self {
        let same = before.chars().zip(after.chars()).take_while(|(old, new)| old == new).count();
        let excerpt = |text: &str| {
            let first = same.saturating_sub(CONTEXT_CHARS);
            text.chars().skip(first).take(same - first + 4 * CONTEXT_CHARS).collect()
        };
        Self { part, index, before: excerpt(before), after: excerpt(after) }
    }
}

fn text_of(message: Option<&Message>) -> String {
    let Some(message) = message else { return String::new() };
    let part_text = |part: &Part| match part {
        Part::Text(text) => text.clone(),
        other => serde_json::to_string(other).unwrap_or_default(),
    };
    message.parts.iter().map(part_text).collect::<Vec<_>>().join(" ")
}
