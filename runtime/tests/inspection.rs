//! Searches, trees, timelines and moments.

use cairnflow_runtime::inspect::{TimelineItem, timeline};
use cairnflow_runtime::planner::Reminder;

use crate::scenario;
use crate::support::*;

fn line(item: &TimelineItem) -> String {
    let seconds = item.ended_at.map(|end| end.since(item.started_at).as_secs());
    format!(
        "{:?} {} {:?} {seconds:?}, {} attempts",
        item.kind,
        item.name,
        item.status,
        item.attempts.len()
    )
}

async fn timeline_of(world: &World) -> Vec<TimelineItem> {
    timeline(&world.engine().attach("r").history().await.unwrap())
}

#[tokio::test(start_paused = true)]
async fn the_timeline_has_each_call_and_wait_with_its_time_and_tokens() {
    let world = scenario::played().await;
    let items = timeline_of(&world).await;
    let expected = [
        "Planner turn 1 Completed Some(0), 1 attempts",
        "Activity policy Completed Some(0), 1 attempts",
        "Wait confirmation Completed Some(10), 0 attempts",
        "Tool test.tools.work Completed Some(1), 1 attempts",
        "Tool test.tools.work Completed Some(3), 1 attempts",
        "Tool test.agents.helper Completed Some(2), 0 attempts",
        "Tool test.tools.gated Completed Some(0), 1 attempts",
        "Planner turn 2 Completed Some(0), 1 attempts",
        "Wait clarification Completed Some(10), 0 attempts",
        "Wait pause Completed Some(10), 0 attempts",
        "Planner turn 3 Completed Some(0), 1 attempts",
    ];
    let mut lines: Vec<_> = items.iter().map(line).collect();
    lines[2..6].sort_by_key(|line| !line.starts_with("Wait"));
    assert_eq!(lines, expected);
    assert_eq!(
        items[0].usage.as_ref().map(|it| (it.input_tokens, it.output_tokens)),
        Some((10, 5))
    );
    let child = items.iter().find_map(|item| item.child_run_id.clone()).unwrap();
    let family = world.tree(&child).await.unwrap();
    assert_eq!(Vec::from_iter(family.iter().map(|run| &*run.run_id)), ["r", &child]);
}

#[tokio::test(start_paused = true)]
async fn retries_denials_and_cancellation_show_as_what_they_are() {
    let flaky = Tool::new("test.tools.flaky", do_job)
        .retry(Retry::attempts(2).backoff(seconds(5), 1.0).jitter(0.0));
    let calls = [
        ToolCall::new("test.tools.flaky", json!({"name": "f", "fails": true})),
        gated("no"),
        work("long", 999),
    ];
    let world = World::launch(app(agent([Plan::calls(calls)]).tool(flaky))).await;
    world.run().provide_confirmation("", Decision::deny("ada")).await.unwrap();
    world.advance(seconds(7)).await;
    assert_eq!(
        world.moment("r", None).await.unwrap().pending.iter().map(line).collect::<Vec<_>>(),
        ["Tool test.tools.work Running None, 1 attempts"]
    );
    world.engine().attach("r").terminate("enough").await.unwrap();
    let (items, mut lines) = (timeline_of(&world).await, Vec::new());
    lines.extend(items[1..].iter().map(line));
    lines.sort();
    let expected = [
        "Tool test.tools.flaky Failed Some(5), 2 attempts",
        "Tool test.tools.gated Denied Some(0), 0 attempts",
        "Tool test.tools.work Canceled Some(7), 1 attempts",
        "Wait confirmation Denied Some(0), 0 attempts",
    ];
    assert_eq!(lines, expected);
    assert!(items.iter().any(|item| {
        item.attempts.first().is_some_and(|it| it.error.as_deref() == Some("f failed"))
    }));
}

#[tokio::test(start_paused = true)]
async fn each_moment_knows_exactly_what_the_planner_was_given() {
    let planner = async |ctx: PlannerContext, input: PlanInput| {
        ctx.add_reminder(Reminder::new("r", format!("after turn {}", input.turn())));
        ctx.render_prompt("p", &json!({})).await?;
        note(json!([input.transcript().to_vec(), input.reminders()]));
        Ok(if input.turn() < 3 {
            Plan::calls([gated("g")]).with_text("Asking.")
        } else {
            Plan::answer("Done.")
        })
    };
    let world = World::new(
        app(with_tools(Agent::new(MAIN, planner)))
            .prompt(prompt::Prompt::new("p", "Hi").version("7")),
    )
    .await;
    for id in ["earlier", "r"] {
        notes();
        let run = world.agent(MAIN).start("s", "Go.").id(id).continue_session().await.unwrap();
        while let Stop::Awaiting(pending) = run.next_stop().await.unwrap() {
            run.provide_confirmation(pending[0].request.id(), Decision::approve("ada"))
                .await
                .unwrap();
        }
    }
    let given: Vec<_> = notes().into_iter().filter(|note| note != "g").collect();
    let (last, mut waits) = (world.moment("r", None).await.unwrap(), 0);
    assert_eq!(
        (&last.transcript, last.phase),
        (&world.run().transcript().await.unwrap(), Some(Phase::Completed))
    );
    for step in 2..=last.steps {
        let moment = world.moment("r", Some(step)).await.unwrap();
        let planner = moment.planner.unwrap();
        assert_eq!(
            json!([moment.transcript[..planner.message_count], planner.reminders]).to_string(),
            given[planner.turn as usize - 1]
        );
        assert_eq!((planner.prompt_refs[0].version.as_str(), moment.draft.as_str()), ("7", ""));
        assert!(last.transcript.starts_with(&moment.transcript), "no result is made up");
        assert_eq!(moment.awaits.len(), usize::from(moment.run.status == RunStatus::Paused));
        waits += moment.awaits.len();
    }
    assert_eq!(waits, 2);
}

#[tokio::test(start_paused = true)]
async fn a_search_and_a_tree_take_in_plain_workflows() {
    let nest = async |ctx: engine::Context, depth: u32| match depth {
        0 => ctx.signal::<()>("go").await,
        _ => ctx.child("nest", &(depth - 1)).id(format!("level {}", depth - 1)).await,
    };
    let builder = app(agent([Plan::calls([gated("g")])]))
        .engine(engine::Engine::builder().workflow("nest", nest));
    let runtime = builder.in_memory().await.unwrap();
    runtime.create_session("s").await.unwrap();
    runtime.engine().start::<_, ()>("nest", &2).id("level 2").await.unwrap();
    runtime.agent(MAIN).start("s", "Go.").id("r").await.unwrap().next_stop().await.unwrap();
    let found = async |status| {
        let filter = RunFilter::new().status(status);
        Vec::from_iter(
            runtime
                .list_runs(&filter, None, 1)
                .await
                .unwrap()
                .items
                .into_iter()
                .map(|run| run.run_id),
        )
    };
    assert_eq!(
        [found(RunStatus::Running).await, found(RunStatus::Paused).await],
        [["level 0"], ["r"]]
    );
    let family = runtime.tree("level 1").await.unwrap();
    assert_eq!(
        Vec::from_iter(family.iter().map(|run| &*run.run_id)),
        ["level 2", "level 1", "level 0"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_call_that_has_run_out_of_attempts_is_parked_until_its_run_is_unparked() {
    let tool = Tool::new("test.tools.hard", do_job).retry(Retry::attempts(1).park_when_exhausted());
    let call = ToolCall::new("test.tools.hard", json!({"name": "a", "seconds": 5, "fails": true}));
    let world = World::launch(app(agent([Plan::calls([call])]).tool(tool))).await;
    let statuses = async || {
        let pending = world.moment("r", None).await.unwrap().pending.into_iter();
        Vec::from_iter(pending.filter(|it| it.name == "test.tools.hard").map(|it| json!(it.status)))
    };
    world.advance(seconds(5)).await;
    assert_eq!(statuses().await, ["parked"]);
    world.engine().attach("r").unpark().await.unwrap();
    assert_eq!(statuses().await, ["running"]);
}

#[tokio::test(start_paused = true)]
async fn text_is_looked_for_only_in_what_a_list_shows() {
    let world = World::launch(app(agent([Plan::calls([gated("g")])]))).await;
    for (text, count) in [("TEST.main", 1), ("paused", 0)] {
        let filter = RunFilter::new().text(text);
        let listed = world.list_runs(&filter, None, 9).await.unwrap().items.len();
        let stored = world.stores().runs.list(&filter, None, 9).await.unwrap().items.len();
        let asking = world.awaits(&filter, None, 9).await.unwrap().items.len();
        assert_eq!([listed, stored, asking], [count; 3], "{text}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_early_step_of_a_long_run_costs_what_it_does_in_a_short_one() {
    async fn reads_for_step_5(world: &World) -> usize {
        world.disk.plan_reads(|_| {
            note("read");
            None
        });
        notes();
        let moment = world.moment("r", Some(5)).await.unwrap();
        let reads = notes().len();
        let steps = world.engine().attach("r").history().await.unwrap().steps();
        assert_eq!((moment.step, moment.steps), (5, steps));
        reads
    }
    let long = |calls| app(agent((0..calls).map(|_| Plan::calls([work("a", 0)]))));
    let short = reads_for_step_5(&World::launch(long(30)).await).await;

    let world = World::launch(long(300)).await;
    assert_eq!(world.output().await.tool_calls, 300);
    assert!(reads_for_step_5(&world).await <= short + 2);
    // A new worker has to count the steps once.
    let world = world.restart(long(300)).await;
    assert!(reads_for_step_5(&world).await > 3 * short);
    assert!(reads_for_step_5(&world).await <= short + 2);
}
