use cairnflow_engine::{Context, Engine, Signal, Workflow};
use cairnflow_mcp::{McpClient, McpServer};
use cairnflow_runtime::model::{ModelError, Response, Usage};
use cairnflow_runtime::testing::ScriptedModel;
use cairnflow_runtime::*;
use opentelemetry_proto::tonic::trace::v1::Span;
use opentelemetry_proto::tonic::trace::v1::status::StatusCode;
use serde_json::{Value, json};
use tracing::Instrument;

use crate::collector::{attributes, collector};

/// The spans under `parent`, indented, in the order of their starts.
fn outline(spans: &[Span], parent: &[u8], depth: usize) -> String {
    let mut children: Vec<_> = spans.iter().filter(|span| span.parent_span_id == parent).collect();
    children.sort_by_key(|span| span.start_time_unix_nano);
    let line = |span: &&Span| {
        format!("{}{}\n{}", " ".repeat(depth), span.name, outline(spans, &span.span_id, depth + 1))
    };
    children.iter().map(line).collect()
}

fn named<'a>(spans: &'a [Span], name: &str) -> &'a Span {
    spans
        .iter()
        .filter(|span| span.name == name)
        .min_by_key(|span| span.start_time_unix_nano)
        .unwrap()
}

#[tokio::test]
async fn one_trace_runs_through_a_child_an_mcp_call_and_a_restart_with_nothing_twice() {
    let (collector, folder) = (collector(), tempfile::tempdir().unwrap());
    let echo = Tool::new("echo", async |_, input: Value| Ok(input));
    let server = McpServer::new(Toolset::new("far.api").tool(echo))
        .unwrap()
        .listen(":0", Access::loopback())
        .await
        .unwrap();
    let open = async || {
        let tools = McpClient::http(server.url())
            .connect()
            .await
            .unwrap()
            .toolset("near.mcp")
            .await
            .unwrap();
        let helper = ScriptedModel::new()
            .call("near.mcp.echo", json!({"word": "PRIVATE"}))
            .answer("PRIVATE");
        let main = ScriptedModel::new().call("t.agents.helper", json!({})).answer("PRIVATE");
        let delegate = Tool::agent::<()>("t.agents.helper", "t.helper", "PRIVATE").confirm("Go?");
        let builder =
            Runtime::builder().agent(Agent::new("t.main", ModelPlanner::new(main)).tool(delegate));
        builder
            .agent(Agent::new("t.helper", ModelPlanner::new(helper)).toolset(tools))
            .open(&folder)
            .await
            .unwrap()
    };
    let runtime = open().await;
    runtime.create_session("s").await.unwrap();
    let start = runtime.agent("t.main").start("s", "PRIVATE").id("tree").into_future();
    let Stop::Awaiting(pending) =
        start.instrument(tracing::info_span!("request")).await.unwrap().next_stop().await.unwrap()
    else {
        panic!()
    };
    drop(runtime);

    let runtime = open().await;
    runtime
        .attach("tree")
        .provide_confirmation(pending[0].request.id(), Decision::approve("ada"))
        .await
        .unwrap();
    runtime.attach("tree").result().await.unwrap();
    runtime.attach("tree").transcript().await.unwrap();
    runtime.shutdown().await.unwrap();

    let spans = collector.trace_of("tree");
    let expected = "\
request
 start cairnflow.agent
  invoke_agent t.main
   activity t.main:plan
    plan t.main
     chat
   invoke_agent t.helper
    activity t.helper:plan
     plan t.helper
      chat
    activity t.helper:near.mcp.echo
     execute_tool near.mcp.echo
      tools/call echo
       tools/call echo
        execute_tool far.api.echo
    activity t.helper:plan
     plan t.helper
      chat
   activity t.main:plan
    plan t.main
     chat
";
    assert_eq!(
        (outline(&spans, &[], 0).as_str(), spans.len()),
        (expected, expected.lines().count())
    );
    let (run, first_call) = (named(&spans, "invoke_agent t.main"), named(&spans, "chat"));
    assert!(
        run.start_time_unix_nano <= first_call.start_time_unix_nano,
        "it began before the restart"
    );
    let run = attributes(&run.attributes);
    assert_eq!(
        ["gen_ai.operation.name", "gen_ai.agent.name", "gen_ai.conversation.id"]
            .map(|key| &run[key]),
        ["invoke_agent", "t.main", "s"]
    );
    assert!(!format!("{spans:?}").contains("PRIVATE"));
}

#[tokio::test]
async fn spans_have_usage_and_error_types_and_content_when_asked_for() {
    let collector = collector();
    let mut reply = Response::calls([ToolCall::new("t.api.fail", json!({"word": "argument"}))]);
    reply.usage = Usage::new(11, 5);
    let model = ScriptedModel::new().reply(reply).fail_once(ModelError::http(401, "no"));
    let planner = ModelPlanner::new(model).adjust(|request| request.model = Some("m1".into()));
    let fail = Tool::new("t.api.fail", async |_, _: Value| {
        Err::<(), _>(Failure::new("no").with_code("full"))
    });
    let runtime = Runtime::builder()
        .agent(Agent::new("t.shown", planner).tool(fail))
        .trace_content()
        .in_memory()
        .await
        .unwrap();
    runtime.create_session("s").await.unwrap();
    runtime
        .agent("t.shown")
        .start("s", "question")
        .id("shown")
        .await
        .unwrap()
        .result()
        .await
        .unwrap_err();
    runtime.shutdown().await.unwrap();

    let spans = collector.trace_of("shown");
    let chat = attributes(&named(&spans, "chat m1").attributes);
    let keys =
        ["request.model", "usage.input_tokens", "usage.output_tokens", "response.finish_reasons"];
    assert_eq!(keys.map(|key| &chat[&format!("gen_ai.{key}")]), ["m1", "#11", "#5", "tool_call"]);
    let input: Value = serde_json::from_str(&chat["gen_ai.input.messages"]).unwrap();
    assert_eq!(
        input,
        json!([{"role": "user", "parts": [{"type": "text", "content": "question"}]}])
    );
    assert!(chat["gen_ai.output.messages"].contains("argument"));
    assert_eq!(
        attributes(&named(&spans, "execute_tool t.api.fail").attributes)["gen_ai.tool.call.arguments"],
        r#"{"word":"argument"}"#
    );
    for (name, kind) in [
        ("execute_tool t.api.fail", "full"),
        ("activity t.shown:t.api.fail", "full"),
        ("invoke_agent t.shown", "auth"),
    ] {
        let span = named(&spans, name);
        assert_eq!(
            (span.status.as_ref().unwrap().code(), &*attributes(&span.attributes)["error.type"]),
            (StatusCode::Error, kind)
        );
    }
}

#[tokio::test]
async fn what_workflow_code_traces_is_not_traced_again_on_replay() {
    const NOISY: Workflow<(), ()> = Workflow::new("noisy");
    const GO: Signal<()> = Signal::new("go");
    async fn noisy(ctx: Context, (): ()) -> Result<(), Failure> {
        for step in ["noisy-before", "noisy-after"] {
            drop(tracing::info_span!(parent: None, "own", cairnflow.run.id = step));
            ctx.signal(GO).await?;
        }
        Ok(())
    }
    let (collector, folder) = (collector(), tempfile::tempdir().unwrap());
    for _ in 0..2 {
        let engine = Engine::builder().workflow(NOISY, noisy).open(&folder).await.unwrap();
        let run = engine.start(NOISY, &()).id("noisy").await.unwrap();
        run.signal(GO, &()).await.unwrap();
        run.describe().await.unwrap();
        engine.shutdown().await.unwrap();
    }
    assert_eq!(outline(&collector.trace_of("noisy"), &[], 0), "start noisy\n run noisy\n");
    assert_eq!(["noisy-before", "noisy-after"].map(|step| collector.spans_of(step).len()), [1, 1]);
}

#[tokio::test]
async fn one_trace_runs_through_temporal_and_a_change_of_workers_with_nothing_twice() {
    let (collector, name) = (collector(), cairnflow_testbed::unique_name());
    let address = cairnflow_testbed::service("TEMPORAL");
    let temporal =
        cairnflow_temporal::Temporal::builder(address).task_queue(&name).connect().await.unwrap();
    let outer = async |ctx: Context, (): ()| {
        ctx.child::<_, ()>("inner", &()).await?;
        ctx.publish("waiting", &())?;
        ctx.signal::<()>("go").await?;
        ctx.activity::<_, ()>("work", &()).await
    };
    let inner = async |ctx: Context, (): ()| ctx.activity::<_, ()>("work", &()).await;
    let workflows = engine::Workflows::new().workflow("outer", outer).workflow("inner", inner);
    let activities = engine::Activities::new().activity("work", async |_, (): ()| Ok(()));
    let builder = temporal.worker().workflows(workflows).activities(activities);

    let worker = builder.clone().start().await.unwrap();
    let start = temporal.client().start::<_, ()>("outer", &()).id(&*name).into_future();
    let run = start.instrument(tracing::info_span!("request")).await.unwrap();
    run.subscribe().await.unwrap().next().await.unwrap().unwrap();
    worker.shutdown().await.unwrap();
    let worker = builder.start().await.unwrap();
    run.signal("go", &()).await.unwrap();
    run.result().await.unwrap();
    worker.shutdown().await.unwrap();

    let mut spans = collector.trace_of(&name);
    spans.retain(|span| {
        span.name == "request" || attributes(&span.attributes).contains_key("cairnflow.run.id")
    });
    let expected =
        "request\n start outer\n  run outer\n   run inner\n    activity work\n   activity work\n";
    assert_eq!(outline(&spans, &[], 0), expected);
}
