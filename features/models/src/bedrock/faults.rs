//! What the SDK's errors mean.

use std::error::Error;
use std::fmt::Debug;

use aws_sdk_bedrockruntime::config::http::HttpResponse;
use aws_sdk_bedrockruntime::error::{ProvideErrorMetadata, SdkError};
use aws_sdk_bedrockruntime::types::error::ConverseStreamOutputError as StreamError;
use cairnflow_runtime::ErrorKind;
use cairnflow_runtime::model::ModelError;

use super::body_limit::BodyLimit;
use crate::provider::bounds::too_large;
use crate::provider::faults::{classify, error_in, retry_after, with_causes};

pub(super) fn of_call<E>(error: SdkError<E, HttpResponse>) -> ModelError
where
    E: Error + ProvideErrorMetadata + 'static,
{
    let Some(response) = error.raw_response().filter(|it| !it.status().is_success()) else {
        return of_transport(&error);
    };
    let status = Some(response.status().as_u16());
    // A gateway in front of Bedrock has errors of its own shape.
    let foreign = || error_in(&serde_json::from_slice(response.body().bytes()?).ok()?, status);
    let mut known = match (error.code(), error.message()) {
        (Some(code), message) => classify(status, &[code], message.unwrap_or(code)),
        (None, _) => foreign().unwrap_or_else(|| {
            let body = String::from_utf8_lossy(response.body().bytes().unwrap_or_default());
            classify(status, &[], format!("HTTP {} {body}", response.status()).trim_end())
        }),
    };
    // From this answer the SDK has learnt how far the clock is off, and signs the next call right.
    if ["Signature expired", "Signature not yet current"]
        .iter()
        .any(|it| known.message.starts_with(it))
    {
        known.kind = ErrorKind::Unavailable;
    }
    known.retry_after = retry_after(|name| response.headers().get(name));
    known
}

pub(super) fn in_stream<R: Debug + 'static>(error: SdkError<StreamError, R>) -> ModelError {
    let Some(cause) = error.as_service_error() else { return of_transport(&error) };
    let (code, message) = match cause {
        StreamError::InternalServerException(it) => ("InternalServerException", it.message()),
        StreamError::ModelStreamErrorException(it) => ("ModelStreamErrorException", it.message()),
        StreamError::ValidationException(it) => ("ValidationException", it.message()),
        StreamError::ThrottlingException(it) => ("ThrottlingException", it.message()),
        StreamError::ServiceUnavailableException(it) => {
            ("ServiceUnavailableException", it.message())
        }
        other => (other.code().unwrap_or("UnknownException"), other.message()),
    };
    classify(None, &[code], message.unwrap_or(code))
}

fn of_transport<E: Error + 'static, R: Debug + 'static>(error: &SdkError<E, R>) -> ModelError {
    if let Some(BodyLimit(bytes)) = BodyLimit::behind(error) {
        return too_large(bytes, "bytes");
    }
    let message = with_causes(error);
    let kind = match error {
        SdkError::TimeoutError(_) => ErrorKind::Timeout,
        SdkError::DispatchFailure(failure) if failure.is_timeout() => ErrorKind::Timeout,
        SdkError::DispatchFailure(failure) if failure.is_other() && lacks_credentials(&message) => {
            ErrorKind::Auth
        }
        SdkError::ConstructionFailure(_) => ErrorKind::InvalidRequest,
        _ => ErrorKind::Unavailable,
    };
    ModelError::new(kind, message)
}

/// The SDK keeps these errors' types to itself. A provider that merely failed is worth a retry.
fn lacks_credentials(message: &str) -> bool {
    ["failed to select an auth scheme", "provider was not enabled", "not properly configured"]
        .iter()
        .any(|words| message.contains(words))
}
