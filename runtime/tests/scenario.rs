//! One story with parallel tools, a child agent, a confirmation, a clarification and a pause.

use crate::support::*;

fn model() -> ScriptedModel {
    let mut first =
        Response::calls([work("quick", 1), work("slow", 3), delegate("research"), gated("refund")]);
    (first.text, first.thinking, first.usage) =
        ("Let me see.".to_owned(), vec![Thinking::signed("four calls", "sig")], Usage::new(10, 5));
    ScriptedModel::new().reply(first).answer("(not asked)").answer("All is done now.")
}

async fn plan(ctx: PlannerContext, input: PlanInput) -> Result<Plan, Failure> {
    if input.turn() == 2 {
        return Ok(Plan::clarify("Which colour?").with_note("asking first"));
    }
    let stream = ctx.model("model")?.stream(input.request(None)).await?;
    // Pausing between chunks puts each in a batch of its own.
    let slowly = stream.and_then(async |chunk| {
        tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        Ok(chunk)
    });
    drain(Box::pin(slowly)).await?.try_into()
}

pub fn builder() -> RuntimeBuilder {
    let policy = RunPolicy::new().interrupts_allowed(true).time_budget(hours(1)).max_tool_calls(9);
    let main = with_tools(Agent::new(MAIN, plan))
        .tool(delegation().call_hint("Asking for {{ name }}"))
        .policy(policy);
    app(main)
        .agent(helper([Plan::calls([work("inner", 2)])]))
        .model("model", model())
        .policy_engine(BasicPolicy::new(ToolFilter::new()))
}

/// Plays the person's part from wherever the run is, as someone would after a restart.
pub async fn play(client: &RuntimeClient) -> Result<RunOutcome> {
    client.create_session("s").await?;
    let run = client.agent(MAIN).start("s", "Refund me.").id("r").label("org", "acme").await?;
    loop {
        let stop = run.next_stop().await?;
        tokio::time::sleep(seconds(10)).await;
        match stop {
            Stop::Finished(outcome) => return Ok(outcome),
            Stop::Paused { .. } => {
                run.resume(Resume::by("ada").notes("checked").message("Be brief.")).await?
            }
            Stop::Awaiting(pending) => match &pending[0].request {
                Await::Confirmation(request) => {
                    run.provide_confirmation(&request.id, Decision::approve("ada")).await?
                }
                request => {
                    run.pause("review", "ada").await?;
                    run.provide_clarification(request.id(), "Blue.").await?;
                }
            },
            other => panic!("{other:?}"),
        }
    }
}

/// A world in which the story has been played.
pub async fn played() -> World {
    let world = World::new(builder()).await;
    assert_eq!(play(&world).await.unwrap().text(), Some("All is done now."));
    world
}
