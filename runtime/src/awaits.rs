//! What a run asks of people, and their answers.

use std::collections::{BTreeMap, BTreeSet};

use cairnflow_engine::Labels;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::model::Message;

/// Something that a run waits for. It waits without limit, and across restarts.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "kind", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Await {
    /// Answer with [`AgentRun::provide_confirmation`](crate::AgentRun::provide_confirmation).
    Confirmation(AwaitConfirmation),
    /// Answer with [`AgentRun::provide_clarification`](crate::AgentRun::provide_clarification).
    Clarification(AwaitClarification),
    /// Answer with [`AgentRun::provide_answers`](crate::AgentRun::provide_answers).
    Questions(AwaitQuestions),
    /// Answer with [`AgentRun::provide_tool_results`](crate::AgentRun::provide_tool_results).
    ExternalTools(AwaitExternalTools),
    /// Answer with [`AgentRun::provide_resolution`](crate::AgentRun::provide_resolution).
    UnknownOutcome(AwaitUnknownOutcome),
}

/// An [`Await`], and the run to give the answer to.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct PendingAwait {
    /// The run that waits, which may be a child of the one that was asked.
    pub run_id: String,
    /// What it waits for.
    pub request: Await,
}

/// A tool call that needs approval.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct AwaitConfirmation {
    /// The await's id.
    pub id: String,
    /// A heading.
    pub title: String,
    /// The question.
    pub prompt: String,
    /// The tool.
    pub tool_name: String,
    /// The call.
    pub tool_call_id: String,
    /// The very arguments that run if it is approved.
    pub payload: Value,
    /// The call may repeat an effect, as its prompt explains. Do not approve it automatically.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub may_repeat: bool,
}

/// A tool call that was cut off, and may or may not have had its effect. It is not made again
/// until someone has said which.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct AwaitUnknownOutcome {
    /// The await's id.
    pub id: String,
    /// The question.
    pub prompt: String,
    /// The tool.
    pub tool_name: String,
    /// The call.
    pub tool_call_id: String,
    /// Its arguments.
    pub payload: Value,
    /// Why the outcome is unknown.
    pub reason: String,
    /// The key that the tool was given, by which the other system may know the call.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idempotency_key: Option<String>,
}

/// What a person has found out about a call whose outcome was unknown.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Resolution {
    pub(crate) happened: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) result: Option<Value>,
    pub(crate) by: Requester,
}

impl Resolution {
    /// The call had its effect. The planner gets the smallest value that fits the tool's result
    /// type, and the model is told in words.
    pub fn happened(by: impl Into<Requester>) -> Self {
        Self { happened: true, result: None, by: by.into() }
    }

    /// The call had its effect, and this is its result. It is not checked against the tool's schema.
    pub fn happened_with(by: impl Into<Requester>, result: Value) -> Self {
        Self { result: Some(result).filter(|result| !result.is_null()), ..Self::happened(by) }
    }

    /// The call had no effect. The planner gets an error that says so, and may make it again.
    pub fn did_not_happen(by: impl Into<Requester>) -> Self {
        Self { happened: false, ..Self::happened(by) }
    }
}

/// A question to be answered in free text.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct AwaitClarification {
    /// The await's id. The runtime sets it.
    pub id: String,
    /// The question.
    pub question: String,
    /// The fields that the answer should give.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub missing_fields: Vec<String>,
    /// The tool that they are for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restrict_to_tool: Option<String>,
    /// Arguments that would do.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub example_input: Option<Value>,
}

impl From<&str> for AwaitClarification {
    fn from(question: &str) -> Self {
        Self { question: question.to_owned(), ..Self::default() }
    }
}

/// Multiple-choice questions. The answers become the result of a tool call.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct AwaitQuestions {
    /// The await's id.
    pub id: String,
    /// The name that the call has in the transcript.
    pub tool_name: String,
    /// The call.
    pub tool_call_id: String,
    /// A heading.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub title: Option<String>,
    /// The questions.
    pub questions: Vec<Question>,
}

/// A multiple-choice question.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Question {
    /// Its id.
    pub id: String,
    /// What it asks.
    pub prompt: String,
    /// What can be chosen.
    pub options: Vec<QuestionOption>,
    /// Whether more than one can.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub allow_multiple: bool,
}

/// A possible answer to a [`Question`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct QuestionOption {
    /// Its id.
    pub id: String,
    /// What is shown.
    pub label: String,
}

impl Question {
    /// A question that has no options yet.
    pub fn new(id: impl Into<String>, prompt: impl Into<String>) -> Self {
        Self { id: id.into(), prompt: prompt.into(), options: Vec::new(), allow_multiple: false }
    }

    /// Adds an option.
    #[must_use]
    pub fn option(mut self, id: impl Into<String>, label: impl Into<String>) -> Self {
        self.options.push(QuestionOption { id: id.into(), label: label.into() });
        self
    }

    /// Lets more than one option be chosen.
    #[must_use]
    pub fn allow_multiple(self) -> Self {
        Self { allow_multiple: true, ..self }
    }
}

/// Tool calls for someone else to run.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct AwaitExternalTools {
    /// The await's id.
    pub id: String,
    /// The calls.
    pub items: Vec<ExternalCall>,
}

/// A tool call for someone else to run.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ExternalCall {
    /// The tool.
    pub tool_name: String,
    /// The call.
    pub tool_call_id: String,
    /// Its arguments.
    pub payload: Value,
}

/// How an [`ExternalCall`] ended.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ExternalResult {
    pub(crate) tool_call_id: String,
    pub(crate) result: Value,
    pub(crate) error: Option<String>,
}

impl ExternalResult {
    /// The call gave this result.
    pub fn ok(tool_call_id: impl Into<String>, result: Value) -> Self {
        Self { tool_call_id: tool_call_id.into(), result, error: None }
    }

    /// The call failed.
    pub fn error(tool_call_id: impl Into<String>, message: impl Into<String>) -> Self {
        Self { error: Some(message.into()), ..Self::ok(tool_call_id, Value::Null) }
    }
}

/// Who did something to a run, and what they wish to have on record with it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Requester {
    /// A stable id of the person or system.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub requested_by: String,
    /// Short facts, such as where the request came from.
    #[serde(default, skip_serializing_if = "Labels::is_empty")]
    pub labels: Labels,
    /// Anything else, such as a ticket number.
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    pub metadata: Map<String, Value>,
}

impl Requester {
    /// The person or system with this id.
    pub fn new(id: impl Into<String>) -> Self {
        Self { requested_by: id.into(), ..Self::default() }
    }

    /// Adds a label.
    #[must_use]
    pub fn label(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.labels.insert(name.into(), value.into());
        self
    }

    /// Adds metadata.
    #[must_use]
    pub fn metadata(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.metadata.insert(name.into(), value.into());
        self
    }
}

impl From<&str> for Requester {
    fn from(id: &str) -> Self {
        Self::new(id)
    }
}

/// A person's decision on a confirmation.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Decision {
    pub(crate) approved: bool,
    pub(crate) by: Requester,
}

impl Decision {
    /// The call may run.
    pub fn approve(by: impl Into<Requester>) -> Self {
        Self { approved: true, by: by.into() }
    }

    /// It may not.
    pub fn deny(by: impl Into<Requester>) -> Self {
        Self { approved: false, by: by.into() }
    }
}

/// What goes with the end of a manual pause.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Resume {
    pub(crate) by: Requester,
    pub(crate) notes: Option<String>,
    pub(crate) messages: Vec<Message>,
}

impl Resume {
    /// A resume by this person or system.
    pub fn by(by: impl Into<Requester>) -> Self {
        Self { by: by.into(), ..Self::default() }
    }

    /// Adds notes to the `run_resumed` event.
    #[must_use]
    pub fn notes(self, notes: impl Into<String>) -> Self {
        Self { notes: Some(notes.into()), ..self }
    }

    /// Adds a user or system message that the planner sees on its next turn.
    #[must_use]
    pub fn message(mut self, message: impl Into<Message>) -> Self {
        self.messages.push(message.into());
        self
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Answer {
    Confirmation(Decision),
    Clarification(String),
    /// The chosen options, by question.
    Questions(BTreeMap<String, BTreeSet<String>>),
    /// Sorted by call id.
    ExternalTools(Vec<ExternalResult>),
    Resolution(Resolution),
}

impl Answer {
    /// The same decision is a repeat, whoever sends it.
    pub fn repeats(&self, earlier: &Self) -> bool {
        match (self, earlier) {
            (Self::Confirmation(decision), Self::Confirmation(earlier)) => {
                decision.approved == earlier.approved
            }
            (Self::Resolution(resolution), Self::Resolution(earlier)) => {
                resolution.happened == earlier.happened && resolution.result == earlier.result
            }
            _ => self == earlier,
        }
    }
}

impl Await {
    /// The id to answer it by.
    pub fn id(&self) -> &str {
        match self {
            Self::Confirmation(request) => &request.id,
            Self::Clarification(request) => &request.id,
            Self::Questions(request) => &request.id,
            Self::ExternalTools(request) => &request.id,
            Self::UnknownOutcome(request) => &request.id,
        }
    }

    /// What to show a person: the prompt, the first question, or the first tool to run.
    pub fn prompt(&self) -> &str {
        match self {
            Self::Confirmation(request) => &request.prompt,
            Self::Clarification(request) => &request.question,
            Self::UnknownOutcome(request) => &request.prompt,
            Self::Questions(request) => request.questions.first().map_or("", |first| &first.prompt),
            Self::ExternalTools(request) => {
                request.items.first().map_or("", |first| &first.tool_name)
            }
        }
    }

    pub(crate) fn pause_reason(&self) -> &'static str {
        match self {
            Self::Confirmation(_) => "await_confirmation",
            Self::Clarification(_) => "await_clarification",
            Self::Questions(_) => "await_questions",
            Self::ExternalTools(_) => "await_external",
            Self::UnknownOutcome(_) => "await_unknown_outcome",
        }
    }

    /// `None` if the answer is of another kind.
    pub(crate) fn check(&self, answer: &Answer) -> Option<Result<(), String>> {
        Some(match (self, answer) {
            (Self::Confirmation(_), Answer::Confirmation(decision))
                if decision.by.requested_by.trim().is_empty() =>
            {
                Err("a decision must say who made it".to_owned())
            }
            (Self::UnknownOutcome(_), Answer::Resolution(resolution))
                if resolution.by.requested_by.trim().is_empty() =>
            {
                Err("a resolution must say who made it".to_owned())
            }
            (Self::Confirmation(_), Answer::Confirmation(_))
            | (Self::UnknownOutcome(_), Answer::Resolution(_))
            | (Self::Clarification(_), Answer::Clarification(_)) => Ok(()),
            (Self::Questions(request), Answer::Questions(chosen)) => {
                check_choices(&request.questions, chosen)
            }
            (Self::ExternalTools(request), Answer::ExternalTools(results)) => {
                let awaited: BTreeSet<_> =
                    request.items.iter().map(|item| &item.tool_call_id).collect();
                let is_exact =
                    results.iter().map(|result| &result.tool_call_id).eq(awaited.iter().copied());
                if is_exact {
                    Ok(())
                } else {
                    Err(format!("there must be exactly one result for each of {awaited:?}"))
                }
            }
            _ => return None,
        })
    }
}

fn check_choices(
    questions: &[Question],
    chosen: &BTreeMap<String, BTreeSet<String>>,
) -> Result<(), String> {
    if let Some(id) = chosen.keys().find(|id| questions.iter().all(|question| question.id != **id))
    {
        return Err(format!("there is no question {id:?}"));
    }
    questions.iter().try_for_each(|Question { id, options, allow_multiple, .. }| {
        let picks = chosen
            .get(id)
            .filter(|picks| !picks.is_empty())
            .ok_or_else(|| format!("the question {id:?} has no answer"))?;
        match picks.iter().find(|pick| options.iter().all(|option| option.id != **pick)) {
            Some(pick) => Err(format!("the question {id:?} has no option {pick:?}")),
            None if picks.len() > 1 && !allow_multiple => {
                Err(format!("the question {id:?} takes one option"))
            }
            None => Ok(()),
        }
    })
}
