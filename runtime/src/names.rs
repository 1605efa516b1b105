//! Ids, and the labels by which the engine finds agent runs.

use cairnflow_engine::{Labels, Limits, Name};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

pub(crate) const AGENT_LABEL: &str = "cairnflow.agent";
pub(crate) const SESSION_LABEL: &str = "cairnflow.session";
pub(crate) const TURN_LABEL: &str = "cairnflow.turn";
/// Set by a run's first step to one of the two values below.
pub(crate) const STATE_LABEL: &str = "cairnflow.state";
pub(crate) const RUNNING: &str = "running";
pub(crate) const PAUSED: &str = "paused";
/// Marks a fork, from which its session does not go on.
pub(crate) const FORK_LABEL: &str = "cairnflow.fork";
/// Set while a run looks into the outcome of a call. It holds the tool, or [`SEVERAL_TOOLS`].
pub(crate) const IN_DOUBT_LABEL: &str = "cairnflow.in_doubt";
pub(crate) const SEVERAL_TOOLS: &str = "*";
/// Marks a run that continues only its own agent's. No other agent's session goes on from it.
pub(crate) const OWN_TURNS_LABEL: &str = "cairnflow.own_turns";
/// Marks the retry of a turn that later ones have followed, with one of the two values below.
pub(crate) const OVERTAKEN_LABEL: &str = "cairnflow.overtaken";
pub(crate) const BY_OWN_AGENT: &str = "by_own_agent";
pub(crate) const BY_OTHER_AGENT: &str = "by_other_agent";
const TREE_LABEL_PREFIX: &str = "cairnflow.tree.";
const RESERVED_PREFIX: &str = "cairnflow.";

/// These leave room in the engine's limits for the runtime's labels and for children's ids.
const LONGEST_ID_BYTES: usize = 256;
pub(crate) const MOST_LABELS: usize = 32;
pub(crate) const MOST_LABELS_WITH_POLICY: usize = 40;
pub(crate) const DEEPEST_TREE: u32 = 16;

/// The label whose value is a run's ancestor at `depth`, or the run itself. All runs under one
/// run share it, so the engine can list or follow any subtree.
pub(crate) fn tree_label(depth: usize) -> String {
    format!("{TREE_LABEL_PREFIX}{depth}")
}

/// How many ancestors the run with these labels has.
pub(crate) fn depth_of(labels: &Labels) -> usize {
    labels.keys().filter(|name| name.starts_with(TREE_LABEL_PREFIX)).count().saturating_sub(1)
}

pub(crate) fn is_reserved(label: &str) -> bool {
    label.starts_with(RESERVED_PREFIX)
}

/// What is left of the engine's limits for a value that the runtime wraps in an event.
pub(crate) fn with_headroom(limits: Limits) -> Limits {
    limits.leaving(8 << 10, 8)
}

pub(crate) fn check_id(what: &str, id: &str) -> Result<()> {
    match id.len() {
        _ if id.trim().is_empty() => Err(Error::invalid(what, "it is empty or blank")),
        bytes if bytes > LONGEST_ID_BYTES => Err(Error::invalid(
            what,
            format_args!("it comes to {bytes} bytes, and the limit is {LONGEST_ID_BYTES}"),
        )),
        _ => Ok(()),
    }
}

/// Checks that `id` has the dotted parts of `form`. The last may hold further dots.
pub(crate) fn check_dotted(what: &str, id: &str, form: &str) -> Result<()> {
    check_id(what, id)?;
    let parts = form.split('.').count();
    if id.splitn(parts, '.').filter(|part| !part.trim().is_empty()).count() < parts {
        return Err(Error::invalid(
            format!("{what} {id:?}"),
            format_args!("it is not of the form {form}"),
        ));
    }
    Ok(())
}

pub(crate) fn check_labels(labels: &Labels, most: usize) -> Result<()> {
    if labels.len() > most {
        return Err(Error::invalid(
            "labels",
            format_args!("there are {}, and the limit is {most}", labels.len()),
        ));
    }
    labels.iter().try_for_each(|(name, value)| {
        check_id("label name", name)?;
        match is_reserved(name) {
            true => Err(Error::invalid(
                format!("label {name:?}"),
                format_args!("names that begin with {RESERVED_PREFIX} are reserved"),
            )),
            false if value.trim().is_empty() && value.len() <= LONGEST_ID_BYTES => Ok(()),
            false => check_id("label value", value),
        }
    })
}

/// An agent's identity and route: all that a process needs to start its runs.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct AgentRef {
    pub(crate) id: Name,
    pub(crate) queue: Option<Name>,
}

impl AgentRef {
    /// The agent with this id, which has the form `service.agent`.
    pub const fn new(id: &'static str) -> Self {
        Self { id: Name::new(id), queue: None }
    }

    /// The agent with this id, whose runs wait in an engine [`Queue`](cairnflow_engine::Queue).
    /// Their session is their concurrency key.
    pub const fn in_queue(id: &'static str, queue: &'static str) -> Self {
        Self { id: Name::new(id), queue: Some(Name::new(queue)) }
    }

    /// The same as [`AgentRef::in_queue`], for names that are not constants.
    #[must_use]
    pub fn queue(self, queue: impl Into<Name>) -> Self {
        Self { queue: Some(queue.into()), ..self }
    }

    /// The agent's id.
    pub fn id(&self) -> &str {
        &self.id
    }
}

impl From<&str> for AgentRef {
    fn from(id: &str) -> Self {
        Self { id: id.into(), queue: None }
    }
}
