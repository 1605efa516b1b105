use std::time::Duration;

use cairnflow_runtime::{Error, Result};
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusHandle};

const UPKEEP_INTERVAL: Duration = Duration::from_secs(5);

/// All that the process reports through the `metrics` crate, for [`Server::metrics`](crate::Server::metrics).
#[derive(Debug, Clone)]
pub struct Prometheus(pub(crate) PrometheusHandle);

impl Prometheus {
    /// Becomes the process's recorder. Call it before an engine is opened.
    pub fn install() -> Result<Self> {
        let refuse = |reason: &dyn std::fmt::Display| Error::invalid("metrics recorder", reason);
        let quadrupling = |least: f64| Vec::from_iter((0..12).map(|step| least * 4f64.powi(step)));
        let builder = PrometheusBuilder::new().set_buckets(&quadrupling(1.0)).and_then(|builder| {
            builder
                .set_buckets_for_metric(Matcher::Suffix("duration".to_owned()), &quadrupling(1e-4))
        });
        let recorder = builder.map_err(|error| refuse(&error))?.build_recorder();
        let (handle, kept_up) = (recorder.handle(), recorder.handle());
        metrics::set_global_recorder(recorder)
            .map_err(|_| refuse(&"this process has one already"))?;
        // Samples pile up until someone folds them, and nobody may be scraping.
        let keep_up = move || loop {
            std::thread::sleep(UPKEEP_INTERVAL);
            kept_up.run_upkeep();
        };
        std::thread::Builder::new()
            .name("cairnflow-metrics".to_owned())
            .spawn(keep_up)
            .map_err(|error| refuse(&error))?;
        Ok(Self(handle))
    }
}
