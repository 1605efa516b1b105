//! What runs is what was approved, under today's rules.

use crate::support::*;

const REFUND: &str = "test.tools.refund";

fn refund(properties: Value) -> Tool {
    let schema = json!({"type": "object", "properties": properties});
    Tool::dynamic(REFUND, schema, async |_, payload: Value| {
        note(&payload);
        Ok(json!("refunded"))
    })
}

fn refunding(tool: Tool) -> RuntimeBuilder {
    app(agent([Plan::call(REFUND, json!({"cents": 500}))]).tool(tool))
}

#[tokio::test(start_paused = true)]
async fn an_approved_call_runs_after_a_deploy_only_if_it_still_means_the_same() {
    let cents = json!({"type": "integer"});
    let table = [
        (json!({"amount": {"type": ["integer", "null"]}}), Some("no argument \"cents\"")),
        (json!({"cents": {"type": "integer", "maximum": 100}}), Some("invalid arguments")),
        (json!({"cents": cents, "currency": {"default": "JPY"}}), Some("with a default")),
        (json!({"cents": {"type": "integer", "description": "How much."}}), None),
        (json!({"cents": cents, "memo": {"type": ["string", "null"], "default": null}}), None),
    ];
    for (properties, fault) in table {
        let world =
            World::launch(refunding(refund(json!({"cents": cents})).confirm("Sure?"))).await;
        let deployed = refund(properties).description("Now with words.").confirm("Really?");
        let world = world.restart(refunding(deployed)).await;
        world.run().provide_confirmation("", Decision::approve("ada")).await.unwrap();
        let text = world.text().await;
        let Some(fault) = fault else {
            assert_eq!(
                (text, notes()),
                ("refunded".to_owned(), vec![r#"{"cents":500}"#.to_owned()])
            );
            continue;
        };
        assert!(text.contains(fault) && notes().is_empty(), "{text}");
        assert_eq!(world.payloads("tool_result_received").await[0]["error_kind"], "tool_changed");
    }
}

#[tokio::test(start_paused = true)]
async fn a_queued_call_does_not_run_unasked_once_its_tool_needs_approval() {
    const QUEUED: &str = "test.tools.queued";
    let call = |name| ToolCall::new(QUEUED, json!({"name": name, "seconds": 2}));
    let program = |tool: Tool| {
        app(agent([Plan::calls(["a", "big", "c"].map(call))]).tool(tool.queue("single")))
    };
    let world = World::launch(program(Tool::new(QUEUED, do_job))).await;
    let only_big = Confirmation::new("Sure?").when(|payload| payload["name"] == "big");
    let world = world.restart(program(Tool::new(QUEUED, do_job).confirm(only_big))).await;
    let text = world.text().await;
    assert!(
        text.starts_with("a <") && text.contains("approval now") && text.ends_with("> c"),
        "{text}"
    );
    assert_eq!(notes(), ["a", "c"]);
}

#[tokio::test(start_paused = true)]
async fn a_child_that_a_pause_held_back_does_not_start_unasked_either() {
    let program = |tool| {
        let planner = async |_, input: PlanInput| {
            tokio::time::sleep(seconds(1)).await;
            Ok(if input.turn() == 1 {
                Plan::calls([delegate("a")])
            } else {
                Plan::answer(summary(input.results()))
            })
        };
        let main =
            Agent::new(MAIN, planner).tool(tool).policy(RunPolicy::new().interrupts_allowed(true));
        app(main).agent(helper([Plan::answer("Helped.")]))
    };
    for (deployed, expected) in
        [(delegation(), "Helped."), (delegation().confirm("Sure?"), "approval now")]
    {
        let world = World::launch(program(delegation())).await;
        world.run().pause("look", "ada").await.unwrap();
        world.advance(seconds(5)).await;
        let world = world.restart(program(deployed)).await;
        world.run().resume(Resume::by("ada")).await.unwrap();
        assert!(world.text().await.contains(expected));
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_that_a_deploy_cuts_off_is_not_repeated_if_its_tool_is_now_at_most_once() {
    const SLOW: &str = "test.tools.slow";
    let program =
        |tool| app(agent([Plan::call(SLOW, json!({"name": "a", "seconds": 9}))]).tool(tool));
    let world = World::launch(program(Tool::new(SLOW, do_job))).await;
    let world = world.crash(program(Tool::new(SLOW, do_job).at_most_once())).await;
    assert!(matches!(world.pending().await[0].request, Await::UnknownOutcome(_)));
    assert_eq!(notes(), ["a"]);
}
