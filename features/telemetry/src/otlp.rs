//! Export over OTLP/HTTP.

use std::collections::HashMap;

use opentelemetry::metrics::MeterProvider;
use opentelemetry_otlp::{MetricExporter, SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::metrics::SdkMeterProvider;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tracing::Subscriber;
use tracing_subscriber::Layer;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::LookupSpan;

use crate::{TelemetryError, headers, record_metrics, spans};

/// Sends spans and metrics to a collector, in batches, from threads of its own. A collector that is
/// slow or down never holds up a run.
///
/// It follows the `OTEL_*` environment variables for the endpoint, headers, compression, sampling
/// and intervals. Dropping it sends what is left.
///
/// ```no_run
/// let otlp = cairnflow_telemetry::Otlp::builder("orders").install()?;
/// // Open the runtime, and work.
/// otlp.shutdown()?;
/// # Ok::<(), cairnflow_telemetry::TelemetryError>(())
/// ```
#[derive(Debug)]
#[must_use = "dropping it ends the export"]
pub struct Otlp {
    traces: SdkTracerProvider,
    metrics: SdkMeterProvider,
}

impl Otlp {
    /// Begins setting up the export for a service of this name. `OTEL_SERVICE_NAME` wins over it.
    pub fn builder(service: impl Into<String>) -> OtlpBuilder {
        OtlpBuilder { service: service.into(), endpoint: None, headers: HashMap::new() }
    }

    /// The layer for a subscriber of your own. It takes spans and events from `INFO` up.
    pub fn layer<S>(&self) -> impl Layer<S> + Send + Sync + use<S>
    where
        S: Subscriber + Send + Sync + for<'span> LookupSpan<'span>,
    {
        spans::layer_of(&self.traces)
    }

    /// Sends all that has been recorded, and blocks until that is done.
    pub fn flush(&self) -> Result<(), TelemetryError> {
        self.traces.force_flush().and(self.metrics.force_flush()).map_err(not_exported)
    }

    /// Sends what is left, and stops.
    pub fn shutdown(self) -> Result<(), TelemetryError> {
        self.stop()
    }

    fn stop(&self) -> Result<(), TelemetryError> {
        self.traces.shutdown().and(self.metrics.shutdown()).map_err(not_exported)
    }
}

impl Drop for Otlp {
    fn drop(&mut self) {
        drop(self.stop());
    }
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// The SDK does not read its own switches.
fn is_wanted(signal: &str) -> bool {
    let is =
        |name: &str, value: &str| variable(name).is_some_and(|it| it.eq_ignore_ascii_case(value));
    !is("OTEL_SDK_DISABLED", "true") && !is(&format!("OTEL_{signal}_EXPORTER"), "none")
}

fn not_exported(error: impl ToString) -> TelemetryError {
    TelemetryError::Export(error.to_string())
}

/// Sets up an [`Otlp`] export.
#[derive(Clone)]
#[must_use = "a builder does nothing until it is built"]
pub struct OtlpBuilder {
    service: String,
    endpoint: Option<String>,
    headers: HashMap<String, String>,
}

impl OtlpBuilder {
    /// The collector's base URL, in place of the environment's or `http://localhost:4318`.
    pub fn endpoint(self, url: impl Into<String>) -> Self {
        Self { endpoint: Some(url.into()), ..self }
    }

    /// Adds a header to every request. A malformed one is an error when the export is built.
    pub fn header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.headers.insert(name.into(), value.into());
        self
    }

    /// Starts the export of metrics. For spans, add [`Otlp::layer`] to your subscriber.
    pub fn build(self) -> Result<Otlp, TelemetryError> {
        if self
            .endpoint
            .as_ref()
            .is_some_and(|url| !url.starts_with("http://") && !url.starts_with("https://"))
        {
            return Err(TelemetryError::Invalid(
                "the endpoint is not an http:// or https:// URL".to_owned(),
            ));
        }
        headers::check_given(&self.headers)?;
        let invalid = |error: opentelemetry_otlp::ExporterBuildError| {
            TelemetryError::Invalid(error.to_string())
        };
        let service = variable("OTEL_SERVICE_NAME").unwrap_or_else(|| self.service.clone());
        let resource = Resource::builder().with_service_name(service).build();
        let mut traces = SdkTracerProvider::builder().with_resource(resource.clone());
        if is_wanted("TRACES") {
            headers::check_environment("TRACES")?;
            let exporter = self.aim(SpanExporter::builder().with_http(), "traces").build();
            traces = traces.with_batch_exporter(exporter.map_err(invalid)?);
        }
        let mut metrics = SdkMeterProvider::builder().with_resource(resource);
        if is_wanted("METRICS") {
            headers::check_environment("METRICS")?;
            let exporter = self.aim(MetricExporter::builder().with_http(), "metrics").build();
            metrics = metrics.with_periodic_exporter(exporter.map_err(invalid)?);
        }
        let (traces, metrics) = (spans::build(traces), metrics.build());
        record_metrics(metrics.meter("cairnflow"))?;
        Ok(Otlp { traces, metrics })
    }

    /// Starts the export, and sets the process's subscriber to one that does nothing else.
    pub fn install(self) -> Result<Otlp, TelemetryError> {
        let otlp = self.build()?;
        let set = tracing::subscriber::set_global_default(
            tracing_subscriber::registry().with(otlp.layer()),
        );
        set.map(|()| otlp).map_err(|_| TelemetryError::AlreadySet("tracing subscriber"))
    }

    fn aim<B: WithExportConfig + WithHttpConfig>(&self, exporter: B, signal: &str) -> B {
        let url = self
            .endpoint
            .as_ref()
            .map(|base| format!("{}/v1/{signal}", base.trim_end_matches('/')));
        url.into_iter().fold(exporter.with_headers(self.headers.clone()), B::with_endpoint)
    }
}

impl std::fmt::Debug for OtlpBuilder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("OtlpBuilder").field("service", &self.service).finish_non_exhaustive()
    }
}
