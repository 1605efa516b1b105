//! What gRPC's statuses mean.

use cairnflow_engine::{Error, Subject};
use temporalio_client::tonic::{Code, Status};

/// The error of a call about the run with this id.
pub(crate) fn error_of(status: Status, run_id: &str) -> Error {
    let message = format!("Temporal: {}", status.message());
    match status.code() {
        Code::NotFound if status.message().starts_with("Namespace ") => {
            Error::invalid("namespace", message)
        }
        Code::NotFound if status.message().contains("already completed") => Error::finished(run_id),
        Code::NotFound => Error::not_found(Subject::Run, run_id),
        Code::AlreadyExists => Error::already_exists(Subject::Run, run_id),
        Code::InvalidArgument | Code::OutOfRange => Error::invalid("request", message),
        Code::Unauthenticated | Code::PermissionDenied => Error::invalid("credentials", message),
        Code::Unimplemented => Error::Unsupported(message.into()),
        _ => Error::Unreachable(message),
    }
}

/// The same for a call that changes something, which may have got through.
pub(super) fn error_of_change(status: Status, run_id: &str) -> Error {
    let was_refused = matches!(status.code(), Code::ResourceExhausted | Code::FailedPrecondition);
    match error_of(status, run_id) {
        error @ Error::Unreachable(_) if !was_refused => Error::OutcomeUnknown(Box::new(error)),
        error => error,
    }
}

/// A long poll that has run out, and is simply made again.
pub(super) fn has_expired(status: &Status) -> bool {
    matches!(status.code(), Code::DeadlineExceeded | Code::Cancelled)
}
