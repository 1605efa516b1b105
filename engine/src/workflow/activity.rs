use std::any::Any;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context as Task, Poll};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Context;
use super::operation::Operation;
use super::shared::SlotKind;
use crate::activity::options::Settings;
use crate::activity::{Decoded, Derived};
use crate::history::{ActivityOptions, ActivityRequest, Command, OpId};
use crate::{Activity, Failure, Name, Retry};

impl Context {
    /// Runs an activity: the place for I/O and all else that is not deterministic.
    ///
    /// Its result is recorded, so it is not run again on replay. One that is under way at a crash
    /// runs again with the same [idempotency key](crate::ActivityContext::idempotency_key).
    pub fn activity<I: Serialize, O: DeserializeOwned>(
        &self,
        activity: impl Into<Activity<I, O>>,
        input: &I,
    ) -> ActivityCall<O> {
        let (operation, name) = (Operation::new(self), activity.into().name);
        let request = self.encode(input, "the activity's input").map(|input| {
            Box::new(ActivityRequest {
                op: operation.id,
                name,
                input,
                options: ActivityOptions::default(),
            })
        });
        ActivityCall { operation, request: Some(request), derived: None, output: PhantomData }
    }
}

/// A call of an activity. It begins when it is first polled, and dropping it cancels it.
#[must_use = "an activity does not run unless it is awaited"]
pub struct ActivityCall<O> {
    operation: Operation,
    request: Option<Result<Box<ActivityRequest>, Failure>>,
    derived: Option<Derived>,
    output: PhantomData<fn() -> O>,
}

impl<O> ActivityCall<O> {
    fn with(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        if let Some(Ok(request)) = &mut self.request {
            change(request.options.settings_mut());
        }
        self
    }

    /// Replaces the default [`Retry`] policy.
    pub fn retry(self, retry: Retry) -> Self {
        self.with(|options| options.retry = retry)
    }

    /// Fails an attempt that runs for longer than this: the start-to-close timeout. The attempt's
    /// future is dropped, and the failure is retryable.
    pub fn timeout(self, limit: Duration) -> Self {
        self.with(|options| options.start_to_close_ms = Some(limit.into()))
    }

    /// Fails the activity, without a retry, if an attempt waits in its queue for longer than this.
    pub fn schedule_to_start(self, limit: Duration) -> Self {
        self.with(|options| options.schedule_to_start_ms = Some(limit.into()))
    }

    /// Fails the activity if all its attempts, waits and any downtime take longer than this.
    pub fn schedule_to_close(self, limit: Duration) -> Self {
        self.with(|options| options.schedule_to_close_ms = Some(limit.into()))
    }

    /// Fails an attempt that goes this long without a
    /// [heartbeat](crate::ActivityContext::heartbeat). The failure is retryable.
    pub fn heartbeat_timeout(self, limit: Duration) -> Self {
        self.with(|options| options.heartbeat_ms = Some(limit.into()))
    }

    /// How long a canceled attempt has to return by itself before its future is dropped: 5 s by
    /// default.
    pub fn cancel_grace(self, grace: Duration) -> Self {
        self.with(|options| options.cancel_grace_ms = grace.into())
    }

    /// Never begins the activity twice, whatever the retry policy says. If a crash, a shutdown, a
    /// timeout or a cancellation cuts it off, it fails as
    /// [`OutcomeUnknown`](crate::FailureKind::OutcomeUnknown).
    pub fn at_most_once(self) -> Self {
        self.with(|options| options.at_most_once = true)
    }

    /// Runs each attempt in this [`Queue`](crate::Queue) instead of the default one.
    pub fn queue(self, queue: impl Into<Name>) -> Self {
        self.with(|options| options.placement.queue = Some(queue.into()))
    }

    /// Counts each attempt against this key's share of its queue.
    pub fn concurrency_key(self, key: impl Into<Name>) -> Self {
        self.with(|options| options.placement.concurrency_key = Some(key.into()))
    }

    /// Lets the activity leave its queue before those of lower priority. The default is 0.
    pub fn priority(self, priority: i32) -> Self {
        self.with(|options| options.placement.priority = priority)
    }

    /// Shares a value with the activity without recording it; see
    /// [`ActivityContext::derived`](crate::ActivityContext::derived). Replay rebuilds the value, so
    /// it must follow from the run's history alone. It is encoded only for a worker in another process.
    pub fn derived<T: Serialize + Any + Send + Sync>(mut self, value: Arc<T>) -> Self {
        self.derived = Some(Derived::new(value));
        self
    }

    /// The id of its operation, which no other of the run has.
    #[doc(hidden)]
    pub fn op(&self) -> OpId {
        self.operation.id
    }

    /// Asks the activity to stop. Awaiting the call then tells how it really ended.
    pub fn cancel(&mut self) {
        self.operation.cancel();
    }
}

impl<O: DeserializeOwned + 'static> Future for ActivityCall<O> {
    type Output = Result<O, Failure>;

    fn poll(self: Pin<&mut Self>, task: &mut Task<'_>) -> Poll<Self::Output> {
        let Self { operation, request, derived, .. } = self.get_mut();
        let limits = operation.ctx.shared.limits;
        operation.send(|| {
            Some(request.take()?.and_then(|request| {
                limits.check_id("activity name", &request.name)?;
                request.options.placement().check(&limits)?;
                let kind = SlotKind::Activity {
                    input: request.input.clone(),
                    derived: derived.take(),
                    output: Decoded::default(),
                };
                Ok((Command::ScheduleActivity(request), kind))
            }))
        })?;
        operation.poll_output(task)
    }
}
