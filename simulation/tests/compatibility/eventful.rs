//! An agent whose run stores every part of a message and, with the others, every hook event.

use std::collections::BTreeSet;

use cairnflow_engine::client::{Content, Scope};
use cairnflow_runtime::awaits::{ExternalResult, Question, Requester};
use cairnflow_runtime::model::{
    Chunk, ChunkStream, Message, ModelClient, ModelError, Part, Request, Response, Role, Thinking,
    Usage, drain,
};
use cairnflow_runtime::planner::Reminder;
use cairnflow_runtime::tool::{RetryHint, RetryReason};
use cairnflow_runtime::{
    Agent, Await, Cursor, Decision, Failure, Plan, PlanInput, PlannerContext, Retry, Runtime, Stop,
    Tool, ToolCall, ToolCallMeta, async_trait,
};
use futures_util::{StreamExt, TryStreamExt};
use serde_json::{Value, json};

const HOOK_TYPES: usize = 25;
const NOISY: &str = "desk.tools.noisy";

struct Talker;

#[async_trait]
impl ModelClient for Talker {
    async fn complete(&self, request: Request) -> Result<Response, ModelError> {
        drain(self.stream(request).await?).await
    }

    async fn stream(&self, _: Request) -> Result<ChunkStream, ModelError> {
        let mut response = Response::text("Well.");
        (response.thinking, response.usage) = (vec![Thinking::signed("hm", "s")], Usage::new(3, 2));
        let deltas = [Chunk::ThinkingDelta("h".into()), Chunk::tool_call_delta("1", NOISY, "{")];
        Ok(futures_util::stream::iter(deltas.into_iter().chain(response.into_chunks()).map(Ok))
            .boxed())
    }
}

async fn plan(ctx: PlannerContext, input: PlanInput) -> Result<Plan, Failure> {
    let said = Plan::try_from(ctx.capture(Talker).complete(input.request(None)).await?)?;
    drain(ctx.capture(Talker).stream(input.request(None)).await?).await?;
    if input.turn() > 1 {
        return Ok(said);
    }
    ctx.add_reminder(Reminder::new("brief", "Be brief."));
    let question = Question::new("size", "Which size?").option("s", "Small");
    Ok(said
        .and(Plan::call(NOISY, ()))
        .and(Plan::call("desk.agents.looker", ()))
        .and(Plan::questions("desk.people.choose", Some("Sizes"), vec![question]))
        .and(Plan::external([ToolCall::new("desk.browser.click", ())]))
        .with_note("a note")
        .with_retry_hint(RetryHint::new(RetryReason::Timeout)))
}

pub fn agent() -> Agent {
    let noisy = async |meta: ToolCallMeta, (): ()| {
        meta.output("stdout", "working").await?;
        if meta.attempt() == 1 { Err(Failure::new("once more")) } else { Ok("done") }
    };
    let noisy = Tool::new(NOISY, noisy).retry(Retry::attempts(2)).confirm("Go?");
    Agent::new("desk.eventful", plan)
        .tool(noisy.call_hint("Working").result_hint("{{ result }}"))
        .tool(Tool::agent::<()>("desk.agents.looker", "desk.main", "look"))
}

pub async fn play(runtime: &Runtime) {
    let parts = vec![
        Part::image("image/png", "AA=="),
        Part::document("terms", "application/pdf", "AA=="),
        Part::citations("cited", vec![json!({"page": 1})]),
        Part::cache_checkpoint(),
    ];
    let start = runtime.agent("desk.eventful").start("s", Message::new(Role::User, parts));
    let run = start.id("eventful").await.unwrap();
    while let Stop::Awaiting(pending) = run.next_stop().await.unwrap() {
        let id = pending[0].request.id();
        match &pending[0].request {
            Await::Questions(_) => run.provide_answers(id, &[("size", "s")]).await,
            Await::ExternalTools(calls) => {
                let result = ExternalResult::ok(&calls.items[0].tool_call_id, json!(1));
                run.provide_tool_results(id, vec![result]).await
            }
            _ => {
                let by = Requester::new("ada").label("via", "mail").metadata("ticket", 7);
                run.provide_confirmation(id, Decision::approve(by)).await
            }
        }
        .unwrap();
    }
}

/// A later version may give more fields, but none that was stored may be lost or renamed.
fn is_within(stored: &Value, given: &Value) -> bool {
    match (stored, given) {
        (Value::Object(fields), _) => fields.iter().all(|(name, it)| is_within(it, &given[name])),
        (Value::Array(items), Value::Array(others)) if items.len() == others.len() => {
            items.iter().zip(others).all(|(item, other)| is_within(item, other))
        }
        _ => stored == given,
    }
}

/// Checks that each hook event of the log is given as it was stored.
pub async fn check_events(runtime: &Runtime) {
    let log = runtime.engine().subscribe(Scope::All).stored_only().await.unwrap();
    let (mut hooks, mut types) = (runtime.hooks(Cursor::START).await.unwrap(), BTreeSet::new());
    for stored in log.try_collect::<Vec<_>>().await.unwrap() {
        let Content::Published { event, .. } = stored.content else { continue };
        if event.kind == "cairnflow.hook" {
            let stored = event.payload.decode::<Value>().unwrap();
            let given = json!(hooks.next().await.unwrap().unwrap());
            let is_whole = is_within(&stored["hook"], &given);
            assert!(is_whole && stored["call"] == given["attempt"]["call"], "{stored}\n{given}");
            types.insert(given["type"].to_string());
        }
    }
    assert_eq!(types.len(), HOOK_TYPES, "{types:?}");
}
