//! Profiles, subscriptions, subscribers and sinks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use crate::scenario;
use crate::support::*;

async fn all(run: &AgentRun, profile: Profile, after: Cursor) -> Vec<StreamEvent> {
    run.events(profile, after).await.unwrap().try_collect().await.unwrap()
}

async fn until_quiet(mut stream: events::EventStream) -> Vec<StreamEvent> {
    let mut events = Vec::new();
    while let Ok(Some(event)) = tokio::time::timeout(hours(1), stream.next()).await {
        events.push(event.unwrap());
    }
    events
}

fn is_end(event: &&StreamEvent) -> bool {
    matches!(event.payload, StreamPayload::RunStreamEnd { .. })
}

#[tokio::test(start_paused = true)]
async fn each_profile_shows_the_scenario_its_own_way() {
    let world = scenario::played().await;
    let custom = Profile::new([EventKind::Tools, EventKind::ChildLinks], ChildPolicy::Off)
        .display_hint(WORK, |job| Some(format!("Doing {}", job["name"].as_str()?)))
        .display_hint(GATED, |_| panic!("bad hint"));
    for (name, profile) in [
        ("user-chat", Profile::user_chat()),
        ("agent-debug", Profile::agent_debug()),
        ("metrics", Profile::metrics()),
        ("custom", custom),
    ] {
        assert_transcript(
            &format!("scenario-{name}"),
            &all(&world.run(), profile, Cursor::START).await,
        );
    }
    assert!(
        world
            .payloads("tool_call_scheduled")
            .await
            .iter()
            .all(|start| start["tool_name"] == DELEGATE || start.get("display_hint").is_none()),
        "overrides are not stored"
    );
}

#[tokio::test(start_paused = true)]
async fn user_chat_hides_debug_errors_signatures_and_usage() {
    let mut reply = Response::calls([work("a", 0)]);
    (reply.thinking, reply.usage) =
        (vec![Thinking::signed("hm", "SECRET"), Thinking::redacted("SECRET")], Usage::new(1, 1));
    let model = ScriptedModel::new().reply(reply).fail_once(ModelError::http(400, "SECRET"));
    let world = World::launch(app(with_tools(Agent::new(MAIN, ModelPlanner::new(model))))).await;
    let text = async |profile| json!(all(&world.run(), profile, Cursor::START).await).to_string();
    let (chat, debug) = (text(Profile::user_chat()).await, text(Profile::agent_debug()).await);
    assert_eq!(
        [
            chat.matches("SECRET").count(),
            chat.matches("usage").count(),
            chat.matches("invalid_request").count()
        ],
        [0, 0, 1]
    );
    assert_eq!([debug.matches("SECRET").count(), debug.matches("usage").count()], [3, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_stream_goes_on_from_every_cursor_and_ends_once_for_each_run() {
    let world = scenario::played().await.crash(scenario::builder()).await;
    let events = all(&world.run(), Profile::agent_debug(), Cursor::START).await;
    for (index, event) in events.iter().enumerate() {
        assert_eq!(all(&world.run(), Profile::agent_debug(), event.id).await, events[index + 1..]);
        assert_eq!(&serde_json::from_value::<StreamEvent>(json!(event)).unwrap(), event);
    }
    let child = world.attach(&world.run().describe().await.unwrap().child_run_ids[0]);
    assert_eq!(
        events.iter().filter(is_end).map(|event| &*event.run_id).collect::<Vec<_>>(),
        [child.id(), "r"]
    );
    let of_child: Vec<_> =
        events.iter().filter(|event| event.run_id == child.id()).cloned().collect();
    assert_eq!(all(&child, Profile::agent_debug(), Cursor::START).await, of_child);
}

#[tokio::test(start_paused = true)]
async fn a_session_stream_has_all_its_runs_live_and_no_others() {
    let world = World::new(scenario::builder()).await;
    world.create_session("other").await.unwrap();
    let live = tokio::spawn(until_quiet(
        world.session_events("s", Profile::user_chat(), Cursor::START).await.unwrap(),
    ));
    scenario::play(&world).await.unwrap();
    world.agent(HELPER).run("other", "Go.").await.unwrap();
    let second = world.agent(HELPER).start("s", "Go.").await.unwrap();
    let expected = [
        all(&world.run(), Profile::user_chat(), Cursor::START).await,
        all(&second, Profile::user_chat(), Cursor::START).await,
    ]
    .concat();
    assert_eq!(live.await.unwrap(), expected);
    assert_eq!(
        until_quiet(world.session_events("s", Profile::user_chat(), expected[5].id).await.unwrap())
            .await,
        expected[6..]
    );
    assert!(matches!(
        world.session_events("none", Profile::user_chat(), Cursor::START).await,
        Err(Error::SessionNotFound(_))
    ));
}

/// Takes events while it is up. While it is down it fails, or for a hook subscriber panics.
#[derive(Clone, Default)]
struct Flaky {
    is_down: Arc<AtomicBool>,
    ids: Arc<Mutex<Vec<Cursor>>>,
}

#[async_trait]
impl StreamSink for Flaky {
    async fn send(&self, event: &StreamEvent) -> Result<(), Failure> {
        if self.is_down.load(Ordering::Relaxed) {
            return Err(Failure::new("down"));
        }
        self.ids.lock().push(event.id);
        Ok(())
    }

    async fn close(&self) {
        note("closed");
    }
}

#[async_trait]
impl HookSubscriber for Flaky {
    async fn handle(&self, event: &HookEvent) -> Result<(), Failure> {
        assert!(!self.is_down.load(Ordering::Relaxed), "down");
        self.ids.lock().push(event.id);
        Ok(())
    }
}

struct Stuck;

#[async_trait]
impl HookSubscriber for Stuck {
    async fn handle(&self, _: &HookEvent) -> Result<(), Failure> {
        std::future::pending().await
    }
}

#[tokio::test(start_paused = true)]
async fn a_failing_sink_or_subscriber_holds_nothing_up_and_catches_up_from_its_cursor() {
    let sink = Flaky::default();
    let subscriber = Flaky { is_down: sink.is_down.clone(), ..Flaky::default() };
    let builder = || {
        app(agent([Plan::calls([work("a", 10)])]))
            .sink("ui", Profile::user_chat(), sink.clone())
            .subscriber("audit", subscriber.clone())
    };
    let world = World::launch(builder()).await;
    world.advance(seconds(5)).await;
    sink.is_down.store(true, Ordering::Relaxed);
    assert_eq!((world.text().await, world.seconds()), ("a".to_owned(), 10));

    let world = world.crash(builder()).await;
    world.advance(minutes(1)).await;
    sink.is_down.store(false, Ordering::Relaxed);
    world.flush().await.unwrap();
    let stream_ids: Vec<_> = all(&world.run(), Profile::user_chat(), Cursor::START)
        .await
        .iter()
        .map(|event| event.id)
        .collect();
    let hook_ids: Vec<_> = world.hooks_of("r").await.iter().map(|event| event.id).collect();
    assert_eq!(
        (sink.ids.lock().clone(), subscriber.ids.lock().clone()),
        (stream_ids.clone(), hook_ids)
    );

    notes();
    world.restart(builder()).await.flush().await.unwrap();
    assert_eq!(
        (sink.ids.lock().clone(), notes()),
        (stream_ids, vec!["closed".to_owned()]),
        "a clean restart repeats nothing"
    );
}

#[tokio::test(start_paused = true)]
async fn after_a_crash_a_sink_gets_recent_events_again_under_the_same_ids() {
    let sink = Flaky::default();
    let builder = || app(agent([])).sink("ui", Profile::metrics(), sink.clone());
    World::launch(builder()).await.crash(builder()).await.flush().await.unwrap();
    let ids = sink.ids.lock();
    assert!(ids.len() == 10 && ids[..5] == ids[5..], "{ids:?}");
}

#[tokio::test(start_paused = true)]
async fn a_subscriber_that_hangs_holds_up_neither_runs_nor_shutdown() {
    let builder = || app(agent([])).subscriber("stuck", Stuck);
    let world = World::launch(builder()).await;
    assert_eq!((world.text().await, world.restart(builder()).await.seconds()), (String::new(), 5));
    assert!(
        builder()
            .subscriber("stuck", Stuck)
            .in_memory()
            .await
            .unwrap_err()
            .to_string()
            .contains("twice")
    );
}

#[test]
fn the_event_reference_names_every_type_and_field_that_the_transcripts_have() {
    let root = env!("CARGO_MANIFEST_DIR");
    let reference = std::fs::read_to_string(format!("{root}/../docs/events.md")).unwrap();
    for file in std::fs::read_dir(format!("{root}/tests/transcripts")).unwrap() {
        for line in std::fs::read_to_string(file.unwrap().path()).unwrap().lines() {
            let payload: serde_json::Map<String, Value> =
                serde_json::from_str(&line[line.find('{').unwrap()..]).unwrap();
            for name in payload.keys().map(String::as_str).chain(line.split_whitespace().nth(2)) {
                assert!(
                    reference.contains(&format!("`{name}`"))
                        || reference.contains(&format!("`{name}?`")),
                    "docs/events.md lacks {name}"
                );
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn one_runs_events_are_forwarded_to_a_sink_which_is_then_closed() {
    let (world, sink) =
        (World::launch(app(agent([Plan::calls([work("a", 10)])]))).await, Flaky::default());
    let events = async || world.run().events(Profile::user_chat(), Cursor::START).await.unwrap();
    events().await.forward_to(sink.clone()).await.unwrap();
    let all: Vec<_> = events().await.map_ok(|event| event.id).try_collect().await.unwrap();
    assert!(!all.is_empty() && *sink.ids.lock() == all);
    assert_eq!(notes().last().unwrap(), "closed");

    sink.is_down.store(true, Ordering::Relaxed);
    assert_eq!(events().await.forward_to(sink).await.unwrap_err().message(), "down");
}

#[tokio::test(start_paused = true)]
async fn a_sink_gets_the_whole_stream_of_a_linked_child_and_none_if_children_are_off() {
    let (linked, off) = (Flaky::default(), Flaky::default());
    let hiding = || Profile::user_chat().children(ChildPolicy::Off);
    let builder = app(agent([Plan::calls([delegate("d")])]).tool(delegation())).agent(helper([]));
    let builder = builder.sink("linked", Profile::user_chat(), linked.clone()).sink(
        "off",
        hiding(),
        off.clone(),
    );
    let world = World::launch(builder).await;
    world.flush().await.unwrap();
    let ids = |events: &[StreamEvent]| Vec::from_iter(events.iter().map(|event| event.id));
    let flat = Profile::user_chat().children(ChildPolicy::Flatten);
    let events = all(&world.run(), flat, Cursor::START).await;
    let parents = events.iter().filter(is_end).map(|event| event.parent_run_id.as_deref());
    assert_eq!(parents.collect::<Vec<_>>(), [Some("r"), None]);
    let without_child = all(&world.run(), hiding(), Cursor::START).await;
    assert_eq!((&*linked.ids.lock(), &*off.ids.lock()), (&ids(&events), &ids(&without_child)));
}
