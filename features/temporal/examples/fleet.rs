//! One of any number of workers on Temporal, with MongoDB stores and Redis streams.
//!
//! Its look-up tool waits for Enter, so that you can kill the worker in mid-call and watch another
//! take the run over. `--start SESSION` makes it a client that starts a run and follows that.

use cairnflow_mongo::Mongo;
use cairnflow_redis::{Position, Redis};
use cairnflow_runtime::engine::time::seconds;
use cairnflow_runtime::events::StreamPayload;
use cairnflow_runtime::testing::ScriptedModel;
use cairnflow_runtime::{
    Agent, AgentRef, Decision, Failure, ModelPlanner, Profile, Runtime, RuntimeClient, Tool,
    ToolCallMeta,
};
use cairnflow_temporal::Temporal;
use clap::Parser;
use serde_json::{Value, json};

const SUPPORT: AgentRef = AgentRef::new("support.chat");

#[derive(Parser)]
struct Options {
    #[arg(long, default_value = "localhost:7233")]
    temporal: String,
    #[arg(long, default_value = "mongodb://localhost:27017")]
    mongo: String,
    #[arg(long, default_value = "localhost:6379")]
    redis: String,
    /// The task queue, and the database.
    #[arg(long, default_value = "fleet")]
    name: String,
    #[arg(long, value_name = "SESSION")]
    start: Option<String>,
}

async fn ask(question: String) -> Result<String, Failure> {
    println!("{question}");
    let read = tokio::task::spawn_blocking(|| std::io::stdin().lines().next().transpose());
    Ok(read.await??.unwrap_or_default())
}

async fn look_up(meta: ToolCallMeta, _: Value) -> Result<Value, Failure> {
    ask(format!("Press Enter to finish the look-up. This is attempt {}", meta.attempt())).await?;
    Ok(json!({"cents": 500}))
}

fn agent() -> Agent {
    let model = ScriptedModel::new()
        .call("orders.api.look_up", json!({}))
        .call("orders.api.refund", json!({"cents": 500}))
        .answer("Your refund is on its way.");
    let refund = Tool::new("orders.api.refund", async |_, order: Value| Ok(order));
    Agent::new(SUPPORT, ModelPlanner::new(model))
        .tool(Tool::new("orders.api.look_up", look_up))
        .tool(refund.confirm("Refund {{ cents }} cents?"))
}

async fn converse(client: RuntimeClient, redis: Redis, session: &str) -> Result<(), Failure> {
    client.create_session(session).await?;
    let run = client.agent(SUPPORT).start(session, "Refund my order.").await?;
    let mut events = redis.subscribe(session, Position::START);
    loop {
        let (_, event) = events.next().await?;
        if event.run_id != run.id() {
            continue;
        }
        println!("{}", json!(event));
        match event.payload {
            StreamPayload::AwaitConfirmation(request) => {
                let is_approved = ask(format!("{} [y/N]", request.prompt)).await? == "y";
                let decision =
                    if is_approved { Decision::approve("you") } else { Decision::deny("you") };
                run.provide_confirmation(&request.id, decision).await?;
            }
            StreamPayload::RunStreamEnd { .. } => return Ok(()),
            _ => {}
        }
    }
}

#[tokio::main]
async fn main() -> Result<(), Failure> {
    let options = Options::parse();
    let temporal = Temporal::builder(options.temporal).task_queue(&options.name).connect().await?;
    let stores = Mongo::connect(&options.mongo, &options.name).await?.stores();
    let redis = Redis::connect(&options.redis).await?;
    if let Some(session) = options.start {
        return converse(RuntimeClient::new(temporal.client(), stores), redis, &session).await;
    }
    let builder = Runtime::builder().agent(agent()).stores(stores).sink(
        "redis",
        Profile::user_chat(),
        redis.sink(),
    );
    let _runtime = builder.launch_on(temporal.worker().crash_timeout(seconds(5))).await?;
    println!("The worker is polling {}", options.name);
    std::future::pending().await
}
