//! The decorated client, the model planner and reminders.

use cairnflow_runtime::planner::{Placement, Reminder, Tier};

use crate::support::*;

async fn replies(world: &World) -> Vec<Value> {
    world
        .payloads("assistant_message")
        .await
        .iter()
        .map(|message| message["text"].clone())
        .collect()
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_fails_half_way_is_reset_and_leaves_nothing_in_transcript_or_memory() {
    let model = ScriptedModel::new()
        .fail_once(ModelError::http(503, "dropped"))
        .answer("One two three four");
    let world = World::launch(app(Agent::new(MAIN, ModelPlanner::new(model))
        .policy(RunPolicy::new().planner_retry(Retry::default().jitter(0.0)))))
    .await;
    let events: Vec<_> = world
        .run()
        .events(Profile::user_chat(), Cursor::START)
        .await
        .unwrap()
        .try_collect()
        .await
        .unwrap();
    assert_transcript("stream-retried", &events);
    assert_eq!(
        world.run().transcript().await.unwrap(),
        [Message::user("Go."), Message::assistant("One two three four")]
    );
    let memory: Vec<_> = world
        .stores()
        .memory
        .load("test.main", "r")
        .await
        .unwrap()
        .into_iter()
        .map(|event| event.memory)
        .collect();
    assert_eq!(
        memory,
        [
            Memory::UserMessage(Message::user("Go.")),
            Memory::AssistantMessage("One two three four".to_owned())
        ]
    );
}

#[tokio::test(start_paused = true)]
async fn capturing_twice_or_completing_publishes_the_text_once() {
    let planner = |ctx: PlannerContext, input: PlanInput| async move {
        let (model, request) = (ctx.capture(ctx.model("m")?), input.request(None));
        Plan::try_from(if input.run().run_id == "r" {
            drain(model.stream(request).await?).await?
        } else {
            model.complete(request).await?
        })
    };
    let mut reply = Response::text("Hi there");
    reply.usage = Usage::new(7, 2);
    let world =
        World::launch(app(Agent::new(MAIN, planner)).model("m", ScriptedModel::new().reply(reply)))
            .await;
    assert_eq!(
        (world.output().await.usage, replies(&world).await),
        (Usage::new(7, 2), vec![json!("Hi "), json!("there")])
    );

    let other = world.agent(MAIN).start("s", "Go.").await.unwrap();
    let events: Vec<_> = other
        .events(
            Profile::new([EventKind::AssistantReply, EventKind::Usage], ChildPolicy::Off),
            Cursor::START,
        )
        .await
        .unwrap()
        .try_collect()
        .await
        .unwrap();
    assert_eq!(
        events.iter().map(|event| json!(event)["type"].clone()).collect::<Vec<_>>(),
        ["assistant_reply", "usage", "run_stream_end"]
    );
}

#[tokio::test(start_paused = true)]
async fn an_answer_that_differs_from_what_was_streamed_is_published_and_an_unknown_model_fails_the_run()
 {
    let planner = |ctx: PlannerContext, input: PlanInput| async move {
        Ok(Plan::answer(ctx.model("m")?.complete(input.request(None)).await?.text.to_uppercase()))
    };
    let world = World::launch(
        app(Agent::new(MAIN, planner)).model("m", ScriptedModel::new().answer("draft")),
    )
    .await;
    assert_eq!(replies(&world).await, ["draft", "DRAFT"]);
    assert_eq!(
        World::launch(app(Agent::new(MAIN, planner))).await.error().await.debug_error.unwrap(),
        "no model \"m\" is registered"
    );
}

struct Chunks(Vec<Chunk>);

#[async_trait]
impl ModelClient for Chunks {
    async fn complete(&self, request: Request) -> Result<Response, ModelError> {
        drain(self.stream(request).await?).await
    }

    async fn stream(&self, _: Request) -> Result<ChunkStream, ModelError> {
        Ok(Box::pin(futures_util::stream::iter(self.0.clone().into_iter().map(Ok))))
    }
}

#[tokio::test(start_paused = true)]
async fn deltas_are_shown_and_the_calls_of_a_stream_without_a_stop_never_run() {
    let delta = Chunk::tool_call_delta("m1", WORK, "{\"na");
    let model = Chunks(vec![
        Chunk::ThinkingDelta("so".to_owned()),
        Chunk::Thinking(Thinking::plain("so")),
        delta,
        Chunk::ToolCall(work("a", 0)),
    ]);
    let world = World::launch(app(with_tools(Agent::new(MAIN, ModelPlanner::new(model)))
        .policy(RunPolicy::new().planner_retry(Retry::never()))))
    .await;
    assert_eq!((world.error().await.kind, notes().len()), (ErrorKind::Unavailable, 0));
    let events: Vec<_> = world
        .run()
        .events(Profile::agent_debug(), Cursor::START)
        .await
        .unwrap()
        .try_collect()
        .await
        .unwrap();
    assert_transcript("stream-cut", &events);
}

#[tokio::test(start_paused = true)]
async fn streaming_does_not_wait_for_a_sync_on_each_chunk() {
    let world = World::new(app(Agent::new(
        MAIN,
        ModelPlanner::new(ScriptedModel::new().answer("word ".repeat(1000))),
    )))
    .await;
    world.disk.plan(|kind, _| {
        note(format!("{kind:?}"));
        None
    });
    world.agent(MAIN).start("s", "Go.").id("r").await.unwrap().result().await.unwrap();
    let syncs = notes().iter().filter(|kind| *kind == "SyncFile").count();
    assert!(replies(&world).await.len() == 1000 && syncs < 50, "{syncs} syncs");
}

#[tokio::test(start_paused = true)]
async fn the_model_planner_sends_prompt_history_and_tools_and_forbids_tools_when_finalizing() {
    let mut first = Response::calls([work("a", 0), work("b", 0)]);
    first.thinking = vec![
        Thinking::plain("unsigned"),
        Thinking::redacted("opaque"),
        Thinking::signed("", "sig"),
    ];
    let model = ScriptedModel::new().reply(first).answer("Done.");
    let planner = ModelPlanner::new(model.clone())
        .system("Be brief.")
        .adjust(|request| request.model_class = ModelClass::Small);
    let builder = || {
        app(with_tools(Agent::new(MAIN, planner.clone()))
            .policy(RunPolicy::new().max_tool_calls(1)))
    };
    assert_eq!(World::launch(builder()).await.crash(builder()).await.text().await, "Done.");
    let [first, last] = &model.requests()[..] else { panic!() };
    assert_eq!(
        (&first.messages[..], first.tools.len(), &first.tool_choice, first.model_class),
        (
            &[Message::system("Be brief."), Message::user("Go.")][..],
            2,
            &ToolChoice::Auto,
            ModelClass::Small
        )
    );
    assert_eq!(
        last.messages[2].parts[..2],
        [Part::Thinking(Thinking::redacted("opaque")), Part::Thinking(Thinking::signed("", "sig"))]
    );
    assert!(
        last.tool_choice == ToolChoice::None && last.messages[4].text().contains("final answer")
    );
    check_order(&last.messages).unwrap();
}

#[tokio::test(start_paused = true)]
async fn reminders_keep_their_tiers_limits_and_spacing_across_crashes() {
    let planner = |ctx: PlannerContext, input: PlanInput| async move {
        let twice = Reminder::new("a-twice", "").max_per_run(2);
        match input.turn() {
            1 => [
                twice,
                Reminder::new("b-spaced", "").min_turns_between(3),
                Reminder::new("z-safety", "").tier(Tier::Safety).max_per_run(1),
            ]
            .into_iter()
            .for_each(|reminder| ctx.add_reminder(reminder)),
            3 => ctx.add_reminder(twice),
            4 => ctx.remove_reminder("z-safety"),
            5 => {
                ctx.remove_reminder("a-twice");
                ctx.add_reminder(twice);
            }
            _ => {}
        }
        let due: Vec<_> = input.reminders().iter().map(|reminder| &reminder.id[..1]).collect();
        Ok(if input.turn() <= 6 {
            Plan::calls([work(&format!("[{}]", due.concat()), 10)])
        } else {
            Plan::answer(summary(input.all_results()))
        })
    };
    let builder = || app(with_tools(Agent::new(MAIN, planner)));
    let mut world = World::launch(builder()).await;
    for _ in 0..4 {
        world.advance(seconds(11)).await;
        world = world.crash(builder()).await;
    }
    assert_eq!(world.text().await, "[] [zab] [za] [z] [b] [a]");
}

#[tokio::test(start_paused = true)]
async fn reminders_go_where_their_placement_says_and_never_into_the_transcript() {
    let planner = |ctx: PlannerContext, input: PlanInput| async move {
        ctx.add_reminder(Reminder::new("top", "Stay safe.").placement(Placement::RunStart));
        ctx.add_reminder(Reminder::new("near", "<system-reminder>Be kind.</system-reminder>"));
        let request = input.request((input.turn() == 2).then_some("Prompt."));
        note(
            request
                .messages
                .iter()
                .map(|message| format!("{:?}({})", message.role, message.text()))
                .collect::<String>(),
        );
        Ok([Plan::call("x.y.z", ()), Plan::clarify("Why?"), Plan::answer("ok")]
            [input.turn() as usize - 1]
            .clone())
    };
    let world = World::launch(app(Agent::new(MAIN, planner))).await;
    world.run().provide_clarification("", "So.").await.unwrap();
    world.output().await;
    let (top, near) = (
        "<system-reminder>Stay safe.</system-reminder>",
        "System(<system-reminder>Be kind.</system-reminder>)",
    );
    let expected = [
        format!("System({top}\n\nPrompt.)User(Go.)Assistant()User(){near}"),
        format!("System({top})User(Go.)Assistant()User(){near}Assistant(Why?){near}User(So.)"),
    ];
    assert_eq!(notes()[1..], expected);
    assert!(!json!(world.run().transcript().await.unwrap()).to_string().contains("reminder"));
}

#[tokio::test(start_paused = true)]
async fn a_planner_reads_its_runs_memory() {
    let planner = |ctx: PlannerContext, input: PlanInput| async move {
        let kinds: Vec<_> =
            ctx.memory().await?.iter().map(|event| json!(event)["type"].clone()).collect();
        Ok(if input.turn() == 1 {
            Plan::calls([work("a", 1)]).with_note("n").with_thinking(Thinking::plain("t"))
        } else {
            Plan::answer(json!(kinds).to_string())
        })
    };
    let builder = || app(with_tools(Agent::new(MAIN, planner)));
    assert_eq!(
        World::launch(builder()).await.crash(builder()).await.text().await,
        r#"["user_message","planner_note","thinking","tool_call","tool_result"]"#
    );
}

#[tokio::test(start_paused = true)]
async fn a_response_that_is_empty_or_cut_off_is_not_an_answer() {
    let mut cut_off = Response::text("The answer is");
    cut_off.stop_reason = StopReason::MaxTokens;
    for (response, kind) in
        [(cut_off, ErrorKind::InvalidRequest), (Response::text(""), ErrorKind::Unavailable)]
    {
        let planner = move |_, _| std::future::ready(Plan::try_from(response.clone()));
        assert_eq!(World::launch(app(Agent::new(MAIN, planner))).await.error().await.kind, kind);
    }
}

#[tokio::test(start_paused = true)]
async fn arguments_that_would_not_read_back_get_an_error_result() {
    let call =
        ToolCall::from_json_text(WORK, r#"{"name":"a","$serde_json::private::RawValue":"x"}"#);
    let world = World::launch(app(agent([Plan::calls([call])]))).await;
    world.output().await;
    assert_eq!(
        world.payloads("tool_result_received").await[0]["retry_hint"]["reason"],
        "invalid_arguments"
    );
}

#[tokio::test(start_paused = true)]
async fn a_quiet_model_publishes_its_usage_and_nothing_else() {
    let planner = |ctx: PlannerContext, input: PlanInput| async move {
        let route = drain(ctx.quiet_model("m")?.stream(input.request(None)).await?).await?;
        Ok(Plan::answer(route.text))
    };
    let mut reply = Response::text("to billing");
    (reply.usage, reply.thinking) = (Usage::new(7, 2), vec![Thinking::plain("hm")]);
    let model = ScriptedModel::new().reply(reply);
    let world = World::launch(app(Agent::new(MAIN, planner)).model("m", model)).await;
    assert_eq!(world.output().await.usage, Usage::new(7, 2));
    assert_eq!(replies(&world).await, ["to billing"], "it comes once and whole, as the answer");
    assert_eq!(world.payloads("usage").await.len(), 1);
    assert!(world.payloads("thinking_block").await.is_empty());
}
