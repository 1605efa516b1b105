//! Watching over one attempt: its time limits, its cancellation and its panics.

use std::future::pending;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};
use tracing::{Instrument, Span};

use super::Output;
use crate::error::panic_message;
use crate::history::ActivityOptions;
use crate::telemetry::record_outcome;
use crate::time::Millis;
use crate::{Failure, FailureKind, Timeout};

tokio::task_local! {
    static CURRENT: Arc<AttemptControl>;
}

/// Awaits `wait` without that time counting against the
/// [timeout](crate::workflow::ActivityCall::timeout) of the activity that this task runs, if it runs
/// one. It is for waiting one's turn, as in a rate limiter.
pub async fn off_the_clock<T>(wait: impl Future<Output = T>) -> T {
    let _excuse = CURRENT.try_with(|control| Excuse::new(control.clone()));
    wait.await
}

struct Excuse(Arc<AttemptControl>);

impl Excuse {
    fn new(control: Arc<AttemptControl>) -> Self {
        control.times.lock().change_excuses(1);
        Self(control)
    }
}

impl Drop for Excuse {
    fn drop(&mut self) {
        self.0.times.lock().change_excuses(-1);
    }
}

#[derive(Debug, Default)]
struct Times {
    last_alive: Option<Instant>,
    excuses: i32,
    excused_since: Option<Instant>,
    excused_before: Duration,
}

impl Times {
    fn excused(&self) -> Duration {
        self.excused_before + self.excused_since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    fn change_excuses(&mut self, by: i32) {
        (self.excused_before, self.excuses) = (self.excused(), self.excuses + by);
        self.excused_since = (self.excuses > 0).then(Instant::now);
    }
}

/// What an attempt and the engine that runs it tell each other.
#[derive(Debug, Default)]
pub struct AttemptControl {
    canceled: AtomicBool,
    over: AtomicBool,
    changed: Notify,
    times: Mutex<Times>,
}

impl AttemptControl {
    /// Asks the attempt to stop. It is cut off after its grace.
    pub fn cancel(&self) {
        self.canceled.store(true, Ordering::Release);
        self.changed.notify_waiters();
    }

    /// Nothing more that the attempt says will be recorded.
    pub(crate) fn supersede(&self) {
        self.over.store(true, Ordering::Release);
        self.cancel();
    }

    /// Whether it has been asked to stop.
    pub fn is_canceled(&self) -> bool {
        self.canceled.load(Ordering::Acquire)
    }

    pub(crate) fn is_over(&self) -> bool {
        self.over.load(Ordering::Acquire)
    }

    /// Waits until it is asked to stop.
    pub async fn canceled(&self) {
        let changed = self.changed.notified();
        if !self.is_canceled() {
            changed.await;
        }
    }

    /// Restarts the heartbeat timeout.
    pub fn keep_alive(&self) {
        self.times.lock().last_alive = Some(Instant::now());
    }
}

#[derive(Clone, Copy)]
pub(crate) struct TimeLimits {
    start_to_close: Option<Millis>,
    heartbeat: Option<Millis>,
    cancel_grace: Millis,
}

impl TimeLimits {
    pub fn of(options: &ActivityOptions) -> Self {
        let options = options.settings();
        Self {
            start_to_close: options.start_to_close_ms,
            heartbeat: options.heartbeat_ms,
            cancel_grace: options.cancel_grace_ms,
        }
    }
}

pub(crate) enum Ending {
    Returned(Result<Output, Failure>),
    /// The activity's code did not get to say how far it had come.
    CutOff(Failure),
}

/// The activity's future is dropped in here, and with it its share of any derived input.
pub(crate) async fn supervise<F: Future<Output = Result<Output, Failure>>>(
    begin: impl FnOnce() -> F,
    control: &Arc<AttemptControl>,
    limits: TimeLimits,
    span: Span,
) -> Ending {
    let supervised = async {
        if control.is_canceled() {
            return Ending::Returned(Err(Failure::canceled()));
        }
        let began = Instant::now();
        tokio::select! {
            biased;
            outcome = begin() => Ending::Returned(outcome),
            // Boxed and lazy, so that an activity that never waits pays for no timers.
            failure = async { Box::pin(watch(control, limits, began)).await } => Ending::CutOff(failure),
        }
    };
    let supervised = CURRENT.scope(control.clone(), supervised).instrument(span.clone());
    let ending = AssertUnwindSafe(supervised).catch_unwind().await.unwrap_or_else(|panic| {
        let message = format!("the activity panicked: {}", panic_message(&*panic));
        Ending::CutOff(Failure::of(FailureKind::Panic, message))
    });
    if let Ending::Returned(Err(failure)) | Ending::CutOff(failure) = &ending {
        record_outcome(&span, Some(failure));
    }
    ending
}

/// Waits for a reason to cut the attempt off.
async fn watch(control: &AttemptControl, limits: TimeLimits, began: Instant) -> Failure {
    let passes = async |which, limit: Option<Millis>, used: fn(&Times, Instant) -> Duration| {
        let Some(limit) = limit else { return pending().await };
        loop {
            let left = Duration::from(limit).saturating_sub(used(&control.times.lock(), began));
            if left.is_zero() {
                return Failure::timeout(which, limit);
            }
            sleep(left).await;
        }
    };
    let too_long = passes(Timeout::StartToClose, limits.start_to_close, |times, began| {
        began.elapsed().saturating_sub(times.excused())
    });
    let silent = passes(Timeout::Heartbeat, limits.heartbeat, |times, began| {
        times.last_alive.unwrap_or(began).elapsed()
    });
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
