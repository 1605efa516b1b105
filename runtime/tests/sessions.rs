//! Sessions, starts and conversations that span runs.

use crate::support::*;

/// Answers with all the texts that it has seen.
async fn recite(_: PlannerContext, input: PlanInput) -> Result<Plan, Failure> {
    let user_texts: Vec<_> = input
        .transcript()
        .iter()
        .filter(|message| message.role == Role::User)
        .map(Message::text)
        .collect();
    Ok(match user_texts.last().map(String::as_str) {
        Some("delegate") => Plan::calls([delegate("x")]),
        _ => Plan::answer(
            user_texts
                .iter()
                .map(|text| text.chars().take(3).collect::<String>())
                .collect::<String>(),
        ),
    })
}

fn reciter() -> RuntimeBuilder {
    app(Agent::new(MAIN, recite).tool(delegation())).agent(helper([]))
}

#[tokio::test(start_paused = true)]
async fn a_run_needs_an_active_session_and_the_error_names_the_fix() {
    let world = World::new(reciter()).await;
    let created = world.create_session("new").await.unwrap();
    let world = world.crash_for(hours(1), reciter()).await;
    assert_eq!(world.create_session("new").await.unwrap(), created);
    world.end_session("new").await.unwrap();
    let world = world.crash(reciter()).await;
    for session in ["new", "unknown"] {
        let error = world.agent(MAIN).run(session, "Go.").await.unwrap_err();
        assert!(
            matches!(error, Error::SessionEnded(_) | Error::SessionNotFound(_))
                && error.to_string().contains("`create_session`"),
            "{error}"
        );
    }
    assert!(matches!(world.create_session("new").await, Err(Error::SessionEnded(_))));
    assert!(matches!(world.create_session(" ").await, Err(Error::Invalid { .. })));
}

#[tokio::test(start_paused = true)]
async fn ending_a_session_cancels_its_open_runs_also_those_that_race_it() {
    let world = World::launch(app(agent([Plan::clarify("Well?")]))).await;
    world.create_session("other").await.unwrap();
    let bystander = world.agent(MAIN).start("other", "Go.").await.unwrap();
    let racer = async |turns: usize| {
        for _ in 0..turns {
            tokio::task::yield_now().await;
        }
        world.agent(MAIN).start("s", "Go.").await
    };
    let (started, ended) =
        tokio::join!(futures_util::future::join_all((0..30).map(racer)), world.end_session("s"));
    assert!(
        ended.is_ok() && started.iter().any(Result::is_ok) && started.iter().any(Result::is_err)
    );
    world.advance(seconds(1)).await;
    let records =
        world.stores().runs.list(&RunFilter::new().session("s"), None, 99).await.unwrap().items;
    assert!(records.len() > 1 && records.iter().all(|record| record.status == RunStatus::Canceled));
    assert_eq!(world.status(bystander.id()).await, RunStatus::Paused);
}

#[tokio::test(start_paused = true)]
async fn bad_starts_are_refused_and_a_repeated_one_finds_its_run() {
    let world = World::launch(reciter()).await;
    world.create_session("other").await.unwrap();
    let start = || world.agent(MAIN).start("s", "Go.");
    let orphan = Message::new(Role::User, vec![Part::tool_result("1".to_owned(), Value::Null)]);
    let table = [
        (world.agent(MAIN).start(" ", "Go."), "session id: it is empty or blank"),
        (world.agent("test.typo").start("s", "Go."), "no agent \"test.typo\""),
        (world.agent(MAIN).start("other", "Go.").id("r"), "already"),
        (world.agent(MAIN).start("s", "x".repeat(16 << 20)), "the limit is"),
        (start().id("x".repeat(257)), "257 bytes"),
        (start().label("cairnflow.session", "other"), "reserved"),
        (start().after_messages([orphan]), "message 1"),
        (start().continue_run("none"), "there is no run"),
        (world.agent(MAIN).start("other", "Go.").continue_run("r"), "not a run of this session"),
    ];
    for (start, cause) in table {
        let error = start.await.unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    assert_eq!(
        world
            .agent(MAIN)
            .start("s", "Other.")
            .id("r")
            .await
            .unwrap()
            .result()
            .await
            .unwrap()
            .text(),
        Some("Go.")
    );
    assert_eq!(world.stores().runs.list(&RunFilter::new(), None, 9).await.unwrap().items.len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_later_turn_continues_the_sessions_conversation_also_after_restarts() {
    let mut world = World::new(reciter()).await;
    for (id, text, answer) in
        [("1", "aaa", "aaa"), ("2", "delegate", "aaadel"), ("3", "ccc", "aaadelccc")]
    {
        let run = world.agent(MAIN).start("s", text).id(id).continue_session().await.unwrap();
        assert_eq!(run.result().await.unwrap().text(), Some(answer));
        world = world.crash(reciter()).await;
    }
    let transcript = world.attach("3").transcript().await.unwrap();
    assert!(transcript.len() == 8 && check_order(&transcript).is_ok());
    let answer = async |start: client::StartRun| {
        start.await.unwrap().result().await.unwrap().text().unwrap().to_owned()
    };
    assert_eq!(answer(world.agent(MAIN).start("s", "ddd").continue_run("1")).await, "aaaddd");
    assert_eq!(
        answer(world.agent(MAIN).start("s", "eee").after_messages([Message::user("xxx")])).await,
        "xxxeee"
    );
}

#[tokio::test(start_paused = true)]
async fn continuing_refers_to_a_long_conversation_and_does_not_store_it_again() {
    let world = World::new(reciter()).await;
    let long = (0..3).map(|number| Message::user(number.to_string().repeat(2 << 20)));
    world.agent(MAIN).start("s", "aaa").after_messages(long).await.unwrap().result().await.unwrap();
    world.agent(MAIN).start("s", "bbb").id("r").continue_session().await.unwrap();
    assert_eq!(world.text().await, "000111222aaabbb");
    assert!(
        world.engine().attach("r").history().await.unwrap().to_json_lines().unwrap().len() < 10_000
    );
}

#[tokio::test(start_paused = true)]
async fn an_agents_queue_keeps_a_sessions_runs_in_line_and_a_pending_one_can_be_canceled() {
    let world = World::new(app(agent([Plan::calls([work("a", 10)])]))).await;
    let start =
        |id| world.agent(AgentRef::in_queue("test.main", "narrow")).start("s", "Go.").id(id);
    let (_, canceled, _) =
        (start("first").await.unwrap(), start("second").await.unwrap(), start("r").await.unwrap());
    assert_eq!(
        (world.status("first").await, world.status("r").await),
        (RunStatus::Running, RunStatus::Pending)
    );
    canceled.cancel().await.unwrap();
    let events: Vec<_> = canceled
        .events(Profile::user_chat(), Cursor::START)
        .await
        .unwrap()
        .try_collect()
        .await
        .unwrap();
    assert_eq!(
        events.iter().map(|event| json!(event)["payload"].clone()).collect::<Vec<_>>(),
        [json!({"phase": "canceled", "status": "canceled"}), json!({})]
    );
    assert_eq!((world.text().await, world.seconds()), ("a".to_owned(), 20));
}

#[tokio::test(start_paused = true)]
async fn turns_that_wait_in_a_queue_each_see_the_ones_before() {
    let planner = async |ctx, input| {
        tokio::time::sleep(seconds(5)).await;
        recite(ctx, input).await
    };
    let world = World::new(app(Agent::new(MAIN, planner))).await;
    let queued = world.agent(AgentRef::in_queue("test.main", "narrow"));
    queued.start("s", "first").continue_session().await.unwrap();
    queued.start("s", "second").continue_session().await.unwrap();
    queued.start("s", "third").continue_session().id("r").await.unwrap();
    assert_eq!(world.text().await, "firsecthi");
}

#[tokio::test(start_paused = true)]
async fn a_session_does_not_go_on_from_a_fork() {
    let world = World::launch(app(Agent::new(MAIN, recite))).await;
    let second = world.agent(MAIN).start("s", "second").continue_session().await.unwrap();
    second.result().await.unwrap();
    world.engine().attach("r").fork(1, "fork").await.unwrap().result().await.unwrap();
    let third = world.agent(MAIN).start("s", "third").continue_session().await.unwrap();
    assert_eq!(third.result().await.unwrap().text(), Some("Go.secthi"));
}

#[tokio::test(start_paused = true)]
async fn what_providers_refuse_never_enters_a_conversation() {
    let world = World::new(app(Agent::new(MAIN, recite))).await;
    assert!(matches!(world.agent(MAIN).start("s", "").await, Err(Error::Invalid { .. })));
    let earlier = [Message::user("a"), Message::assistant("")];
    world.agent(MAIN).start("s", "b").after_messages(earlier).id("r").await.unwrap();
    world.output().await;
    assert_eq!(
        world.run().transcript().await.unwrap()[..2],
        [Message::user("a"), Message::user("b")]
    );
}

#[tokio::test(start_paused = true)]
async fn a_batch_whose_results_exceed_the_payload_limit_is_still_part_of_the_conversation() {
    let read = Tool::new("test.tools.read", async |_, ()| Ok("x".repeat(60_000)));
    let plan = Plan::calls((0..300).map(|_| ToolCall::new("test.tools.read", ())));
    let planner = move |_, input: PlanInput| {
        std::future::ready(Ok(if input.turn() == 1 { plan.clone() } else { Plan::answer("ok") }))
    };
    let world = World::launch(app(Agent::new(MAIN, planner).tool(read))).await;
    assert_eq!(world.text().await, "ok");
    let transcript = world.run().transcript().await.unwrap();
    check_order(&transcript).unwrap();
    assert_eq!(
        transcript.iter().map(|message| message.parts.len()).collect::<Vec<_>>(),
        [1, 300, 300, 1]
    );
}

#[cfg(unix)]
#[tokio::test]
async fn a_turn_that_continues_a_session_waits_for_an_index_that_is_down() {
    let program = || {
        let planner = async |_, input: PlanInput| match input.turn() {
            1 => Ok(Plan::calls([gated("a")])),
            _ => Ok(Plan::answer(input.transcript().iter().next().unwrap().text())),
        };
        let policy = RunPolicy::new().planner_retry(Retry::never());
        app(with_tools(Agent::new(MAIN, planner)).policy(policy))
    };
    let folder = tempfile::tempdir().unwrap();
    let (log, volume) = (folder.path().join("log"), folder.path().join("volume"));
    let runtime = program().open(&log).await.unwrap();
    runtime.create_session("s").await.unwrap();
    for id in ["one", "two"] {
        let run = runtime.agent(MAIN).start("s", id).id(id).continue_session().await.unwrap();
        run.next_stop().await.unwrap();
        if id == "one" {
            run.provide_confirmation("", Decision::approve("ada")).await.unwrap();
            run.result().await.unwrap();
        }
    }
    runtime.shutdown().await.unwrap();
    // A volume that is not mounted yet.
    std::fs::remove_dir_all(log.join("index")).unwrap();
    std::os::unix::fs::symlink(&volume, log.join("index")).unwrap();

    let runtime = program().open(&log).await.unwrap();
    let run = runtime.attach("two");
    let mut hooks = run.hooks(engine::Cursor::START).await.unwrap();
    run.provide_confirmation("", Decision::approve("ada")).await.unwrap();
    while !matches!(hooks.try_next().await.unwrap().unwrap().hook, Hook::ToolResultReceived(_)) {}
    // The planner's attempt has begun with that event, and meets the outage before this does.
    assert!(runtime.engine().count(&engine::Filter::new()).await.is_err());
    std::fs::create_dir(&volume).unwrap();
    assert_eq!(run.result().await.unwrap().text(), Some("one"));
}
