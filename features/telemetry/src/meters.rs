//! Passes what is reported through the `metrics` crate on to an OpenTelemetry meter.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use metrics::{
    Counter, CounterFn, Gauge, GaugeFn, Histogram, HistogramFn, Key, KeyName, Metadata, Recorder,
    SharedString, Unit,
};
use opentelemetry::KeyValue;
use opentelemetry::metrics::{self as otel, Meter};
use parking_lot::Mutex;

use crate::TelemetryError;

/// Makes `meter` the process's recorder for the `metrics` crate. Call it before an engine is opened.
pub fn record_metrics(meter: Meter) -> Result<(), TelemetryError> {
    let recorder = MeterRecorder { meter, known: Mutex::default() };
    metrics::set_global_recorder(recorder)
        .map_err(|_| TelemetryError::AlreadySet("metrics recorder"))
}

struct MeterRecorder {
    meter: Meter,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    descriptions: HashMap<String, (Option<Unit>, String)>,
    counters: HashMap<Key, Counter>,
    gauges: HashMap<Key, Gauge>,
    histograms: HashMap<Key, Histogram>,
}

impl Known {
    fn about(&self, key: &Key) -> (&'static str, String) {
        let (unit, description) = self.descriptions.get(key.name()).cloned().unwrap_or_default();
        let unit = match unit {
            Some(Unit::Seconds) => "s",
            Some(Unit::Bytes) => "By",
            _ if key.name() == "gen_ai.client.token.usage" => "{token}",
            other => other.map_or("", |unit| unit.as_canonical_label()),
        };
        (unit, description)
    }
}

/// Buckets that double: from 0.1 ms to 14 minutes, or from 1 to 8 million.
fn boundaries(unit: &str) -> Vec<f64> {
    let least = if unit == "s" { 1e-4 } else { 1.0 };
    (0..24).map(|step| least * f64::from(1 << step)).collect()
}

/// One instrument with one set of attributes. `value` is a counter's sum, or a gauge's bits.
struct Series<I> {
    instrument: I,
    attributes: Vec<KeyValue>,
    value: AtomicU64,
}

fn series<I>(instrument: I, key: &Key) -> Arc<Series<I>> {
    let attribute =
        |label: &metrics::Label| KeyValue::new(label.key().to_owned(), label.value().to_owned());
    Arc::new(Series {
        instrument,
        attributes: key.labels().map(attribute).collect(),
        value: 0.into(),
    })
}

impl Recorder for MeterRecorder {
    fn describe_counter(&self, name: KeyName, unit: Option<Unit>, description: SharedString) {
        self.known
            .lock()
            .descriptions
            .insert(name.as_str().to_owned(), (unit, description.into_owned()));
    }

    fn describe_gauge(&self, name: KeyName, unit: Option<Unit>, description: SharedString) {
        self.describe_counter(name, unit, description);
    }

    fn describe_histogram(&self, name: KeyName, unit: Option<Unit>, description: SharedString) {
        self.describe_counter(name, unit, description);
    }

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        let mut known = self.known.lock();
        let (unit, description) = known.about(key);
        let builder = self
            .meter
            .u64_counter(key.name().to_owned())
            .with_unit(unit)
            .with_description(description);
        known
            .counters
            .entry(key.clone())
            .or_insert_with(|| Counter::from_arc(series(builder.build(), key)))
            .clone()
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        let mut known = self.known.lock();
        let (unit, description) = known.about(key);
        let builder = self
            .meter
            .f64_gauge(key.name().to_owned())
            .with_unit(unit)
            .with_description(description);
        known
            .gauges
            .entry(key.clone())
            .or_insert_with(|| Gauge::from_arc(series(builder.build(), key)))
            .clone()
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        let mut known = self.known.lock();
        let (unit, description) = known.about(key);
        let builder = self
            .meter
            .f64_histogram(key.name().to_owned())
            .with_unit(unit)
            .with_description(description);
        let new =
            || Histogram::from_arc(series(builder.with_boundaries(boundaries(unit)).build(), key));
        known.histograms.entry(key.clone()).or_insert_with(new).clone()
    }
}

impl CounterFn for Series<otel::Counter<u64>> {
    fn increment(&self, more: u64) {
        self.value.fetch_add(more, Ordering::Relaxed);
        self.instrument.add(more, &self.attributes);
    }

    fn absolute(&self, total: u64) {
        let more = total.saturating_sub(self.value.fetch_max(total, Ordering::Relaxed));
        self.instrument.add(more, &self.attributes);
    }
}

impl GaugeFn for Series<otel::Gauge<f64>> {
    fn increment(&self, more: f64) {
        let add = |bits| (f64::from_bits(bits) + more).to_bits();
        let (Ok(before) | Err(before)) =
            self.value.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |it| Some(add(it)));
        self.instrument.record(f64::from_bits(add(before)), &self.attributes);
    }

    fn decrement(&self, less: f64) {
        GaugeFn::increment(self, -less);
    }

    fn set(&self, value: f64) {
        self.value.store(value.to_bits(), Ordering::Relaxed);
        self.instrument.record(value, &self.attributes);
    }
}

impl HistogramFn for Series<otel::Histogram<f64>> {
    fn record(&self, value: f64) {
        self.instrument.record(value, &self.attributes);
    }
}
