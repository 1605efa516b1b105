use cairnflow_engine::Failure;
use serde::Serialize;

use crate::awaits::{AwaitClarification, Question};
use crate::model::{BlockOrder, ModelError, Response, StopReason, Thinking};
use crate::outcome::ErrorKind;
use crate::tool::{RetryHint, ToolCall};

/// A planner's decision for one turn. A plan that asks for nothing is the final answer; otherwise
/// all that it asks for goes on at once, and the planner is called again when all has ended.
///
/// ```
/// use cairnflow_runtime::{Failure, Plan, PlanInput, PlannerContext};
///
/// async fn plan(_: PlannerContext, input: PlanInput) -> Result<Plan, Failure> {
///     Ok(match input.results().first() {
///         None => Plan::call("weather.api.forecast", serde_json::json!({"city": "Oslo"})),
///         Some(result) => Plan::answer(result.decode::<String>()?),
///     })
/// }
/// ```
#[derive(Debug, Clone, Default)]
#[must_use = "a plan does nothing unless the planner returns it"]
pub struct Plan {
    pub(crate) thinking: Vec<Thinking>,
    pub(crate) text: String,
    pub(crate) wishes: Vec<Wish>,
    pub(crate) clarifications: Vec<AwaitClarification>,
    pub(crate) notes: Vec<String>,
    pub(crate) retry_hint: Option<RetryHint>,
    pub(crate) order: BlockOrder,
    /// It is a model's response, and so has the bounds of one.
    pub(crate) is_of_model: bool,
}

/// The code of the model error that an answer which was cut off becomes.
pub(crate) const MAX_TOKENS: &str = "max_tokens";
/// The code of the failure that an empty response becomes.
pub(crate) const EMPTY_RESPONSE: &str = "cairnflow.empty_response";

/// Something that shows in the transcript as a tool call.
#[derive(Debug, Clone)]
pub(crate) enum Wish {
    Call(ToolCall),
    External(ToolCall),
    Questions { tool_name: String, title: Option<String>, questions: Vec<Question> },
}

impl Plan {
    /// The final answer.
    pub fn answer(text: impl Into<String>) -> Self {
        Self::default().with_text(text)
    }

    /// One tool call.
    pub fn call(tool: impl Into<String>, payload: impl Serialize) -> Self {
        Self::calls([ToolCall::new(tool, payload)])
    }

    /// Tool calls, to run side by side.
    pub fn calls(calls: impl IntoIterator<Item = ToolCall>) -> Self {
        Self { wishes: calls.into_iter().map(Wish::Call).collect(), ..Self::default() }
    }

    /// A question for a person. The answer comes back as a user message.
    pub fn clarify(question: impl Into<AwaitClarification>) -> Self {
        Self { clarifications: vec![question.into()], ..Self::default() }
    }

    /// Multiple-choice questions for a person. The chosen option ids, by question id, come back as
    /// the result of a call of `tool_name`, which need not be a registered tool.
    pub fn questions(
        tool_name: impl Into<String>,
        title: Option<&str>,
        questions: Vec<Question>,
    ) -> Self {
        let wish = Wish::Questions {
            tool_name: tool_name.into(),
            title: title.map(str::to_owned),
            questions,
        };
        Self { wishes: vec![wish], ..Self::default() }
    }

    /// Tool calls for someone else to run. They need not be registered tools.
    pub fn external(calls: impl IntoIterator<Item = ToolCall>) -> Self {
        Self { wishes: calls.into_iter().map(Wish::External).collect(), ..Self::default() }
    }

    /// All that this plan and `other` hold.
    pub fn and(mut self, other: Self) -> Self {
        self.thinking.extend(other.thinking);
        self.text += &other.text;
        self.wishes.extend(other.wishes);
        self.clarifications.extend(other.clarifications);
        self.notes.extend(other.notes);
        Self { retry_hint: self.retry_hint.or(other.retry_hint), ..self }
    }

    /// What the assistant says on this turn.
    pub fn with_text(self, text: impl Into<String>) -> Self {
        Self { text: text.into(), ..self }
    }

    /// Adds a block of reasoning.
    pub fn with_thinking(mut self, thinking: Thinking) -> Self {
        self.thinking.push(thinking);
        self
    }

    /// Adds an annotation. It is published and remembered, but is not part of the transcript.
    pub fn with_note(mut self, note: impl Into<String>) -> Self {
        self.notes.push(note.into());
        self
    }

    /// Gives the policy engine a hint for this turn.
    pub fn with_retry_hint(self, hint: RetryHint) -> Self {
        Self { retry_hint: Some(hint), ..self }
    }
}

/// A model's tool calls if it made any, and else its text as the final answer. An answer that is
/// empty, or that the token limit or a filter cut off, is a failure.
impl TryFrom<Response> for Plan {
    type Error = Failure;

    fn try_from(
        Response { thinking, text, tool_calls, stop_reason, order, .. }: Response,
    ) -> Result<Self, Failure> {
        let fault = |kind, message| Failure::from(ModelError::new(kind, message));
        match stop_reason {
            _ if !tool_calls.is_empty() => {}
            StopReason::MaxTokens => {
                let message =
                    "the model reached its token limit before it had answered; raise `max_tokens`";
                let mut error = ModelError::new(ErrorKind::InvalidRequest, message);
                error.code = Some(MAX_TOKENS.to_owned());
                return Err(error.into());
            }
            StopReason::Refused => {
                let message = "the model or its provider declined to answer";
                return Err(fault(ErrorKind::InvalidRequest, message));
            }
            _ if text.is_empty() => {
                let empty = fault(ErrorKind::Unavailable, "the model's response is empty");
                return Err(empty.with_code(EMPTY_RESPONSE));
            }
            _ => {}
        }
        Ok(Self { thinking, text, order, is_of_model: true, ..Self::calls(tool_calls) })
    }
}
