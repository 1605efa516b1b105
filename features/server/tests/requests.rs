//! What a model was sent.

use cairnflow_runtime::inspect::ChangedPart;
use cairnflow_runtime::model::ModelError;
use cairnflow_runtime::testing::ScriptedModel;
use cairnflow_testbed::Browser;

use crate::support::*;

/// A server with the finished run `r`. Its third request overflowed, so the fourth is edited.
async fn after_an_overflow() -> World {
    let model = ScriptedModel::new()
        .call("t.books.read", json!({"page": 1}))
        .call("t.books.read", json!({"page": 2}))
        .fail_once(ModelError::context_overflow("too long"))
        .answer("Read.");
    let read =
        async |_, input: Value| Ok("word ".repeat(if input["page"] == 1 { 4000 } else { 1 }));
    let agent = Agent::new("t.reader", ModelPlanner::new(model).system("You read."))
        .tool(Tool::new("t.books.read", read));
    let world = World::of(builder().agent(agent).in_memory().await.unwrap(), |server| server).await;
    world.agent("t.reader").start("s", "Read.").id("r").await.unwrap().result().await.unwrap();
    world
}

#[tokio::test]
async fn requests_are_listed_in_pages_and_each_is_given_whole() {
    let world = after_an_overflow().await;
    let first = world.get("/v1/runs/r/requests?limit=3").await;
    assert_eq!(first["items"].as_array().unwrap().len(), 3);
    assert_eq!(first["next"], "3");
    let rest = world.get("/v1/runs/r/requests?after=3").await;
    assert_eq!(rest["items"][0]["number"], 4);
    assert_eq!(rest["items"][0]["breaks_prefix"], true);
    assert_eq!(rest["next"], Value::Null);

    let request = world.get("/v1/runs/r/requests/4").await;
    assert_eq!(request["system"], "You read.");
    assert_eq!(request["tools"][0]["name"], "t.books.read");
    assert_eq!(request["is_exact"], true);
    assert_eq!(request["prefix_break"]["part"], "messages");
    assert_eq!(world.get("/v1/runs/r/steps/last").await["request"], request);

    let excerpt = world.get("/v1/runs/r/steps/last?messages=2").await;
    assert_eq!(excerpt["request"]["messages"].as_array().unwrap().len(), 2);
    assert_eq!(excerpt["omitted_request_messages"], 3);

    for (path, expected) in [
        ("r/requests/0", 400),
        ("r/requests/5", 400),
        ("r/requests/x", 400),
        ("r/requests?after=x", 400),
        ("absent/requests", 404),
    ] {
        let (status, _) = world.send(world.request(Method::GET, &format!("/v1/runs/{path}"))).await;
        assert_eq!(status, expected, "{path}");
    }
}

#[tokio::test]
async fn a_remote_client_reads_the_same_requests() {
    let world = after_an_overflow().await;
    let client = Remote::new(world.server.url()).connect().await.unwrap();
    assert_eq!(client.model_requests("r").await.unwrap(), world.model_requests("r").await.unwrap());
    let request = client.model_request("r", 4).await.unwrap();
    assert_eq!(request, world.model_request("r", 4).await.unwrap());
    assert_eq!(request.prefix_break.unwrap().part, ChangedPart::Messages);
}

#[tokio::test]
async fn a_start_can_go_on_from_its_own_agents_turns_alone() {
    let answering = |id| Agent::new(id, async |_, _| Ok(Plan::answer("Yes.")));
    let runtime = Runtime::builder().agent(answering("t.one")).agent(answering("t.other"));
    let world = World::of(runtime.in_memory().await.unwrap(), |server| server).await;
    for (agent, message) in [("t.one", "First."), ("t.other", "Aside.")] {
        world.agent(agent).run("s", message).await.unwrap();
    }
    let mut start = json!({"agent_id": "t.one", "session_id": "s", "message": "Next.", "run_id": "r", "continue_agent": true});
    assert_eq!(world.post("/v1/runs", start.clone()).await.0, 201);
    world.attach("r").result().await.unwrap();
    let client = Remote::new(world.server.url()).connect().await.unwrap();
    world.agent("t.other").run("s", "Aside.").await.unwrap();
    let last = client.agent("t.one").start("s", "Last.").continue_agent().await.unwrap();
    last.result().await.unwrap();
    let said =
        Vec::from_iter(last.transcript().await.unwrap().iter().map(|message| message.text()));
    assert_eq!(said, ["First.", "Yes.", "Next.", "Yes.", "Last.", "Yes."]);

    start["continue_session"] = json!(true);
    assert_eq!(world.post("/v1/runs", start).await.0, 400);
    assert_eq!(
        world.post("/v1/runs", json!({"workflow": "w", "continue_agent": true})).await.0,
        400
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_console_shows_a_context_edit() {
    let world = after_an_overflow().await;
    let mut browser = Browser::open(&format!("{}/console/#/runs/r", world.server.url())).await;
    browser.sees("Retries and context edits").await;
    browser.sees("the conversation was edited from").await;
    browser.screenshot("context-edit").await;
}
