//! The loop itself: phases, parallel calls, failures and cancellation.

use crate::scenario;
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn the_scenario_publishes_these_hook_events() {
    let world = scenario::played().await;
    let child = &world.run().describe().await.unwrap().child_run_ids[0];
    let mut events = [world.hooks_of("r").await, world.hooks_of(child).await].concat();
    events.sort_by_key(|event| event.id);
    assert_transcript("scenario-hooks", &events);
}

#[tokio::test(start_paused = true)]
async fn phases_cycle_on_every_turn_and_there_is_one_terminal_event() {
    let builder = || app(agent([Plan::calls([work("a", 1)]), Plan::calls([work("b", 1)])]));
    let world = World::launch(builder()).await.crash(builder()).await;
    assert_eq!(world.text().await, "a b");
    let phases: Vec<_> = world
        .payloads("run_phase_changed")
        .await
        .iter()
        .map(|payload| payload["phase"].clone())
        .collect();
    assert_eq!(
        phases,
        [
            "prompted",
            "planning",
            "executing_tools",
            "planning",
            "executing_tools",
            "planning",
            "synthesizing"
        ]
    );
    assert_eq!(
        world.payloads("run_completed").await,
        [json!({"phase": "completed", "status": "success"})]
    );
    assert_eq!(world.run().describe().await.unwrap().phase, Some(Phase::Completed));
}

#[tokio::test(start_paused = true)]
async fn start_plans_the_first_turn_and_resume_the_rest_with_the_runs_context() {
    struct Twofold;
    #[async_trait]
    impl Planner for Twofold {
        async fn start(&self, _: PlannerContext, input: PlanInput) -> Result<Plan, Failure> {
            note(json!(input.run()));
            Ok(Plan::calls([work("a", 0).with_id("mine")]))
        }
        async fn resume(&self, _: PlannerContext, input: PlanInput) -> Result<Plan, Failure> {
            let id = input.results()[0].planner_call_id.clone().unwrap();
            Ok(Plan::answer(format!(
                "{id} {:?} {}",
                input.run().caps.remaining_tool_calls(),
                input.transcript().len()
            )))
        }
    }
    let world = World::new(app(
        with_tools(Agent::new(MAIN, Twofold)).policy(RunPolicy::new().max_tool_calls(3))
    ))
    .await;
    world.agent(MAIN).start("s", "Go.").id("r").turn_id("t1").label("k", "v").await.unwrap();
    assert_eq!(world.text().await, "mine Some(2) 3");
    let caps = json!({"max_tool_calls": 3, "tool_calls": 0, "max_consecutive_failed_tool_calls": 0, "consecutive_failed_tool_calls": 0});
    let context = json!({"run_id": "r", "agent_id": "test.main", "session_id": "s", "turn_id": "t1", "labels": {"k": "v"}, "caps": caps});
    assert_eq!(notes()[0], context.to_string());
}

#[tokio::test(start_paused = true)]
async fn calls_run_side_by_side_with_results_in_call_order_and_events_in_completion_order() {
    let world = World::launch(app(agent([Plan::calls([
        work("slow", 30),
        failing("bad"),
        work("quick", 10),
    ])])))
    .await;
    assert_eq!((world.text().await, world.seconds()), ("slow <bad failed> quick".to_owned(), 30));
    let ends: Vec<_> = world
        .payloads("tool_result_received")
        .await
        .iter()
        .map(|end| (end["result"].clone(), end["duration"].clone()))
        .collect();
    assert_eq!(
        ends,
        [
            (Value::Null, json!(0)),
            (json!("quick"), json!(10_000_000_000u64)),
            (json!("slow"), json!(30_000_000_000u64))
        ]
    );
    world.assert_paired("r").await;
}

#[tokio::test(start_paused = true)]
async fn the_same_tool_at_the_same_index_or_a_reused_model_id_still_gets_distinct_ids() {
    let twins = || Plan::calls([delegate("x").with_id("same"), delegate("x").with_id("same")]);
    let world =
        World::launch(app(agent([twins(), twins()]).tool(delegation())).agent(helper([]))).await;
    world.output().await;
    let links = world.payloads("child_run_linked").await;
    let distinct = |field: &str| {
        links
            .iter()
            .map(|link| link[field].to_string())
            .collect::<std::collections::BTreeSet<_>>()
            .len()
    };
    assert_eq!((distinct("tool_call_id"), distinct("child_run_id")), (4, 4));
    world.assert_paired("r").await;
}

#[tokio::test(start_paused = true)]
async fn an_invented_tool_or_bad_arguments_get_an_error_with_a_hint_and_the_run_lives() {
    let deep = (0..120).fold(json!(1), |inner, _| json!([inner]));
    let calls = [
        ToolCall::new("made.up.tool", json!({})),
        ToolCall::new(WORK, json!({"seconds": 1})),
        ToolCall::new(WORK, json!({"name": 7})),
        ToolCall::from_json_text(WORK, "{\"name\": \"cut sh"),
        ToolCall::new(WORK, json!({"name": deep})),
        ToolCall::new(GATED, json!({"name": "x", "seconds": -1})),
    ];
    let model = ScriptedModel::new().reply(Response::calls(calls)).answer("Sorry.");
    let world =
        World::launch(app(with_tools(Agent::new(MAIN, ModelPlanner::new(model.clone()))))).await;
    assert_eq!((world.text().await, notes().len()), ("Sorry.".to_owned(), 0));
    assert_eq!(
        json!(model.requests()[1].messages[1])["parts"][3]["tool_use"]["input"],
        json!({"input": "{\"name\": \"cut sh"})
    );
    let seen = json!(model.requests()[1].messages.last());
    let results: Vec<_> =
        seen["parts"].as_array().unwrap().iter().map(|part| &part["tool_result"]).collect();
    let reasons: Vec<_> =
        results.iter().map(|result| result["content"]["retry_hint"]["reason"].clone()).collect();
    assert_eq!(
        reasons,
        [
            "tool_unavailable",
            "missing_fields",
            "invalid_arguments",
            "invalid_arguments",
            "invalid_arguments",
            "invalid_arguments"
        ]
    );
    assert!(results.iter().all(|result| result["is_error"] == true));
    assert_eq!(
        results[0]["content"]["retry_hint"]["message"],
        "The tools are: test.tools.work, test.tools.gated."
    );
    assert_eq!(
        results[1]["content"]["retry_hint"]["clarifying_question"],
        "Please provide name (what to call it)."
    );
    assert_eq!(
        results[2]["content"]["error"],
        "invalid arguments: name: value is not of type \"string\""
    );
}

#[tokio::test(start_paused = true)]
async fn cancel_gives_every_call_one_result_and_ends_the_run_without_an_error() {
    let world = World::launch(app(agent([Plan::calls([
        work("done", 1),
        work("busy", 999),
        gated("asks"),
    ])])))
    .await;
    world.advance(seconds(5)).await;
    world.run().cancel().await.unwrap();
    assert_eq!((world.outcome().await.unwrap().is_canceled(), world.seconds()), (true, 5));
    assert_eq!(
        world.payloads("run_completed").await,
        [json!({"phase": "canceled", "status": "canceled"})]
    );
    assert_eq!(
        (world.status("r").await, world.run().awaits().await.unwrap()),
        (RunStatus::Canceled, vec![])
    );
    world.assert_paired("r").await;
    world.run().cancel().await.unwrap();
    assert!(matches!(world.attach("nobody").cancel().await, Err(Error::RunNotFound(_))));
}

#[tokio::test(start_paused = true)]
async fn cancel_wakes_a_run_in_its_planner_in_an_await_or_in_a_pause_at_once() {
    let planner = |_, input: PlanInput| async move {
        match input.transcript().last().unwrap().text().as_str() {
            "think" => std::future::pending().await,
            _ => Ok(Plan::clarify("Well?")),
        }
    };
    let builder =
        || app(Agent::new(MAIN, planner).policy(RunPolicy::new().interrupts_allowed(true)));
    for place in ["think", "await", "pause"] {
        let world = World::new(builder()).await;
        let run = world.agent(MAIN).start("s", place).id("r").await.unwrap();
        if place == "pause" {
            let await_id = world.await_id().await;
            run.pause("look", "ada").await.unwrap();
            run.provide_clarification(&await_id, "").await.unwrap();
        }
        let world = world.crash(builder()).await;
        world.run().cancel().await.unwrap();
        assert_eq!(
            (world.outcome().await.unwrap().is_canceled(), world.seconds()),
            (true, 0),
            "{place}"
        );
        assert_eq!(world.payloads("run_completed").await.len(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_failure_is_structured_and_retried_only_if_that_can_help() {
    let mut throttled = ModelError::http(429, "slow down");
    (throttled.provider, throttled.code, throttled.retry_after) =
        (Some("acme".to_owned()), Some("E1".to_owned()), Some(minutes(1)));
    let table =
        [(throttled, "rate_limited", 11, 600), (ModelError::http(401, "bad key"), "auth", 1, 0)];
    for (error, kind, tries, took) in table {
        let model = (0..20).fold(ScriptedModel::new(), |model, _| model.fail_once(error.clone()));
        let world = World::launch(app(Agent::new(MAIN, ModelPlanner::new(model.clone())))).await;
        let failed = world.error().await;
        assert_eq!(
            (json!(failed.kind), failed.retryable, model.requests().len(), world.seconds()),
            (json!(kind), tries > 1, tries, took)
        );
        assert_eq!(
            (failed.debug_error.as_ref(), failed.http_status, &failed.provider),
            (Some(&error.message), error.http_status, &error.provider)
        );
        assert!(!failed.message.contains(&error.message));
        let mut expected = json!(failed);
        expected.as_object_mut().unwrap().extend([
            ("phase".to_owned(), json!("failed")),
            ("status".to_owned(), json!("failed")),
        ]);
        assert_eq!(
            (world.payloads("run_completed").await, world.status("r").await),
            (vec![expected], RunStatus::Failed)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_planner_that_hangs_or_panics_fails_the_run_with_its_kind() {
    let planner = |_, input: PlanInput| async move {
        assert!(input.run().run_id != "panics", "boom");
        std::future::pending::<Result<Plan, Failure>>().await
    };
    let policy = RunPolicy::new().planner_timeout(seconds(20)).planner_retry(Retry::never());
    let world = World::launch(app(Agent::new(MAIN, planner).policy(policy))).await;
    assert_eq!((world.error().await.kind, world.seconds()), (ErrorKind::Timeout, 20));
    let failed = world.agent(MAIN).start("s", "Go.").id("panics").await.unwrap().result().await;
    assert!(matches!(failed, Err(Error::Failed(error)) if error.kind == ErrorKind::Internal));
}

#[tokio::test(start_paused = true)]
async fn a_terminated_run_still_gets_one_terminal_event_and_a_valid_transcript() {
    let world = World::launch(app(agent([Plan::calls([work("busy", 999)])]))).await;
    let live = tokio::spawn(
        world
            .run()
            .events(Profile::metrics(), Cursor::START)
            .await
            .unwrap()
            .try_collect::<Vec<_>>(),
    );
    world.engine().attach("r").terminate("stuck").await.unwrap();
    let events = live.await.unwrap().unwrap();
    assert_transcript("terminated", &events);
    let after_terminal =
        world.run().events(Profile::metrics(), events[events.len() - 2].id).await.unwrap();
    assert_eq!(after_terminal.try_collect::<Vec<_>>().await.unwrap(), events[events.len() - 1..]);
    assert_eq!(world.error().await.kind, ErrorKind::Terminated);
    check_order(&world.run().transcript().await.unwrap()).unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_long_result_reaches_the_planner_whole_and_the_model_in_part() {
    let long = "é".repeat(200);
    let world = World::launch(app(
        agent([Plan::calls([work(&long, 0)])]).policy(RunPolicy::new().max_result_bytes(100))
    ))
    .await;
    assert_eq!(world.text().await, long);
    let content =
        &json!(world.run().transcript().await.unwrap())[2]["parts"][0]["tool_result"]["content"];
    assert_eq!(
        (&content["truncated"], content["preview"].as_str().unwrap().chars().count()),
        (&json!(true), 100)
    );
}

#[tokio::test(start_paused = true)]
async fn the_model_is_shown_64_kib_of_a_longer_result() {
    let world = World::launch(app(agent([Plan::calls([work(&"x".repeat(66_000), 0)])]))).await;
    let transcript = json!(world.run().transcript().await.unwrap());
    let preview = transcript[2]["parts"][0]["tool_result"]["content"]["preview"].as_str().unwrap();
    assert_eq!(preview.chars().count(), 64 << 10);
}

#[tokio::test(start_paused = true)]
async fn ten_times_the_turns_store_at_most_eleven_times_the_bytes_and_copy_no_transcript() {
    let planner = |_, input: PlanInput| async move {
        note(format!("{:p}", input.transcript().iter().next().unwrap().parts.as_ptr()));
        let turns: u32 = input.run().run_id.parse()?;
        Ok(if input.turn() <= turns {
            Plan::call("test.tools.big", ())
        } else {
            Plan::answer("done")
        })
    };
    let mut sizes = Vec::new();
    for turns in ["020", "200"] {
        let big = Tool::new("test.tools.big", async |_, (): ()| Ok("x".repeat(1024)));
        let world = World::new(app(Agent::new(MAIN, planner).tool(big))).await;
        world.agent(MAIN).start("s", "Go.").id(turns).await.unwrap().result().await.unwrap();
        sizes.push(world.stats().await.unwrap().log_bytes);
        assert_eq!(
            notes().into_iter().collect::<std::collections::BTreeSet<_>>().len(),
            1,
            "the first message was copied"
        );
    }
    assert!(sizes[1] <= 11 * sizes[0], "{sizes:?}");
}

#[tokio::test(start_paused = true)]
async fn however_a_run_ends_its_caller_learns_its_id_and_nothing_more_is_recorded() {
    let planner = async |_, input: PlanInput| match &*input.transcript().last().unwrap().text() {
        "Fail." => Err(Failure::permanent("no")),
        "Wait." => Ok(Plan::clarify("What for?")),
        _ => Ok(Plan::answer("Done.")),
    };
    let world = World::new(app(Agent::new(MAIN, planner))).await;
    let status =
        async |id: Option<&str>| world.attach(id.unwrap()).describe().await.unwrap().record.status;
    let first = world.agent(MAIN).run("s", "Go.").await.unwrap();
    let second = world.agent(MAIN).run("s", "Go.").await.unwrap();
    assert_eq!(status(first.run_id()).await, RunStatus::Completed);
    assert_ne!(first.run_id(), second.run_id());
    assert_eq!(first, second);
    assert!(!json!(first).to_string().contains("run_id"));

    let error = world.agent(MAIN).run("s", "Fail.").await.unwrap_err();
    assert_eq!(status(error.run_id()).await, RunStatus::Failed);

    let run = world.agent(MAIN).start("s", "Wait.").await.unwrap();
    run.cancel().await.unwrap();
    let canceled = run.result().await.unwrap();
    assert_eq!(canceled.run_id(), Some(run.id()));
    assert_eq!(json!(canceled), json!({"canceled": {}}));
}
