//! How runs end.

use cairnflow_engine::{Failure, FailureKind};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::{ModelError, Usage};

/// How a run ended, short of failing. Cancellation is not an error.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RunOutcome {
    /// The planner gave a final answer.
    Completed(RunOutput),
    /// The run was canceled.
    #[non_exhaustive]
    Canceled {
        #[doc(hidden)]
        #[serde(skip)]
        run_id: RunId,
    },
}

/// Says which run a result is of. It is not recorded, and takes no part in comparisons: two runs that
/// end alike have equal results.
#[derive(Debug, Clone, Default)]
pub struct RunId(Option<String>);

impl RunId {
    pub(crate) fn get(&self) -> Option<&str> {
        self.0.as_deref()
    }
}

impl PartialEq for RunId {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl RunOutcome {
    pub(crate) fn canceled() -> Self {
        Self::Canceled { run_id: RunId::default() }
    }

    pub(crate) fn of_run(mut self, id: &str) -> Self {
        let (Self::Completed(RunOutput { run_id, .. }) | Self::Canceled { run_id }) = &mut self;
        *run_id = RunId(Some(id.to_owned()));
        self
    }

    /// The id of the run. An outcome from `run`, `result` or `next_stop` always has it. It is not
    /// serialized, so one that was decoded has none.
    pub fn run_id(&self) -> Option<&str> {
        let (Self::Completed(RunOutput { run_id, .. }) | Self::Canceled { run_id }) = self;
        run_id.get()
    }

    /// Whether the run was canceled.
    pub fn is_canceled(&self) -> bool {
        matches!(self, Self::Canceled { .. })
    }

    /// The output, unless the run was canceled.
    pub fn output(&self) -> Option<&RunOutput> {
        match self {
            Self::Completed(output) => Some(output),
            Self::Canceled { .. } => None,
        }
    }

    /// The final answer, unless the run was canceled.
    pub fn text(&self) -> Option<&str> {
        self.output().map(|output| output.text.as_str())
    }
}

/// What a completed run gives.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct RunOutput {
    /// The final answer.
    pub text: String,
    /// The limit that forced the answer, if one did.
    pub limit: Option<Limit>,
    /// How many tool calls counted against the cap.
    pub tool_calls: u32,
    /// The tokens of this run's successful planner calls, without those of its children.
    pub usage: Usage,
    #[serde(skip)]
    pub(crate) run_id: RunId,
}

impl RunOutput {
    pub(crate) fn new(text: String, limit: Option<Limit>, tool_calls: u32, usage: Usage) -> Self {
        Self { text, limit, tool_calls, usage, run_id: RunId::default() }
    }
}

/// What made the runtime ask for a final answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Limit {
    /// The planner asked for more tool calls than were left.
    ToolCap,
    /// Too many batches in a row failed, or fields were missing under
    /// [`OnMissingFields::Finalize`](crate::policy::OnMissingFields::Finalize).
    FailureCap,
    /// The time budget ran out.
    TimeBudget,
    /// The policy engine switched tools off.
    ToolsDisabled,
    /// The engine has little room left for the run's history. The embedded one has no such limit.
    HistoryCap,
    /// The model kept making the same calls, and kept getting the same results.
    Repetition,
}

impl Limit {
    /// What the model is told when it must give its final answer.
    pub(crate) fn closing_words(self) -> String {
        let reason = ErrorKind::Limit(self).sentence();
        format!("{reason} Give your final answer now, from what you have. Do not call any tool.")
    }
}

/// The kind of a failure.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorKind {
    /// The provider is throttling.
    RateLimited,
    /// The provider is down, or the connection broke.
    Unavailable,
    /// The provider refused the request.
    InvalidRequest,
    /// The request does not fit the model's context window.
    ContextOverflow,
    /// The provider refused the credentials.
    Auth,
    /// Any other error from the provider.
    Unknown,
    /// Something took too long.
    Timeout,
    /// Anything else.
    Internal,
    /// The run was terminated.
    Terminated,
    /// No answer came after this limit was hit.
    #[serde(untagged)]
    Limit(Limit),
}

impl ErrorKind {
    /// Whether the same request could succeed later.
    pub fn is_retryable(self) -> bool {
        matches!(self, Self::RateLimited | Self::Unavailable | Self::Timeout | Self::Internal)
    }

    pub(crate) fn sentence(self) -> &'static str {
        match self {
            Self::RateLimited => "The model is busy. Try again shortly.",
            Self::Unavailable => "The model cannot be reached. Try again shortly.",
            Self::InvalidRequest => "The model could not take this request.",
            Self::ContextOverflow => "The message is too long for the model.",
            Self::Auth => "The model did not accept this service's credentials.",
            Self::Unknown => "The model returned an error.",
            Self::Timeout => "The request took too long.",
            Self::Internal => "Something went wrong.",
            Self::Terminated => "The run was stopped by an operator.",
            Self::Limit(Limit::ToolCap) => "The run used up its tool calls.",
            Self::Limit(Limit::FailureCap) => "Too many tool calls failed.",
            Self::Limit(Limit::TimeBudget) => "The run used up its time.",
            Self::Limit(Limit::HistoryCap) => "The run has grown too long.",
            Self::Limit(Limit::Repetition) => "The same calls kept giving the same results.",
            Self::Limit(Limit::ToolsDisabled) => "Tools were switched off for this run.",
        }
    }
}

/// Why a run failed.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct RunError {
    /// The kind.
    #[serde(rename = "error_kind")]
    pub kind: ErrorKind,
    /// Whether a new run could succeed.
    pub retryable: bool,
    /// A fixed sentence for the kind, safe to show to anyone.
    #[serde(rename = "error")]
    pub message: String,
    /// The raw cause, for developers. Stream profiles can leave it out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub debug_error: Option<String>,
    /// The model provider, if the failure was its.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[serde(rename = "error_provider")]
    pub provider: Option<String>,
    /// What was asked of it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[serde(rename = "error_operation")]
    pub operation: Option<String>,
    /// Its own code for the error.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[serde(rename = "error_code")]
    pub code: Option<String>,
    /// Its HTTP status.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub http_status: Option<u16>,
    #[serde(skip)]
    pub(crate) run_id: RunId,
}

impl RunError {
    pub(crate) fn new(kind: ErrorKind, cause: &str) -> Self {
        Self {
            kind,
            retryable: kind.is_retryable(),
            message: kind.sentence().to_owned(),
            debug_error: Some(cause.to_owned()),
            provider: None,
            operation: None,
            code: None,
            http_status: None,
            run_id: RunId::default(),
        }
    }

    pub(crate) fn of_run(self, id: &str) -> Self {
        Self { run_id: RunId(Some(id.to_owned())), ..self }
    }

    /// Classifies the failure of a planner call, or of a whole run.
    pub(crate) fn of(failure: &Failure) -> Self {
        if let Some(error) = failure.details() {
            return error;
        }
        if let Some(ModelError { kind, provider, operation, code, http_status, .. }) =
            failure.details()
        {
            return Self {
                provider,
                operation,
                code,
                http_status,
                ..Self::new(kind, failure.message())
            };
        }
        match failure.kind() {
            FailureKind::Timeout(_) => Self::new(ErrorKind::Timeout, failure.message()),
            FailureKind::Terminated => Self::new(ErrorKind::Terminated, failure.message()),
            _ => Self {
                retryable: failure.is_retryable(),
                ..Self::new(ErrorKind::Internal, failure.message())
            },
        }
    }

    pub(crate) fn to_failure(&self) -> Failure {
        Failure::permanent(self.debug_error.as_deref().unwrap_or(&self.message)).with_details(self)
    }
}
