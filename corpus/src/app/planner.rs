//! A planner that follows the script in its run's message.
//!
//! `do look+pay clarify` calls two tools in the first turn, asks a question in the second, and
//! answers in the third. `child(look,clarify)` gives a child agent the script `look clarify`.

use cairnflow_runtime::awaits::Question;
use cairnflow_runtime::model::{
    Chunk, ChunkStream, Message, ModelClient, ModelError, Request, Response, Thinking, Usage, drain,
};
use cairnflow_runtime::planner::{Placement, Reminder, Tier};
use cairnflow_runtime::tool::{RetryHint, RetryReason};
use cairnflow_runtime::{
    ErrorKind, Failure, Plan, PlanInput, PlannerContext, ToolCall, async_trait,
};
use futures_util::StreamExt;
use serde_json::json;

use super::{App, Code, Gate};

struct Model;

#[async_trait]
impl ModelClient for Model {
    async fn complete(&self, request: Request) -> Result<Response, ModelError> {
        drain(self.stream(request).await?).await
    }

    async fn stream(&self, _: Request) -> Result<ChunkStream, ModelError> {
        let mut response = Response::text("Let me see.");
        response.thinking = vec![Thinking::signed("Hm.", "signature")];
        response.usage = Usage::new(30, 20);
        let deltas = [
            Chunk::ThinkingDelta("Hm".into()),
            Chunk::tool_call_delta("1", "corpus.tools.look", "{"),
        ];
        let chunks = deltas.into_iter().chain(response.into_chunks());
        Ok(futures_util::stream::iter(chunks.map(Ok)).boxed())
    }
}

pub(super) async fn plan(app: App, ctx: PlannerContext, input: PlanInput) -> Result<Plan, Failure> {
    let texts: Vec<_> = input.transcript().iter().map(Message::text).collect();
    let script = texts.iter().rev().find_map(|text| text.strip_prefix("do ")).unwrap();
    let moves = script.split(' ').nth(input.turn() as usize - 1).unwrap_or("answer");
    let mut plan: Option<Plan> = None;
    for word in moves.split('+') {
        if let Some(next) = make_move(word, &app, &ctx, &input).await? {
            plan = Some(match plan {
                Some(earlier) => earlier.and(next),
                None => next,
            });
        }
    }
    Ok(plan.unwrap_or_else(|| answer(&input)))
}

/// A planner's input is not recorded, so the answer tells what replay has rebuilt of it.
fn answer(input: &PlanInput) -> Plan {
    let results: Vec<_> = (input.all_results().iter())
        .map(|result| json!([result.outcome.as_ref().ok(), result.denied]))
        .collect();
    let reminders: Vec<_> = input.reminders().iter().map(|reminder| &reminder.id).collect();
    Plan::answer(format!(
        "turn {}, {} messages, results {} with {} new, reminders {}, limit {}",
        input.turn(),
        input.transcript().iter().count(),
        json!(results),
        input.results().len(),
        json!(reminders),
        json!(input.finalizing()),
    ))
}

async fn make_move(
    word: &str,
    app: &App,
    ctx: &PlannerContext,
    input: &PlanInput,
) -> Result<Option<Plan>, Failure> {
    if let Some((tool, script)) = word.split_once('(') {
        let script = script.strip_suffix(')').unwrap().replace(',', " ");
        return Ok(Some(Plan::call(format!("corpus.agents.{tool}"), json!({"script": script}))));
    }
    if let Some(kind) = word.strip_prefix("fail:") {
        let mut error = ModelError::new(serde_json::from_value::<ErrorKind>(json!(kind))?, "no");
        error.provider = Some("acme".to_owned());
        error.http_status = Some(400);
        return Err(error.into());
    }
    let plan = match word {
        "answer" => answer(input),
        "clarify" => Plan::clarify("Which one?"),
        "questions" => {
            let size =
                Question::new("size", "Which size?").option("s", "Small").option("l", "Large");
            Plan::questions("corpus.people.choose", Some("Sizes"), vec![size.allow_multiple()])
        }
        "external" => Plan::external([ToolCall::new("corpus.browser.click", json!({"x": 1}))]),
        "model" => {
            drain(ctx.capture(Model).stream(input.request(None)).await?).await?.try_into()?
        }
        "annotated" => Plan::calls([ToolCall::new("corpus.tools.look", ()).with_id("own-id")])
            .with_text(ctx.render_prompt("greeting", &json!({"name": "Ada"})).await?.text)
            .with_thinking(Thinking::plain("First this."))
            .with_thinking(Thinking::redacted("c2VjcmV0"))
            .with_note("a note")
            .with_retry_hint(RetryHint::new(RetryReason::RateLimited)),
        "wait" => {
            app.gates.pass(&input.run().run_id, Gate::Planner).await;
            return Ok(None);
        }
        "remind" => {
            ctx.add_reminder(Reminder::new("always", "Be brief."));
            ctx.add_reminder(Reminder::new("once", "Say hello.").max_per_run(1));
            ctx.add_reminder(Reminder::new("spaced", "Sum up.").min_turns_between(1));
            ctx.add_reminder(Reminder::new("dropped", "Hurry."));
            let safety = Reminder::new("safety", "Do no harm.").tier(Tier::Safety);
            ctx.add_reminder(safety.placement(Placement::RunStart).max_per_run(1));
            return Ok(None);
        }
        "forget" => {
            ctx.remove_reminder("dropped");
            return Ok(None);
        }
        // A planner is not told which attempt it is in.
        "stumble" if app.code != Code::Sound && app.gates.is_first_stumble(&input.run().run_id) => {
            return Err(ModelError::new(ErrorKind::Unavailable, "not yet").into());
        }
        "stumble" => return Ok(None),
        "crash" => return Err(Failure::permanent("the planner has a fault")),
        tool => Plan::call(format!("corpus.tools.{tool}"), ()),
    };
    Ok(Some(plan))
}
