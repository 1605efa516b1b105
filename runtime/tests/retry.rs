//! Taking a failed run on from its last good step.

use std::sync::atomic::{AtomicBool, Ordering};

use cairnflow_runtime::engine::RetryObstacle;

use crate::outages::Flaky;
use crate::strict_model::*;
use crate::support::*;

fn writing() -> ScriptedModel {
    let write = json!({"name": "write", "seconds": 2});
    ScriptedModel::new().call(GATED, write).answer("Done.").answer("Next.").answer("Last.")
}

async fn text_of_run(run: &AgentRun) -> String {
    let outcome =
        tokio::time::timeout(days(1), run.result()).await.expect("it waits for something");
    outcome.unwrap().text().unwrap().to_owned()
}

async fn texts(run: &AgentRun) -> Vec<String> {
    let transcript = run.transcript().await.unwrap();
    check_order(&transcript).unwrap();
    transcript.iter().map(Message::text).collect()
}

fn obstacle<T: std::fmt::Debug>(outcome: Result<T>) -> RetryObstacle {
    match outcome {
        Err(Error::Engine(engine::Error::NotRetryable { obstacle, .. })) => obstacle,
        other => panic!("{other:?}"),
    }
}

#[tokio::test(start_paused = true)]
async fn a_retry_repeats_no_tool_asks_nobody_and_takes_the_failed_runs_place() {
    for version in [1, 2] {
        let model = Flaky::down(writing(), 1, 1000);
        let world = World::launch(app(model.agent()).loop_version(version)).await;
        world.run().provide_confirmation("", Decision::approve("ada")).await.unwrap();
        assert_eq!(world.error().await.kind, ErrorKind::Unavailable);
        let world = world.crash_for(hours(1), app(model.agent())).await;

        let retry = world.run().retry().await.unwrap();
        assert_eq!((retry.id(), retry.is_new()), ("r-retry-1", true));
        assert_eq!(text_of_run(&retry).await, "Done.");
        assert_eq!(notes(), ["write"]);
        assert_eq!(retry.result().await.unwrap().output().unwrap().tool_calls, 1);
        assert_eq!(json!(world.hooks_of(retry.id()).await[0])["payload"]["retries_run_id"], "r");

        let again = world.retry("r").await.unwrap();
        assert_eq!((&*again.run_id, again.is_new), ("r-retry-1", false));
        world.turn("next", "And?").await.unwrap();
        assert_eq!(texts(&world.attach("next")).await, ["Go.", "", "", "Done.", "And?", "Next."]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_planner_of_ones_own_goes_on_with_its_turn_and_its_results() {
    let planner = async |_, input: PlanInput| {
        let failures =
            input.run().run_id.rsplit_once("-retry-").map_or(0, |(_, n)| n.parse().unwrap());
        match input.turn() {
            turn if turn == failures + 2 && failures < 2 => Err(Failure::permanent("a bug")),
            turn @ 1..4 => {
                Ok(Plan::calls([work(&format!("{turn}<{}", summary(input.results())), 0)]))
            }
            _ => Ok(Plan::answer(summary(input.all_results()))),
        }
    };
    let world = World::launch(app(with_tools(Agent::new(MAIN, planner)))).await;
    world.error().await;
    failure_of(world.run().retry().await.unwrap().result().await);
    let last = world.run().retry().await.unwrap();
    assert_eq!(last.id(), "r-retry-2", "it is the failed retry that is retried");
    assert_eq!(text_of_run(&last).await, "1< 2<1< 3<2<1<");
    assert_eq!(notes().len(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_batch_that_was_cut_off_is_taken_up_call_by_call() {
    let keyed = async |meta: ToolCallMeta, job: Job| {
        note(format!("key {}", meta.idempotency_key()));
        tokio::time::sleep(seconds(job.seconds)).await;
        Ok(job.name)
    };
    let slow = |tool, name| ToolCall::new(tool, json!({"name": name, "seconds": 60}));
    let calls = [
        work("done", 1),
        slow("test.tools.keyed", "approved"),
        gated("waiting"),
        slow("test.tools.once", "pay"),
    ];
    let main = agent([Plan::calls(calls)])
        .tool(Tool::new("test.tools.keyed", keyed).confirm("Sure?"))
        .tool(Tool::new("test.tools.once", do_job).at_most_once());
    let world = World::launch(app(main)).await;
    let first = world.pending().await[0].request.id().to_owned();
    world.run().provide_confirmation(&first, Decision::approve("ada")).await.unwrap();
    world.advance(seconds(5)).await;
    world.engine().attach("r").terminate("oops").await.unwrap();
    let before = notes();
    assert!(
        json!(world.run().transcript().await.unwrap()).to_string().contains(r#""content":"done""#)
    );

    let retry = world.run().retry().await.unwrap();
    world.advance(seconds(1)).await;
    let pending = retry.awaits().await.unwrap();
    let [Await::Confirmation(waiting), Await::UnknownOutcome(lost)] =
        &pending.iter().map(|it| it.request.clone()).collect::<Vec<_>>()[..]
    else {
        panic!("{pending:?}")
    };
    assert_eq!(
        (&waiting.payload["name"], &lost.payload["name"]),
        (&json!("waiting"), &json!("pay"))
    );
    retry.provide_confirmation(&waiting.id, Decision::approve("ada")).await.unwrap();
    retry
        .provide_resolution(&lost.id, Resolution::happened_with("ada", json!("paid")))
        .await
        .unwrap();
    assert_eq!(text_of_run(&retry).await, "done approved waiting paid");
    let key = before.iter().find(|note| note.starts_with("key")).unwrap();
    assert_eq!(notes(), [key, "waiting"], "the call that was under way keeps its key");
    world.assert_paired(retry.id()).await;
}

#[tokio::test(start_paused = true)]
async fn calls_that_a_failing_policy_engine_held_back_run_in_the_retry() {
    struct Broken(AtomicBool);

    #[async_trait]
    impl PolicyEngine for Broken {
        async fn decide(&self, _: &PolicyInput) -> Result<PolicyDecision, Failure> {
            if self.0.swap(false, Ordering::SeqCst) {
                return Err(Failure::permanent("down"));
            }
            Ok(PolicyDecision::allow([WORK]))
        }
    }

    let main = agent([Plan::calls([work("a", 0)])]);
    let world = World::launch(app(main).policy_engine(Broken(AtomicBool::new(true)))).await;
    world.error().await;
    let retry = world.run().retry().await.unwrap();
    assert_eq!(text_of_run(&retry).await, "a");
    assert_eq!(texts(&retry).await.len(), 4);
}

#[tokio::test(start_paused = true)]
async fn a_retry_sends_a_prompt_that_was_refused_and_keeps_it_through_cuts() {
    let small = Strict::new(1500).naming_numbers();
    let world = World::new(app(small.agent("Work."))).await;
    let prompt = format!("fetch 40 300 {}", prompt(1, 1500));
    failure_of(world.turn("r", &prompt).await);
    let larger = Strict::new(8000).thinking();
    let world = world.restart(app(larger.agent("Work."))).await;
    assert_eq!(text_of_run(&world.run().retry().await.unwrap()).await, "Done.");
    assert!(!larger.seen().summaries.is_empty() && text_of(&larger.last()).contains(&prompt));
}

#[tokio::test(start_paused = true)]
async fn a_plan_that_was_never_carried_out_is_made_again() {
    let planner = async |_, input: PlanInput| {
        tokio::time::sleep(seconds(2)).await;
        Ok(match input.turn() {
            turn @ 1..3 => Plan::calls([work(&format!("{turn}<{}", summary(input.results())), 0)]),
            _ => Plan::answer(summary(input.all_results())),
        })
    };
    let policy = RunPolicy::new().interrupts_allowed(true);
    let world = World::launch(app(with_tools(Agent::new(MAIN, planner)).policy(policy))).await;
    world.advance(seconds(3)).await;
    world.run().pause("look", "ada").await.unwrap();
    world.advance(seconds(3)).await;
    world.engine().attach("r").terminate("oops").await.unwrap();
    assert_eq!(text_of_run(&world.run().retry().await.unwrap()).await, "1< 2<1<");
}

#[tokio::test(start_paused = true)]
async fn a_run_that_failed_at_a_limit_goes_on_under_todays_policy() {
    let model = ScriptedModel::new()
        .reply(Response::calls([work("a", 0), work("b", 0)]))
        .call(WORK, json!({"name": "b"}))
        .answer("Done.");
    let main = with_tools(Agent::new(MAIN, ModelPlanner::new(model.clone())));
    let world = World::launch(app(main.policy(RunPolicy::new().max_tool_calls(1)))).await;
    assert_eq!(world.error().await.kind, ErrorKind::Limit(Limit::ToolCap));
    world.override_policy(MAIN, RunPolicy::new().max_tool_calls(5)).unwrap();
    assert_eq!(text_of_run(&world.run().retry().await.unwrap()).await, "Done.");
    assert_eq!(notes(), ["a", "b"]);
    assert!(!text_of(model.requests().last().unwrap()).contains("Do not call any tool"));
}

#[tokio::test(start_paused = true)]
async fn the_retry_of_an_old_turn_does_not_take_the_session_back() {
    let model = Flaky::down(ScriptedModel::new().answer("One.").answer("Two."), 0, 700);
    let world = World::launch(app(model.agent())).await;
    world.error().await;
    world.advance(hours(1)).await;
    world.turn("later", "Later.").await.unwrap();
    assert_eq!(text_of_run(&world.run().retry().await.unwrap()).await, "One.");
    world.turn("last", "Last.").await.unwrap();
    assert_eq!(texts(&world.attach("last")).await, ["Go.", "Later.", "One.", "Last.", "Two."]);
}

#[tokio::test(start_paused = true)]
async fn what_cannot_be_retried_is_refused_by_its_cause() {
    let broken = Agent::new(HELPER, async |_, _| Err(Failure::permanent("a bug")));
    let main = agent([Plan::calls([delegate("a")]), Plan::clarify("So?")]).tool(delegation());
    let world = World::launch(app(main).agent(broken)).await;
    assert!(matches!(obstacle(world.retry("r").await), RetryObstacle::NotFailed { .. }));
    let child = world.run().describe().await.unwrap().child_run_ids.remove(0);
    assert_eq!(obstacle(world.retry(&child).await), RetryObstacle::is_child("r"));
    assert!(matches!(world.retry("nobody").await, Err(Error::RunNotFound(_))));

    let queued = AgentRef::in_queue("test.main", "narrow");
    for id in ["holder", "queued"] {
        world.agent(queued.clone()).start("s", "Go.").id(id).await.unwrap();
    }
    world.engine().attach("queued").terminate("no").await.unwrap();
    assert_eq!(obstacle(world.retry("queued").await), RetryObstacle::NeverBegan);

    world.engine().attach("r").terminate("no").await.unwrap();
    world.agent(MAIN).start("s", "Go.").id("r-retry-1").await.unwrap();
    assert!(matches!(
        world.retry("r").await,
        Err(Error::Engine(engine::Error::AlreadyExists { .. }))
    ));
    world.engine().attach("holder").terminate("no").await.unwrap();
    world.end_session("s").await.unwrap();
    assert!(matches!(world.retry("holder").await, Err(Error::SessionEnded(_))));
}
