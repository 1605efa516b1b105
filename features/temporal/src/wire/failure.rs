//! Failures. Ours travel whole in the details of an application failure.

use std::fmt::Display;

use cairnflow_engine::{Error, Failure, FailureKind, ParkReason, Timeout};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::api::enums::v1::TimeoutType;
pub(crate) use super::api::failure::v1::Failure as WireFailure;
use super::api::failure::v1::failure::FailureInfo;
use super::api::failure::v1::{ApplicationFailureInfo, CanceledFailureInfo};
use super::payload;

const REFUSED: &str = "cairnflow.refused";
/// Temporal's own name for an update that a worker has passed over.
const UNPROCESSED: &str = "UnprocessedUpdate";
const PARKED: &str = "cairnflow.parked";

fn application(
    kind: &str,
    value: &(impl Serialize + Display),
    info: ApplicationFailureInfo,
) -> WireFailure {
    let info = ApplicationFailureInfo {
        r#type: kind.to_owned(),
        details: payload::all([payload::of(value)]),
        ..info
    };
    WireFailure {
        message: value.to_string(),
        failure_info: Some(FailureInfo::ApplicationFailureInfo(info)),
        ..Default::default()
    }
}

fn details_of<T: DeserializeOwned>(failure: &WireFailure, kind: Option<&str>) -> Option<T> {
    let Some(FailureInfo::ApplicationFailureInfo(info)) = &failure.failure_info else {
        return None;
    };
    payload::decode(payload::first(&info.details))
        .ok()
        .filter(|_| kind.is_none_or(|kind| kind == info.r#type))
}

/// Without a delay, Temporal does not try again.
pub(crate) fn to_wire(failure: &Failure, retry_in: Option<std::time::Duration>) -> WireFailure {
    let (non_retryable, next_retry_delay) = (retry_in.is_none(), retry_in.map(super::duration));
    let info = ApplicationFailureInfo { non_retryable, next_retry_delay, ..Default::default() };
    application(failure.code().unwrap_or(failure.kind().name()), failure, info)
}

pub(crate) fn canceled() -> WireFailure {
    let failure_info = Some(FailureInfo::CanceledFailureInfo(CanceledFailureInfo::default()));
    WireFailure { message: "canceled".to_owned(), failure_info, ..Default::default() }
}

pub(crate) fn terminated(reason: &str) -> Failure {
    Failure::of(FailureKind::Terminated, format_args!("terminated: {reason}"))
}

pub(crate) fn timed_out(which: Timeout) -> Failure {
    let message = match which {
        Timeout::Run => "the run took too long",
        Timeout::ScheduleToStart => "no worker took the activity in time",
        Timeout::ScheduleToClose => "the activity's attempts took too long",
        _ => "the activity's worker was lost",
    };
    Failure::of(FailureKind::Timeout(which), message)
}

pub(crate) fn from_wire(failure: Option<&WireFailure>) -> Failure {
    let Some(failure) = failure else { return Failure::permanent("Temporal gave no reason") };
    let cause = || from_wire(failure.cause.as_deref());
    match &failure.failure_info {
        Some(FailureInfo::ActivityFailureInfo(_)) => cause(),
        Some(FailureInfo::ChildWorkflowExecutionFailureInfo(_)) => {
            match failure.cause.as_ref().and_then(|cause| cause.failure_info.as_ref()) {
                Some(FailureInfo::TimeoutFailureInfo(_)) => timed_out(Timeout::Run),
                _ => cause(),
            }
        }
        Some(FailureInfo::CanceledFailureInfo(_)) => Failure::canceled(),
        Some(FailureInfo::TerminatedFailureInfo(_)) => terminated(&failure.message),
        Some(FailureInfo::TimeoutFailureInfo(info)) => timed_out(match info.timeout_type() {
            TimeoutType::ScheduleToStart => Timeout::ScheduleToStart,
            TimeoutType::ScheduleToClose => Timeout::ScheduleToClose,
            TimeoutType::Heartbeat => Timeout::Heartbeat,
            _ => Timeout::StartToClose,
        }),
        _ => details_of(failure, None).unwrap_or_else(|| Failure::permanent(&failure.message)),
    }
}

/// Why an update or a query was not taken, as against how its handler failed.
pub(crate) fn refusal(error: &Error) -> WireFailure {
    application(REFUSED, error, ApplicationFailureInfo::default())
}

pub(crate) fn refusal_in(failure: &WireFailure) -> Option<Error> {
    details_of(failure, Some(REFUSED))
}

/// Whether the update was not taken just now, and leaves no trace if it is sent again: its run was
/// continuing as new, or its task had no room for it.
pub(crate) fn is_passing_refusal(failure: &WireFailure) -> bool {
    let was_unprocessed = matches!(
        &failure.failure_info,
        Some(FailureInfo::ApplicationFailureInfo(info)) if info.r#type == UNPROCESSED && failure.source == "Server"
    );
    was_unprocessed || matches!(refusal_in(failure), Some(Error::Unreachable(_)))
}

pub(crate) fn parking(reason: &ParkReason) -> WireFailure {
    application(PARKED, reason, ApplicationFailureInfo::default())
}

/// Temporal's own findings, such as of code that no longer matches its history, have only words.
pub(crate) fn parking_in(failure: &WireFailure) -> ParkReason {
    details_of(failure, Some(PARKED)).unwrap_or_else(|| ParkReason::unreadable(&failure.message))
}
