//! Deleting runs and sessions, by hand and by age.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use cairnflow_runtime::engine::Cursor;
use cairnflow_runtime::prompt::{Prompt, PromptScope};

use crate::support::*;

const SECRET: &str = "swordfish";

fn holds_secret(dir: &Path) -> bool {
    std::fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()).any(|path| {
        match std::fs::read(&path) {
            Ok(bytes) => bytes.windows(SECRET.len()).any(|window| window == SECRET.as_bytes()),
            Err(_) => holds_secret(&path),
        }
    })
}

fn family() -> RuntimeBuilder {
    let main = agent([Plan::calls([delegate(SECRET)])]).tool(delegation());
    app(main).agent(helper([Plan::calls([gated(SECRET)])])).prompt(Prompt::new("p", "base"))
}

/// Answers with the user's messages so far.
fn reciting() -> RuntimeBuilder {
    app(Agent::new(MAIN, async |_, input: PlanInput| {
        let texts = input
            .transcript()
            .iter()
            .filter(|message| message.role == Role::User)
            .map(Message::text);
        Ok(Plan::answer(texts.collect::<String>()))
    }))
}

async fn say(world: &World, session: &str, text: &str) -> String {
    let run = world.agent(MAIN).start(session, text).id(text).continue_session().await.unwrap();
    run.result().await.unwrap().text().unwrap().to_owned()
}

struct NoteEnds;

#[async_trait]
impl HookSubscriber for NoteEnds {
    async fn handle(&self, event: &HookEvent) -> Result<(), Failure> {
        if let Hook::RunCompleted(_) = event.hook {
            note(&event.run_id);
        }
        Ok(())
    }
}

async fn run_count(runtime: &Runtime) -> usize {
    runtime.stores().runs.list(&RunFilter::new(), None, 100).await.unwrap().items.len()
}

#[tokio::test]
async fn a_deleted_session_leaves_no_byte_behind_once_the_log_is_compacted() {
    let folder = tempfile::tempdir().unwrap();
    let runtime = family().open(&folder).await.unwrap();
    runtime.create_session("other").await.unwrap();
    runtime.create_session(SECRET).await.unwrap();
    runtime
        .override_prompt(Prompt::new("p", SECRET), PromptScope::global().session(SECRET))
        .await
        .unwrap();
    for approves in [true, false] {
        let run = runtime.agent(MAIN).start(SECRET, SECRET).label(SECRET, SECRET).await.unwrap();
        let Stop::Awaiting(pending) = run.next_stop().await.unwrap() else { panic!() };
        if approves {
            runtime
                .attach(&pending[0].run_id)
                .provide_confirmation("", Decision::approve(SECRET))
                .await
                .unwrap();
            run.result().await.unwrap();
        }
    }
    runtime.compact().await.unwrap();
    assert!(
        holds_secret(&folder.path().join("segments")) && holds_secret(&folder.path().join("index"))
    );

    runtime.delete_session(SECRET).await.unwrap();
    runtime.compact().await.unwrap();
    assert!(!holds_secret(folder.path()));
    assert_eq!(run_count(&runtime).await, 0);
    assert_eq!(runtime.stores().sessions.list(None, 10).await.unwrap().items.len(), 1);
    assert!(runtime.create_session(SECRET).await.unwrap().ended_at.is_none());
}

#[tokio::test(start_paused = true)]
async fn deleting_a_run_takes_its_tree_once_it_has_finished() {
    let world = World::launch(family()).await;
    assert!(matches!(
        world.delete_run("r").await,
        Err(Error::Engine(engine::Error::Unfinished { .. }))
    ));
    assert_eq!(run_count(&world).await, 2);
    world.run().cancel().await.unwrap();
    world.outcome().await.unwrap();
    world.delete_run("r").await.unwrap();
    assert_eq!(run_count(&*world.crash(family()).await).await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_conversation_forgets_a_deleted_turn_and_never_takes_up_another_sessions() {
    let world = World::new(reciting()).await;
    world.create_session("t").await.unwrap();
    for (text, seen) in [("a", "a"), ("b", "ab"), ("c", "abc")] {
        assert_eq!(say(&world, "s", text).await, seen);
    }
    world.delete_run("a").await.unwrap();
    assert_eq!(say(&world, "t", "a").await, "a");
    assert_eq!(say(&world, "s", "d").await, "bcd");
}

#[tokio::test(start_paused = true)]
async fn retention_takes_old_turns_and_ended_sessions_and_a_subscriber_goes_on() {
    let builder = || reciting().retention(days(10)).subscriber("ends", NoteEnds);
    let world = World::new(builder()).await;
    world.create_session("ended").await.unwrap();
    say(&world, "ended", "x").await;
    world.end_session("ended").await.unwrap();
    say(&world, "s", "a").await;
    world.advance(days(6)).await;
    say(&world, "s", "b").await;
    world.advance(days(6)).await;
    assert_eq!(say(&world, "s", "c").await, "bc");
    assert_eq!(world.stores().sessions.get("ended").await.unwrap(), None);

    world.advance(days(30)).await;
    let world = world.crash(builder()).await;
    assert_eq!(say(&world, "s", "d").await, "d");
    world.flush().await.unwrap();
    assert_eq!(notes(), ["x", "a", "b", "c", "d"]);
    let first = world.hooks(Cursor::START).await.unwrap().try_next().await.unwrap().unwrap();
    assert_eq!(first.run_id, "d");
}

#[tokio::test(start_paused = true)]
async fn deleting_a_run_spares_a_fork_that_has_not_begun() {
    let world = World::new(app(agent([Plan::calls([work("a", 5)])]))).await;
    let queued = world.agent(AgentRef::in_queue("test.main", "single"));
    queued.start("s", "Go.").id("r").await.unwrap().result().await.unwrap();
    queued.start("s", "Hold the slot.").await.unwrap();
    let fork = world.engine().attach("r").fork(1, "fork").await.unwrap();
    world.delete_run("r").await.unwrap();
    assert_eq!(world.attach(fork.id()).result().await.unwrap().text(), Some("a"));
}

struct Slow;

#[async_trait]
impl HookSubscriber for Slow {
    async fn handle(&self, event: &HookEvent) -> Result<(), Failure> {
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        NoteEnds.handle(event).await
    }
}

#[tokio::test(start_paused = true)]
async fn a_subscriber_that_is_a_little_behind_gets_all_of_a_run_before_it_is_deleted() {
    let world = World::new(reciting().subscriber("slow", Slow)).await;
    for text in ["a", "b"] {
        say(&world, "s", text).await;
    }
    world.delete_session("s").await.unwrap();
    assert_eq!(notes(), ["a", "b"]);
}

/// Notes each event's run, unless it is down.
struct Flaky(std::sync::Arc<AtomicBool>);

#[async_trait]
impl HookSubscriber for Flaky {
    async fn handle(&self, event: &HookEvent) -> Result<(), Failure> {
        if self.0.load(Ordering::SeqCst) {
            return Err(Failure::new("down"));
        }
        note(&event.run_id);
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn a_subscriber_that_was_down_is_not_offered_an_event_that_was_deleted_meanwhile() {
    let is_down = std::sync::Arc::new(AtomicBool::new(true));
    let world = World::launch(app(agent([])).subscriber("flaky", Flaky(is_down.clone()))).await;
    world.delete_run("r").await.unwrap();
    is_down.store(false, Ordering::SeqCst);
    world.flush().await.unwrap();
    assert_eq!(notes(), [""; 0]);
}
