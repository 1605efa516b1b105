use cairnflow_engine::{ActivityContext, Context, Engine, Failure, Queue, Retry, Status};
use cairnflow_runtime::model::{Response, Usage};
use cairnflow_runtime::testing::ScriptedModel;
use cairnflow_runtime::{Agent, ModelPlanner, Runtime};
use opentelemetry_proto::tonic::common::v1::KeyValue;
use opentelemetry_proto::tonic::metrics::v1::metric::Data;
use opentelemetry_proto::tonic::metrics::v1::number_data_point::Value;
use opentelemetry_proto::tonic::metrics::v1::{HistogramDataPoint, NumberDataPoint};

use crate::collector::{attributes, collector};

fn has_all(list: &[KeyValue], values: &[&str]) -> bool {
    values.iter().all(|value| attributes(list).values().any(|it| it == value))
}

fn number(name: &str, label: &str) -> u64 {
    let points = match collector().metric(name).data.unwrap() {
        Data::Gauge(gauge) => gauge.data_points,
        Data::Sum(sum) => sum.data_points,
        other => panic!("{other:?}"),
    };
    match points
        .into_iter()
        .find(|point: &NumberDataPoint| has_all(&point.attributes, &[label]))
        .unwrap()
        .value
        .unwrap()
    {
        Value::AsDouble(value) => value as u64,
        Value::AsInt(value) => value as u64,
    }
}

fn histogram(name: &str, labels: &[&str]) -> HistogramDataPoint {
    let Some(Data::Histogram(histogram)) = collector().metric(name).data else { panic!() };
    histogram.data_points.into_iter().find(|point| has_all(&point.attributes, labels)).unwrap()
}

async fn stuck(ctx: Context, (): ()) -> Result<(), Failure> {
    ctx.activity::<(), ()>("fail", &()).retry(Retry::never().park_when_exhausted()).await
}

#[tokio::test]
async fn steps_syncs_queues_and_parked_runs_are_measured() {
    collector();
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().to_str().unwrap();
    let open = async || {
        let fail = async |_: ActivityContext, ()| Err::<(), _>(Failure::new("no"));
        let builder = Engine::builder().workflow("stuck", stuck).activity("fail", fail);
        builder.queue(Queue::new("one").concurrency(1)).open(&folder).await.unwrap()
    };
    let gauges = || {
        ["open", "queued", "parked"].map(|gauge| number(&format!("cairnflow.runs.{gauge}"), log))
    };
    let engine = open().await;
    for id in ["a", "b", "c"] {
        engine.start::<(), ()>("stuck", &()).id(id).queue("one").await.unwrap();
    }
    let until_parked = async |engine: &Engine, id: &str| {
        while engine.attach(id).describe().await.unwrap().info.status != Status::Parked {}
        engine.stats().await.unwrap()
    };
    let stats = until_parked(&engine, "a").await;
    assert_eq!((gauges(), stats.parked_runs), ([3, 2, 1], 1));
    assert_eq!((number("cairnflow.steps", log), stats.steps), (1, 1));
    let syncs = histogram("cairnflow.sync.duration", &[log]);
    assert!(syncs.count >= stats.syncs && syncs.sum() > 0.0 && stats.syncs > 3);
    engine.shutdown().await.unwrap();
    assert_eq!(gauges(), [0, 0, 0]);

    let engine = open().await;
    assert_eq!(until_parked(&engine, "a").await.parked_runs, 1);
    engine.attach("a").terminate("enough").await.unwrap();
    until_parked(&engine, "b").await;
    assert_eq!((gauges(), number("cairnflow.steps", log)), ([2, 1, 1], 2));
}

#[tokio::test]
async fn tokens_are_counted_by_model_and_type() {
    collector();
    let mut reply = Response::text("ok");
    reply.usage = Usage::new(30, 4);
    let planner = ModelPlanner::new(ScriptedModel::new().reply(reply))
        .adjust(|it| it.model = Some("counted".into()));
    let runtime =
        Runtime::builder().agent(Agent::new("t.counted", planner)).in_memory().await.unwrap();
    runtime.create_session("s").await.unwrap();
    for _ in 0..2 {
        runtime.agent("t.counted").run("s", "hi").await.unwrap();
    }
    let tokens = |kind| histogram("gen_ai.client.token.usage", &["counted", kind]).sum();
    assert_eq!([tokens("input"), tokens("output")], [60.0, 8.0]);
    assert_eq!(histogram("gen_ai.client.operation.duration", &["counted"]).count, 2);
}
