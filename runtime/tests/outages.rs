//! Waiting for a model that is busy or down.

use std::time::Duration;

use cairnflow_runtime::inspect::{WorkKind, WorkStatus};
use tokio::time::Instant;

use crate::support::*;

/// Fails with 529 from one moment to another, and otherwise follows its script.
#[derive(Clone)]
pub struct Flaky {
    pub script: ScriptedModel,
    pub down: std::ops::Range<Instant>,
}

impl Flaky {
    pub fn down(script: ScriptedModel, from: u64, to: u64) -> Self {
        Self { script, down: Instant::now() + seconds(from)..Instant::now() + seconds(to) }
    }

    pub fn agent(&self) -> Agent {
        with_tools(Agent::new(MAIN, ModelPlanner::new(self.clone())))
    }
}

#[async_trait]
impl ModelClient for Flaky {
    async fn complete(&self, request: Request) -> Result<Response, ModelError> {
        if self.down.contains(&Instant::now()) {
            return Err(ModelError::http(529, "overloaded"));
        }
        self.script.complete(request).await
    }
}

fn writing() -> ScriptedModel {
    ScriptedModel::new().call(GATED, json!({"name": "write", "seconds": 2})).answer("Done.")
}

#[tokio::test(start_paused = true)]
async fn an_outage_after_an_approved_write_is_waited_out_visibly() {
    let world = World::launch(app(Flaky::down(writing(), 1, 12).agent())).await;
    world.run().provide_confirmation("", Decision::approve("ada")).await.unwrap();
    world.advance(seconds(6)).await;
    let pending = world.moment("r", None).await.unwrap().pending;
    assert_eq!((pending[0].kind, pending[0].status), (WorkKind::Planner, WorkStatus::Running));
    assert_eq!(pending[0].attempts[0].error.as_deref(), Some("overloaded"));

    assert_eq!(world.text().await, "Done.");
    assert_eq!(notes(), ["write"]);
    let waits = world.payloads("retry_scheduled").await;
    assert_eq!(waits.len(), 4);
    assert_eq!((&waits[3]["call"], &waits[3]["failures"]), (&json!("plan-2"), &json!(4)));
    assert_eq!(waits[3]["http_status"], 529);
    assert!(waits[3]["delay_ms"].as_u64() > Some(6000));

    let events = world.run().events(Profile::user_chat(), Cursor::START).await.unwrap();
    let shown = json!(events.try_collect::<Vec<_>>().await.unwrap()).to_string();
    assert!(shown.contains("retry_scheduled") && !shown.contains("overloaded"), "{shown}");
}

#[tokio::test(start_paused = true)]
async fn how_long_a_call_is_retried_is_up_to_its_policy() {
    let table = [
        (RunPolicy::new(), ErrorKind::Unavailable, 600..601),
        (RunPolicy::new().outage_budget(hours(1)), ErrorKind::Unavailable, 3600..3601),
        (RunPolicy::new().outage_budget(Duration::ZERO), ErrorKind::Unavailable, 2..4),
        (RunPolicy::new().planner_retry(Retry::attempts(2)), ErrorKind::Unavailable, 0..2),
        (RunPolicy::new().time_budget(seconds(60)), ErrorKind::Limit(Limit::TimeBudget), 60..91),
    ];
    for (policy, kind, took) in table {
        let world =
            World::launch(app(Flaky::down(writing(), 0, 99_999).agent().policy(policy))).await;
        assert_eq!(world.error().await.kind, kind);
        assert!(took.contains(&world.seconds()), "{took:?}: {}", world.seconds());
    }
}

#[tokio::test(start_paused = true)]
async fn the_workers_own_downtime_is_no_part_of_an_outage() {
    let model = Flaky::down(ScriptedModel::new().answer("Done."), 0, 7500);
    let world = World::launch(app(model.agent())).await;
    world.advance(seconds(20)).await;
    let world = world.crash_for(hours(2), app(model.agent())).await;
    assert_eq!(world.text().await, "Done.");
}

#[tokio::test(start_paused = true)]
async fn an_outage_at_a_limit_is_waited_out_too() {
    let script =
        ScriptedModel::new().reply(Response::calls([work("a", 2), work("b", 2)])).answer("Enough.");
    let agent = Flaky::down(script, 1, 200).agent().policy(RunPolicy::new().max_tool_calls(1));
    let output = World::launch(app(agent)).await.output().await;
    assert_eq!((&*output.text, output.limit), ("Enough.", Some(Limit::ToolCap)));
}

#[tokio::test(start_paused = true)]
async fn a_wait_ends_at_once_when_the_run_is_canceled() {
    let world = World::launch(app(Flaky::down(writing(), 0, 99_999).agent())).await;
    world.advance(seconds(100)).await;
    world.run().cancel().await.unwrap();
    assert!(world.outcome().await.unwrap().is_canceled());
    assert_eq!(world.seconds(), 100);
}

#[tokio::test(start_paused = true)]
async fn what_is_no_outage_has_three_attempts() {
    let empty = ScriptedModel::new().answer("");
    let world = World::launch(app(Agent::new(MAIN, ModelPlanner::new(empty.clone())))).await;
    world.error().await;
    assert_eq!(empty.requests().len(), 3);

    let faulty = async |_, _| {
        note("try");
        Err(Failure::new("a bug"))
    };
    World::launch(app(Agent::new(MAIN, faulty))).await.error().await;
    assert_eq!(notes().len(), 3);
}
