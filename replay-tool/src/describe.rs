//! History in words, one short line at a time.

use std::fmt::Display;

use cairnflow_engine::Payload;
use cairnflow_engine::client::{RunInfo, Waiting};
use cairnflow_engine::history::{Command, Entry, Event, Note, Outcome, Published};
use cairnflow_runtime::events::Hook;

pub(crate) const UNCONFIRMED: &str =
    "* not known to be synced yet: a power cut could still take it back";
const LONGEST_CHARS: usize = 160;

/// The workflow's name, or for an agent run the agent's.
pub(crate) fn kind_of(run: &RunInfo) -> String {
    run.labels
        .get("cairnflow.agent")
        .map_or_else(|| run.workflow.to_string(), |agent| format!("agent {agent}"))
}

pub(crate) fn brief(text: impl Display) -> String {
    let text = text.to_string();
    match text.char_indices().nth(LONGEST_CHARS) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text,
    }
}

fn json(payload: &Payload) -> String {
    brief(payload.as_json())
}

fn outcome(outcome: &Outcome) -> String {
    outcome.as_ref().map_or_else(
        |failure| format!("failed: {}", brief(failure)),
        |output| format!("returned {}", json(output)),
    )
}

pub(crate) fn entry(entry: &Entry) -> Vec<String> {
    match entry {
        Entry::Opened(opening) => match &opening.forked_from {
            Some(origin) => {
                vec![format!("forked from {:?} after step {}", origin.run_id, origin.steps)]
            }
            None => Vec::new(),
        },
        Entry::Event(event) => vec![describe_event(event)],
        Entry::Decision(decision) => decision
            .commands
            .iter()
            .map(|command| format!("  > {}", describe_command(command)))
            .collect(),
        Entry::Note(note) => vec![format!("  - {}", describe_note(note))],
        Entry::Closed(closing) => vec![closing.stopped_by.as_ref().map_or_else(
            || closing.status.to_string(),
            |cause| format!("{}: {}", closing.status, brief(cause)),
        )],
        other => vec![brief(format_args!("{other:?}"))],
    }
}

fn describe_event(event: &Event) -> String {
    match event {
        Event::Started(beginning) => format!("started with {}", json(&beginning.input)),
        Event::ActivityEnded { op, outcome: ended } => format!("activity #{op} {}", outcome(ended)),
        Event::TimerFired { op } => format!("timer #{op} fired"),
        Event::Signal(signal) => format!("signal {:?} with {}", signal.name, json(&signal.payload)),
        Event::Update { message, .. } => {
            format!("update {:?} with {}", message.name, json(&message.payload))
        }
        Event::CancelRequested => "asked to cancel".to_owned(),
        Event::ChildStarted { op, run_id, .. } => format!("child #{op} started as {run_id:?}"),
        Event::ChildEnded { op, outcome: ended } => format!("child #{op} {}", outcome(ended)),
        Event::SignalSent { op, failure: None } => format!("signal #{op} delivered"),
        Event::SignalSent { op, failure: Some(failure) } => {
            format!("signal #{op} refused: {}", brief(failure))
        }
        Event::Forked { .. } => "the fork goes its own way".to_owned(),
        other => brief(format_args!("{other:?}")),
    }
}

fn describe_command(command: &Command) -> String {
    if let Command::Publish(event) = command { published(event) } else { command.to_string() }
}

fn published(event: &Published) -> String {
    match Hook::from_published(event).and_then(|hook| serde_json::to_value(hook).ok()) {
        Some(hook) => format!(
            "hook {} {}",
            hook["type"].as_str().unwrap_or_default(),
            brief(&hook["payload"])
        ),
        None => format!("publish {:?} with {}", event.kind, json(&event.payload)),
    }
}

fn describe_note(note: &Note) -> String {
    match note {
        Note::Admitted => "left its queue".to_owned(),
        Note::AttemptStarted { op, attempt } => format!("#{op} began attempt {attempt}"),
        Note::AttemptFailed { op, failure, retry_at: Some(at) } => {
            format!("#{op} failed, to retry at {at}: {}", brief(failure))
        }
        Note::AttemptFailed { op, failure, retry_at: None } => {
            format!("#{op} ran out of attempts: {}", brief(failure))
        }
        Note::AttemptLost { op, crashed } => {
            format!("#{op} was cut off by a {}", if *crashed { "crash" } else { "shutdown" })
        }
        Note::AttemptDeferred { op } => format!("#{op} is to be completed from outside"),
        Note::RetryDue { op } => format!("#{op} is due for its retry"),
        Note::Quarantined { op } => {
            format!("#{op} keeps killing the process, and waits for a resume")
        }
        Note::Acquitted { op } => format!("#{op} did not cause the crashes"),
        Note::Heartbeat { op, progress } => format!("#{op} reported {}", json(progress)),
        Note::Published { op, event, .. } => format!("#{op} {}", published(event)),
        Note::Parked(reason) => format!("parked: {reason}"),
        Note::Unparked => "no longer parked".to_owned(),
        Note::Resumed => "resumed".to_owned(),
        other => brief(format_args!("{other:?}")),
    }
}

pub(crate) fn waiting(waiting: &Waiting) -> String {
    match waiting {
        Waiting::Queue { name } => format!("a slot in the queue {name:?}"),
        Waiting::Activity(activity) => format!(
            "activity #{} {:?}, after {} attempts: {:?}",
            activity.op, activity.name, activity.attempts, activity.phase
        ),
        Waiting::Timer { op, fire_at } => format!("timer #{op} until {fire_at}"),
        Waiting::Child { op, workflow, run_id } => {
            format!("child #{op} {:?}", run_id.as_ref().unwrap_or(workflow))
        }
        other => format!("{other:?}"),
    }
}

/// To the engine, an agent that waits for a person is running.
pub(crate) fn status_of(run: &RunInfo) -> String {
    let is_paused = run.labels.get("cairnflow.state").is_some_and(|state| state == "paused");
    match run.status {
        cairnflow_engine::Status::Running if is_paused => "running (paused)".to_owned(),
        status => status.to_string(),
    }
}
