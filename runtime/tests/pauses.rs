//! Wherever a manual pause meets a run, nothing more begins.

use crate::support::*;

fn pausable(plans: impl IntoIterator<Item = Plan>) -> Agent {
    agent(plans).policy(RunPolicy::new().interrupts_allowed(true))
}

async fn assert_held(world: &World) {
    world.advance(hours(1)).await;
    assert_eq!((notes(), world.status("r").await), (vec![], RunStatus::Paused));
}

#[tokio::test(start_paused = true)]
async fn calls_approved_during_a_pause_wait_for_its_end() {
    let builder = || app(pausable([Plan::calls(["a", "b", "c"].map(gated))]));
    let world = World::launch(builder()).await;
    let pending = world.pending().await;
    let approve = async |world: &World, index: usize| {
        let id = pending[index].request.id();
        world.run().provide_confirmation(id, Decision::approve("ada")).await.unwrap();
    };
    world.run().pause("stop", "ops").await.unwrap();
    approve(&world, 0).await;
    approve(&world, 1).await;
    let world = world.crash(builder()).await;
    assert_held(&world).await;

    world.run().resume(Resume::default()).await.unwrap();
    world.advance(seconds(1)).await;
    assert_eq!(notes(), ["a", "b"]);
    assert_eq!(world.await_id().await, pending[2].request.id());
    approve(&world, 2).await;
    assert_eq!(world.text().await, "a b c");
}

struct SlowPolicy;

#[async_trait::async_trait]
impl PolicyEngine for SlowPolicy {
    async fn decide(&self, input: &PolicyInput) -> Result<PolicyDecision, Failure> {
        tokio::time::sleep(seconds(5)).await;
        Ok(PolicyDecision::allow(input.tools.iter().map(|tool| &tool.name)))
    }
}

#[tokio::test(start_paused = true)]
async fn a_pause_while_the_policy_decides_holds_the_batch() {
    let world =
        World::launch(app(pausable([Plan::calls([work("a", 0)])])).policy_engine(SlowPolicy)).await;
    world.run().pause("stop", "ops").await.unwrap();
    assert_held(&world).await;
    world.run().resume(Resume::default()).await.unwrap();
    assert_eq!(world.text().await, "a");
}

#[tokio::test(start_paused = true)]
async fn a_pause_holds_the_last_planner_call_and_is_refused_once_that_has_begun() {
    let planner = async |_, input: PlanInput| {
        if input.finalizing().is_none() {
            return Ok(Plan::calls([work("a", 5), work("b", 5)]));
        }
        note("finalizing");
        tokio::time::sleep(seconds(5)).await;
        Ok(Plan::answer("done"))
    };
    let policy = RunPolicy::new().interrupts_allowed(true).max_tool_calls(1);
    let world = World::launch(app(with_tools(Agent::new(MAIN, planner)).policy(policy))).await;
    world.run().pause("stop", "ops").await.unwrap();
    assert_eq!(notes(), ["a"]);
    assert_held(&world).await;
    world.run().resume(Resume::default()).await.unwrap();
    assert!(matches!(
        world.run().pause("late", "ops").await,
        Err(Error::Refused { kind: Refusal::Ending, .. })
    ));
    assert_eq!(world.text().await, "done");
}
