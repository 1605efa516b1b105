//! What the model sees of a conversation.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use serde_json::{Value, json};

use super::{Aside, Earlier, Edits, LastRequest, Measure, Position, RunPart, Summary};
use crate::model::{Message, Part, Thinking};

/// A result that is no longer than this would gain nothing from being cleared.
const STUB_BYTES: u64 = 96;
const WORK_HAS_BEGUN: &str = "<system-reminder>Work on the request above has begun, and its first \
    steps are no longer shown. Do not repeat them.</system-reminder>";

/// All that a planner call knows of its conversation.
#[derive(Debug, Clone)]
pub(crate) struct Conversation {
    pub earlier: Arc<Earlier>,
    pub own: RunPart,
    /// The asides of this turn, which no model has seen yet.
    pub due: Vec<Aside>,
    pub edits: Edits,
    /// That of the cut, if there is one.
    pub summary: Option<Arc<Summary>>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Source {
    /// It stands in for what has been cut off.
    Summary,
    Transcript,
    Aside,
    DueAside,
}

/// A message of the view.
pub(crate) struct Item<'a> {
    pub message: Cow<'a, Message>,
    /// An aside has the position of the message that it comes before.
    pub at: Position,
    pub source: Source,
}

impl Conversation {
    pub fn part(&self, runs_back: usize) -> Option<&RunPart> {
        match runs_back.checked_sub(1) {
            None => Some(&self.own),
            Some(place) => self.earlier.runs.get(place).map(|run| &run.part),
        }
    }

    pub fn end(&self) -> Position {
        Position::own(self.own.messages.len())
    }

    pub fn last_request(&self) -> Option<LastRequest> {
        self.own.notes.last_request.or(self.earlier.last_request)
    }

    /// The parts that the view reaches into, newest first.
    pub fn parts(&self) -> impl Iterator<Item = &RunPart> {
        let reach = self.edits.reach().unwrap_or(self.earlier.runs.len());
        (0..=reach).map_while(|runs_back| self.part(runs_back))
    }

    pub fn view(&self) -> Vec<Item<'_>> {
        let mut items = Vec::new();
        let mut start = Position { runs_back: self.earlier.runs.len(), index: 0 };
        if let (Some(cut), Some(summary)) = (&self.edits.cut, &self.summary) {
            start = cut.start;
            self.add_summary(&mut items, summary, &cut.kept, start);
        }
        for (runs_back, carried) in self.carried(start.runs_back).into_iter().enumerate().rev() {
            let first = if runs_back == start.runs_back { start.index } else { 0 };
            self.add_part(&mut items, runs_back, first..carried);
        }
        items
    }

    /// How many messages of each run are sent, newest first. Any that no model has answered may be
    /// what a later request was refused for.
    fn carried(&self, earlier_runs: usize) -> Vec<usize> {
        let mut counts = vec![self.own.messages.len()];
        let mut refused = None;
        for run in self.earlier.runs.iter().take(earlier_runs) {
            let part = &run.part;
            counts.push(part.carried(refused));
            refused = if part.answered() > 0 { None } else { refused.max(part.notes.refused) };
        }
        counts
    }

    fn add_summary<'a>(
        &'a self,
        items: &mut Vec<Item<'a>>,
        summary: &'a Summary,
        kept: &[Position],
        start: Position,
    ) {
        let stand_in = |message| Item { message, at: start, source: Source::Summary };
        items.extend(summary.instructions.iter().map(|message| stand_in(Cow::Borrowed(message))));
        items.push(stand_in(Cow::Owned(summary.message())));
        for &at in kept {
            if let Some(message) = self.part(at.runs_back).and_then(|it| it.messages.get(at.index))
            {
                items.push(Item {
                    message: Cow::Borrowed(message),
                    at,
                    source: Source::Transcript,
                });
            }
        }
        if kept.last().is_some_and(|last| Position { index: last.index + 1, ..*last } != start) {
            items.push(stand_in(Cow::Owned(Message::user(WORK_HAS_BEGUN))));
        }
    }

    fn add_part<'a>(&'a self, items: &mut Vec<Item<'a>>, runs_back: usize, span: Range<usize>) {
        let Range { start: first, end: carried } = span;
        let Some(part) = self.part(runs_back) else { return };
        let due = if runs_back == 0 { &self.due[..] } else { &[] };
        let sent = &part.asides[part.asides.partition_point(|aside| aside.before < first)..];
        let mut asides = (sent.iter().map(|aside| (aside, Source::Aside)))
            .chain(due.iter().map(|aside| (aside, Source::DueAside)))
            .peekable();
        for index in first..=carried {
            let at = Position { runs_back, index };
            while let Some((aside, source)) = asides.next_if(|(aside, _)| aside.before <= index) {
                items.push(Item { message: Cow::Borrowed(&aside.message), at, source });
            }
            if index < carried {
                let message = self.edited(&part.messages[index], at);
                if !message.parts.is_empty() {
                    items.push(Item { message, at, source: Source::Transcript });
                }
            }
        }
    }

    fn edited<'a>(&self, message: &'a Message, at: Position) -> Cow<'a, Message> {
        let edits = &self.edits;
        let is_before = |limit: Option<Position>| limit.is_some_and(|limit| at < limit);
        let is_dropped = |part: &Part| match part {
            Part::Thinking(_) if is_before(edits.any_thinking_from) => true,
            Part::Thinking(thinking) => is_before(edits.thinking_from) && is_bound(thinking),
            _ => false,
        };
        if message.parts.iter().any(is_dropped) {
            let mut message = message.clone();
            message.parts.retain(|part| !is_dropped(part));
            return Cow::Owned(message);
        }
        if is_before(edits.results_from) {
            return with_results_cleared(message);
        }
        match edits.shortened.iter().find(|(place, _)| *place == at) {
            Some((_, bytes)) => with_results(message, |content, _| shortened(content, *bytes)),
            None => Cow::Borrowed(message),
        }
    }
}

/// OpenAI-compatible servers bind nothing, and some refuse a call that comes back without its reasoning.
fn is_bound(thinking: &Thinking) -> bool {
    let seal = thinking.signature.as_ref().or(thinking.redacted.as_ref());
    seal.is_some_and(|seal| !seal.starts_with(Thinking::COMPATIBLE_MARK))
}

/// Does to a request what [`Edits::thinking_from`] does to the view. False if there was none.
pub(crate) fn drop_bound_thinking(messages: &mut Vec<Message>) -> bool {
    let mut has_dropped = false;
    messages.retain_mut(|message| {
        let count = message.parts.len();
        message.parts.retain(|part| !matches!(part, Part::Thinking(it) if is_bound(it)));
        let has_changed = message.parts.len() < count;
        has_dropped |= has_changed;
        !(has_changed && message.parts.is_empty())
    });
    has_dropped
}

/// The stub says that the call was made, or the model would make it again.
pub(super) fn with_results_cleared(message: &Message) -> Cow<'_, Message> {
    with_results(message, |content, is_error| {
        if Measure::of_value(content).bytes <= STUB_BYTES {
            return None;
        }
        Some(if is_error {
            json!({"error": "The call gave an error, which was cleared to save room."})
        } else {
            json!({"cleared": "The call was made. Its result was cleared to save room."})
        })
    })
}

fn shortened(content: &Value, bytes: u64) -> Option<Value> {
    if Measure::of_value(content).bytes <= bytes + STUB_BYTES {
        return None;
    }
    let mut text = match content {
        Value::String(text) => text.clone(),
        // It has been cut once already, at `max_result_bytes`.
        other if other["truncated"] == true && other["preview"].is_string() => {
            other["preview"].as_str().unwrap_or_default().to_owned()
        }
        other => other.to_string(),
    };
    let fitting = usize::try_from(bytes).unwrap_or(usize::MAX).min(text.len());
    text.truncate((0..=fitting).rfind(|at| text.is_char_boundary(*at)).unwrap_or(0));
    Some(
        json!({"truncated": true, "preview": text, "note": "The rest does not fit. Ask for less."}),
    )
}

/// `replace` gets a result and whether it is an error, and gives `None` to leave it.
fn with_results(
    message: &Message,
    replace: impl Fn(&Value, bool) -> Option<Value>,
) -> Cow<'_, Message> {
    if message.tool_result_ids().next().is_none() {
        return Cow::Borrowed(message);
    }
    let edit = |part: &Part| {
        if let Part::ToolResult { tool_use_id, content, is_error } = part
            && let Some(content) = replace(content, *is_error)
        {
            let tool_use_id = tool_use_id.clone();
            return Part::ToolResult { tool_use_id, content, is_error: *is_error };
        }
        part.clone()
    };
    let parts = message.parts.iter().map(edit).collect();
    Cow::Owned(Message { role: message.role, parts, meta: message.meta.clone() })
}
