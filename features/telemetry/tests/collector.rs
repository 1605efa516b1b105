//! One export and one receiver for all tests, since a process has one subscriber.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use cairnflow_telemetry::Otlp;
use cairnflow_testbed::{Reply, StandIn};
use opentelemetry_proto::tonic::collector::metrics::v1::ExportMetricsServiceRequest;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::KeyValue;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::metrics::v1::Metric;
use opentelemetry_proto::tonic::trace::v1::Span;
use prost::Message;

pub struct Collector {
    otlp: Otlp,
    receiver: StandIn,
    _runtime: tokio::runtime::Runtime,
}

pub fn collector() -> &'static Collector {
    fn start() -> Collector {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let receiver = runtime
            .block_on(StandIn::replying([Reply::pieces("application/x-protobuf", Vec::new())]));
        let otlp =
            Otlp::builder("tests").endpoint(&receiver.url).header("x-team", "a").install().unwrap();
        Collector { otlp, receiver, _runtime: runtime }
    }
    static COLLECTOR: LazyLock<Collector> =
        LazyLock::new(|| std::thread::spawn(start).join().unwrap());
    &COLLECTOR
}

impl Collector {
    fn received<T: Message + Default>(&self, path: &str) -> Vec<T> {
        self.otlp.flush().unwrap();
        let requests = self.receiver.received().into_iter().filter(|it| it.path_and_query == path);
        requests
            .inspect(|it| assert_eq!(it.header("x-team"), Some("a")))
            .map(|it| T::decode(it.body).unwrap())
            .collect()
    }

    fn spans(&self, condition: impl Fn(&Span) -> bool) -> Vec<Span> {
        let requests = self.received::<ExportTraceServiceRequest>("/v1/traces");
        let scopes =
            requests.into_iter().flat_map(|it| it.resource_spans).flat_map(|it| it.scope_spans);
        scopes.flat_map(|scope| scope.spans).filter(condition).collect()
    }

    /// The spans that name this run, in the order in which they ended.
    pub fn spans_of(&self, run_id: &str) -> Vec<Span> {
        self.spans(|span| {
            attributes(&span.attributes).get("cairnflow.run.id").is_some_and(|id| id == run_id)
        })
    }

    /// The spans of the trace that this run is in.
    pub fn trace_of(&self, run_id: &str) -> Vec<Span> {
        let trace_id = self.spans_of(run_id).remove(0).trace_id;
        self.spans(|span| span.trace_id == trace_id)
    }

    /// The metric, as it was last exported.
    pub fn metric(&self, name: &str) -> Metric {
        let last = self.received::<ExportMetricsServiceRequest>("/v1/metrics").pop().unwrap();
        let scopes = last.resource_metrics.into_iter().flat_map(|it| it.scope_metrics);
        scopes.flat_map(|scope| scope.metrics).find(|metric| metric.name == name).unwrap()
    }
}

/// Text as it is, and a whole number after `#`.
pub fn attributes(list: &[KeyValue]) -> BTreeMap<String, String> {
    let show = |pair: &KeyValue| match pair.value.clone().unwrap().value.unwrap() {
        Value::StringValue(text) => text,
        Value::IntValue(number) => format!("#{number}"),
        other => format!("{other:?}"),
    };
    list.iter().map(|pair| (pair.key.clone(), show(pair))).collect()
}
