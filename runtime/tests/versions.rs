//! Runs and events of other releases, beside those of this one.

use cairnflow_runtime::engine::history::{Entry, Event};
use cairnflow_runtime::engine::testing::SimDisk;
use cairnflow_runtime::engine::{Context, Cursor, Payload};

use crate::support::*;

async fn input_of(world: &World, run_id: &str) -> Value {
    let history = world.engine().attach(run_id).history().await.unwrap();
    let input = history.entries().iter().find_map(|item| match &item.entry {
        Entry::Event(Event::Started(beginning)) => Some(&beginning.input),
        _ => None,
    });
    input.map(Payload::decode).unwrap().unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_start_asks_for_the_first_version_and_the_worker_gives_it_the_latest() {
    let main = agent([Plan::calls([delegate("a")])]).tool(delegation());
    let world = World::launch(app(main).agent(helper([]))).await;
    let runs = world.stores().runs.list(&RunFilter::new(), None, 10).await.unwrap().items;
    assert_eq!(runs.len(), 2, "the run and its child");
    for run in runs {
        assert_eq!(input_of(&world, &run.run_id).await["loop_version"], 1);
        let history = world.engine().attach(run.run_id.as_str()).history().await.unwrap();
        let (_, first) = history.entries().iter().flat_map(|item| item.published()).next().unwrap();
        assert_eq!(first.kind, "cairnflow.agent_loop_version");
        assert_eq!(first.payload.decode::<u32>().unwrap(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_worker_that_is_held_back_begins_runs_as_the_first_release_did_and_finishes_later_ones() {
    let program = || app(agent([Plan::calls([gated("a")])]));
    let world = World::launch(program()).await.restart(program().loop_version(1)).await;
    world.run().provide_confirmation("", Decision::approve("ada")).await.unwrap();
    assert_eq!(world.text().await, "a");

    let run = world.agent(MAIN).start("s", "Go.").id("held").await.unwrap();
    run.next_stop().await.unwrap();
    let history = world.engine().attach("held").history().await.unwrap().to_json_lines().unwrap();
    assert!(!history.contains("agent_loop_version"), "{history}");

    let refusal = program().loop_version(3).in_memory().await.unwrap_err();
    assert!(refusal.to_string().contains("versions 1 to 2"), "{refusal}");
}

/// A disk on which a later release's loop has begun the run `r`, and has gone as far as it can.
async fn begun_by<F>(later_loop: fn(Context, Value) -> F) -> SimDisk
where
    F: Future<Output = Result<(), Failure>> + Send + 'static,
{
    let world = World::launch(app(agent([]))).await;
    let input = input_of(&world, "r").await;
    let workflow = world.engine().attach("r").describe().await.unwrap().info.workflow;
    let disk = SimDisk::new(0);
    let later = engine::Engine::builder().workflow(workflow.as_str(), later_loop);
    let later = later.open_on(disk.clone(), "/log").await.unwrap();
    let start = later.start::<_, ()>(workflow.as_str(), &input).id("r");
    start.label("cairnflow.agent", MAIN.id()).label("cairnflow.tree.0", "r").await.unwrap();
    later.shutdown().await.unwrap();
    disk
}

#[tokio::test(start_paused = true)]
async fn a_run_that_a_later_worker_began_is_parked_with_its_version_named() {
    async fn later_loop(ctx: Context, _: Value) -> Result<(), Failure> {
        assert!(ctx.patched("cairnflow.agent_loop_version.99"));
        ctx.publish("cairnflow.agent_loop_version", &99)?;
        ctx.sleep(days(1)).await
    }
    let runtime = app(agent([])).open_on(begun_by(later_loop).await, "/log").await.unwrap();
    let reason = runtime.engine().attach("r").describe().await.unwrap().parked.unwrap().to_string();
    assert!(reason.contains("agent_loop_version") && reason.contains("99"), "{reason}");
}

struct NoteTypes;

#[async_trait]
impl HookSubscriber for NoteTypes {
    async fn handle(&self, event: &HookEvent) -> Result<(), Failure> {
        assert!(event.log_id().is_some());
        note(json!(event)["type"].as_str().unwrap());
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn a_hook_event_of_an_unknown_kind_keeps_no_reader_from_those_after_it() {
    async fn later_loop(ctx: Context, _: Value) -> Result<(), Failure> {
        let origin = json!({"agent": MAIN.id(), "session": "s", "turn": "r"});
        let hooks = [
            json!({"type": "context_edited", "payload": {"kept": 3}}),
            json!({"type": "run_phase_changed", "payload": {"phase": "dreaming"}}),
            json!({"type": "assistant_message", "payload": {"text": "Hello."}}),
        ];
        for hook in hooks {
            ctx.publish("cairnflow.hook", &json!({"origin": origin, "hook": hook}))?;
        }
        Ok(())
    }
    let builder = app(agent([])).subscriber("types", NoteTypes);
    let runtime = builder.open_on(begun_by(later_loop).await, "/log").await.unwrap();

    let hooks = runtime.stores().run_log.list("r", None, 10).await.unwrap().items;
    assert_eq!(hooks.len(), 1);
    let events = runtime.attach("r").events(Profile::user_chat(), Cursor::START).await.unwrap();
    let events: Vec<_> =
        events.map_ok(|event| json!(event)["type"].clone()).try_collect().await.unwrap();
    assert_eq!(events, ["assistant_reply", "run_stream_end"]);
    tokio::time::timeout(hours(1), runtime.flush()).await.expect("the subscriber stalled").unwrap();
    assert_eq!(notes(), ["assistant_message"]);
}
