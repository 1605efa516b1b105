//! Cairnflow's spans and metrics in OpenTelemetry, with each run in one trace through its children,
//! its MCP calls and any restarts.
//!
//! With the `otlp` feature, `Otlp` sets up the whole export. To use providers of your own, add
//! [`layer`] to your subscriber and call [`record_metrics`].

#[cfg(feature = "otlp")]
mod headers;
mod meters;
#[cfg(feature = "otlp")]
mod otlp;
mod spans;

pub use meters::record_metrics;
#[cfg(feature = "otlp")]
pub use otlp::{Otlp, OtlpBuilder};
pub use spans::layer;
/// The versions whose types this crate takes.
pub use {opentelemetry, opentelemetry_sdk};

/// Why telemetry could not be set up or sent.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TelemetryError {
    /// A process can have only one of these.
    #[error("this process has a {0} already")]
    AlreadySet(&'static str),
    /// The settings cannot be used.
    #[error("invalid telemetry settings: {0}")]
    Invalid(String),
    /// What was recorded did not reach the collector.
    #[error("telemetry was not exported: {0}")]
    Export(String),
}
