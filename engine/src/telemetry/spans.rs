//! The engine's spans. They carry names and ids, never a payload or a failure's text.

use tracing::field::Empty;
use tracing::{Span, info_span};

use super::{RunTrace, TraceExtras, TraceParent, set_parent_with, tracer_for};
use crate::history::{Closing, Outcome};
use crate::{Failure, FailureKind, Workflows};

/// The span of a start, and its ids. It is where sampling is decided for the whole run.
pub(crate) fn start_span(workflow: &str) -> (Span, Option<TraceParent>) {
    let span = info_span!(
        "start",
        otel.name = format_args!("start {workflow}"),
        otel.kind = "producer",
        cairnflow.workflow = workflow,
        cairnflow.run.id = Empty,
    );
    let context = tracer_for(&span).and_then(|tracer| tracer.context_of(&span));
    (span, context.or_else(super::current))
}

pub(crate) fn activity_span(name: &str, run_id: &str, attempt: u32, run: TraceParent) -> Span {
    activity_span_with(name, run_id, attempt, run, &TraceExtras::default())
}

pub(crate) fn activity_span_with(
    name: &str,
    run_id: &str,
    attempt: u32,
    run: TraceParent,
    extras: &TraceExtras,
) -> Span {
    let span = info_span!(
        parent: None,
        "activity",
        otel.name = format_args!("activity {name}"),
        otel.status_code = Empty,
        cairnflow.activity = name,
        cairnflow.run.id = run_id,
        cairnflow.attempt = i64::from(attempt),
        "error.type" = Empty,
    );
    set_parent_with(&span, run, extras);
    span
}

pub(crate) fn run_span(closing: &Closing, outcome: &Outcome) -> Span {
    let span = info_span!(
        parent: None,
        "run",
        otel.name = format_args!("run {}", closing.workflow),
        otel.status_code = Empty,
        cairnflow.workflow = &*closing.workflow,
        cairnflow.run.id = &*closing.run_id,
        cairnflow.run.status = %closing.status,
        "error.type" = Empty,
    );
    record_outcome(&span, outcome.as_ref().err());
    span
}

pub(crate) fn record_outcome(span: &Span, failure: Option<&Failure>) {
    if let Some(failure) = failure.filter(|failure| failure.kind() != FailureKind::Deferred) {
        span.record("error.type", failure.code().unwrap_or(failure.kind().name()));
        if !failure.is_canceled() {
            span.record("otel.status_code", "error");
        }
    }
}

impl Workflows {
    /// Emits the span of a run whose end is durable. An engine calls this once for each run.
    pub fn trace_run(&self, closing: &Closing, outcome: &Outcome, trace: RunTrace) {
        self.trace_run_with(closing, outcome, trace, &TraceExtras::default());
    }

    /// The same as [`Workflows::trace_run`], for an engine that records more than a trace's ids.
    #[doc(hidden)]
    pub fn trace_run_with(
        &self,
        closing: &Closing,
        outcome: &Outcome,
        trace: RunTrace,
        extras: &TraceExtras,
    ) {
        let definition = self.get(&closing.workflow);
        let span = definition.map_or(run_span as _, |it| it.run_span)(closing, outcome);
        if let Some(tracer) = tracer_for(&span) {
            if let Some(parent) = trace.parent {
                tracer.set_parent(&span, parent, extras);
            }
            tracer.place_run(&span, trace.own, closing.started_at);
        }
    }
}
