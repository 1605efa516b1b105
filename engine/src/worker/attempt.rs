//! One attempt of an activity, on its own task.

use std::future::pending;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};
use tracing::Instrument;

use super::host::LocalHost;
use super::link::Input;
use crate::activity::{ActivityContext, Body};
use crate::error::panic_message;
use crate::history::record::RunKey;
use crate::history::{OpId, Outcome};
use crate::telemetry::{TraceParent, activity_span, record_outcome};
use crate::time::Millis;
use crate::{Failure, FailureKind, Name, Payload, Timeout};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct AttemptId {
    pub run: RunKey,
    pub op: OpId,
    pub attempt: u32,
}

pub(super) enum Ending {
    Returned(Outcome),
    /// The activity's code did not get to say how far it had come.
    CutOff(Failure),
}

impl Ending {
    fn failure(&self) -> Option<&Failure> {
        match self {
            Self::Returned(outcome) => outcome.as_ref().err(),
            Self::CutOff(failure) => Some(failure),
        }
    }
}

/// What an attempt and the core tell each other.
#[derive(Default)]
pub(super) struct Control {
    canceled: AtomicBool,
    over: AtomicBool,
    changed: Notify,
    last_alive: Mutex<Option<Instant>>,
}

impl Control {
    pub fn cancel(&self) {
        self.canceled.store(true, Ordering::Release);
        self.changed.notify_waiters();
    }

    /// Nothing more that the attempt says will be recorded.
    pub fn supersede(&self) {
        self.over.store(true, Ordering::Release);
        self.cancel();
    }

    pub fn is_canceled(&self) -> bool {
        self.canceled.load(Ordering::Acquire)
    }

    pub fn is_over(&self) -> bool {
        self.over.load(Ordering::Acquire)
    }

    pub async fn canceled(&self) {
        let changed = self.changed.notified();
        if !self.is_canceled() {
            changed.await;
        }
    }

    pub fn keep_alive(&self) {
        *self.last_alive.lock() = Some(Instant::now());
    }
}

#[derive(Clone, Copy)]
pub(super) struct TimeLimits {
    pub start_to_close: Option<Millis>,
    pub heartbeat: Option<Millis>,
    pub cancel_grace: Millis,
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
        let supervised = async {
            if control.is_canceled() {
                return Ending::Returned(Err(Failure::canceled()));
            }
            let began = Instant::now();
            tokio::select! {
                biased;
                outcome = body(ActivityContext::new(Arc::new(host)), input) => Ending::Returned(outcome),
                // Boxed and lazy, so that an activity that never waits pays for no timers.
                failure = async { Box::pin(watch(&control, limits, began)).await } => Ending::CutOff(failure),
            }
        };
        // The activity's future is dropped in here, and with it its share of any derived input.
        let supervised = supervised.instrument(span.clone());
        let ending = AssertUnwindSafe(supervised).catch_unwind().await.unwrap_or_else(|panic| {
            Ending::CutOff(Failure::of(
                FailureKind::Panic,
                format_args!("the activity panicked: {}", panic_message(&*panic)),
            ))
        });
        record_outcome(&span, ending.failure());
        drop(span);
        control.supersede();
        drop(link.inbox.send(Input::AttemptEnded(id, ending)).await);
    }
}

/// Waits for a reason to cut the attempt off.
async fn watch(control: &Control, limits: TimeLimits, began: Instant) -> Failure {
    let remaining = |limit: Millis, since: Instant| {
        std::time::Duration::from(limit).saturating_sub(since.elapsed())
    };
    let too_long = async {
        let Some(limit) = limits.start_to_close else { return pending().await };
        sleep(remaining(limit, began)).await;
        Failure::timeout(Timeout::StartToClose, limit)
    };
    let silent = async {
        let Some(limit) = limits.heartbeat else { return pending().await };
        loop {
            let left = remaining(limit, control.last_alive.lock().unwrap_or(began));
            if left.is_zero() {
                return Failure::timeout(Timeout::Heartbeat, limit);
            }
            sleep(left).await;
        }
    };
    let canceled = async {
        control.canceled().await;
        if limits.cancel_grace != Millis(0) {
            sleep(limits.cancel_grace.into()).await;
        }
        Failure::canceled()
    };
    tokio::select! {
        biased;
        failure = too_long => failure,
        failure = silent => failure,
        failure = canceled => failure,
    }
}
