//! Spans through `tracing`, and measurements through `metrics`.
//!
//! A run outlives processes, so its place in a trace is recorded with it. `tracing` has no notion
//! of such a place: `cairnflow-telemetry` supplies it.

mod context;
mod quiet;
mod spans;

use std::sync::OnceLock;

use tracing::Span;

#[doc(hidden)]
pub use context::TraceExtras;
pub use context::{RunTrace, TraceParent};
#[doc(hidden)]
pub use quiet::quietly;
pub(crate) use spans::{activity_span, activity_span_with, record_outcome, run_span, start_span};

use crate::Timestamp;

/// Ties `tracing` spans to the ids of a distributed trace.
#[doc(hidden)]
pub trait Tracer: Send + Sync + 'static {
    /// The span's ids, if it has any.
    fn context_of(&self, span: &Span) -> Option<TraceParent>;

    /// The span's trace state and baggage.
    fn extras_of(&self, span: &Span) -> TraceExtras;

    /// Puts a span that has not been entered under one that may be in another process.
    fn set_parent(&self, span: &Span, parent: TraceParent, extras: &TraceExtras);

    /// Gives a new span the ids and the start of a run. The run has ended, and other spans have
    /// named it as their parent already.
    fn place_run(&self, span: &Span, own: TraceParent, started_at: Timestamp);
}

static TRACER: OnceLock<Box<dyn Tracer>> = OnceLock::new();

/// Sets the process's tracer. False if it has one already, which it then keeps.
#[doc(hidden)]
pub fn set_tracer(tracer: impl Tracer) -> bool {
    TRACER.set(Box::new(tracer)).is_ok()
}

/// The ids of the current span, to hand to another process.
pub fn current() -> Option<TraceParent> {
    TRACER.get()?.context_of(&Span::current())
}

/// The trace state and baggage of the current span, to hand on with [`current`].
#[doc(hidden)]
pub fn current_extras() -> TraceExtras {
    TRACER.get().map(|tracer| tracer.extras_of(&Span::current())).unwrap_or_default()
}

/// Puts a span that has not been entered under one from another process.
#[doc(hidden)]
pub fn set_parent(span: &Span, parent: TraceParent) {
    set_parent_with(span, parent, &TraceExtras::default());
}

/// The same as [`set_parent`], when more than the parent's ids has come.
#[doc(hidden)]
pub fn set_parent_with(span: &Span, parent: TraceParent, extras: &TraceExtras) {
    if let Some(tracer) = tracer_for(span) {
        tracer.set_parent(span, parent, extras);
    }
}

fn tracer_for(span: &Span) -> Option<&'static dyn Tracer> {
    TRACER.get().filter(|_| !span.is_disabled()).map(Box::as_ref)
}
