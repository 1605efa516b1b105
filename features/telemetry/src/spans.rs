//! Gives `tracing` spans the ids that the log has recorded.

use std::cell::Cell;
use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use cairnflow_engine::Timestamp;
use cairnflow_engine::telemetry::{self, TraceExtras, TraceParent};
use opentelemetry::Context;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{
    SpanBuilder, SpanContext, SpanId, TraceContextExt, TraceFlags, TraceId, TraceState, Tracer,
    TracerProvider,
};
use opentelemetry_sdk::propagation::BaggagePropagator;
use opentelemetry_sdk::trace::{
    IdGenerator, RandomIdGenerator, SdkTracer, SdkTracerProvider, TracerProviderBuilder,
};
use tracing::{Level, Span, Subscriber};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::Layer;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::registry::LookupSpan;

/// Their spans are about connections, and their events may quote messages.
const SILENCED: [&str; 7] = ["rmcp", "aws_", "hyper", "h2", "reqwest", "opentelemetry", "sled"];
const BAGGAGE: &str = "baggage";

thread_local! {
    /// The run whose span is being started. OpenTelemetry lets no caller choose a span's id.
    static PLACING: Cell<Option<(TraceParent, SystemTime)>> = const { Cell::new(None) };
}

/// A layer that sends spans to the provider that `provider` builds, and that provider.
///
/// Use it in place of `tracing_opentelemetry::layer`. It replaces the provider's id generator, and
/// takes spans and events from `INFO` up.
pub fn layer<S>(provider: TracerProviderBuilder) -> (impl Layer<S> + Send + Sync, SdkTracerProvider)
where
    S: Subscriber + Send + Sync + for<'span> LookupSpan<'span>,
{
    let provider = build(provider);
    (layer_of(&provider), provider)
}

pub(crate) fn build(provider: TracerProviderBuilder) -> SdkTracerProvider {
    telemetry::set_tracer(Bridge);
    provider.with_id_generator(RunIds::default()).build()
}

pub(crate) fn layer_of<S>(provider: &SdkTracerProvider) -> impl Layer<S> + Send + Sync + use<S>
where
    S: Subscriber + Send + Sync + for<'span> LookupSpan<'span>,
{
    let layer = tracing_opentelemetry::layer().with_tracer(RunTimes(provider.tracer("cairnflow")));
    let wanted = Targets::new()
        .with_default(Level::INFO)
        .with_targets(SILENCED.map(|it| (it, LevelFilter::OFF)));
    layer
        .with_location(false)
        .with_threads(false)
        .with_tracked_inactivity(false)
        .with_filter(wanted)
}

struct Bridge;

impl telemetry::Tracer for Bridge {
    fn context_of(&self, span: &Span) -> Option<TraceParent> {
        let context = span.context();
        let ids = context.span().span_context().clone();
        TraceParent::new(ids.trace_id().to_bytes(), ids.span_id().to_bytes(), ids.is_sampled())
    }

    fn extras_of(&self, span: &Span) -> TraceExtras {
        let context = span.context();
        let mut headers = HashMap::new();
        BaggagePropagator::new().inject_context(&context, &mut headers);
        let state = context.span().span_context().trace_state().header();
        TraceExtras::new(Some(state), headers.remove(BAGGAGE))
    }

    fn set_parent(&self, span: &Span, parent: TraceParent, extras: &TraceExtras) {
        let (trace, id) =
            (TraceId::from_bytes(parent.trace_id()), SpanId::from_bytes(parent.span_id()));
        let flags = TraceFlags::default().with_sampled(parent.is_sampled());
        // W3C has a malformed state dropped, and the trace kept.
        let state = extras.tracestate.as_deref().and_then(|header| header.parse().ok());
        let remote = SpanContext::new(trace, id, flags, true, state.unwrap_or(TraceState::NONE));
        let mut context = Context::new().with_remote_span_context(remote);
        if let Some(baggage) = &extras.baggage {
            let headers = HashMap::from([(BAGGAGE.to_owned(), baggage.clone())]);
            context = BaggagePropagator::new().extract_with_context(&context, &headers);
        }
        // It fails only for a span that this layer does not see.
        drop(span.set_parent(context));
    }

    fn place_run(&self, span: &Span, own: TraceParent, started_at: Timestamp) {
        let start =
            SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(started_at.as_millis()));
        PLACING.set(Some((own, start.unwrap_or_else(SystemTime::now))));
        // Asking for its context starts it.
        drop(span.context());
        PLACING.set(None);
    }
}

#[derive(Debug, Default)]
struct RunIds(RandomIdGenerator);

impl IdGenerator for RunIds {
    fn new_trace_id(&self) -> TraceId {
        PLACING
            .get()
            .map_or_else(|| self.0.new_trace_id(), |(run, _)| TraceId::from_bytes(run.trace_id()))
    }

    fn new_span_id(&self) -> SpanId {
        PLACING
            .get()
            .map_or_else(|| self.0.new_span_id(), |(run, _)| SpanId::from_bytes(run.span_id()))
    }
}

struct RunTimes(SdkTracer);

impl Tracer for RunTimes {
    type Span = <SdkTracer as Tracer>::Span;

    fn build_with_context(&self, mut builder: SpanBuilder, parent: &Context) -> Self::Span {
        builder.start_time = PLACING.get().map(|(_, start)| start).or(builder.start_time);
        self.0.build_with_context(builder, parent)
    }
}
