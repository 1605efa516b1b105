//! The same agents on each engine, and from a process that has none of them.

use cairnflow_engine::testing::Harness;
use cairnflow_engine::{Activities, Client, Engine, Workflows};
use cairnflow_runtime::host::{AgentEngine, RunningEngine};

use crate::scenario;
use crate::support::*;

/// An engine from outside the runtime crate, which crashes after every step.
struct Crashing;

struct Launched(Harness);

#[async_trait]
impl AgentEngine for Crashing {
    fn keeps_log(&self) -> bool {
        true
    }

    async fn launch(
        self,
        workflows: Workflows,
        activities: Activities,
    ) -> engine::Result<Box<dyn RunningEngine>> {
        Ok(Box::new(Launched(
            Harness::crashing_every_step(
                Engine::builder().workflows(workflows).activities(activities),
            )
            .await?,
        )))
    }
}

#[async_trait]
impl RunningEngine for Launched {
    fn client(&self) -> Client {
        self.0.client()
    }

    async fn shutdown(self: Box<Self>) -> engine::Result<()> {
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn the_scenario_runs_in_memory_and_on_an_engine_of_ones_own() {
    for runtime in
        [scenario::builder().in_memory().await, scenario::builder().launch_on(Crashing).await]
    {
        assert_eq!(
            scenario::play(&runtime.unwrap()).await.unwrap().text(),
            Some("All is done now.")
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_without_the_agent_starts_steers_and_follows_its_runs() {
    let world = World::new(scenario::builder()).await;
    let client = RuntimeClient::new(world.engine().clone(), CustomStores::new());
    assert_eq!(scenario::play(&client).await.unwrap().text(), Some("All is done now."));
    assert_eq!(
        client.attach("r").transcript().await.unwrap(),
        world.run().transcript().await.unwrap()
    );

    let run = client.agent(HELPER).start("s", "Go.").await.unwrap();
    assert!(
        matches!(
            run.pause("early", "ada").await,
            Err(Error::Refused { kind: Refusal::InterruptsNotAllowed, .. })
        ),
        "the worker's policy holds"
    );
    let unknown = client.agent("test.elsewhere").start("s", "Go.").await.unwrap();
    assert!(matches!(unknown.next_stop().await.unwrap(), Stop::Parked { .. }));
}

#[tokio::test]
async fn workflows_of_ones_own_share_the_engine_and_are_not_agent_runs() {
    let engine = Engine::builder().workflow("plain", async |_, number: u32| Ok(number));
    let runtime = app(agent([])).engine(engine).in_memory().await.unwrap();
    assert_eq!(
        runtime
            .engine()
            .start::<_, u32>("plain", &7)
            .id("p")
            .await
            .unwrap()
            .result()
            .await
            .unwrap(),
        7
    );
    assert_eq!(runtime.stores().runs.list(&RunFilter::new(), None, 9).await.unwrap().items, []);
    assert!(matches!(runtime.attach("p").describe().await, Err(Error::RunNotFound(_))));
}
