//! What passes between the loop, its activities and its clients. All of it is recorded as JSON.

use std::collections::BTreeSet;
use std::time::Duration;

use cairnflow_engine::{Activity, Labels, Name, Query, Signal, Update, Workflow};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::recorded_context::RecordedContext;
use super::version::known_version;
use crate::awaits::{Answer, Await, AwaitClarification, Question, Requester, Resume};
use crate::context::ParentCall;
use crate::model::{Message, Thinking, Usage};
use crate::names::{AGENT_LABEL, AgentRef, SESSION_LABEL, TURN_LABEL, tree_label};
use crate::outcome::{Limit, RunOutcome};
use crate::planner::ReminderChange;
use crate::policy::{PolicyDecision, RunPolicy, ToolFilter};
use crate::tool::{Execution, Gate, RetryHint, ToolError};

pub(crate) const AGENT_WORKFLOW: Workflow<RunInput, RunOutcome> =
    Workflow::new(crate::host::AGENT_WORKFLOW);
/// An await's id, which may be empty, and the answer.
pub(crate) const ANSWER: Update<(String, Answer), ()> = Update::new("answer");
pub(crate) const PAUSE: Update<Pause, ()> = Update::new("pause");
pub(crate) const RESUME: Update<Resume, ()> = Update::new("resume");
/// Whether this answer repeats one that was taken.
pub(crate) const WAS_ANSWERED: Query<(String, Answer), bool> = Query::new("was_answered");
pub(crate) const WAITS: Query<(), Waits> = Query::new("waits");
/// The transcript from this message, and this part of it, on, in about so many bytes.
pub(crate) const TRANSCRIPT: Query<((usize, usize), u64), TranscriptPage> =
    Query::new("transcript");
/// From a child to its parent, with the id of the call that it answers.
pub(crate) const CHILD_NEWS: Signal<(String, ChildNews)> = Signal::new("child_news");

/// Finds the run whose conversation a session has come to.
pub(crate) const LATEST_TURN: Activity<String, Option<String>> =
    Activity::new("cairnflow.latest_turn");

pub(crate) const STOPPED_BY_CANCEL: &str = "the call was stopped, because the run was canceled";

// Activities are named for their agent and tool, so the engine parks a run that needs one which
// this worker lacks.

pub(crate) fn prepare_activity(agent: &str) -> Activity<(), RunPolicy> {
    activity_of(agent, "prepare")
}

/// The plan is boxed, since it is large and passes through several of the loop's futures.
pub(crate) fn plan_activity(agent: &str) -> Activity<PlanRequest, Box<PlanOutput>> {
    activity_of(agent, "plan")
}

pub(crate) fn policy_activity(agent: &str) -> Activity<PolicyRequest, PolicyDecision> {
    activity_of(agent, "policy")
}

pub(crate) fn tool_activity(agent: &str, tool: &str) -> Activity<ToolRequest, ToolOutput> {
    activity_of(agent, tool)
}

fn activity_of<I, O>(agent: &str, job: &str) -> Activity<I, O> {
    [agent, ":", job].concat().as_str().into()
}

pub(crate) fn plan_call(turn: u32) -> String {
    format!("plan-{turn}")
}

pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct RunInput {
    /// The least version that the run needs. The worker may give it a later one.
    #[serde(deserialize_with = "known_version")]
    pub loop_version: u32,
    pub agent_id: String,
    pub session_id: String,
    pub turn_id: String,
    pub labels: Labels,
    pub messages: Vec<Message>,
    /// Absent if whoever started the run does not have the agent. The worker then supplies it.
    pub policy: Option<RunPolicy>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub tools: ToolFilter,
    /// The finished run whose conversation comes before `messages`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub continues: Option<String>,
    /// Whether that is the session's latest, which is looked up once the run has left its queue.
    #[serde(default, skip_serializing_if = "is_default")]
    pub continues_session: bool,
    /// The queues in which the run or an ancestor holds a slot.
    #[serde(default, skip_serializing_if = "is_default")]
    pub queues: BTreeSet<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lineage: Option<Lineage>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Lineage {
    pub parent: ParentCall,
    /// From the root down to the parent.
    pub ancestors: Vec<String>,
    /// How many levels its ancestors allow below this run.
    pub levels_left: u32,
}

impl RunInput {
    /// The engine's labels for a run with this input.
    pub fn engine_labels(&self, run_id: &str) -> Labels {
        let ancestors =
            self.lineage.iter().flat_map(|lineage| &lineage.ancestors).map(String::as_str);
        let tree = ancestors
            .chain([run_id])
            .enumerate()
            .map(|(depth, id)| (tree_label(depth), id.to_owned()));
        let own = [
            (AGENT_LABEL, &self.agent_id),
            (SESSION_LABEL, &self.session_id),
            (TURN_LABEL, &self.turn_id),
        ];
        self.labels
            .clone()
            .into_iter()
            .chain(tree)
            .chain(own.map(|(name, value)| (name.to_owned(), value.clone())))
            .collect()
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct PlanRequest {
    pub run: RecordedContext,
    pub turn: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub finalizing: Option<Limit>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub tools: ToolFilter,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub continues: Option<String>,
}

/// A plan, with all that the worker's registrations have to say about it.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct PlanOutput {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub thinking: Vec<Thinking>,
    #[serde(skip_serializing_if = "is_default")]
    pub thinking_was_streamed: bool,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub text: String,
    #[serde(skip_serializing_if = "is_default")]
    pub text_was_streamed: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub calls: Vec<PlannedCall>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub clarifications: Vec<AwaitClarification>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry_hint: Option<RetryHint>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub reminders: Vec<ReminderChange>,
    #[serde(skip_serializing_if = "is_default")]
    pub usage: Usage,
    /// Whether the worker has a policy engine.
    #[serde(skip_serializing_if = "is_default")]
    pub needs_policy: bool,
}

impl PlanOutput {
    pub fn is_answer(&self) -> bool {
        self.calls.is_empty() && self.clarifications.is_empty()
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct PlannedCall {
    pub tool: String,
    pub payload: Value,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub planner_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub display_hint: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gate: Option<Gate>,
    pub route: Route,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Route {
    Native(Execution),
    Agent(Box<Delegation>),
    External,
    Questions {
        title: Option<String>,
        questions: Vec<Question>,
    },
    /// The call itself is at fault.
    Invalid(ToolError),
    /// A rule stands in its way.
    Refused(ToolError),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Delegation {
    pub agent: AgentRef,
    pub message: String,
    pub policy: Option<RunPolicy>,
    pub timeout: Option<Duration>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct PolicyRequest {
    pub run: RecordedContext,
    pub tools: Vec<String>,
    pub retry_hint: Option<RetryHint>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ToolRequest {
    pub run: RecordedContext,
    pub tool_call_id: String,
    pub payload: Value,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ToolOutput {
    pub result: Value,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub preview: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Pause {
    pub reason: String,
    pub by: Requester,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Waits {
    pub awaits: Vec<Await>,
    /// A manual pause that has taken effect.
    pub pause: Option<Pause>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct TranscriptPage {
    pub continues: Option<String>,
    /// The first and the last may be pieces of longer ones.
    pub messages: Vec<Message>,
    pub next: Option<(usize, usize)>,
}

impl TranscriptPage {
    /// Adds the page that began at `from`, and returns its `next` and `continues`.
    pub fn add_to(
        self,
        messages: &mut Vec<Message>,
        from: (usize, usize),
    ) -> (Option<(usize, usize)>, Option<String>) {
        let mut pieces = self.messages.into_iter();
        if let Some(unfinished) = messages.last_mut().filter(|_| from.1 > 0) {
            unfinished.parts.extend(pieces.next().into_iter().flat_map(|piece| piece.parts));
        }
        messages.extend(pieces);
        (self.next, self.continues)
    }
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ChildNews {
    /// It has planned this many tool calls in all.
    Calls(u32),
    /// Whether it is doing nothing but wait for people.
    Idle(bool),
}
