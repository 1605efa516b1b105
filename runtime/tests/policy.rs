use crate::support::*;

fn limited(policy: RunPolicy, plans: impl IntoIterator<Item = Plan>) -> RuntimeBuilder {
    app(agent(plans).policy(policy))
}

async fn ending(world: &World) -> (String, Option<Limit>) {
    let output = world.output().await;
    assert_eq!(
        world.payloads("run_completed").await[0].get("limit").cloned(),
        output.limit.map(|limit| json!(limit))
    );
    world.assert_paired("r").await;
    (output.text, output.limit)
}

const CAPPED: &str = "<the run has used up its tool calls>";
const LATE: &str = "<the call was stopped, because the run has used up its time>";
const BLOCKED: &str = "<the policy does not allow this tool now>";

#[tokio::test(start_paused = true)]
async fn the_tool_cap_refuses_what_is_too_much_and_then_asks_for_an_answer() {
    let builder = || {
        limited(
            RunPolicy::new().max_tool_calls(2),
            [
                Plan::calls([work("a", 1)]),
                Plan::calls([work("b", 1), gated("c")]),
                Plan::calls([work("d", 0)]),
            ],
        )
    };
    let world = World::launch(builder()).await.crash(builder()).await;
    assert_eq!(ending(&world).await, (format!("a b {CAPPED}"), Some(Limit::ToolCap)));
    let events: Vec<_> = world
        .run()
        .events(Profile::user_chat(), Cursor::START)
        .await
        .unwrap()
        .try_collect()
        .await
        .unwrap();
    assert_transcript("tool-cap", &events);

    let world =
        World::launch(limited(RunPolicy::new().max_tool_calls(1), [Plan::calls([work("a", 0)])]))
            .await;
    assert_eq!(ending(&world).await, ("a".to_owned(), None), "using the cap up is not hitting it");
}

#[tokio::test(start_paused = true)]
async fn the_tool_cap_stops_a_planner_that_only_invents_tools_and_fails_one_that_will_not_answer() {
    let stubborn = |_, input: PlanInput| {
        note(format!("{:?} {}", input.finalizing(), input.tools().len()));
        std::future::ready(Ok(Plan::call("made.up.tool", ())))
    };
    let world = World::launch(app(
        with_tools(Agent::new(MAIN, stubborn)).policy(RunPolicy::new().max_tool_calls(1))
    ))
    .await;
    let error = world.error().await;
    assert_eq!(
        (json!(error.kind), error.retryable, &world.payloads("run_completed").await[0]["limit"]),
        (json!("tool_cap"), false, &json!("tool_cap"))
    );
    assert_eq!(notes(), ["None 2", "None 2", "Some(ToolCap) 0"]);
    world.assert_paired("r").await;
}

#[tokio::test(start_paused = true)]
async fn a_wholly_failed_batch_counts_once_and_any_success_resets() {
    let batches = [
        vec![failing("1"), failing("2")],
        vec![failing("3"), work("ok", 1)],
        vec![failing("4")],
        vec![failing("5")],
        vec![work("never", 0)],
    ];
    let builder = || {
        limited(
            RunPolicy::new().max_consecutive_failed_tool_calls(2),
            batches.clone().map(Plan::calls),
        )
    };
    let world = World::launch(builder()).await.crash(builder()).await;
    assert_eq!(
        ending(&world).await,
        (
            "<1 failed> <2 failed> <3 failed> ok <4 failed> <5 failed>".to_owned(),
            Some(Limit::FailureCap)
        )
    );
}

#[tokio::test(start_paused = true)]
async fn the_time_budget_counts_downtime_and_cuts_a_batch_short() {
    let builder = || {
        limited(
            RunPolicy::new().time_budget(seconds(60)),
            [Plan::calls([work("quick", 0), work("slow", 999), gated("asks")])],
        )
    };
    let world = World::launch(builder()).await.crash_for(seconds(50), builder()).await;
    assert_eq!(
        (ending(&world).await, world.seconds()),
        ((format!("quick {LATE} {LATE}"), Some(Limit::TimeBudget)), 60)
    );

    notes();
    let world = World::launch(builder()).await.crash_for(hours(1), builder()).await;
    assert_eq!(
        (ending(&world).await.1, notes().len()),
        (Some(Limit::TimeBudget), 2),
        "nothing begins again after the deadline"
    );
}

#[tokio::test(start_paused = true)]
async fn waiting_for_people_and_pauses_do_not_count_against_the_budget() {
    let plans = || {
        [
            Plan::calls([work("a", 20), gated("b")]),
            Plan::calls([work("c", 30)]),
            Plan::calls([work("d", 30)]),
        ]
    };
    let builder =
        || limited(RunPolicy::new().time_budget(seconds(60)).interrupts_allowed(true), plans());
    let world = World::launch(builder()).await;
    world.advance(seconds(100)).await;
    let world = world.crash_for(seconds(900), builder()).await;
    world.run().pause("lunch", "ada").await.unwrap();
    world.run().provide_confirmation("", Decision::approve("ada")).await.unwrap();
    world.advance(seconds(1000)).await;
    world.run().resume(Resume::by("ada")).await.unwrap();
    assert_eq!(
        (ending(&world).await, world.seconds()),
        ((format!("a b c {LATE}"), Some(Limit::TimeBudget)), 2040)
    );
}

#[tokio::test(start_paused = true)]
async fn the_grace_comes_after_the_budget_and_bounds_the_last_call() {
    for (takes, answers) in [(14, true), (16, false)] {
        let planner = move |_, input: PlanInput| async move {
            tokio::time::sleep(seconds(if input.finalizing().is_some() { takes } else { 100 }))
                .await;
            Ok(Plan::answer("partial"))
        };
        let policy = RunPolicy::new().time_budget(seconds(60)).finalizer_grace(seconds(15));
        let world = World::launch(app(Agent::new(MAIN, planner).policy(policy))).await;
        if answers {
            assert_eq!(
                (world.output().await.limit, world.seconds()),
                (Some(Limit::TimeBudget), 74)
            );
        } else {
            assert_eq!(
                (world.error().await.kind, world.seconds()),
                (ErrorKind::Limit(Limit::TimeBudget), 75)
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn each_mode_for_missing_fields_does_what_it_says() {
    let builder = |mode| {
        limited(
            RunPolicy::new().on_missing_fields(mode),
            [Plan::call(WORK, json!({})), Plan::calls([work("again", 0)])],
        )
    };
    let missing = "<invalid arguments: name is required>";
    assert_eq!(
        ending(&World::launch(builder(OnMissingFields::Resume)).await).await,
        (format!("{missing} again"), None)
    );
    assert_eq!(
        ending(&World::launch(builder(OnMissingFields::Finalize)).await).await,
        (missing.to_owned(), Some(Limit::FailureCap))
    );

    let world = World::launch(builder(OnMissingFields::AwaitClarification))
        .await
        .crash(builder(OnMissingFields::Resume))
        .await;
    let Await::Clarification(request) = &world.pending().await[0].request else { panic!() };
    assert_eq!(
        (&request.missing_fields[..], request.restrict_to_tool.as_deref()),
        (&["name".to_owned()][..], Some(WORK))
    );
    world.run().provide_clarification(&request.id, "Call it Bob.").await.unwrap();
    assert_eq!(ending(&world).await, (format!("{missing} again"), None));
    assert_eq!(
        world.run().transcript().await.unwrap()[3..5],
        [Message::assistant(&request.question), Message::user("Call it Bob.")]
    );
}

#[tokio::test(start_paused = true)]
async fn an_override_reaches_only_later_runs_of_this_process_and_a_recovered_run_keeps_its_policy()
{
    let builder = || {
        limited(
            RunPolicy::new().max_tool_calls(3).time_budget(seconds(15)),
            ["a", "b", "c"].map(|name| Plan::calls([work(name, 10)])),
        )
    };
    let world = World::launch(builder()).await;
    world.override_policy(MAIN, RunPolicy::new().max_tool_calls(1)).unwrap();
    world.override_policy(MAIN, RunPolicy::new().max_tool_calls(0).time_budget(hours(1))).unwrap();
    assert!(matches!(
        world.override_policy(HELPER, RunPolicy::new()),
        Err(Error::AgentNotFound(_))
    ));
    world.agent(MAIN).start("s", "Go.").id("overridden").await.unwrap();
    let world = world.crash(builder()).await;
    world.agent(MAIN).start("s", "Go.").id("after restart").await.unwrap();
    for (id, limit) in [
        ("r", Limit::TimeBudget),
        ("overridden", Limit::ToolCap),
        ("after restart", Limit::TimeBudget),
    ] {
        assert_eq!(
            world.attach(id).result().await.unwrap().output().unwrap().limit,
            Some(limit),
            "{id}"
        );
    }
}

#[test]
fn the_first_rule_of_a_filter_that_applies_decides_and_an_empty_allow_list_allows_nothing() {
    let mut tool = ToolDefinition::new("a.b.c", "", json!({}));
    tool.tags = vec!["x".to_owned(), "y".to_owned()];
    let table = [
        (ToolFilter::new(), true),
        (ToolFilter::new().allow_tools([]), false),
        (ToolFilter::new().allow_tags([]), false),
        (ToolFilter::new().allow_tags(["y", "z"]), true),
        (ToolFilter::new().allow_tags(["x"]).allow_tools(["other"]), false),
        (ToolFilter::new().allow_tags(["z"]).allow_tools(["a.b.c"]), true),
        (ToolFilter::new().allow_tools(["a.b.c"]).block_tags(["y"]), false),
        (ToolFilter::new().allow_tags(["x"]).block_tools(["a.b.c"]), false),
    ];
    for (filter, allowed) in table {
        assert_eq!(filter.allows(&tool), allowed, "{filter:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn of_a_batch_that_holds_only_blocked_tools_none_runs_and_no_hint_lifts_a_block() {
    let insist = Plan::calls([gated("a"), gated("b")])
        .with_retry_hint(RetryHint::new(RetryReason::InvalidArguments).restricted_to(GATED));
    let builder = app(agent([insist, Plan::calls([gated("c"), work("d", 0)])]))
        .policy_engine(BasicPolicy::new(ToolFilter::new().block_tags(["risky"])));
    let world = World::launch(builder).await;
    assert_eq!(
        (ending(&world).await.0, notes()),
        (format!("{BLOCKED} {BLOCKED} {BLOCKED} d"), vec!["d".to_owned()])
    );
    assert_eq!(world.payloads("await_confirmation").await.len(), 0);
    assert_eq!(
        world.stores().runs.get("r").await.unwrap().unwrap().labels["policy_engine"],
        "basic"
    );
}

#[tokio::test(start_paused = true)]
async fn the_basic_policy_follows_a_tools_hint_for_one_turn_unless_told_not_to() {
    let down = Tool::new("test.tools.down", async |_, (): ()| {
        Err::<(), _>(RetryHint::new(RetryReason::ToolUnavailable).into_failure("down"))
    });
    let plans = || std::iter::repeat_n(Plan::call("test.tools.down", ()), 3);
    for (policy, second) in [
        (BasicPolicy::new(ToolFilter::new()), BLOCKED),
        (BasicPolicy::new(ToolFilter::new()).ignore_hints(), "<down>"),
    ] {
        let world =
            World::launch(app(agent(plans()).tool(down.clone())).policy_engine(policy)).await;
        assert_eq!(world.text().await, format!("<down> {second} <down>"));
    }
}

struct Deciding(fn(&PolicyInput) -> Result<PolicyDecision, Failure>);

#[async_trait]
impl PolicyEngine for Deciding {
    async fn decide(&self, input: &PolicyInput) -> Result<PolicyDecision, Failure> {
        self.0(input)
    }
}

#[tokio::test(start_paused = true)]
async fn a_policy_engine_sees_the_turn_and_can_change_caps_and_labels_or_switch_tools_off() {
    let engine = Deciding(|input| {
        note(format!(
            "{:?} {:?} {:?}",
            input.tools.iter().map(|tool| &tool.tags).collect::<Vec<_>>(),
            input.run.labels,
            input.run.caps.remaining_tool_calls()
        ));
        let mut decision = PolicyDecision::allow([WORK]);
        (decision.max_tool_calls, decision.disable_tools) = (5, input.run.caps.tool_calls > 0);
        decision.labels.insert("tier".to_owned(), "gold".to_owned());
        Ok(decision)
    });
    let world = World::launch(
        app(agent([Plan::calls([work("a", 0), gated("b")]), Plan::calls([work("c", 0)])]))
            .policy_engine(engine),
    )
    .await;
    assert_eq!(
        ending(&world).await,
        (format!("a {BLOCKED} {BLOCKED}"), Some(Limit::ToolsDisabled))
    );
    assert_eq!(notes(), [r#"[["risky"], []] {} None"#, "a", r#"[[]] {"tier": "gold"} Some(3)"#]);
    assert_eq!(
        world
            .stores()
            .runs
            .list(&RunFilter::new().label("tier", "gold"), None, 9)
            .await
            .unwrap()
            .items
            .len(),
        1
    );
}

#[tokio::test(start_paused = true)]
async fn policy_fails_closed() {
    let plans = || [Plan::calls([work("a", 0)])];
    assert_eq!(
        World::launch(
            app(agent(plans())).policy_engine(Deciding(|_| Ok(PolicyDecision::default())))
        )
        .await
        .text()
        .await,
        BLOCKED
    );
    let world = World::launch(
        app(agent(plans())).policy_engine(Deciding(|_| Err(Failure::new("rules are unreachable")))),
    )
    .await;
    assert_eq!(
        (world.error().await.debug_error.unwrap(), notes().len()),
        ("rules are unreachable".to_owned(), 0)
    );
    world.assert_paired("r").await;
}

#[tokio::test(start_paused = true)]
async fn a_runs_own_filter_hides_and_refuses_tools_and_its_blocks_reach_children() {
    let planner = |_, input: PlanInput| async move {
        let offered: Vec<_> = input.tools().iter().map(|tool| tool.name.as_str()).collect();
        Ok(if input.turn() == 1 {
            Plan::calls([work("a", 0), delegate("b")])
        } else {
            Plan::answer(format!("{offered:?} {}", summary(input.results())))
        })
    };
    let world = World::new(
        app(with_tools(Agent::new(MAIN, planner)).tool(delegation()))
            .agent(helper([Plan::calls([work("c", 0), gated("d")])])),
    )
    .await;
    world
        .agent(MAIN)
        .start("s", "Go.")
        .id("r")
        .tools(ToolFilter::new().allow_tools([DELEGATE]).block_tags(["risky"]))
        .await
        .unwrap();
    let refused = "<this run may not use this tool>";
    assert_eq!(world.text().await, format!("[\"{DELEGATE}\"] {refused} c {refused}"));
}

#[tokio::test(start_paused = true)]
async fn downtime_during_the_last_call_does_not_fail_a_run_without_a_budget() {
    let planner = async |_, input: PlanInput| {
        if input.finalizing().is_none() {
            return Ok(Plan::calls([work("a", 0), work("b", 0)]));
        }
        tokio::time::sleep(seconds(2)).await;
        Ok(Plan::answer("done"))
    };
    let builder =
        || app(with_tools(Agent::new(MAIN, planner)).policy(RunPolicy::new().max_tool_calls(1)));
    let world = World::launch(builder()).await.crash_for(minutes(1), builder()).await;
    assert_eq!(ending(&world).await, ("done".to_owned(), Some(Limit::ToolCap)));
}

#[tokio::test(start_paused = true)]
async fn a_run_with_the_most_labels_leaves_room_for_the_policys() {
    let builder = app(agent([Plan::calls([work("a", 0)])]));
    let world = World::new(builder.policy_engine(BasicPolicy::new(ToolFilter::new()))).await;
    let start = world.agent(MAIN).start("s", "Go.").id("r");
    (0..32).fold(start, |start, index| start.label(format!("l{index}"), "v")).await.unwrap();
    assert_eq!(world.text().await, "a");
}

#[tokio::test(start_paused = true)]
async fn an_override_can_forbid_children_and_pauses() {
    let main = agent([Plan::calls([delegate("d"), work("w", 9)])]).tool(delegation());
    let main = main.policy(RunPolicy::new().interrupts_allowed(true).max_depth(3));
    let world = World::new(app(main).agent(helper([]))).await;
    world.override_policy(MAIN, RunPolicy::new().interrupts_allowed(false).max_depth(0)).unwrap();
    let run = world.agent(MAIN).start("s", "Go.").id("r").await.unwrap();
    let pause = run.pause("wait", "ada").await;
    assert!(matches!(pause, Err(Error::Refused { kind: Refusal::InterruptsNotAllowed, .. })));
    assert_eq!(world.text().await, "<agents are nested as deeply as the policy allows> w");
}
