//! Each request extends the one before, and can be shown.

use cairnflow_runtime::engine::inspect::{LiveLog, LogReader};
use cairnflow_runtime::inspect::ChangedPart;
use cairnflow_runtime::planner::{Placement, Reminder};

use crate::strict_model::*;
use crate::support::*;

async fn approve(world: &World) {
    world
        .run()
        .provide_confirmation(&world.await_id().await, Decision::approve("ada"))
        .await
        .unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_deploy_while_an_approval_waits_drops_bound_reasoning_and_the_change_is_shown() {
    let extra = || Tool::new("test.tools.new", async |_, (): ()| Ok(()));
    for part in [ChangedPart::System, ChangedPart::Tools] {
        let model = Strict::new(100_000).thinking();
        let world = World::new(app(model.agent("Be kind."))).await;
        world.chat(0..2, 10).await;
        world.agent(MAIN).start("s", "gated").id("r").continue_session().await.unwrap();
        world.await_id().await;
        let deployed = match part {
            ChangedPart::System => model.agent("Be brief."),
            _ => model.agent("Be kind.").tool(extra()),
        };
        let world = world.restart(app(deployed)).await;
        approve(&world).await;
        assert_eq!(world.text().await, "Done.");
        world.chat(2..4, 10).await;
        assert_eq!(model.seen().refused_thinking, 0);
        assert_eq!(model.breaks(), 1);
        assert!(text_of(&model.last()).contains("signature"), "later reasoning stays");
        assert_eq!(world.payloads("context_edited").await[0]["reason"], "prefix_changed");

        assert_eq!(world.model_request("r", 1).await.unwrap().prefix_break, None);
        let change = world.model_request("r", 2).await.unwrap().prefix_break.unwrap();
        assert_eq!(change.part, part);
        if part == ChangedPart::System {
            assert_eq!((&*change.before, &*change.after), ("Be kind.", "Be brief."));
        } else {
            assert!(change.before.is_empty() && change.after.starts_with("test.tools.new"));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn refused_reasoning_is_left_out_and_the_request_is_sent_once_more() {
    let model = Strict::new(100_000).thinking();
    let world = World::new(app(model.agent("Be kind.")).loop_version(1)).await;
    world.chat(0..2, 10).await;
    let world = world.restart(app(model.agent("Be brief."))).await;
    world.chat(2..5, 10).await;
    assert_eq!(model.seen().refused_thinking, 1, "the first version recorded no request");
    assert_eq!(world.all_payloads("context_edited").await[0]["reason"], "thinking_refused");
}

#[tokio::test(start_paused = true)]
async fn reminders_and_closing_messages_stay_once_they_have_been_sent() {
    let model = Strict::new(100_000).thinking();
    let planner = async |ctx: PlannerContext, input: PlanInput| {
        match input.turn() {
            1 => ctx.add_reminder(Reminder::new("now and then", "Be quick.").min_turns_between(2)),
            4 => ctx.remove_reminder("now and then"),
            _ => {}
        }
        ctx.model("m")?.complete(input.request(Some("Work."))).await?.try_into()
    };
    let agent =
        Agent::new(MAIN, planner).tool(fetch_tool()).policy(RunPolicy::new().max_tool_calls(5));
    let world = World::new(app(agent).model("m", model.clone())).await;
    let outcome = world.turn("r", "fetch 9 10").await.unwrap();
    assert_eq!(outcome.output().unwrap().limit, Some(Limit::ToolCap));
    world.chat(0..2, 10).await;
    assert_eq!(model.breaks(), 0);
    let sent = text_of(&model.last());
    assert_eq!(sent.matches("Be quick.").count(), 2);
    assert_eq!(sent.matches("Give your final answer").count(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_reminder_at_the_head_changes_the_system_prompt_once_in_a_run() {
    let model = Strict::new(100_000).thinking();
    let planner = async |ctx: PlannerContext, input: PlanInput| {
        let reminder = Reminder::new("top", "Stay safe.").placement(Placement::RunStart);
        ctx.add_reminder(reminder.min_turns_between(2));
        ctx.model("m")?.complete(input.request(Some("Work."))).await?.try_into()
    };
    let world =
        World::new(app(Agent::new(MAIN, planner).tool(fetch_tool())).model("m", model.clone()))
            .await;
    world.turn("r", "fetch 6 10").await.unwrap();
    assert_eq!(model.breaks(), 1);
    assert_eq!(model.seen().refused_thinking, 0);
}

#[tokio::test(start_paused = true)]
async fn a_response_goes_back_in_the_order_in_which_it_came() {
    struct Interleaving(ScriptedModel);

    #[async_trait]
    impl ModelClient for Interleaving {
        async fn complete(&self, request: Request) -> Result<Response, ModelError> {
            if request.messages.len() > 1 {
                return self.0.complete(request).await;
            }
            let thought = |text| Chunk::Thinking(Thinking::signed(text, "sig"));
            let (text, call) = (Chunk::Text("So.".to_owned()), Chunk::ToolCall(work("a", 0)));
            let chunks =
                [thought("one"), text, thought("two"), call, Chunk::Stop(StopReason::ToolUse)];
            drain(Box::pin(futures_util::stream::iter(chunks.map(Ok)))).await
        }
    }

    let kinds = |message: &Message| {
        let kind = |part| json!(part).as_object().unwrap().keys().next().unwrap().clone();
        message.parts.iter().map(kind).collect::<Vec<_>>().join(" ")
    };
    for (version, expected) in
        [(2, "thinking text thinking tool_use"), (1, "thinking thinking text tool_use")]
    {
        let model = ScriptedModel::new().answer("").answer("Done.");
        let agent = with_tools(Agent::new(MAIN, ModelPlanner::new(Interleaving(model.clone()))));
        let world = World::launch(app(agent).loop_version(version)).await;
        assert_eq!(world.text().await, "Done.");
        let sent = model.requests()[0].messages.clone();
        assert_eq!(kinds(&sent[1]), expected);
        assert_eq!(kinds(&Ledger::new(sent).unwrap().messages()[1]), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn an_empty_response_after_text_and_a_call_ends_the_run_with_that_text() {
    let mut first = Response::calls([work("a", 0)]);
    first.text = "Saved.".to_owned();
    let model = ScriptedModel::new().reply(first).answer("");
    let world =
        World::launch(app(with_tools(Agent::new(MAIN, ModelPlanner::new(model.clone()))))).await;
    assert_eq!(world.text().await, "Saved.");
    assert_eq!(model.requests().len(), 2);
    assert_eq!(world.payloads("assistant_message").await.len(), 1, "it is not said twice");
    assert_eq!(world.run().transcript().await.unwrap().len(), 3);
}

#[tokio::test(start_paused = true)]
async fn every_request_is_rebuilt_exactly_through_edits_and_restarts() {
    let model = Strict::new(6000).thinking().declaring_window();
    let mut world = World::new(app(model.agent("Be kind."))).await;
    let mut ids = Vec::new();
    for number in 0..12 {
        let prompt =
            if number % 3 == 0 { format!("fetch 6 400 #{number}") } else { prompt(number, 400) };
        ids.push(format!("t{number}"));
        world.turn(&ids[number], &prompt).await.unwrap();
        if number % 5 == 4 {
            world = world.crash(app(model.agent(&format!("Be kind, {number}.")))).await;
        }
    }
    assert_eq!(model.seen().overflows, 0);
    let answered = model.seen().answered.clone();
    let mut rebuilt = Vec::new();
    for id in &ids {
        for summary in world.model_requests(id).await.unwrap() {
            rebuilt.push(world.model_request(id, summary.number).await.unwrap());
        }
    }
    assert_eq!(rebuilt.len(), answered.len());
    for (index, (shown, sent)) in rebuilt.iter().zip(&answered).enumerate() {
        assert!(shown.is_exact, "request {index}");
        assert_eq!(shown.system, Some(sent.messages[0].text()));
        assert_eq!(shown.messages, sent.messages[1..]);
        assert_eq!(shown.tools.len(), sent.tools.len());
        let has_broken = index > 0 && !extends(&answered[index - 1], sent);
        let part = shown.prefix_break.as_ref().map(|change| change.part);
        assert_eq!(part.is_some(), has_broken, "request {index}");
        assert_ne!(part, Some(ChangedPart::Unknown), "request {index}");
    }

    let log = LogReader::open_on(world.disk.clone(), "/log").unwrap();
    let reader = RuntimeClient::new(LiveLog::new(log, workflows()).client(), CustomStores::new());
    let from_outside = reader.model_request("t11", 1).await.unwrap();
    assert!(json!(from_outside.messages).to_string().contains("summary-of"));
    assert_eq!(Some(&from_outside), rebuilt.last());

    let steps = world.moment("t9", None).await.unwrap().steps;
    let mut at_steps = Vec::new();
    for step in 1..=steps {
        at_steps.extend(world.moment("t9", Some(step)).await.unwrap().request);
    }
    at_steps.dedup();
    let of_run = world.model_requests("t9").await.unwrap().len();
    assert_eq!(at_steps.len(), of_run);
    assert!(at_steps.iter().all(|request| rebuilt.contains(request)));
    assert!(
        world
            .model_request("t9", of_run + 1)
            .await
            .unwrap_err()
            .to_string()
            .contains("has recorded")
    );
}

#[tokio::test(start_paused = true)]
async fn what_a_planner_adds_is_shown_and_a_personal_prompt_goes_with_its_run() {
    let model = Strict::new(100_000);
    let planner = async |ctx: PlannerContext, input: PlanInput| {
        let mut request = input.request(Some("Ada is allergic to nuts."));
        request
            .messages
            .insert(request.messages.len() - 1, Message::user("<found>A fact.</found>"));
        request.temperature = Some(0.5);
        ctx.model("m")?.complete(request).await?.try_into()
    };
    let world = World::new(app(Agent::new(MAIN, planner)).model("m", model.clone())).await;
    world.chat(0..3, 10).await;
    let shown = world.model_request("t2", 1).await.unwrap();
    assert!(shown.is_exact);
    assert_eq!(shown.messages, model.last().messages[1..]);
    assert_eq!(shown.summary.settings.temperature, Some(0.5));
    assert_eq!(shown.prefix_break.unwrap().part, ChangedPart::Messages);

    let copies = async |id| {
        let history = world.engine().attach(id).history().await.unwrap();
        history.to_json_lines().unwrap().matches("allergic").count()
    };
    assert_eq!([copies("t0").await, copies("t1").await, copies("t2").await], [1, 0, 0]);
    world.delete_run("t0").await.unwrap();
    let shown = world.model_request("t2", 1).await.unwrap();
    assert!(!shown.is_exact && shown.system.is_none());
}

#[tokio::test(start_paused = true)]
async fn a_registered_prompt_and_its_tools_are_stored_once_for_all_runs() {
    let model = Strict::new(100_000);
    let builder = || app(model.agent("A long registered prompt."));
    let mut world = World::new(builder()).await;
    for id in ["a", "b"] {
        world.agent(MAIN).start("s", "Hi.").id(id).await.unwrap().result().await.unwrap();
        let history = world.engine().attach(id).history().await.unwrap().to_json_lines().unwrap();
        assert!(!history.contains("registered prompt") && !history.contains("Does some work"));
        assert!(world.model_request(id, 1).await.unwrap().is_exact);
        world = world.restart(builder()).await;
    }
    let all = world.engine().subscribe(engine::client::Scope::All).stored_only().await.unwrap();
    let all: Vec<_> = all.try_collect().await.unwrap();
    assert_eq!(format!("{all:?}").matches("A long registered prompt.").count(), 1);
}
