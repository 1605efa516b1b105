//! Events, notes and waits in words, a line each. Long values are cut, unless the format is `{:#}`.

use std::fmt::{self, Display, Formatter};

use super::info::{ActivityPhase, PendingActivity, Waiting};
use super::{Event, Note, Outcome};

const LONGEST_CHARS: usize = 160;

fn value(f: &Formatter<'_>, text: impl Display) -> String {
    let text = text.to_string();
    match text.char_indices().nth(LONGEST_CHARS) {
        Some((end, _)) if !f.alternate() => format!("{}…", &text[..end]),
        _ => text,
    }
}

fn ending(f: &Formatter<'_>, outcome: &Outcome) -> String {
    match outcome {
        Ok(output) => format!("returned {}", value(f, output.as_json())),
        Err(failure) => format!("failed: {}", value(f, failure)),
    }
}

impl Display for Event {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let text = match self {
            Self::Started(beginning) => {
                format!("started with {}", value(f, beginning.input.as_json()))
            }
            Self::ActivityEnded { op, outcome } => format!("activity #{op} {}", ending(f, outcome)),
            Self::TimerFired { op } => format!("timer #{op} fired"),
            Self::Signal(signal) => {
                format!("signal {:?} with {}", signal.name, value(f, signal.payload.as_json()))
            }
            Self::Update { message, .. } => {
                format!("update {:?} with {}", message.name, value(f, message.payload.as_json()))
            }
            Self::CancelRequested => "asked to cancel".to_owned(),
            Self::ChildStarted { op, run_id, .. } => format!("child #{op} started as {run_id:?}"),
            Self::ChildEnded { op, outcome } => format!("child #{op} {}", ending(f, outcome)),
            Self::SignalSent { op, failure: None } => format!("signal #{op} delivered"),
            Self::SignalSent { op, failure: Some(failure) } => {
                format!("signal #{op} refused: {}", value(f, failure))
            }
            Self::Forked { .. } => "the fork goes its own way".to_owned(),
        };
        f.write_str(&text)
    }
}

impl Display for Note {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let text = match self {
            Self::Admitted => "left its queue".to_owned(),
            Self::AttemptStarted { op, attempt } => format!("#{op} began attempt {attempt}"),
            Self::AttemptFailed { op, failure, retry_at: Some(at) } => {
                format!("#{op} failed, to retry at {at}: {}", value(f, failure))
            }
            Self::AttemptFailed { op, failure, retry_at: None } => {
                format!("#{op} ran out of attempts: {}", value(f, failure))
            }
            Self::AttemptLost { op, crashed: true } => format!("#{op} was cut off by a crash"),
            Self::AttemptLost { op, crashed: false } => format!("#{op} was cut off by a shutdown"),
            Self::AttemptDeferred { op } => format!("#{op} is to be completed from outside"),
            Self::RetryDue { op } => format!("#{op} is due for its retry"),
            Self::Quarantined { op } => format!("#{op} keeps killing the process, and is parked"),
            Self::Acquitted { op } => format!("#{op} did not cause the crashes"),
            Self::Heartbeat { op, progress } => {
                format!("#{op} reported {}", value(f, progress.as_json()))
            }
            Self::Published { op, event, .. } => {
                format!(
                    "#{op} published {:?} with {}",
                    event.kind,
                    value(f, event.payload.as_json())
                )
            }
            Self::Parked(reason) => format!("parked: {reason}"),
            Self::Unparked => "no longer parked".to_owned(),
            Self::ActivitiesUnparked => "its parked activities may try again".to_owned(),
        };
        f.write_str(&text)
    }
}

impl Display for Waiting {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Queue { name } => write!(f, "a slot in the queue {name:?}"),
            Self::Activity(PendingActivity { op, name, phase, attempts, .. }) => {
                write!(f, "activity #{op} {name:?}, ")?;
                match phase {
                    ActivityPhase::Queued => f.write_str("in its queue"),
                    ActivityPhase::Running => write!(f, "in attempt {attempts}"),
                    ActivityPhase::Deferred => f.write_str("to be completed from outside"),
                    ActivityPhase::RetryAt(at) => write!(f, "to be tried again at {at}"),
                    ActivityPhase::Parked => write!(f, "parked after attempt {attempts}"),
                }
            }
            Self::Timer { op, fire_at } => write!(f, "timer #{op} until {fire_at}"),
            Self::Child { op, workflow, run_id } => {
                write!(f, "child #{op} {:?}", run_id.as_ref().unwrap_or(workflow))
            }
            Self::Signal { name } => write!(f, "the signal {name:?}"),
            Self::Condition => f.write_str("a condition"),
        }
    }
}
