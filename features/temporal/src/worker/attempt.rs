//! One attempt of an activity, and what Temporal is told of its end.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use cairnflow_engine::activity::{AttemptControl, Derived};
use cairnflow_engine::history::{ActivityOptions, ActivityRequest, OpId, Outcome};
use cairnflow_engine::telemetry::RunTrace;
use cairnflow_engine::{ActivityContext, Error, Failure, FailureKind, Retry, Timeout};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::host::Host;
use super::polling::Poller;
use crate::wire::coresdk::ActivityHeartbeat;
use crate::wire::coresdk::activity_result::ActivityExecutionResult as WireResult;
use crate::wire::coresdk::activity_task::{ActivityCancelReason, Start};
use crate::wire::protocol::{ACTIVITY_HEADER, ActivityHeader, DERIVED_QUERY, ECHO, retry_for_ever};
use crate::wire::{self, failure, payload};

/// For each so many events in the run's history, the interval between batches grows by itself.
const EVENTS_PER_WIDENING: u32 = 2000;
/// From here on it doubles as well, so that no attempt can fill the history.
const EVENTS_BEFORE_DOUBLING: u32 = 30_000;
/// The signal, its workflow task, and the delivery.
const EVENTS_PER_BATCH: u32 = 10;
/// How long past its heartbeat timeout an attempt that cannot reach Temporal goes on.
const SILENCE_GRACE: Duration = Duration::from_secs(5);
const PROGRESS_BYTES_PER_INTERVAL: usize = 4 << 10;

fn widened(interval: Duration, history_events: u32) -> Duration {
    let doublings = history_events.saturating_sub(EVENTS_BEFORE_DOUBLING) / EVENTS_PER_WIDENING;
    interval
        .saturating_mul(1 + history_events / EVENTS_PER_WIDENING)
        .saturating_mul(2u32.saturating_pow(doublings))
}

/// How the core stops an attempt.
#[derive(Default)]
pub(super) struct Steering {
    pub control: Arc<AttemptControl>,
    reason: OnceLock<ActivityCancelReason>,
}

impl Steering {
    pub fn stop(&self, reason: ActivityCancelReason) {
        self.reason.get_or_init(|| reason);
        self.control.cancel();
    }
}

pub(super) struct Attempt<'a> {
    pub poller: &'a Poller,
    pub task_token: &'a [u8],
    pub steering: Arc<Steering>,
}

impl Attempt<'_> {
    pub async fn run(self, start: Start) -> WireResult {
        if start.is_local && start.activity_type == ECHO {
            return WireResult::ok(start.input.into_iter().next().unwrap_or_default());
        }
        // A workflow of another SDK sends no header, and leaves retries to its own policy.
        let header = match payload::decode::<Option<ActivityHeader>>(
            start.header_fields.get(ACTIVITY_HEADER),
        ) {
            Ok(header) => header.unwrap_or_default(),
            // To run it without its options would drop its timeouts and its limit on attempts.
            Err(error) => {
                let failed = Failure::new(format_args!(
                    "this worker cannot read the activity's options, which a later release may have written: {error}"
                ));
                return WireResult::fail(failure::to_wire(&failed, Some(Duration::from_secs(1))));
            }
        };
        let retry = match &header.call {
            Some((_, options)) if options.is_at_most_once() => Retry::never(),
            Some((_, options)) => options.retry().clone(),
            None => retry_for_ever(),
        };
        let (op, options) = header.call.clone().unwrap_or_default();
        let host = Arc::new(Host::new(
            self.poller,
            self.task_token,
            &start,
            op,
            header.key_scope.clone(),
            retry,
            self.steering.clone(),
        ));
        let outcome = tokio::select! {
            outcome = self.work(&start, &header, &host, options.clone()) => outcome,
            () = self.keep_beating(&host, &start) => Err(Failure::canceled()),
            () = self.poller.abort.cancelled() => {
                self.steering.stop(ActivityCancelReason::WorkerShutdown);
                Err(options.cut_off(Failure::canceled()))
            }
        };
        self.result_of(outcome, &host)
    }

    /// Never returns.
    async fn keep_beating(&self, host: &Host, start: &Start) {
        let limit = start.heartbeat_timeout.and_then(|limit| Duration::try_from(limit).ok());
        let limit = limit.filter(|limit| !limit.is_zero()).unwrap_or(wire::FOR_EVER);
        let until_one_arrives = async || loop {
            // Each carries all of the progress, so large ones go less often.
            let intervals = 1 + host.progress_bytes() / PROGRESS_BYTES_PER_INTERVAL;
            sleep(self.poller.heartbeat_interval.saturating_mul(intervals as u32).min(limit / 4))
                .await;
            match host.beat().await {
                Ok(()) => return,
                Err(error) => tracing::warn!(%error, "an activity's heartbeat did not arrive"),
            }
        };
        while timeout(limit + SILENCE_GRACE, until_one_arrives()).await.is_ok() {}
        // Temporal has given the activity to another worker by now.
        self.steering.stop(ActivityCancelReason::TimedOut);
        std::future::pending().await
    }

    /// The core sends this with the attempt's failure. No heartbeat follows that it could overtake.
    fn leave_heartbeat(&self, host: &Host) {
        let details = vec![payload::of(&*host.heartbeat.lock())];
        self.poller.core.record_activity_heartbeat(ActivityHeartbeat {
            task_token: self.task_token.to_vec(),
            details,
        });
    }

    async fn work(
        &self,
        start: &Start,
        header: &ActivityHeader,
        host: &Arc<Host>,
        options: ActivityOptions,
    ) -> Outcome {
        if header.has_derived_input {
            let derived = self.derived(host, host.op).await?;
            host.derived.lock().replace(derived);
        }
        let request = ActivityRequest::new(
            host.op,
            start.activity_type.as_str().into(),
            payload::decode(start.input.first())?,
            options,
        );
        let unknown = || RunTrace::new(wire::uid(&host.execution.run_id), None).own;
        let (span, extras) = payload::trace_in(&start.header_fields);
        let span = span.unwrap_or_else(unknown);
        let control = &self.steering.control;
        let (has_returned, interval) = (CancellationToken::new(), self.poller.event_interval);
        let began = Instant::now();
        let running = async {
            let outcome = self
                .poller
                .setup
                .activities
                .run_with(&request, ActivityContext::new(host.clone()), control, span, &extras)
                .await;
            // The workflow may now change what it shared without having to copy it.
            host.derived.lock().take();
            has_returned.cancel();
            outcome
        };
        let sending = async {
            let mut events = header.history_events;
            while has_returned.run_until_cancelled(sleep(widened(interval, events))).await.is_some()
            {
                events = events.saturating_add(host.send_events().await * EVENTS_PER_BATCH);
            }
            host.send_events().await;
        };
        match tokio::join!(running, sending).0 {
            // It stays alive here until Temporal says that someone has ended it.
            Err(failure) if failure.kind() == FailureKind::Deferred => {
                let left = request
                    .options
                    .timeout()
                    .map_or(Duration::MAX, |limit| limit.saturating_sub(began.elapsed()));
                let too_long = || {
                    Failure::of(
                        FailureKind::Timeout(Timeout::StartToClose),
                        "nobody completed it in time",
                    )
                };
                let cause = timeout(left, control.canceled())
                    .await
                    .map_or_else(|_| too_long(), |()| Failure::canceled());
                Err(request.options.cut_off(cause))
            }
            outcome => outcome,
        }
    }

    /// From the run's machine if this worker has that, and else from whichever has.
    async fn derived(&self, host: &Host, op: OpId) -> Result<Derived, Failure> {
        let run = self.poller.runs.lock().get(&host.execution.run_id).cloned();
        if let Some(derived) = run.and_then(|run| run.lock().derived(op)) {
            return Ok(derived);
        }
        loop {
            match host.link.ask(&host.execution, DERIVED_QUERY, payload::of(&op)).await {
                Ok(answer) => return Ok(Derived::from_json(payload::json(Some(&answer))?)),
                Err(_) if self.steering.control.is_canceled() => return Err(Failure::canceled()),
                Err(Error::Unreachable(_) | Error::Parked { .. }) => {
                    sleep(Duration::from_secs(1)).await
                }
                Err(error) => return Err(Failure::new(error)),
            }
        }
    }

    fn result_of(&self, outcome: Outcome, host: &Host) -> WireResult {
        let failed = match outcome {
            Ok(output) => return WireResult::ok(payload::of_value(&output)),
            Err(failed) => failed,
        };
        let may_go_on = failed.is_canceled() || failed.is_retryable();
        let retry_in = match self.steering.reason.get() {
            Some(ActivityCancelReason::Cancelled) if may_go_on => {
                return WireResult::cancel(failure::canceled());
            }
            // It is not the activity's fault, so it does not count.
            Some(_) if failed.is_canceled() => Some(Duration::ZERO),
            _ => host.heartbeat.lock().count(&failed, &host.retry),
        };
        if retry_in.is_some() {
            self.leave_heartbeat(host);
        }
        WireResult::fail(failure::to_wire(&failed, retry_in))
    }
}
