//! One attempt of an activity, on its own task.

use std::sync::Arc;

use super::host::LocalHost;
use super::link::Input;
use crate::activity::{ActivityContext, Body, TimeLimits, supervise};
use crate::history::OpId;
use crate::history::record::RunKey;
use crate::telemetry::{TraceParent, activity_span};
use crate::{Name, Payload};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct AttemptId {
    pub run: RunKey,
    pub op: OpId,
    pub attempt: u32,
}

/// An attempt whose start is recorded, and which begins once that is durable.
pub(super) struct Launch {
    pub name: Name,
    /// The run's span.
    pub trace: TraceParent,
    pub body: Arc<Body>,
    pub host: LocalHost,
    pub input: Payload,
    pub limits: TimeLimits,
}

impl Launch {
    pub async fn run(self: Box<Self>) {
        let Self { name, trace, body, host, input, limits } = *self;
        let (link, id, control) = (host.link.clone(), host.id, host.control.clone());
        let span = activity_span(&name, &host.run_id, id.attempt, trace);
        let begin = move || body(ActivityContext::new(Arc::new(host)), input);
        let ending = supervise(begin, &control, limits, span).await;
        control.supersede();
        drop(link.inbox.send(Input::AttemptEnded(id, ending)).await);
    }
}
