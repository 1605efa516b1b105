//! Confirmations, awaits and pauses.

use crate::support::*;

fn refusal(expected: Refusal, outcome: Result<()>) -> String {
    match outcome {
        Err(Error::Refused { kind, message, .. }) if kind == expected => message,
        other => panic!("{other:?}"),
    }
}

#[tokio::test(start_paused = true)]
async fn approval_after_a_restart_runs_exactly_the_stored_arguments_and_nothing_else_again() {
    let model = ScriptedModel::new()
        .reply(Response::calls([work("sibling", 0), gated("say \"hi\"")]))
        .answer("Done.");
    let builder = || app(with_tools(Agent::new(MAIN, ModelPlanner::new(model.clone()))));
    let world = World::launch(builder()).await.crash_for(days(300), builder()).await;
    let Await::Confirmation(request) = &world.pending().await[0].request else { panic!() };
    assert_eq!(
        (&*request.prompt, &request.payload),
        (r#"Run "say \"hi\""?"#, &json!({"name": "say \"hi\"", "seconds": 0, "fails": false}))
    );
    assert_eq!(
        (world.status("r").await, notes(), model.requests().len()),
        (RunStatus::Paused, vec!["sibling".to_owned()], 1)
    );

    let ada = Requester::new("user:ada").label("source", "web").metadata("ticket", 42);
    world.run().provide_confirmation(&request.id, Decision::approve(ada)).await.unwrap();
    assert_eq!(
        (world.text().await, notes(), model.requests().len()),
        ("Done.".to_owned(), vec!["say \"hi\"".to_owned()], 2)
    );
    assert_transcript("confirmation", &world.hooks_of("r").await);
}

#[tokio::test(start_paused = true)]
async fn several_confirmations_have_an_id_each_and_are_answered_in_any_order() {
    let builder = || app(agent([Plan::calls(["a", "b", "c"].map(gated))]));
    let mut world = World::launch(builder()).await;
    let ids: Vec<_> =
        world.pending().await.iter().map(|pending| pending.request.id().to_owned()).collect();
    assert!(
        refusal(
            Refusal::Invalid,
            world.run().provide_confirmation("", Decision::approve("ada")).await
        )
        .contains("exactly one")
    );
    for (index, decision) in
        [(2, Decision::approve("ada")), (0, Decision::deny("ada")), (1, Decision::approve("ada"))]
    {
        assert_eq!(world.status("r").await, RunStatus::Paused);
        world.run().provide_confirmation(&ids[index], decision).await.unwrap();
        world.advance(seconds(1)).await;
        world = world.crash(builder()).await;
    }
    assert_eq!(
        (world.text().await, notes()),
        ("denied b c".to_owned(), vec!["c".to_owned(), "b".to_owned()])
    );
    assert_eq!(
        (world.payloads("run_paused").await.len(), world.payloads("run_resumed").await.len()),
        (1, 1)
    );
}

#[tokio::test(start_paused = true)]
async fn a_wrong_answer_is_refused_a_repeat_succeeds_and_a_contrary_one_is_refused() {
    let world =
        World::launch(app(agent([Plan::calls([gated("a")]), Plan::clarify("More?")]))).await;
    let (run, id, before) =
        (world.run(), world.await_id().await, world.engine().attach("r").history().await.unwrap());
    assert!(
        refusal(
            Refusal::AwaitNotFound,
            run.provide_confirmation("typo", Decision::approve("ada")).await
        )
        .contains("no such await")
    );
    assert!(
        refusal(Refusal::Invalid, run.provide_confirmation(&id, Decision::approve(" ")).await)
            .contains("who made it")
    );
    assert!(
        refusal(Refusal::Invalid, run.provide_clarification(&id, "yes").await)
            .contains("another kind")
    );
    assert!(matches!(
        world.attach("nobody").provide_clarification(&id, "yes").await,
        Err(Error::RunNotFound(_))
    ));
    assert_eq!(world.engine().attach("r").history().await.unwrap(), before);

    run.provide_confirmation(&id, Decision::approve("ada")).await.unwrap();
    run.provide_confirmation(&id, Decision::approve("bob")).await.unwrap();
    assert!(
        refusal(
            Refusal::AnsweredOtherwise,
            run.provide_confirmation(&id, Decision::deny("bob")).await
        )
        .contains("answered otherwise")
    );
    run.provide_clarification(&world.await_id().await, "No.").await.unwrap();
    assert_eq!(
        (world.text().await, notes().len(), world.payloads("tool_authorization").await.len()),
        ("a".to_owned(), 1, 1)
    );
    run.provide_confirmation(&id, Decision::approve("ada")).await.unwrap();
    assert!(matches!(
        run.provide_confirmation(&id, Decision::deny("ada")).await,
        Err(Error::Finished(_))
    ));
}

#[derive(Serialize, JsonSchema)]
struct Receipt {
    #[schemars(range(min = 1))]
    number: u32,
    state: State,
    lines: Vec<String>,
    note: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[expect(dead_code, reason = "only its schema is of use")]
enum State {
    Paid,
    Refused,
}

#[tokio::test(start_paused = true)]
async fn a_denied_call_gets_a_result_that_fits_its_schema_and_is_no_error() {
    let templated =
        r#"{"number": 1, "state": "Refused", "lines": [{{ name | json }}], "note": null}"#;
    let table = [
        (
            Confirmation::new("Pay?"),
            json!({"number": 1, "state": "Paid", "lines": [], "note": null}),
            Some(true),
        ),
        (
            Confirmation::new("Pay?").denied_result(templated),
            json!({"number": 1, "state": "Refused", "lines": ["a\"b"], "note": null}),
            None,
        ),
    ];
    for (confirmation, result, told_in_words) in table {
        let pay =
            Tool::new("test.tools.pay", async |_, _: Job| Err::<Receipt, _>(Failure::new("ran")))
                .confirm(confirmation);
        let world =
            World::launch(app(
                agent([Plan::call("test.tools.pay", json!({"name": "a\"b"}))]).tool(pay)
            ))
            .await;
        world.run().provide_confirmation("", Decision::deny("ada")).await.unwrap();
        assert_eq!(world.text().await, "denied");
        let (end, seen) = (
            &world.payloads("tool_result_received").await[0],
            &json!(world.run().transcript().await.unwrap())[2]["parts"][0]["tool_result"],
        );
        assert_eq!(
            (
                &end["result"],
                end.get("error"),
                &seen["is_error"],
                seen["content"]["denied"].as_bool()
            ),
            (&result, None, &json!(false), told_in_words)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_whose_confirmation_cannot_be_prepared_never_runs() {
    let confirmations = [
        Confirmation::new("{{ name.deeper.still }}"),
        Confirmation::new("Sure?").denied_result("7"),
        Confirmation::new("Sure?").when(|_| panic!("boom")),
    ];
    for confirmation in confirmations {
        let text =
            World::launch(app(agent([Plan::calls([work("a", 0)])])).confirm(WORK, confirmation))
                .await
                .text()
                .await;
        assert!(text.starts_with('<') && notes().is_empty(), "{text}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_confirmation_on_the_runtime_adds_to_or_replaces_a_tools_own() {
    let only_long = Confirmation::new("{{ payload | json }}")
        .title("Long job")
        .when(|job| job["seconds"].as_u64() > Some(5));
    let builder = app(agent([Plan::calls([work("short", 1), work("long", 9), gated("free")])]))
        .confirm(WORK, only_long)
        .confirm(GATED, Confirmation::new("").when(|_| false));
    let world = World::launch(builder).await;
    let [PendingAwait { request: Await::Confirmation(request), .. }] = &world.pending().await[..]
    else {
        panic!()
    };
    assert_eq!(
        (&*request.title, &*request.prompt),
        ("Long job", r#"{"fails":false,"name":"long","seconds":9}"#)
    );
    assert_eq!(notes(), ["short", "free"]);
}

#[tokio::test(start_paused = true)]
async fn a_fork_needs_a_fresh_approval_for_a_call_that_was_approved_and_not_finished() {
    let world = World::launch(app(agent([Plan::calls([gated("pay")])]))).await;
    let original_id = world.await_id().await;
    world.run().provide_confirmation(&original_id, Decision::approve("ada")).await.unwrap();
    assert_eq!((world.text().await, notes().len()), ("pay".to_owned(), 1));
    for steps in 0..=3 {
        let fork = world.attach(
            world.engine().attach("r").fork(steps, format!("fork {steps}")).await.unwrap().id(),
        );
        let Stop::Awaiting(pending) = fork.next_stop().await.unwrap() else {
            panic!("the fork from step {steps} did not ask")
        };
        assert_eq!(
            (&*pending[0].run_id, notes().len(), world.run().awaits().await.unwrap().len()),
            (fork.id(), 0, 0),
            "from step {steps}"
        );
        fork.provide_confirmation(pending[0].request.id(), Decision::approve("bob")).await.unwrap();
        assert_eq!((fork.result().await.unwrap().text(), notes().len()), (Some("pay"), 1));
        world.assert_paired(fork.id()).await;
    }
}

#[tokio::test(start_paused = true)]
async fn questions_external_tools_and_a_clarification_wait_together_across_restarts() {
    let size = Question::new("size", "Which size?").option("s", "Small").option("l", "Large");
    let extras = Question::new("extras", "Extras?")
        .option("x", "Cheese")
        .option("y", "Olives")
        .allow_multiple();
    let plan = Plan::questions("ui.ask.choose", Some("Pizza"), vec![size, extras])
        .and(Plan::external([ToolCall::new("ui.browser.locate", ())]))
        .and(Plan::call("ui.browser.open", json!({"name": "menu"})))
        .and(Plan::clarify("Anything else?"));
    let builder = || app(agent([plan.clone()]).tool(Tool::external::<Job>("ui.browser.open")));
    let world = World::launch(builder()).await.crash_for(days(30), builder()).await;
    let pending = world.awaits(&RunFilter::new().session("s"), None, 10).await.unwrap().items;
    let [
        Await::Questions(questions),
        Await::ExternalTools(external),
        Await::Clarification(clarification),
    ] = &pending.into_iter().map(|pending| pending.request).collect::<Vec<_>>()[..]
    else {
        panic!()
    };
    assert_eq!(world.awaits(&RunFilter::new().session("other"), None, 10).await.unwrap().items, []);

    let run = world.run();
    let bad_choices: [(&[_], _); 4] = [
        (&[("size", "s")], "has no answer"),
        (&[("size", "s"), ("size", "l"), ("extras", "x")], "takes one option"),
        (&[("size", "m"), ("extras", "x")], "no option \"m\""),
        (&[("sauce", "s")], "no question \"sauce\""),
    ];
    for (choices, reason) in bad_choices {
        assert!(
            refusal(Refusal::Invalid, run.provide_answers(&questions.id, choices).await)
                .contains(reason),
            "{choices:?}"
        );
    }
    let (located, opened) = (
        ExternalResult::ok(&external.items[0].tool_call_id, json!("Oslo")),
        ExternalResult::error(&external.items[1].tool_call_id, "blocked"),
    );
    for results in [
        vec![located.clone()],
        vec![located.clone(), located.clone()],
        vec![located.clone(), opened.clone(), opened.clone()],
    ] {
        assert!(
            refusal(Refusal::Invalid, run.provide_tool_results(&external.id, results).await)
                .contains("exactly one result")
        );
    }

    run.provide_clarification(&clarification.id, "Hurry.").await.unwrap();
    run.provide_tool_results(&external.id, vec![opened, located]).await.unwrap();
    let world = world.crash(builder()).await;
    world
        .run()
        .provide_answers(&questions.id, &[("extras", "y"), ("size", "l"), ("extras", "x")])
        .await
        .unwrap();
    assert_eq!(
        world.text().await,
        r#"{"answers":{"extras":["x","y"],"size":["l"]}} Oslo <blocked>"#
    );
    assert_eq!(world.run().transcript().await.unwrap()[3], Message::user("Hurry."));
    world.assert_paired("r").await;
    assert_transcript("awaits", &world.hooks_of("r").await);
}

#[tokio::test(start_paused = true)]
async fn questions_that_nobody_could_answer_fail_the_run() {
    let world = World::launch(app(agent([Plan::questions(
        "ui.ask.choose",
        None,
        vec![Question::new("q", "No options?")],
    )])))
    .await;
    assert!(world.error().await.debug_error.unwrap().contains("an option each"));
}

#[tokio::test(start_paused = true)]
async fn a_pause_lets_work_under_way_end_survives_a_restart_and_can_add_messages() {
    let builder = || {
        app(agent([Plan::calls([work("a", 10)]), Plan::calls([work("b", 0)])])
            .policy(RunPolicy::new().interrupts_allowed(true)))
    };
    let world = World::launch(builder()).await;
    assert!(
        refusal(Refusal::NotPaused, world.run().resume(Resume::by("ada")).await)
            .contains("not been paused")
    );
    world.run().pause("human_review", "ada").await.unwrap();
    world.run().pause("again", "bob").await.unwrap();
    let Stop::Paused { run_id, reason, by, .. } = world.run().next_stop().await.unwrap() else {
        panic!()
    };
    assert_eq!(
        (&*run_id, &*reason, &*by.requested_by, world.seconds()),
        ("r", "human_review", "ada", 10)
    );

    let world = world.crash_for(days(9), builder()).await;
    assert_eq!((world.status("r").await, notes()), (RunStatus::Paused, vec!["a".to_owned()]));
    assert!(
        refusal(
            Refusal::Invalid,
            world.run().resume(Resume::by("ada").message(Message::assistant("I agree."))).await
        )
        .contains("only user and system")
    );
    world.run().resume(Resume::by("bob").notes("fine").message("Go on.")).await.unwrap();
    assert_eq!(
        (world.text().await, &world.run().transcript().await.unwrap()[3]),
        ("a b".to_owned(), &Message::user("Go on."))
    );
    assert_eq!(
        world.payloads("run_paused").await,
        [json!({"reason": "human_review", "requested_by": "ada"})]
    );
    assert_eq!(
        world.payloads("run_resumed").await,
        [json!({"notes": "fine", "message_count": 1, "requested_by": "bob"})]
    );
}

#[tokio::test(start_paused = true)]
async fn a_pause_during_planning_holds_the_plan_and_what_is_added_reaches_the_planner() {
    let planner = |_, input: PlanInput| async move {
        tokio::time::sleep(seconds(5)).await;
        Ok(Plan::answer(format!("About: {}", input.transcript().last().unwrap().text())))
    };
    let world = World::launch(app(
        Agent::new(MAIN, planner).policy(RunPolicy::new().interrupts_allowed(true))
    ))
    .await;
    world.run().pause("wait", "ada").await.unwrap();
    assert!(matches!(world.run().next_stop().await.unwrap(), Stop::Paused { .. }));
    world.run().resume(Resume::by("ada").message("Cats.")).await.unwrap();
    assert_eq!(world.text().await, "About: Cats.");
}

#[tokio::test(start_paused = true)]
async fn a_pause_is_refused_unless_interrupts_are_allowed() {
    let world = World::launch(app(agent([Plan::calls([work("a", 10)])]))).await;
    assert!(
        refusal(Refusal::InterruptsNotAllowed, world.run().pause("wait", "ada").await)
            .contains("interrupts_allowed")
    );
    assert_eq!(world.text().await, "a");
}

#[tokio::test(start_paused = true)]
async fn repeating_an_approval_without_an_id_never_approves_the_next_call() {
    let plans = [Plan::calls([gated("one")]), Plan::calls([gated("two")])];
    let world = World::launch(app(agent(plans))).await;
    world.run().provide_confirmation("", Decision::approve("ada")).await.unwrap();
    world.advance(seconds(1)).await;
    let again = world.run().provide_confirmation("", Decision::approve("ada")).await;
    assert!(refusal(Refusal::Invalid, again).contains("exactly one"));
    assert_eq!(notes(), ["one"]);
}

#[tokio::test(start_paused = true)]
async fn a_registered_tool_cannot_be_sent_outside_past_its_schema_or_gate() {
    let calls = [gated("a"), ToolCall::new("test.tools.outside", json!({"name": 5}))];
    let agent = agent([Plan::external(calls)]).tool(Tool::external::<Job>("test.tools.outside"));
    let world = World::launch(app(agent)).await;
    world.output().await;
    let ends = world.payloads("tool_result_received").await;
    assert_eq!(ends[0]["error"], "this tool is registered to run here, not outside");
    assert_eq!(ends[1]["retry_hint"]["reason"], "invalid_arguments");
}

#[tokio::test(start_paused = true)]
async fn an_approver_sees_hidden_characters_spelled_out_and_the_tool_gets_them_as_they_are() {
    let (name, shown) = ("a\u{202e}\u{200b}\u{7f}\u{e0041}", r"a\u202e\u200b\u007f\udb40\udc41");
    let source = "{{ name }} {{ name | quote }} {{ json(name) }} {{ name | truncate(9) }}";
    let tool = Tool::new(GATED, do_job).confirm(source).call_hint(source);
    let agent = Agent::new(MAIN, following([Plan::calls([gated(name)])])).tool(tool);
    let world = World::launch(app(agent)).await;
    let expected = format!(r#"{shown} "{shown}" "{shown}" {shown}"#);
    assert_eq!(world.run().awaits().await.unwrap()[0].request.prompt(), expected);
    world.run().provide_confirmation("", Decision::approve("ada")).await.unwrap();
    assert_eq!(world.text().await, name);
    let hooks: Vec<_> =
        world.run().hooks(Cursor::START).await.unwrap().try_collect().await.unwrap();
    let hint = hooks.into_iter().find_map(|event| match event.hook {
        Hook::ToolCallScheduled(start) => start.display_hint,
        _ => None,
    });
    assert_eq!(hint, Some(expected));
}
