//! History in words, one short line at a time.

use std::fmt::Display;
use std::time::Duration;

use cairnflow_engine::history::{Command, Entry, Note, Published};
use cairnflow_engine::{ParkReason, Timestamp};
use cairnflow_runtime::events::Hook;
use cairnflow_runtime::inspect::RunSummary;
use cairnflow_runtime::model::Part;
use serde::Serialize;

use crate::style::{BAD, Cell, DIM, of_status, plain, styled};

pub(crate) const UNCONFIRMED: &str =
    "* not known to be synced yet: a power cut could still take it back";
const LONGEST_CHARS: usize = 160;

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
    match Hook::from_published(event).and_then(|hook| serde_json::to_value(hook).ok()) {
        Some(hook) => format!(
            "hook {} {}",
            hook["type"].as_str().unwrap_or_default(),
            brief(&hook["payload"])
        ),
        None => format!("publish {:?} with {}", event.kind, brief(event.payload.as_json())),
    }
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
