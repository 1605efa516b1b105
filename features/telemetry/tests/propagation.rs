//! Trace state and baggage, on their way to other processes.

use cairnflow_engine::{Activities, Context, Failure, Workflows};
use cairnflow_redis::Redis;
use cairnflow_registry::{Provider, Registry, RegistryClient};
use cairnflow_runtime::{Access, Tool, Toolset};
use cairnflow_temporal::Temporal;
use cairnflow_testbed::{RedisServer, service, unique_name};
use opentelemetry::KeyValue;
use opentelemetry::baggage::BaggageExt;
use opentelemetry::trace::{SpanContext, TraceContextExt, TraceFlags};
use serde_json::json;
use tracing::{Instrument, Span};
use tracing_opentelemetry::OpenTelemetrySpanExt;

use crate::collector::collector;

const STATE: &str = "vendor=a,other=b";
const TENANT: &str = "Müller, Ada";

/// The span of a request that has come with trace state and baggage.
fn request(trace_id: u128) -> Span {
    let state = STATE.parse().unwrap();
    let remote = SpanContext::new(trace_id.into(), 1.into(), TraceFlags::SAMPLED, true, state);
    let context = opentelemetry::Context::new().with_remote_span_context(remote);
    let span = tracing::info_span!("request");
    span.set_parent(context.with_baggage([KeyValue::new("tenant", TENANT)])).unwrap();
    span
}

fn what_arrived() -> Result<Vec<String>, Failure> {
    let context = Span::current().context();
    let tenant = context.baggage().get("tenant").map(ToString::to_string).unwrap_or_default();
    Ok(vec![context.span().span_context().trace_state().header(), tenant])
}

#[tokio::test]
async fn they_reach_an_activity_on_temporal_through_a_continuation_and_a_child() {
    let (collector, name) = (collector(), unique_name());
    let temporal =
        Temporal::builder(service("TEMPORAL")).task_queue(&name).connect().await.unwrap();
    let outer = async |ctx: Context, is_first: bool| {
        if is_first {
            return ctx.continue_as_new(&false).await;
        }
        ctx.child::<_, Vec<String>>("inner", &()).await
    };
    let inner = async |ctx: Context, (): ()| ctx.activity::<_, Vec<String>>("look", &()).await;
    let workflows = Workflows::new().workflow("outer", outer).workflow("inner", inner);
    let activities = Activities::new().activity("look", async |_, (): ()| what_arrived());
    let worker =
        temporal.worker().workflows(workflows).activities(activities).start().await.unwrap();

    let start = temporal.client().start::<_, Vec<String>>("outer", &true).id(&*name).into_future();
    let run = start.instrument(request(71)).await.unwrap();
    assert_eq!(run.result().await.unwrap(), [STATE, TENANT]);
    worker.shutdown().await.unwrap();
    let spans = collector.spans_of(&name);
    assert_eq!(spans.iter().find(|span| span.name == "run outer").unwrap().trace_state, STATE);
}

#[tokio::test]
async fn they_reach_a_registrys_provider() {
    collector();
    let server = RedisServer::start().await;
    let redis = Redis::connect(&server.address).await.unwrap();
    let node = Registry::builder(redis.clone()).listen(":0", Access::loopback()).await.unwrap();
    let client = RegistryClient::new([node.address().to_string()]).unwrap();
    let tools = Toolset::new("t.far").tool(Tool::new("look", async |_, (): ()| what_arrived()));
    let _provider = Provider::builder(client.clone(), redis, tools).start().await.unwrap();
    let arrived = client.call("t.far", "look", &json!({})).instrument(request(72)).await;
    assert_eq!(arrived.unwrap(), json!([STATE, TENANT]));
}
