use serde::{Deserialize, Serialize};

use super::{OpId, Outcome, OutcomeFormat, Uid, outcome_size};
use crate::{Failure, Limits, Name, Payload};

/// The version of the scheduling rules that new runs begin with: operation ids, polling order and randomness.
pub const RULES_VERSION: u32 = 1;

/// Something that a workflow learns.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Event {
    /// The workflow function begins, at the start of the run or after continuing as new.
    Started(Box<Beginning>),
    /// An activity ended, after all its attempts.
    ActivityEnded {
        /// The operation.
        op: OpId,
        /// How it ended.
        #[serde(with = "OutcomeFormat")]
        outcome: Outcome,
    },
    /// A timer came due.
    TimerFired {
        /// The operation.
        op: OpId,
    },
    /// A signal arrived.
    Signal(Message),
    /// An update passed its validator.
    Update {
        /// The number that pairs it with its reply.
        update: u64,
        /// The update.
        message: Message,
    },
    /// The run was asked to cancel.
    CancelRequested,
    /// A child run exists.
    ChildStarted {
        /// The operation.
        op: OpId,
        /// The child's id.
        run_id: Name,
        /// The position of its first record.
        run_key: u64,
    },
    /// A child run ended, or could not be started.
    ChildEnded {
        /// The operation.
        op: OpId,
        /// How it ended.
        #[serde(with = "OutcomeFormat")]
        outcome: Outcome,
    },
    /// A signal to another run was delivered, or refused.
    SignalSent {
        /// The operation.
        op: OpId,
        /// Why it was refused, if it was.
        failure: Option<Failure>,
    },
    /// The history so far was copied from another run; from here on this one goes its own way.
    Forked {
        /// This run's id.
        run_id: Name,
        /// The source of its randomness from here on.
        seed: Uid,
    },
}

/// All that a workflow function starts from.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Beginning {
    /// The run id that workflow code sees. In a fork, it is the original's until the fork point.
    pub run_id: Name,
    /// The workflow's input.
    pub input: Payload,
    /// Seeds the workflow's randomness.
    pub seed: Uid,
    /// The version of the scheduling rules.
    pub rules: u32,
    /// The limits that apply to the workflow's calls.
    pub limits: Limits,
    /// The id of its first operation.
    pub first_op: OpId,
    /// Signals that were waiting when the run continued as new, oldest first.
    pub signals: Vec<Message>,
    /// Whether the run had been asked to cancel by then.
    pub cancel_requested: bool,
}

impl Beginning {
    /// The beginning of a new run, under the current rules and the default limits.
    pub fn new(run_id: Name, input: Payload, seed: Uid) -> Self {
        Self {
            run_id,
            input,
            seed,
            rules: RULES_VERSION,
            limits: Limits::default(),
            first_op: 1,
            signals: Vec::new(),
            cancel_requested: false,
        }
    }
}

/// A signal or an update.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Message {
    /// Which signal or update it is.
    pub name: Name,
    /// What it carries.
    pub payload: Payload,
    /// A second message with this key is taken for a repeat of the first.
    pub key: Option<Name>,
}

impl Message {
    /// A message without a key.
    pub fn new(name: Name, payload: Payload) -> Self {
        Self { name, payload, key: None }
    }

    pub(crate) fn size(&self) -> usize {
        self.name.len() + self.payload.size() + self.key.as_deref().map_or(0, str::len)
    }

    /// Checks its name, key and payload.
    pub fn check(&self, limits: &Limits) -> crate::Result<()> {
        limits.check_id("message name", &self.name)?;
        self.key.iter().try_for_each(|key| limits.check_id("de-duplication key", key))?;
        self.payload.check(limits, "message")
    }
}

impl Event {
    /// The operation that it ends, and how that failed if it did.
    pub(crate) fn ended_op(&self) -> Option<(OpId, Option<&Failure>)> {
        match self {
            Self::ActivityEnded { op, outcome } | Self::ChildEnded { op, outcome } => {
                Some((*op, outcome.as_ref().err()))
            }
            Self::SignalSent { op, failure } => Some((*op, failure.as_ref())),
            Self::TimerFired { op } => Some((*op, None)),
            _ => None,
        }
    }

    /// The bytes of user data that it carries.
    pub(crate) fn size(&self) -> usize {
        match self {
            Self::Started(start) => {
                start.input.size() + start.signals.iter().map(Message::size).sum::<usize>()
            }
            Self::ActivityEnded { outcome, .. } | Self::ChildEnded { outcome, .. } => {
                outcome_size(outcome)
            }
            Self::Signal(message) | Self::Update { message, .. } => message.size(),
            _ => 0,
        }
    }
}
