//! Agents as tools.

use crate::support::*;

fn family(policy: RunPolicy, helper_plans: impl IntoIterator<Item = Plan>) -> RuntimeBuilder {
    app(agent([Plan::calls([delegate("research")])]).tool(delegation()).policy(policy))
        .agent(helper(helper_plans))
}

async fn child_of(world: &World, run_id: &str) -> String {
    world.attach(run_id).describe().await.unwrap().child_run_ids.remove(0)
}

#[tokio::test(start_paused = true)]
async fn an_agent_tool_is_a_real_child_run_that_is_linked_both_ways() {
    let planner = |_, input: PlanInput| async move {
        Ok(input.results().first().map_or_else(
            || Plan::calls([delegate("research")]),
            |result| Plan::answer(json!([result.outcome, result.run_link]).to_string()),
        ))
    };
    let helper_plans = || [Plan::calls([work("a", 1), work("b", 1)]), Plan::calls([work("c", 1)])];
    let builder =
        || app(Agent::new(MAIN, planner).tool(delegation())).agent(helper(helper_plans()));
    let world = World::new(builder()).await;
    world.agent(MAIN).start("s", "Go.").id("r").turn_id("t").label("org", "acme").await.unwrap();
    world.advance(seconds(1)).await;
    let world = world.crash(builder()).await;
    let (text, child) = (world.text().await, child_of(&world, "r").await);
    let call = &world.payloads("tool_call_scheduled").await[0]["tool_call_id"];
    assert_eq!(text, json!([{"Ok": "a b c"}, {"run_id": child, "agent_id": "test.helper", "parent": {"run_id": "r", "tool_call_id": call}}]).to_string());

    let record = world.stores().runs.get(&child).await.unwrap().unwrap();
    assert_eq!(
        (
            record.parent_run_id.as_deref(),
            &*record.session_id,
            &*record.turn_id,
            &*record.labels["org"]
        ),
        (Some("r"), "s", "t", "acme")
    );
    assert_eq!(
        world.attach(&child).transcript().await.unwrap()[0],
        Message::user("Please do research.")
    );
    assert_eq!(
        world.payloads("tool_call_updated").await,
        [2, 3].map(|total| json!({"tool_call_id": call, "expected_children_total": total}))
    );
    assert!(world.hooks_of(&child).await.iter().any(|event| matches!(&event.hook, Hook::ToolCallScheduled(start) if json!(start.parent_tool_call_id) == *call)));
}

#[tokio::test(start_paused = true)]
async fn an_await_deep_in_the_tree_is_visible_from_the_root_and_stops_its_budget() {
    let leaf = with_tools(Agent::new("test.leaf", following([Plan::calls([gated("deep")])])));
    let builder = |leaf| {
        let middle = helper([Plan::call("test.agents.leaf", ())]).tool(Tool::agent::<()>(
            "test.agents.leaf",
            "test.leaf",
            "Go.",
        ));
        app(agent([Plan::calls([delegate("x")])])
            .tool(delegation())
            .policy(RunPolicy::new().time_budget(seconds(60))))
        .agent(middle)
        .agent(leaf)
    };
    let world = World::launch(builder(leaf)).await;
    let world = world
        .crash_for(
            days(7),
            builder(with_tools(Agent::new("test.leaf", following([Plan::calls([gated("deep")])])))),
        )
        .await;
    let (middle, pending) = (child_of(&world, "r").await, world.pending().await);
    assert_eq!(
        (
            &pending[0].run_id,
            &world.run().awaits().await.unwrap(),
            &world.attach(&middle).awaits().await.unwrap()
        ),
        (&child_of(&world, &middle).await, &pending, &pending)
    );

    let awaits = world
        .run()
        .events(Profile::new([EventKind::Awaits], ChildPolicy::Linked), Cursor::START)
        .await
        .unwrap();
    let shown = futures_util::StreamExt::into_future(awaits).await.0.unwrap().unwrap();
    assert!(
        shown.run_id == pending[0].run_id
            && matches!(shown.payload, StreamPayload::AwaitConfirmation(_))
    );
    world
        .attach(&pending[0].run_id)
        .provide_confirmation(pending[0].request.id(), Decision::approve("ada"))
        .await
        .unwrap();
    assert_eq!((world.text().await, world.output().await.limit), ("deep".to_owned(), None));
}

#[tokio::test(start_paused = true)]
async fn cancellation_flows_down_at_once_with_one_terminal_event_for_each_run() {
    for waits_on in [work("busy", 999), gated("asks")] {
        let builder = || family(RunPolicy::new(), [Plan::calls([waits_on.clone()])]);
        let world = World::launch(builder()).await.crash(builder()).await;
        world.run().cancel().await.unwrap();
        assert_eq!((world.outcome().await.unwrap().is_canceled(), world.seconds()), (true, 0));
        for run_id in ["r".to_owned(), child_of(&world, "r").await] {
            let hooks = world.hooks_of(&run_id).await.into_iter().map(|event| json!(event.hook));
            let ends: Vec<_> = hooks
                .filter(|hook| hook["type"] == "run_completed")
                .map(|hook| hook["payload"].clone())
                .collect();
            assert_eq!(ends, [json!({"phase": "canceled", "status": "canceled"})]);
            world.assert_paired(&run_id).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_child_that_is_canceled_fails_or_is_too_slow_is_an_error_result() {
    let busy = || [Plan::calls([work("busy", 999)])];
    let world = World::launch(family(RunPolicy::new(), busy())).await;
    world.attach(&child_of(&world, "r").await).cancel().await.unwrap();
    assert_eq!(world.text().await, "<canceled>");

    let world = World::launch(family(RunPolicy::new().time_budget(seconds(30)), busy())).await;
    assert_eq!(
        (world.output().await.limit, world.status(&child_of(&world, "r").await).await),
        (Some(Limit::TimeBudget), RunStatus::Canceled)
    );

    let parent = |tool| app(agent([Plan::calls([delegate("x")])]).tool(tool));
    let world =
        World::launch(parent(delegation().timeout(seconds(20))).agent(helper(busy()))).await;
    assert_eq!((world.text().await, world.seconds()), ("<the agent took too long>".to_owned(), 20));

    let broken = Agent::new(
        HELPER,
        ModelPlanner::new(
            ScriptedModel::new().fail_once(ModelError::http(401, "key sk-123 is bad")),
        ),
    );
    let text = World::launch(parent(delegation()).agent(broken)).await.text().await;
    assert_eq!(text, "<the agent failed: The model did not accept this service's credentials.>");
}

#[tokio::test(start_paused = true)]
async fn an_agent_that_calls_itself_is_stopped_by_the_depth_limit() {
    for (policy, runs) in [
        (RunPolicy::new(), 9),
        (RunPolicy::new().max_depth(2), 3),
        (RunPolicy::new().max_depth(16), 17),
    ] {
        let world = World::new(app(agent([Plan::call("test.agents.again", ())])
            .tool(Tool::agent::<()>("test.agents.again", MAIN, "Again."))
            .policy(policy)))
        .await;
        let start = (0..32).fold(world.agent(MAIN).start("s", "Go."), |start, label| {
            start.label(label.to_string(), "x")
        });
        let outcome = start.id("r".repeat(256)).await.unwrap().result().await.unwrap();
        assert_eq!(outcome.text(), Some("<agents are nested as deeply as the policy allows>"));
        assert_eq!(
            world.stores().runs.list(&RunFilter::new(), None, 99).await.unwrap().items.len(),
            runs
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_child_does_not_wait_behind_its_parent_in_a_queue() {
    let in_queue =
        Tool::agent::<Job>(DELEGATE, AgentRef::in_queue("test.helper", "single"), "{{ name }}");
    let builder = app(agent([Plan::calls([delegate("x")])]).tool(in_queue));
    let world = World::new(builder.agent(helper([Plan::answer("helped")]))).await;
    world.agent(AgentRef::in_queue("test.main", "single")).start("s", "Go.").id("r").await.unwrap();
    assert_eq!(world.text().await, "helped");
}

#[tokio::test(start_paused = true)]
async fn an_agent_tools_timeout_counts_work_and_not_waiting_for_people() {
    let main = agent([Plan::calls([delegate("x")])]).tool(delegation().timeout(seconds(100)));
    let plans =
        [work("before", 60), gated("pay"), work("after", 60)].map(|call| Plan::calls([call]));
    let world = World::launch(app(main).agent(helper(plans))).await;
    world.advance(seconds(1000)).await;
    let pending = world.pending().await.remove(0);
    let child = world.attach(&pending.run_id);
    child.provide_confirmation(pending.request.id(), Decision::approve("ada")).await.unwrap();
    assert!(world.text().await.contains("took too long"));
    assert_eq!(world.seconds(), 1040);
}
