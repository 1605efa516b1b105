//! Agents, toolsets and tools.

use crate::support::*;

#[derive(Serialize, Deserialize, JsonSchema)]
struct Search {
    #[serde(default = "ten")]
    #[schemars(range(max = 100))]
    limit: u32,
    #[serde(default = "yes")]
    exact: bool,
    #[serde(default = "any")]
    field: String,
    note: Option<String>,
    #[serde(default)]
    pages: Vec<Page>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Page {
    #[serde(default = "ten")]
    size: u32,
}

fn ten() -> u32 {
    10
}

fn yes() -> bool {
    true
}

fn any() -> String {
    "any".to_owned()
}

const CUSTOM: &str = "test.tools.custom";

fn calling(tool: Tool, arguments: impl IntoIterator<Item = Value>) -> RuntimeBuilder {
    app(agent([Plan::calls(
        arguments.into_iter().map(|arguments| ToolCall::new(CUSTOM, arguments)),
    )])
    .tool(tool))
}

#[tokio::test(start_paused = true)]
async fn defaults_fill_what_is_absent_and_keep_an_explicit_zero_false_or_empty_text() {
    let tool =
        Tool::new(CUSTOM, async |_, search: Search| Ok(search)).call_hint("{{ limit }} {{ note }}");
    let explicit =
        json!({"limit": 0, "exact": false, "field": "", "note": "n", "pages": [{"size": 0}]});
    let world = World::launch(calling(
        tool,
        [json!({"pages": [{}]}), explicit.clone(), json!({"limit": 101})],
    ))
    .await;
    let filled =
        json!({"limit": 10, "exact": true, "field": "any", "note": null, "pages": [{"size": 10}]});
    assert_eq!(
        world.text().await,
        format!(
            "{filled} {explicit} <invalid arguments: limit: value is greater than the maximum of 100>"
        )
    );
    let starts = world.payloads("tool_call_scheduled").await;
    assert_eq!(
        (&starts[0]["payload"]["pages"], &starts[1]["display_hint"], starts[2].get("display_hint")),
        (&filled["pages"], &json!("0 n"), None)
    );
}

#[tokio::test(start_paused = true)]
async fn schemas_and_descriptions_come_from_the_types_and_toolsets_give_ids_and_tags() {
    let toolset = Toolset::new("shop.orders")
        .tag("shared")
        .tool(Tool::new("work", do_job).tag("own"))
        .tool(Tool::new("ping", async |_, (): ()| Ok(1)).description("Pings."));
    let planner = |_, input: PlanInput| async move {
        Ok(if input.turn() == 1 {
            Plan::calls([ToolCall::from_json_text("shop.orders.ping", " ")])
        } else {
            Plan::answer(json!([input.tools(), input.results()[0].outcome]).to_string())
        })
    };
    let world = World::launch(app(Agent::new(MAIN, planner).toolset(toolset))).await;
    let seen: Value = serde_json::from_str(&world.text().await).unwrap();
    let (work, ping) = (&seen[0][0], &seen[0][1]);
    assert_eq!(
        [&work["name"], &work["description"], &work["tags"], &work["input_schema"]["required"]],
        [
            &json!("shop.orders.work"),
            &json!("Does some work."),
            &json!(["own", "shared"]),
            &json!(["name"])
        ]
    );
    assert_eq!(
        [&ping["description"], &ping["input_schema"], &seen[1]],
        [&json!("Pings."), &json!({"type": "object", "properties": {}}), &json!({"Ok": 1})]
    );
}

#[tokio::test(start_paused = true)]
async fn a_dynamic_tool_is_validated_by_its_schema_and_its_example_goes_back_with_the_hint() {
    let schema = json!({"type": "object", "required": ["unit"], "properties": {"unit": {"enum": ["c", "f"]}, "days": {"default": 3}}});
    let tool = Tool::dynamic(CUSTOM, schema, async |_, arguments| Ok(arguments))
        .example(json!({"unit": "c"}));
    let world = World::launch(calling(tool, [json!({"unit": "f"}), json!({})])).await;
    assert_eq!(
        world.text().await,
        r#"{"days":3,"unit":"f"} <invalid arguments: unit is required>"#
    );
    let hint = &world.payloads("tool_result_received").await[0]["retry_hint"];
    assert_eq!(
        (&hint["example_input"], &hint["clarifying_question"]),
        (&json!({"unit": "c"}), &json!(r#"Please provide unit (one of ["c","f"])."#))
    );
}

#[tokio::test]
async fn mistakes_in_registration_are_named_when_the_runtime_opens() {
    #[derive(Serialize, JsonSchema)]
    struct Receipt(#[schemars(length(min = 3))] String);
    let (job, with) = (|| Tool::new(CUSTOM, do_job), |tool| app(agent([]).tool(tool)));
    let table = [
        (app(Agent::new("nodots", following([]))), "not of the form service.agent"),
        (app(agent([])).agent(agent([])), "registered twice"),
        (with(Tool::new("two.parts", do_job)), "not of the form service.toolset.tool"),
        (with(Tool::new(WORK, do_job)), "twice"),
        (with(Tool::new(CUSTOM, async |_, text: String| Ok(text))), "must be a struct"),
        (with(job().confirm("Run {{ nmae }}?")), "it uses \"nmae\""),
        (with(job().call_hint("{{ name")), "syntax error"),
        (with(job().example(json!({}))), "name is required"),
        (
            with(Tool::new(CUSTOM, async |_, (): ()| Ok(Receipt(String::new()))).confirm("Sure?")),
            "needs a `denied_result`",
        ),
        (
            with(Tool::dynamic(CUSTOM, json!({"$ref": "other.json"}), async |_, input| Ok(input))),
            "input schema",
        ),
        (with(delegation()), "no agent \"test.helper\""),
        (with(delegation().at_most_once()).agent(helper([])), "for tools that run a function"),
        (app(agent([])).confirm("test.tools.wrok", "Sure?"), "no agent has the tool"),
        (app(agent([]).policy(RunPolicy::new().max_depth(17))), "the limit is 16"),
    ];
    for (builder, cause) in table {
        let error = builder.in_memory().await.unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_tool_is_told_its_call_and_keeps_its_key_through_a_crash_and_a_retry() {
    async fn tool(meta: ToolCallMeta, (): ()) -> Result<u32, Failure> {
        note(format!(
            "{} {} {} {} {}",
            meta.run().run_id,
            meta.run().session_id,
            meta.tool_name(),
            meta.tool_call_id(),
            meta.idempotency_key()
        ));
        meta.output("stdout", format!("try {}", meta.attempt())).await?;
        tokio::time::sleep(seconds(if meta.attempt() < 3 { 99 } else { 1 })).await;
        Ok(meta.attempt())
    }
    let builder = || {
        calling(
            Tool::new(CUSTOM, tool)
                .timeout(seconds(10))
                .retry(Retry::attempts(2).jitter(0.0))
                .result_hint("took\n  {{ result }}"),
            [json!({})],
        )
    };
    let world = World::launch(builder()).await.crash(builder()).await;
    assert_eq!(world.text().await, "3");
    let calls = notes();
    assert!(
        calls == [&*calls[0]; 3] && calls[0].starts_with("r s test.tools.custom call_"),
        "{calls:?}"
    );
    let events: Vec<_> = world
        .run()
        .events(Profile::new([EventKind::Tools], ChildPolicy::Off), Cursor::START)
        .await
        .unwrap()
        .try_collect()
        .await
        .unwrap();
    assert_transcript("tool-retried", &events);
}

#[tokio::test(start_paused = true)]
async fn a_timeout_a_panic_a_hint_and_too_much_output_all_become_error_results() {
    async fn tool(_: ToolCallMeta, job: Job) -> Result<String, Failure> {
        match job.name.as_str() {
            "hangs" => std::future::pending().await,
            "panics" => panic!("boom"),
            "floods" => Ok("x".repeat(16 << 20)),
            _ => Err(RetryHint::new(RetryReason::RateLimited).into_failure("later")),
        }
    }
    let world = World::launch(calling(
        Tool::new(CUSTOM, tool),
        ["hangs", "panics", "floods", "hints"].map(|name| json!({"name": name})),
    ))
    .await;
    let too_long = "<the tool's result comes to 16777218 bytes, and the limit is 16769024>";
    assert_eq!(
        world.text().await,
        format!(
            "<the attempt did not finish within 120s> <the activity panicked: boom> {too_long} <later>"
        )
    );
    let hints: Vec<_> = world
        .payloads("tool_result_received")
        .await
        .iter()
        .filter_map(|end| end.get("retry_hint").cloned())
        .collect();
    assert_eq!(
        hints,
        ["rate_limited", "timeout"].map(|reason| json!({"reason": reason, "tool": CUSTOM}))
    );
}

#[tokio::test(start_paused = true)]
async fn an_at_most_once_tool_that_a_crash_cuts_off_is_reported_and_not_repeated() {
    let builder = || {
        let tool = Tool::new(CUSTOM, do_job).at_most_once().report_unknown_outcome();
        calling(tool, [json!({"name": "pay", "seconds": 5})])
    };
    let text = World::launch(builder()).await.crash(builder()).await.text().await;
    assert!(text.contains("may or may not have had its effect") && notes() == ["pay"], "{text}");
}

#[tokio::test(start_paused = true)]
async fn a_tool_can_wait_in_a_queue_and_clean_up_when_canceled() {
    async fn tool(meta: ToolCallMeta, job: Job) -> Result<(), Failure> {
        meta.canceled().await;
        do_job(meta, job).await.and(Err(Failure::canceled()))
    }
    let tool = Tool::new(CUSTOM, tool).queue("narrow").cancel_grace(seconds(10));
    let world = World::launch(calling(
        tool,
        ["first", "second"].map(|name| json!({"name": name, "seconds": 3})),
    ))
    .await;
    world.run().cancel().await.unwrap();
    assert_eq!(
        (world.outcome().await.unwrap().is_canceled(), world.seconds(), notes()),
        (true, 3, vec!["first".to_owned()])
    );
    assert_eq!(world.payloads("tool_call_scheduled").await[0]["queue"], "narrow");
}

#[tokio::test(start_paused = true)]
async fn a_run_whose_agent_or_tool_is_gone_is_parked_until_it_is_back() {
    let plans = || [Plan::calls([work("a", 5)])];
    let mut world = World::launch(app(agent(plans()))).await;
    for builder in [Runtime::builder(), app(Agent::new(MAIN, following(plans())))] {
        world = world.crash(builder).await;
        assert!(
            matches!(world.run().next_stop().await.unwrap(), Stop::Parked { reason, .. } if reason.to_string().contains(WORK))
        );
        assert_eq!(world.status("r").await, RunStatus::Parked);
    }
    assert_eq!(world.crash(app(agent(plans()))).await.text().await, "a");
}

#[tokio::test(start_paused = true)]
async fn an_approver_sees_the_defaults_inside_a_variant() {
    #[derive(Deserialize, JsonSchema)]
    #[serde(tag = "kind", rename_all = "snake_case")]
    enum Scope {
        Nothing,
        Oldest {
            #[serde(default = "ten")]
            count: u32,
        },
    }
    #[derive(Deserialize, JsonSchema)]
    struct Purge {
        scope: Scope,
    }
    let purge = async |_, Purge { scope }| match scope {
        Scope::Nothing => Ok(0),
        Scope::Oldest { count } => Ok(count),
    };
    let tool = Tool::new(CUSTOM, purge).confirm("Delete {{ scope.count }}?");
    let world = World::launch(calling(tool, [json!({"scope": {"kind": "oldest"}})])).await;
    assert_eq!(world.pending().await[0].request.prompt(), "Delete 10?");
}

#[tokio::test(start_paused = true)]
async fn an_agent_that_the_only_worker_lacks_is_refused_also_in_a_queue() {
    let world = World::new(app(agent([]))).await;
    let start = world.agent(HELPER.queue("single")).start("s", "Go.").await;
    assert!(matches!(start, Err(Error::AgentNotFound(_))), "{start:?}");
}
