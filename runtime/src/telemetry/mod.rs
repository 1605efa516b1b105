//! The runtime's spans, under the attribute names of OpenTelemetry's GenAI conventions. All but a
//! run's are made within activities, which replay never runs.

mod content;
mod model_call;

use cairnflow_engine::Failure;
use cairnflow_engine::history::{Closing, Outcome};
use tracing::field::Empty;
use tracing::{Span, info_span};

pub(crate) use model_call::ModelCall;

use crate::context::RunContext;
use crate::names::{AGENT_LABEL, SESSION_LABEL};
use crate::outcome::RunError;
use crate::tool::RetryHint;

pub(crate) fn run_span(closing: &Closing, outcome: &Outcome) -> Span {
    let label = |name| closing.labels.get(name).map_or("", String::as_str);
    let span = info_span!(
        parent: None,
        "run",
        otel.name = format_args!("invoke_agent {}", label(AGENT_LABEL)),
        otel.status_code = Empty,
        gen_ai.operation.name = "invoke_agent",
        gen_ai.agent.name = label(AGENT_LABEL),
        gen_ai.conversation.id = label(SESSION_LABEL),
        cairnflow.run.id = &*closing.run_id,
        cairnflow.run.status = %closing.status,
        "error.type" = Empty,
    );
    if let Some(failure) = outcome.as_ref().err().filter(|failure| !failure.is_canceled()) {
        record_error(&span, &RunError::of(failure).kind);
    }
    span
}

pub(crate) fn planner_span(run: &RunContext, turn: u32) -> Span {
    info_span!(
        "plan",
        otel.name = format_args!("plan {}", run.agent_id),
        otel.status_code = Empty,
        gen_ai.operation.name = "plan",
        gen_ai.agent.name = run.agent_id,
        gen_ai.conversation.id = run.session_id,
        cairnflow.turn.number = i64::from(turn),
        "error.type" = Empty,
    )
}

pub(crate) fn record_planner_failure(span: &Span, failure: &Failure) {
    record_error(span, &RunError::of(failure).kind);
}

pub(crate) fn tool_span(tool: &str, call_id: &str) -> Span {
    info_span!(
        "execute_tool",
        otel.name = format_args!("execute_tool {tool}"),
        otel.status_code = Empty,
        gen_ai.operation.name = "execute_tool",
        gen_ai.tool.name = tool,
        "gen_ai.tool.type" = "function",
        gen_ai.tool.call.id = call_id,
        gen_ai.tool.call.arguments = Empty,
        gen_ai.tool.call.result = Empty,
        "error.type" = Empty,
    )
}

/// Marks a span as failed unless it is told that the work has returned, which work that times out
/// or panics never does.
pub(crate) struct Unfinished<'a>(pub Option<&'a Span>);

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        self.0
            .iter()
            .filter(|span| !span.is_disabled())
            .for_each(|span| record_error(span, &"unfinished"));
    }
}

pub(crate) fn record_tool_failure(span: &Span, failure: &Failure) {
    match failure.details::<RetryHint>() {
        Some(hint) => record_error(span, &hint.reason),
        None => record_error(span, &failure.code().unwrap_or(failure.kind().name())),
    }
}

/// Only the kind, since a failure's text may quote a message.
fn record_error(span: &Span, kind: &impl serde::Serialize) {
    span.record("error.type", name_of(kind)).record("otel.status_code", "error");
}

fn name_of(variant: &impl serde::Serialize) -> String {
    let name = serde_json::to_value(variant).unwrap_or_default();
    name.as_str().unwrap_or_default().to_owned()
}
