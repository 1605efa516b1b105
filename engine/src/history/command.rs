use std::fmt;

use serde::{Deserialize, Serialize};

use super::{
    ActivityOptions, Message, OpId, Outcome, OutcomeFormat, Published, RunOptions, outcome_size,
};
use crate::failure::shorten;
use crate::{IdReuse, Name, ParentClose, Payload, Timestamp};

/// Something that a workflow asks for.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Command {
    /// Run an activity.
    ScheduleActivity(Box<ActivityRequest>),
    /// Start a timer.
    StartTimer {
        /// The operation.
        op: OpId,
        /// When it comes due.
        fire_at: Timestamp,
    },
    /// Start a child run.
    StartChild(Box<ChildRequest>),
    /// Signal another run.
    SendSignal {
        /// The operation.
        op: OpId,
        /// The run that is to get it.
        run_id: Name,
        /// The signal.
        message: Box<Message>,
    },
    /// Cancel an activity, a timer or a child.
    Cancel {
        /// The operation.
        op: OpId,
    },
    /// Record the value of a side effect.
    RecordValue {
        /// The operation.
        op: OpId,
        /// How it ended.
        #[serde(with = "OutcomeFormat")]
        outcome: Outcome,
    },
    /// Record that the run takes the new side of a code change.
    Patch {
        /// The change.
        name: Name,
    },
    /// Publish an application event.
    Publish(Published),
    /// Set or remove a label.
    SetLabel {
        /// The label.
        name: String,
        /// Its new value, or `None` to remove it.
        value: Option<String>,
    },
    /// Reply to an update.
    Reply {
        /// The number that its [`Event::Update`](super::Event::Update) has.
        update: u64,
        /// How it ended.
        #[serde(with = "OutcomeFormat")]
        outcome: Outcome,
    },
    /// End the run.
    Finish(#[serde(with = "OutcomeFormat")] Outcome),
    /// Begin the workflow function again with this input and an empty history.
    ContinueAsNew {
        /// The input.
        input: Payload,
    },
    /// Record that a signal was taken before its own step came.
    TakeSignal(Box<Message>),
}

/// An activity to run.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ActivityRequest {
    /// The operation.
    pub op: OpId,
    /// The activity.
    pub name: Name,
    /// Its recorded input.
    pub input: Payload,
    /// How to run it.
    pub options: ActivityOptions,
}

impl ActivityRequest {
    /// A request of these parts.
    pub fn new(op: OpId, name: Name, input: Payload, options: ActivityOptions) -> Self {
        Self { op, name, input, options }
    }
}

/// A child run to start.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ChildRequest {
    /// The operation.
    pub op: OpId,
    /// The workflow.
    pub workflow: Name,
    /// Its input.
    pub input: Payload,
    /// The child's id, unless the engine is to choose one.
    pub run_id: Option<Name>,
    /// Whether the id of a finished run may be used again.
    pub id_reuse: IdReuse,
    /// What happens to it when the parent ends.
    pub parent_close: ParentClose,
    /// How to start it.
    pub options: RunOptions,
}

impl Command {
    /// Whether replayed code that asks for `self` agrees with a history that holds `recorded`.
    ///
    /// Options, durations and the wording of failures may change between releases: the recorded
    /// ones stay in force.
    pub(crate) fn agrees_with(&self, recorded: &Self) -> bool {
        let same_outcome = |ours: &Outcome, theirs: &Outcome| match (ours, theirs) {
            (Ok(ours), Ok(theirs)) => ours.is_equivalent(theirs),
            (Err(ours), Err(theirs)) => ours.kind() == theirs.kind(),
            _ => false,
        };
        match (self, recorded) {
            (Self::ScheduleActivity(a), Self::ScheduleActivity(b)) => {
                (a.op, &a.name) == (b.op, &b.name) && a.input.is_equivalent(&b.input)
            }
            (Self::StartTimer { op: a, .. }, Self::StartTimer { op: b, .. }) => a == b,
            (Self::StartChild(a), Self::StartChild(b)) => {
                (a.op, &a.workflow, &a.run_id) == (b.op, &b.workflow, &b.run_id)
                    && a.input.is_equivalent(&b.input)
            }
            (
                Self::SendSignal { op, run_id, message: a },
                Self::SendSignal { op: recorded_op, run_id: recorded_id, message: b },
            ) => {
                (op, run_id, &a.name) == (recorded_op, recorded_id, &b.name)
                    && a.payload.is_equivalent(&b.payload)
            }
            (Self::Publish(a), Self::Publish(b)) => {
                a.kind == b.kind && a.payload.is_equivalent(&b.payload)
            }
            (Self::Reply { update, outcome: a }, Self::Reply { update: recorded, outcome: b }) => {
                update == recorded && same_outcome(a, b)
            }
            (Self::Finish(a), Self::Finish(b)) => same_outcome(a, b),
            (Self::ContinueAsNew { input: a }, Self::ContinueAsNew { input: b }) => {
                a.is_equivalent(b)
            }
            _ => self == recorded,
        }
    }

    /// Whether both ask for the same kind of thing under the same name, whatever its number and value.
    pub(crate) fn is_like(&self, other: &Self) -> bool {
        std::mem::discriminant(self) == std::mem::discriminant(other) && self.name() == other.name()
    }

    fn name(&self) -> Option<&str> {
        match self {
            Self::ScheduleActivity(activity) => Some(&activity.name),
            Self::StartChild(child) => Some(&child.workflow),
            Self::SendSignal { message, .. } | Self::TakeSignal(message) => Some(&message.name),
            Self::Publish(published) => Some(&published.kind),
            Self::SetLabel { name, .. } => Some(name),
            _ => None,
        }
    }

    /// The operation that it begins.
    pub(crate) fn begun_op(&self) -> Option<OpId> {
        match self {
            Self::ScheduleActivity(activity) => Some(activity.op),
            Self::StartChild(child) => Some(child.op),
            Self::StartTimer { op, .. }
            | Self::SendSignal { op, .. }
            | Self::RecordValue { op, .. } => Some(*op),
            _ => None,
        }
    }

    pub(crate) fn ends_function(&self) -> bool {
        matches!(self, Self::Finish(_) | Self::ContinueAsNew { .. })
    }

    /// The user data that replay compares.
    pub(crate) fn payload(&self) -> Option<&Payload> {
        match self {
            Self::ScheduleActivity(activity) => Some(&activity.input),
            Self::StartChild(child) => Some(&child.input),
            Self::SendSignal { message, .. } => Some(&message.payload),
            Self::Publish(published) => Some(&published.payload),
            Self::ContinueAsNew { input } => Some(input),
            Self::RecordValue { outcome, .. }
            | Self::Reply { outcome, .. }
            | Self::Finish(outcome) => outcome.as_ref().ok(),
            _ => None,
        }
    }

    /// Roughly the bytes that it takes in the log.
    pub(crate) fn size(&self) -> usize {
        64 + match self {
            Self::ScheduleActivity(activity) => {
                let key =
                    activity.options.placement().concurrency_key.as_deref().map_or(0, str::len);
                activity.name.len() + activity.input.size() + activity.options.retry().size() + key
            }
            Self::StartChild(child) => {
                let id = child.run_id.as_deref().map_or(0, str::len);
                child.workflow.len() + id + child.input.size() + child.options.size()
            }
            Self::SendSignal { run_id, message, .. } => run_id.len() + message.size(),
            Self::RecordValue { outcome, .. }
            | Self::Reply { outcome, .. }
            | Self::Finish(outcome) => outcome_size(outcome),
            Self::TakeSignal(signal) => signal.size(),
            Self::Patch { name } => name.len(),
            Self::Publish(published) => published.kind.len() + published.payload.size(),
            Self::SetLabel { name, value } => name.len() + value.as_ref().map_or(0, String::len),
            Self::ContinueAsNew { input } => input.size(),
            Self::StartTimer { .. } | Self::Cancel { .. } => 0,
        }
    }

    /// Describes the command, quoting its payload from about byte `from` on.
    pub(crate) fn describe(&self, from: usize) -> String {
        let what = match self {
            Self::ScheduleActivity(activity) => {
                format!("activity #{} {:?}", activity.op, activity.name)
            }
            Self::StartTimer { op, fire_at } => format!("timer #{op} until {fire_at}"),
            Self::StartChild(child) => match &child.run_id {
                Some(id) => format!("child #{} {:?} as {id:?}", child.op, child.workflow),
                None => format!("child #{} {:?}", child.op, child.workflow),
            },
            Self::SendSignal { op, run_id, message } => {
                format!("signal #{op} {:?} to {run_id:?}", message.name)
            }
            Self::Cancel { op } => format!("cancel #{op}"),
            Self::RecordValue { op, .. } => format!("side effect #{op}"),
            Self::TakeSignal(signal) => format!("take signal {:?}", signal.name),
            Self::Patch { name } => format!("patch {name:?}"),
            Self::Publish(published) => format!("publish {:?}", published.kind),
            Self::SetLabel { name, value: Some(value) } => {
                format!("set label {name:?} to {value:?}")
            }
            Self::SetLabel { name, value: None } => format!("remove label {name:?}"),
            Self::Reply { update, outcome: Ok(_) } => format!("reply to update {update}"),
            Self::Reply { update, outcome: Err(failure) } => {
                format!("fail update {update}: {}", failure.brief())
            }
            Self::Finish(Ok(_)) => "complete".to_owned(),
            Self::Finish(Err(failure)) => format!("fail: {}", failure.brief()),
            Self::ContinueAsNew { .. } => "continue as new".to_owned(),
        };
        let Some(json) = self.payload().map(Payload::as_json) else { return what };
        let from = (0..=from.min(json.len())).rfind(|&at| json.is_char_boundary(at)).unwrap_or(0);
        let excerpt = shorten(json[from..].chars().take(200).collect(), 160);
        format!("{what} with {}{excerpt}", if from > 0 { "…" } else { "" })
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.describe(0))
    }
}
