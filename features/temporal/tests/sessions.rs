//! Sessions, on a server that allows few calls of its visibility store.

use cairnflow_mongo::Mongo;
use cairnflow_runtime::store::SessionStore;
use cairnflow_runtime::{Agent, Plan, PlanInput, Stop};
use cairnflow_testbed::Server;
use futures_util::future::join_all;

use crate::support::*;

/// Its agent answers with all that the user has said, unless it is told to ask.
async fn runtime_on(temporal: &Temporal) -> (Runtime, Mongo) {
    let planner = async |_, input: PlanInput| {
        let texts = input.transcript().iter().map(|message| message.text());
        let said: Vec<_> = texts.filter(|text| !text.starts_with('=')).collect();
        if said.last().unwrap() == "ask" {
            return Ok(Plan::clarify("What?"));
        }
        Ok(Plan::answer(format!("={}", said.concat())))
    };
    let mongo = Mongo::connect(&service("MONGO"), "temporal_tests").await.unwrap();
    let stores = runtime::store::CustomStores::new().sessions(mongo.clone()).prompts(mongo.clone());
    let builder = Runtime::builder().agent(Agent::new("t.main", planner)).stores(stores);
    (builder.launch_on(worker_of(temporal)).await.unwrap(), mongo)
}

async fn say(runtime: &Runtime, session: &str, text: &str) -> String {
    let start = runtime.agent("t.main").start(session, text).id(format!("{session}-{text}"));
    let outcome = start.continue_session().await.unwrap().result().await.unwrap();
    outcome.text().unwrap().to_owned()
}

/// Takes a turn as the first release's client does: with Temporal's start alone, and then waiting
/// until the run is listed.
async fn say_as_the_first_release(runtime: &Runtime, session: &str, text: &str) {
    let id = format!("{session}-{text}");
    let input = json!({
        "loop_version": 1, "agent_id": "t.main", "session_id": session, "turn_id": id, "labels": {},
        "messages": [runtime::model::Message::user(text)], "policy": null, "continues_session": true,
    });
    let labels =
        json!({"cairnflow.agent": "t.main", "cairnflow.session": session, "cairnflow.tree.0": id});
    let start = [
        "workflow",
        "execute",
        "--type",
        "cairnflow.agent",
        "--task-queue",
        session,
        "-w",
        &id,
        "--input",
        &input.to_string(),
        "--memo",
        &format!("cairnflow.labels={labels}"),
    ];
    temporal_cli(&service("TEMPORAL"), &start).await;
    let filter = Filter::new().label("cairnflow.tree.0", &id).status(Status::Completed);
    while runtime.engine().count(&filter).await.unwrap() == 0 {
        tokio::time::sleep(MOMENT * 5).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn sessions_go_on_and_end_while_the_visibility_store_refuses_every_call() {
    // One call a second is the least that can be set, and these lists take them all.
    // The limit on signals makes each session fill its index, and go on in another.
    let limits = ["frontend.namespaceRPS.visibility=1", "history.maximumSignalsPerExecution=2"];
    let server = Server::temporal(&limits).await;
    let connect = async || Temporal::builder(&server.address).connect().await.unwrap();
    let (runtime, _) = runtime_on(&connect().await).await;
    let hog = connect().await.client();
    let hogging = join_all((0..100).map(async |_| {
        loop {
            drop(hog.list(&Filter::new(), None, 1).await);
        }
    }));

    let converse = async |_| {
        connect().await;
        let session = unique_name();
        runtime.create_session(&session).await.unwrap();
        assert_eq!(say(&runtime, &session, "a").await, "=a");
        assert_eq!(say(&runtime, &session, "b").await, "=ab");
        assert_eq!(say(&runtime, &session, "c").await, "=abc");
        let open = runtime.agent("t.main").start(&session, "ask").await.unwrap();
        assert!(matches!(open.next_stop().await.unwrap(), Stop::Awaiting(_)));
        runtime.end_session(&session).await.unwrap();
        assert!(open.result().await.unwrap().is_canceled());
    };
    tokio::select! {
        _ = hogging => unreachable!(),
        ended = tokio::time::timeout(seconds(180), join_all((0..12).map(converse))) => drop(ended.unwrap()),
    }
}

#[tokio::test]
async fn a_session_has_the_turns_of_both_releases_in_order() {
    let session = unique_name();
    let (runtime, mongo) = runtime_on(&connect(&session).await).await;
    mongo.create(&session).await.unwrap();
    say_as_the_first_release(&runtime, &session, "a").await;
    // A program may create its session each time that it starts.
    runtime.create_session(&session).await.unwrap();
    assert_eq!(say(&runtime, &session, "b").await, "=ab");
    say_as_the_first_release(&runtime, &session, "c").await;
    assert_eq!(say(&runtime, &session, "d").await, "=abcd");
}

#[tokio::test]
async fn a_start_that_is_repeated_does_not_become_the_latest_turn() {
    let session = unique_name();
    let (runtime, _) = runtime_on(&connect(&session).await).await;
    runtime.create_session(&session).await.unwrap();
    for text in ["a", "b", "a"] {
        say(&runtime, &session, text).await;
    }
    assert_eq!(say(&runtime, &session, "c").await, "=abc");
}

#[tokio::test]
async fn a_client_lists_the_runs_that_it_has_just_started() {
    let name = unique_name();
    let client = connect(&name).await.client();
    for started in 1..=5 {
        client.start(MAIN, &Value::Null).label("test", &name).await.unwrap();
        assert_eq!(client.count(&Filter::new().label("test", &name)).await.unwrap(), started);
    }
}
