//! What passes between the loop, its activities and its clients. All of it is recorded as JSON.

use std::collections::BTreeSet;
use std::time::Duration;

use cairnflow_engine::history::OpId;
use cairnflow_engine::{Activity, Labels, Name, Query, Signal, Update, Workflow};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Resumption;
use super::recorded_context::RecordedContext;
use super::version::known_version;
use crate::awaits::{Answer, Await, AwaitClarification, Question, Requester, Resume};
use crate::context::ParentCall;
use crate::conversation::{Digest, Edits, LastRequest, Unsettled};
use crate::events::ContextEdited;
use crate::model::{BlockOrder, Message, Thinking, Usage};
use crate::names::{AGENT_LABEL, AgentRef, OWN_TURNS_LABEL, SESSION_LABEL, TURN_LABEL, tree_label};
use crate::outcome::{Limit, RunOutcome};
use crate::planner::ReminderChange;
use crate::policy::{PolicyDecision, RunPolicy, ToolFilter};
use crate::tool::{Execution, Finding, Gate, RetryHint, Terms, ToolError};

pub(crate) const AGENT_WORKFLOW: Workflow<RunInput, RunOutcome> =
    Workflow::new(crate::host::AGENT_WORKFLOW);
/// An await's id, which may be empty, and the answer.
pub(crate) const ANSWER: Update<(String, Answer), ()> = Update::new("answer");
pub(crate) const PAUSE: Update<Pause, ()> = Update::new("pause");
pub(crate) const RESUME: Update<Resume, ()> = Update::new("resume");
/// Whether this answer repeats one that was taken.
pub(crate) const WAS_ANSWERED: Query<(String, Answer), bool> = Query::new("was_answered");
pub(crate) const WAITS: Query<(), Waits> = Query::new("waits");
/// The run's edits, once it had made so many.
pub(crate) const EDITS: Query<usize, Option<Edits>> = Query::new("edits");
/// From a child to its parent, with the id of the call that it answers.
pub(crate) const CHILD_NEWS: Signal<(String, ChildNews)> = Signal::new("child_news");

/// Finds the run whose conversation a session has come to.
pub(crate) const LATEST_TURN: Activity<String, Option<String>> =
    Activity::new("cairnflow.latest_turn");

/// The same among the runs of one agent, given the session and the agent.
pub(crate) const LATEST_TURN_OF_AGENT: Activity<(String, String), Option<String>> =
    Activity::new("cairnflow.latest_turn_of_agent");

/// The code of a planner call's failure, if it was a summary's model that could not be reached.
pub(crate) const SUMMARY_UNAVAILABLE: &str = "cairnflow.summary_unavailable";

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

/// It is not the tool's own activity, which a worker of the first release would take for a call.
pub(crate) fn check_activity(agent: &str) -> Activity<CheckRequest, CheckOutput> {
    activity_of(agent, "check")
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
    /// Whether only this agent's runs count for that.
    #[serde(default, skip_serializing_if = "is_default")]
    pub own_agent_only: bool,
    /// Present if it retries the run that it continues.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retries: Option<Box<Resumption>>,
    /// Present if its parent guards effects, or if it retries a run that had to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub caution: Option<Caution>,
    /// The queues in which the run or an ancestor holds a slot.
    #[serde(default, skip_serializing_if = "is_default")]
    pub queues: BTreeSet<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lineage: Option<Lineage>,
}

/// Why a run's calls may repeat effects that came before it.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Caution {
    #[serde(skip_serializing_if = "is_default")]
    pub is_in_fork: bool,
    /// It retries a turn that later ones have followed, or is below such a run.
    #[serde(skip_serializing_if = "is_default")]
    pub is_overtaken: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub unsettled: Vec<Unsettled>,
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
            .chain(self.own_agent_only.then(|| (OWN_TURNS_LABEL.to_owned(), String::new())))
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
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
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
    #[serde(skip_serializing_if = "is_default")]
    pub order: BlockOrder,
    #[serde(skip_serializing_if = "is_default")]
    pub is_of_model: bool,
    /// The text is in the transcript already. The model had nothing to add to it.
    #[serde(skip_serializing_if = "is_default")]
    pub repeats_text: bool,
    /// The request that the model answered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request: Option<LastRequest>,
    /// The system prompts and tool lists of which the call has recorded a copy.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub copies: Vec<Digest>,
    /// Those of earlier runs, with the run's first plan, and those of open runs that concern its calls.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unsettled: Vec<Unsettled>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub edit: Option<Box<Edit>>,
    /// There is no plan, and the planner is to be called again under the edit.
    #[serde(skip_serializing_if = "is_default")]
    pub only_edits: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Edit {
    pub edits: Edits,
    /// Absent if nothing has changed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub report: Option<ContextEdited>,
    /// It gives up messages for this request's sake, so it holds only once a model has answered.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_provisional: bool,
}

impl PlanOutput {
    pub fn is_answer(&self) -> bool {
        self.calls.is_empty() && self.clarifications.is_empty()
    }
}

impl Edit {
    pub fn new(edits: Edits, report: Option<ContextEdited>) -> Self {
        Self { edits, report, is_provisional: false }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct PlannedCall {
    pub tool: String,
    pub payload: Value,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub planner_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub display_hint: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gate: Option<Gate>,
    /// Of the tool's input schema.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub schema: Option<u64>,
    pub route: Route,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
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

#[derive(Debug, Clone, Serialize, Deserialize)]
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
    #[serde(skip_serializing_if = "Option::is_none")]
    pub terms: Option<Terms>,
    /// The activity in which the call was begun before.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub repeats: Option<CallOrigin>,
}

/// The activity in which a call was first begun, and whose idempotency key it keeps.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct CallOrigin {
    pub run_id: Name,
    pub op: OpId,
}

/// Looks at a call without making it: at its terms, or at what became of its earlier activity.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct CheckRequest {
    pub tool: String,
    pub call: ToolRequest,
    pub runs_tools_check: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct CheckOutput {
    pub finding: Finding<Value>,
    pub idempotency_key: Option<String>,
    /// The result to use if a person says only that the call has happened.
    pub stand_in: Option<Value>,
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

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ChildNews {
    /// It has planned this many tool calls in all.
    Calls(u32),
    /// Whether it is doing nothing but wait for people.
    Idle(bool),
    /// It, or a run below it, is about to call this at-most-once tool.
    Effect(String),
    /// It has ended without knowing what became of its call of this tool.
    Unsettled(String),
}
