//! History in words, one short line at a time.

use std::fmt::Display;
use std::time::Duration;

use cairnflow_engine::history::{Command, Entry, Note, Published};
use cairnflow_engine::{ParkReason, Timestamp};
use cairnflow_runtime::events::Hook;
use cairnflow_runtime::inspect::RunSummary;
use cairnflow_runtime::model::{Message, Part};
use serde::{Deserialize, Serialize};

use crate::notices;
use crate::style::{BAD, BOLD, Cell, DIM, of_status, plain, styled};

pub(crate) const UNCONFIRMED: &str =
    "* not known to be synced yet: a power cut could still take it back";
const LONGEST_CHARS: usize = 160;
/// The kind under which the runtime records a request to a model.
const REQUEST_KIND: &str = "cairnflow.request";

/// What a line of history says of such a record. `show --at` rebuilds the request itself.
#[derive(Deserialize)]
struct RequestRecord {
    turn: u32,
    #[serde(default)]
    breaks_prefix: bool,
}

/// The workflow's name, or for an agent run the agent's.
pub(crate) fn kind_of(run: &RunSummary) -> String {
    run.agent_id.as_ref().map_or_else(|| run.workflow.clone(), |agent| format!("agent {agent}"))
}

/// The name that a value has in JSON.
pub(crate) fn name_of(value: impl Serialize) -> String {
    serde_json::json!(value).as_str().unwrap_or_default().to_owned()
}

pub(crate) fn status(run: &RunSummary, is_confirmed: bool) -> Cell {
    styled(of_status(run.status), name_of(run.status) + if is_confirmed { "" } else { "*" })
}

pub(crate) fn time(at: Timestamp, is_confirmed: bool) -> Cell {
    styled(DIM, format_args!("{at}{}", if is_confirmed { " " } else { "*" }))
}

/// To the millisecond below a minute, and else to the second.
pub(crate) fn duration(from: Timestamp, to: Timestamp) -> String {
    let span = to.since(from);
    let rounded = if span.as_secs() < 60 { span } else { Duration::from_secs(span.as_secs()) };
    humantime::format_duration(rounded).to_string()
}

pub(crate) fn brief(text: impl Display) -> String {
    let text = text.to_string();
    match text.char_indices().nth(LONGEST_CHARS) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text,
    }
}

pub(crate) fn fact(name: &str, value: impl Display) -> [Cell; 2] {
    [styled(DIM, name), plain(value)]
}

/// Why a run is parked or does not replay, and what to do.
pub(crate) fn trouble(reason: &ParkReason) -> Vec<[Cell; 2]> {
    let mut facts = match reason {
        ParkReason::Mismatch { step, expected, found, .. } => {
            vec![
                fact("at step", step),
                fact("expected", expected),
                [styled(DIM, "found"), styled(BAD, found)],
            ]
        }
        other => vec![[styled(DIM, "reason"), styled(BAD, other)]],
    };
    facts.extend([fact("likely cause", reason.likely_cause()), fact("remedy", reason.remedy())]);
    facts
}

pub(crate) fn entry(entry: &Entry) -> Vec<String> {
    match entry {
        Entry::Opened(opening) => {
            let origin = opening.forked_from.iter();
            origin
                .map(|origin| format!("forked from {:?} after step {}", origin.run_id, origin.step))
                .collect()
        }
        Entry::Event(event) => vec![event.to_string()],
        Entry::Decision(decision) => {
            decision.commands.iter().map(|it| format!("  > {}", command(it))).collect()
        }
        Entry::Note(Note::Published { op, event, .. }) => {
            vec![format!("  - #{op} {}", published(event))]
        }
        Entry::Note(note) => vec![format!("  - {note}")],
        Entry::Closed(closing) => vec![match &closing.stopped_by {
            Some(cause) => format!("{}: {}", closing.status, brief(cause)),
            None => closing.status.to_string(),
        }],
        other => vec![brief(format_args!("{other:?}"))],
    }
}

fn command(command: &Command) -> String {
    if let Command::Publish(event) = command { published(event) } else { command.to_string() }
}

pub(crate) fn published(event: &Published) -> String {
    if let Some(line) = Hook::from_published(event).and_then(hook) {
        return line;
    }
    if event.kind == REQUEST_KIND
        && let Ok(RequestRecord { turn, breaks_prefix }) = event.payload.decode()
    {
        let note = if breaks_prefix { ", which breaks the cached prefix" } else { "" };
        return format!("request to the model in turn {turn}{note}");
    }
    format!("publish {:?} with {}", event.kind, brief(event.payload.as_json()))
}

fn hook(hook: Hook) -> Option<String> {
    let json = serde_json::to_value(&hook).ok()?;
    // As JSON, these would be cut off before they said what matters.
    let what = match &hook {
        Hook::RetryScheduled(retry) => notices::retry_wait(retry),
        Hook::ContextEdited(edit) => {
            let (before, after) = (edit.bytes_before, edit.bytes_after);
            format!("from {before} to {after} bytes, since {}", notices::context_edit(edit))
        }
        Hook::AwaitUnknownOutcome(call) => {
            format!("of {} with {}: {}", call.tool_name, call.payload, call.reason)
        }
        Hook::OutcomeResolved(resolved) => notices::resolution(resolved),
        _ => json["payload"].to_string(),
    };
    Some(format!("hook {} {}", json["type"].as_str().unwrap_or_default(), brief(what)))
}

/// The messages, whole and numbered from 1.
pub(crate) fn conversation(messages: &[Message]) -> Vec<[Cell; 3]> {
    let mut rows = Vec::new();
    for (index, said) in messages.iter().enumerate() {
        rows.extend(speech(&(index + 1).to_string(), &name_of(said.role), &message(said)));
    }
    rows
}

/// A row for each line, so that no line of a message can pass for another message.
pub(crate) fn speech(number: &str, role: &str, text: &str) -> Vec<[Cell; 3]> {
    let mut rows = Vec::new();
    for line in text.split('\n') {
        if rows.is_empty() {
            rows.push([styled(DIM, number), styled(BOLD, role), plain(line)]);
        } else {
            rows.push([plain(""), plain(""), plain(line)]);
        }
    }
    rows
}

/// Each of its parts begins a line.
pub(crate) fn message(message: &Message) -> String {
    message.parts.iter().map(part).collect::<Vec<_>>().join("\n")
}

/// A part of a message, whole.
pub(crate) fn part(part: &Part) -> String {
    match part {
        Part::Text(text) | Part::Citations { text, .. } => text.clone(),
        Part::Thinking(thinking) => format!("(thinking) {}", thinking.text),
        Part::ToolUse { name, input, .. } => format!("→ {name} {input}"),
        Part::ToolResult { content, is_error: false, .. } => format!("← {content}"),
        Part::ToolResult { content, .. } => format!("← failed: {content}"),
        Part::Image { media_type, .. } => format!("(an image, {media_type})"),
        Part::Document { name, .. } => format!("(the document {name:?})"),
        other => format!("({other:?})"),
    }
}
