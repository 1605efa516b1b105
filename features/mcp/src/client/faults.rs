//! What rmcp's errors mean.

use std::error::Error;
use std::time::Duration;

use rmcp::service::ClientInitializeError;
use rmcp::transport::DynamicTransportError;
use rmcp::transport::streamable_http_client::StreamableHttpError;
use rmcp::{ErrorData, ServiceError};

use crate::McpError;

const LONGEST_RETRY_AFTER_SECONDS: u64 = 3600;

#[derive(Debug, Clone, thiserror::Error)]
pub enum Fault {
    /// The request was not acted on, so it is safe to send again in a new session.
    #[error("the server does not know the session")]
    SessionGone,
    #[error(transparent)]
    Other(McpError),
}

impl From<Fault> for McpError {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::SessionGone => Self::Unreachable(fault.to_string()),
            Fault::Other(error) => error,
        }
    }
}

pub(super) fn of_request(error: ServiceError) -> Fault {
    Fault::Other(match error {
        // rmcp makes this up when the stream of a request that was under way cannot be resumed.
        ServiceError::McpError(error) if error.message.starts_with("Session expired (HTTP") => {
            McpError::OutcomeUnknown(error.message.into_owned())
        }
        ServiceError::McpError(error) => refused(error),
        ServiceError::TransportSend(error) => return of_transport(error),
        ServiceError::TransportClosed | ServiceError::Cancelled { .. } => {
            McpError::OutcomeUnknown(error.to_string())
        }
        other => McpError::Malformed(other.to_string()),
    })
}

pub(super) fn of_handshake(error: ClientInitializeError) -> McpError {
    match error {
        ClientInitializeError::LegacyFallbackFailed { fallback, .. } => of_handshake(*fallback),
        ClientInitializeError::JsonRpcError(error) => refused(error),
        ClientInitializeError::TransportError { error, .. } => match of_transport(error).into() {
            McpError::OutcomeUnknown(reason) => McpError::Unreachable(reason),
            other => other,
        },
        ClientInitializeError::ConnectionClosed(_) => {
            McpError::Unreachable("it closed the connection during the handshake".to_owned())
        }
        other => McpError::Malformed(other.to_string()),
    }
}

fn refused(error: ErrorData) -> McpError {
    McpError::Refused { code: error.code.0, message: error.message.into_owned() }
}

fn of_transport(error: DynamicTransportError) -> Fault {
    if let Some(fault) = error.error.downcast_ref::<Fault>() {
        return fault.clone();
    }
    let Some(error) = error.error.downcast_ref::<StreamableHttpError<reqwest::Error>>() else {
        return Fault::Other(McpError::OutcomeUnknown(with_causes(&*error.error)));
    };
    Fault::Other(match error {
        StreamableHttpError::SessionExpired => return Fault::SessionGone,
        StreamableHttpError::Client(error) => of_http_client(error),
        StreamableHttpError::AuthRequired(_) => of_status(401, None),
        StreamableHttpError::InsufficientScope(_) => of_status(403, None),
        StreamableHttpError::HttpStatus(error) => {
            of_status(error.status, error.retry_after.as_deref())
        }
        StreamableHttpError::UnexpectedServerResponse(text) => {
            // rmcp has the status of most errors only in these words.
            let status = text.strip_prefix("HTTP ").and_then(|rest| rest.get(..3)?.parse().ok());
            status.map_or_else(
                || McpError::Malformed(text.to_string()),
                |status| of_status(status, None),
            )
        }
        StreamableHttpError::UnexpectedContentType(_)
        | StreamableHttpError::ResponseBodyTooLarge { .. } => {
            McpError::Malformed(error.to_string())
        }
        other => McpError::OutcomeUnknown(with_causes(other)),
    })
}

pub(super) fn of_status(status: u16, retry_after: Option<&str>) -> McpError {
    let seconds = retry_after.and_then(|text| text.trim().parse::<u64>().ok());
    let retry_after =
        seconds.map(|seconds| Duration::from_secs(seconds.min(LONGEST_RETRY_AFTER_SECONDS)));
    McpError::Http { status, retry_after }
}

/// The error must have lost its URL already.
pub(super) fn of_http_client(error: &reqwest::Error) -> McpError {
    match error.is_connect() {
        true => McpError::Unreachable(with_causes(error)),
        false => McpError::OutcomeUnknown(with_causes(error)),
    }
}

fn with_causes(error: &(dyn Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| Error::source(*error));
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
