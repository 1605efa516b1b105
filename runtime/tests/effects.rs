//! No effect happens twice unannounced.

use crate::support::*;

const PAY: &str = "test.tools.pay";

fn pay() -> ToolCall {
    ToolCall::new(PAY, json!({"name": "pay", "seconds": 5}))
}

fn pay_tool() -> Tool {
    let paying = async |meta: ToolCallMeta, job: Job| {
        note(meta.idempotency_key());
        assert!(!job.fails, "on purpose");
        tokio::time::sleep(seconds(job.seconds)).await;
        Ok("paid".to_owned())
    };
    Tool::new(PAY, paying).at_most_once()
}

/// Pays until a call has succeeded or was denied, as a model would.
fn payer(id: AgentRef, tool: Tool) -> Agent {
    let planner = async |_, input: PlanInput| {
        let is_over = input.results().first().is_some_and(|it| it.outcome.is_ok() || it.denied);
        if !is_over && input.finalizing().is_none() {
            return Ok(Plan::calls([pay()]));
        }
        let word = |result: &ToolResult| match &result.outcome {
            Ok(value) => value.to_string(),
            Err(error) => json!(error.kind).to_string(),
        };
        Ok(Plan::answer(input.all_results().iter().map(word).collect::<String>()))
    };
    Agent::new(id, planner).tool(tool)
}

async fn killed_while_paying(tool: impl Fn() -> Tool) -> World {
    World::launch(app(payer(MAIN, tool()))).await.crash(app(payer(MAIN, tool()))).await
}

async fn the_await(run: &AgentRun) -> PendingAwait {
    match tokio::time::timeout(days(1), run.next_stop()).await {
        Ok(Ok(Stop::Awaiting(mut pending))) if pending.len() == 1 => pending.remove(0),
        other => panic!("{other:?}"),
    }
}

async fn the_warning(run: &AgentRun) -> (String, AwaitConfirmation) {
    let PendingAwait { run_id, request, .. } = the_await(run).await;
    match request {
        Await::Confirmation(request) if request.may_repeat => (run_id, request),
        other => panic!("{other:?}"),
    }
}

#[tokio::test(start_paused = true)]
async fn a_payment_that_a_kill_cuts_off_waits_in_the_inbox_for_a_person() {
    let table = [
        (Resolution::happened("ada"), r#""""#, 1),
        (Resolution::happened_with("ada", json!("receipt")), r#""receipt""#, 1),
        (Resolution::did_not_happen("ada"), r#""did_not_happen""paid""#, 2),
    ];
    for (resolution, expected, payments) in table {
        let world = killed_while_paying(pay_tool).await;
        world.advance(days(3)).await;
        let world = world.crash(app(payer(MAIN, pay_tool()))).await;
        assert_eq!(world.status("r").await, RunStatus::Paused);
        let inbox = world.awaits(&RunFilter::new(), None, 10).await.unwrap().items;
        let Await::UnknownOutcome(request) = &inbox[0].request else { panic!("{inbox:?}") };
        assert_eq!(notes(), [request.idempotency_key.clone().unwrap()]);
        assert_eq!((&*request.tool_name, &request.payload["name"]), (PAY, &json!("pay")));

        let run = world.run();
        let approval = run.provide_confirmation(&request.id, Decision::approve("ada")).await;
        assert!(matches!(approval, Err(Error::Refused { kind: Refusal::Invalid, .. })));
        let nameless = run.provide_resolution(&request.id, Resolution::happened(" ")).await;
        assert!(matches!(nameless, Err(Error::Refused { kind: Refusal::Invalid, .. })));
        run.provide_resolution(&request.id, resolution.clone()).await.unwrap();
        assert_eq!(world.text().await, expected);
        assert_eq!(1 + notes().len(), payments);
        run.provide_resolution(&request.id, resolution).await.unwrap();
        assert_eq!(
            world.payloads("outcome_resolved").await[0]["resolved_by"]["requested_by"],
            "ada"
        );
        world.assert_paired("r").await;
        let told = json!(run.transcript().await.unwrap()).to_string();
        assert_eq!(told.contains("had its effect, but its result was lost"), expected == r#""""#);
    }
}

#[tokio::test(start_paused = true)]
async fn a_tools_own_check_finds_out_with_the_calls_key() {
    let table: [(Result<Finding<String>, Failure>, _); 4] = [
        (Ok(Finding::Happened("found".to_owned())), Some(r#""found""#)),
        (Ok(Finding::DidNotHappen), Some(r#""did_not_happen""paid""#)),
        (Ok(Finding::Unknown), None),
        (Err(Failure::new("the bank is down")), None),
    ];
    for (finding, expected) in table {
        let tool = || {
            let finding = finding.clone();
            pay_tool().check_outcome(move |meta: ToolCallMeta, _: Job| {
                note(meta.idempotency_key());
                std::future::ready(finding.clone())
            })
        };
        let world = killed_while_paying(tool).await;
        if let Some(expected) = expected {
            assert_eq!(world.text().await, expected);
            assert_eq!(world.payloads("outcome_resolved").await[0].get("resolved_by"), None);
        } else {
            let Await::UnknownOutcome(request) = the_await(&world.run()).await.request else {
                panic!()
            };
            assert_eq!(request.reason.contains("the bank is down"), finding.is_err());
            assert!(request.idempotency_key.is_some());
        }
        let keys = notes();
        assert_eq!(keys[0], keys[1]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_timeout_a_panic_and_a_tools_own_doubt_are_unknown_outcomes_too() {
    let doubting = async |_, _: Job| {
        Err::<(), _>(Failure::of(engine::FailureKind::OutcomeUnknown, "the bank hung up"))
    };
    let failing_with = |failure: Failure| {
        Tool::new(PAY, move |_, _: Job| std::future::ready(Err::<(), _>(failure.clone())))
            .at_most_once()
    };
    let table = [
        (pay_tool().timeout(seconds(1)), pay()),
        (pay_tool(), ToolCall::new(PAY, json!({"name": "pay", "fails": true}))),
        (pay_tool().output_schema(json!({"type": "integer"})), pay()),
        (Tool::new(PAY, doubting), pay()),
        (failing_with(Failure::new("lost").with_code(ToolError::IN_DOUBT)), pay()),
        (failing_with(RetryHint::new(RetryReason::Timeout).into_failure("slow")), pay()),
    ];
    for (tool, call) in table {
        let world = World::launch(app(agent([Plan::calls([call])]).tool(tool))).await;
        assert!(matches!(the_await(&world.run()).await.request, Await::UnknownOutcome(_)));
    }
}

#[tokio::test(start_paused = true)]
async fn an_error_has_a_kind_and_the_tools_own_code() {
    let declined = async |_, _: Job| Err::<(), _>(Failure::permanent("no").with_code("declined"));
    let calls = [
        pay(),
        ToolCall::new("test.tools.none", ()),
        ToolCall::new("test.tools.slow", pay().payload),
    ];
    let planner = move |_, input: PlanInput| {
        let errors = input.results().iter().map(|result| result.outcome.clone().unwrap_err());
        let words: Vec<_> =
            errors.map(|error| json!([error.kind, error.code]).to_string()).collect();
        let plan = if words.is_empty() {
            Plan::calls(calls.clone())
        } else {
            Plan::answer(words.concat())
        };
        std::future::ready(Ok(plan))
    };
    let main = Agent::new(MAIN, planner)
        .tool(Tool::new(PAY, declined).at_most_once())
        .tool(Tool::new("test.tools.slow", do_job).timeout(seconds(1)));
    let world = World::launch(app(main)).await;
    assert_eq!(world.text().await, r#"["failed","declined"]["invalid",null]["timeout",null]"#);
    let ends = world.payloads("tool_result_received").await;
    assert!(
        ends.iter().any(|end| end["error_kind"] == "failed" && end["error_code"] == "declined")
    );
}

#[tokio::test(start_paused = true)]
async fn after_a_run_has_ended_mid_payment_the_next_such_call_asks_first() {
    for ending in ["cancel", "terminate", "cancel while asked", "first version"] {
        let version = if ending == "first version" { 1 } else { 2 };
        let builder = || app(payer(MAIN, pay_tool()));
        let mut world = World::launch(builder().loop_version(version)).await;
        if ending == "cancel while asked" {
            world = world.crash(builder()).await;
            world.pending().await;
        }
        match ending {
            "terminate" => world.engine().attach("r").terminate("no").await.unwrap(),
            _ => world.run().cancel().await.unwrap(),
        }
        drop(world.outcome().await);
        let world = world.restart(builder()).await;
        let turn = async || world.agent(MAIN).start("s", "Pay.").continue_session().await.unwrap();

        let denied = turn().await;
        let (_, warning) = the_warning(&denied).await;
        assert!(warning.prompt.contains("in the run r,"), "{ending}: {}", warning.prompt);
        denied.provide_confirmation(&warning.id, Decision::deny("ada")).await.unwrap();
        assert_eq!(denied.result().await.unwrap().text(), Some(r#""refused""#));
        assert_eq!(notes().len(), 1);

        let approved = turn().await;
        let (_, warning) = the_warning(&approved).await;
        approved.provide_confirmation(&warning.id, Decision::approve("ada")).await.unwrap();
        approved.result().await.unwrap();
        assert!(
            matches!(turn().await.next_stop().await.unwrap(), Stop::Finished(_)),
            "it asks once"
        );
        assert_eq!(notes().len(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_child_that_has_paid_and_then_failed_makes_the_next_one_ask() {
    for fails in [true, false] {
        let planner = move |_, input: PlanInput| async move {
            match input.turn() {
                1 => Ok(Plan::calls([pay()])),
                _ if fails => Err(Failure::permanent("a bug")),
                _ => Ok(Plan::answer("Paid.")),
            }
        };
        let main =
            agent([Plan::calls([delegate("a")]), Plan::calls([delegate("a")])]).tool(delegation());
        let world =
            World::launch(app(main).agent(Agent::new(HELPER, planner).tool(pay_tool()))).await;
        if fails {
            assert_ne!(the_warning(&world.run()).await.0, "r");
        } else {
            assert_eq!(world.text().await, "Paid. Paid.");
        }
        assert_eq!(notes().len(), if fails { 1 } else { 2 });
    }
}

#[tokio::test(start_paused = true)]
async fn a_fork_and_its_children_ask_before_an_at_most_once_call() {
    let direct = agent([Plan::calls([work("a", 1)]), Plan::calls([pay()])]).tool(pay_tool());
    let delegating =
        agent([Plan::calls([work("a", 1)]), Plan::calls([delegate("b")])]).tool(delegation());
    for main in [direct, delegating] {
        let world = World::launch(app(main).agent(payer(HELPER, pay_tool()))).await;
        world.text().await;
        let original = world.engine().attach("r");
        assert_eq!(original.repeats_after(3).await.unwrap().effects.len(), 1);
        notes();
        original.fork(3, "fork").await.unwrap();
        let (run_id, warning) = the_warning(&world.attach("fork")).await;
        assert!(warning.prompt.contains("fork") && notes().is_empty());
        world
            .attach(&run_id)
            .provide_confirmation(&warning.id, Decision::approve("ada"))
            .await
            .unwrap();
        world.attach("fork").result().await.unwrap();
        assert_eq!(notes().len(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn the_retry_of_a_turn_that_the_user_has_asked_again_asks_before_it_pays() {
    let broken = Agent::new(MAIN, async |_, _| Err(Failure::permanent("down")));
    let world = World::launch(app(broken)).await.restart(app(payer(MAIN, pay_tool()))).await;
    world.agent(MAIN).start("s", "Go.").continue_session().await.unwrap().result().await.unwrap();
    let (_, warning) = the_warning(&world.run().retry().await.unwrap()).await;
    assert!(warning.prompt.contains("a later one"));
    assert_eq!(notes().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn no_approval_passes_through_a_fork_by_way_of_a_retry() {
    let slow = ToolCall::new(GATED, json!({"name": "write", "seconds": 60}));
    let world = World::launch(app(agent([Plan::calls([slow])]))).await;
    world.run().provide_confirmation("", Decision::approve("ada")).await.unwrap();
    let fork_now = async |id: &str, fork: &str| {
        world.advance(seconds(1)).await;
        let step = world.moment(id, None).await.unwrap().steps;
        world.engine().attach(id).fork(step, fork).await.unwrap();
        the_await(&world.attach(fork)).await
    };
    fork_now("r", "fork").await;
    world.engine().attach("fork").terminate("no").await.unwrap();
    let retry = world.attach("fork").retry().await.unwrap();
    assert!(matches!(the_await(&retry).await.request, Await::Confirmation(_)));

    world.engine().attach("r").terminate("no").await.unwrap();
    world.run().retry().await.unwrap();
    assert!(matches!(fork_now("r-retry-1", "second").await.request, Await::Confirmation(_)));
    assert_eq!(notes().len(), 2, "the run and its own retry");
}

#[tokio::test(start_paused = true)]
async fn asking_again_while_the_outcome_is_unknown_does_not_pay_unasked() {
    let world = killed_while_paying(pay_tool).await;
    let again = world.agent(MAIN).start("s", "Pay, please.").continue_session().await.unwrap();
    let (_, warning) = the_warning(&again).await;
    assert!(warning.prompt.contains("in the run r,"), "{}", warning.prompt);
    assert_eq!(notes().len(), 1);

    world.create_session("other").await.unwrap();
    world.agent(MAIN).run("other", "Pay.").await.unwrap();
    let resolution = Resolution::happened("ada");
    world.run().provide_resolution(&world.await_id().await, resolution).await.unwrap();
    world.text().await;
    let later = world.agent(MAIN).start("s", "Pay once more.").await.unwrap();
    assert!(matches!(later.next_stop().await.unwrap(), Stop::Finished(_)));
    assert_eq!(notes().len(), 2);
}
