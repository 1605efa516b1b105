//! The code that the stored logs were written with. It stands for a user's program, so it must not
//! change in any way that a replay would notice.

use cairnflow_engine::time::{TokioClock, days, hours, seconds};
use cairnflow_engine::{
    ActivityContext, Context, Engine, Failure, Queue, Retry, Timestamp, Workflows,
};
use cairnflow_runtime::model::Message;
use cairnflow_runtime::policy::{BasicPolicy, ToolFilter};
use cairnflow_runtime::prompt::Prompt;
use cairnflow_runtime::{
    Agent, Plan, PlanInput, PlannerContext, RunPolicy, Runtime, RuntimeBuilder, Tool, ToolCall,
};
use serde_json::json;

/// When the logs were begun.
pub const ORIGIN: Timestamp = Timestamp::from_millis(1_893_456_000_000);

/// Does what its input says, and returns how that went.
async fn errand(ctx: Context, kind: String) -> Result<String, Failure> {
    ctx.on_query("kind", {
        let kind = kind.clone();
        move |(): ()| kind.clone()
    });
    ctx.on_update("slow", |(): &()| Ok(()), {
        let ctx = ctx.clone();
        move |()| ctx.sleep(hours(12))
    });
    let work = |input: &str| ctx.activity::<_, String>("work", &input).timeout(days(100));
    match kind.as_str() {
        "quick" => work("quick").await,
        "failing" => Err(Failure::permanent("no").with_code("refused")),
        "sleeping" => ctx.sleep(days(1)).await.map(|()| "rested".to_owned()),
        "listening" => ctx.signal("word").await,
        "working" => work("slow").await,
        "once" => {
            Ok(format!("{:?}", work("slow").at_most_once().await.map_err(|failure| failure.kind())))
        }
        "retrying" => {
            work("flaky").retry(Retry::attempts(2).backoff(hours(1), 1.0).cap(hours(1))).await
        }
        "exhausted" => work("flaky").retry(Retry::attempts(1).park_when_exhausted()).await,
        "deferring" => work("deferred").await,
        "parent" => ctx.child("errand", &"sleeping").id("child").await,
        "continuing" => ctx.continue_as_new(&"listening").await,
        "recording" => {
            let (drawn, noted) = (ctx.random_u64(), ctx.side_effect(|| 7).await?);
            ctx.set_label("noted", Some("yes"))?;
            ctx.publish("drawn", &drawn)?;
            ctx.signal_run::<_, &str>("listening", "word", &format!("told {noted}")).await?;
            ctx.sleep(days(1)).await.map(|()| format!("patched {}", ctx.patched("one")))
        }
        _ => Err(Failure::permanent("unknown errand")),
    }
}

pub fn workflows() -> Workflows {
    cairnflow_runtime::workflows().workflow("errand", errand)
}

async fn plan(ctx: PlannerContext, input: PlanInput) -> Result<Plan, Failure> {
    let texts: Vec<_> =
        input.transcript().iter().map(Message::text).filter(|text| !text.is_empty()).collect();
    Ok(match texts.last().map(String::as_str).filter(|_| input.turn() == 1) {
        Some("pay") => {
            Plan::calls(["desk.tools.look", "desk.tools.pay"].map(|tool| ToolCall::new(tool, ())))
        }
        Some("look") => Plan::call("desk.tools.look", ()),
        Some("delegate") => Plan::call("desk.agents.helper", ()),
        Some("ask") => Plan::clarify("Which?"),
        _ => {
            let results: Vec<_> = input
                .all_results()
                .iter()
                .map(|result| json!(result.outcome.as_ref().ok()))
                .collect();
            Plan::answer(format!(
                "{} {} {}",
                ctx.render_prompt("sign", &json!({})).await?.text,
                texts.len(),
                json!(results)
            ))
        }
    })
}

/// While a log is being written, slow work never ends.
pub fn builder(now: Timestamp, is_writing: bool) -> RuntimeBuilder {
    let work = move |ctx: ActivityContext, input: String| async move {
        match (input.as_str(), is_writing) {
            ("slow", true) => {
                ctx.heartbeat(&"half").await?;
                std::future::pending().await
            }
            ("slow", false) => Ok(format!("from {:?}", ctx.progress::<String>()?)),
            ("flaky", true) => Err(Failure::new("not yet")),
            ("deferred", _) => {
                ctx.client().publish("tokens", "token", &ctx.token()).await?;
                ctx.complete_later()
            }
            _ => Ok(format!("attempt {}", ctx.attempt())),
        }
    };
    let engine = Engine::builder()
        .workflow("errand", errand)
        .activity("work", work)
        .queue(Queue::new("single").concurrency(1).rate(1, seconds(2)))
        .clock(TokioClock::starting_at(now))
        .segment_bytes(8 << 10)
        .checkpoint_bytes(8 << 10);
    let desk = Agent::new("desk.main", plan)
        .tool(Tool::new("desk.tools.look", async |_, (): ()| Ok("seen")))
        .tool(Tool::new("desk.tools.pay", async |_, (): ()| Ok("paid")).confirm("Pay?"))
        .tool(Tool::agent::<()>("desk.agents.helper", "desk.helper", "ask"))
        .policy(RunPolicy::new().interrupts_allowed(true).time_budget(hours(1)));
    let builder = Runtime::builder()
        .agent(desk)
        .agent(Agent::new("desk.helper", plan))
        .agent(super::eventful::agent())
        .policy_engine(BasicPolicy::new(ToolFilter::new()))
        .prompt(Prompt::new("sign", "base"));
    builder.engine(if is_writing { engine.seed(1) } else { engine })
}
