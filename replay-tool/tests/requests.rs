//! What a model was sent, and the edits, waits and unknown outcomes on the way.

use cairnflow_engine::FailureKind;
use cairnflow_runtime::model::{Message, ModelError};
use cairnflow_runtime::testing::ScriptedModel;
use cairnflow_runtime::{ErrorKind, ModelPlanner, Resolution};

use crate::support::*;

const PAGES: u32 = 5;

/// The run `edited` meets an overflow in its last turn, and `plain` does not. The planner writes its
/// own prompt and tool description, so they are recorded with the request.
async fn reader() -> (TempDir, Runtime) {
    let mut model = ScriptedModel::new();
    for page in 1..=PAGES {
        model = model.call("t.books.read", json!({"page": page}));
    }
    let model = model.fail_once(ModelError::context_overflow("too long")).answer("Read.");
    let read =
        async |_, input: Value| Ok("word ".repeat(if input["page"] == 1 { 4000 } else { 1 }));
    let system = format!("You read. {NASTY}{} The end.", " Read well.".repeat(40));
    let planner = ModelPlanner::new(model).adjust(move |request| {
        request.messages.insert(0, Message::system(&system));
        request.tools[0].description = "Gives a page.".to_owned();
        request.temperature = Some(0.7);
    });
    let agent = Agent::new("t.reader", planner).tool(Tool::new("t.books.read", read));
    let log = tempfile::tempdir().unwrap();
    let runtime = Runtime::builder().agent(agent).open(&log).await.unwrap();
    runtime.create_session("s").await.unwrap();
    for id in ["edited", "plain"] {
        runtime.agent("t.reader").start("s", "Read.").id(id).await.unwrap().result().await.unwrap();
    }
    (log, runtime)
}

async fn last_step(runtime: &Runtime, run: &str) -> String {
    runtime.moment(run, None).await.unwrap().step.to_string()
}

fn assert_shows(text: &str, expected: &[&str]) {
    for part in expected {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
    assert!(!text.contains(['\u{1b}', '\u{202e}']), "{text}");
}

#[tokio::test(flavor = "multi_thread")]
async fn show_at_outlines_the_request_and_names_what_broke_the_prefix() {
    let (log, runtime) = reader().await;
    let text = tool("show", &log, &["edited", "--at", "1"]).1;
    assert_shows(
        &text,
        &["1, in turn 1", "0.7\n", "unbroken", "You read. evil", "t.books.read", "user: Read."],
    );
    assert!(!text.contains("The end."), "the outline cuts a long prompt: {text}");

    let last = last_step(&runtime, "edited").await;
    let text = tool("show", &log, &["edited", "--at", &last]).1;
    assert_shows(
        &text,
        &["broken: message 3 changed from", "3 more messages", "message 11", "TRANSCRIPT"],
    );
    let request = as_json("show", &log, &["edited", "--at", &last]).1["moment"]["request"].take();
    assert_eq!(request["is_exact"], true);
    assert_eq!(request["prefix_break"]["index"], 2);
    assert_eq!(request["messages"].as_array().unwrap().len(), 11);
}

#[tokio::test(flavor = "multi_thread")]
async fn with_request_it_shows_all_that_was_sent_and_no_transcript() {
    let (log, runtime) = reader().await;
    let last = last_step(&runtime, "edited").await;
    let text = tool("show", &log, &["edited", "--at", &last, "--request"]).1;
    assert_shows(&text, &["The end.", "Gives a page.", r#"{"page":3}"#]);
    assert!(!text.contains(&"word ".repeat(1000)), "the cleared result was not sent");
    assert_eq!(tool("show", &log, &["edited", "--request"]).0, 2);

    let (log, _worker) = worker().await;
    assert_shows(
        &tool("show", &log, &["done", "--at", "2", "--request"]).1,
        &["no request to a model"],
    );
}

/// These are stored once for all runs, and not with the request.
#[tokio::test(flavor = "multi_thread")]
async fn a_registered_prompt_and_registered_tools_are_shown_too() {
    let planner = ModelPlanner::new(ScriptedModel::new().answer("Read.")).system("You read.");
    let read = Tool::new("t.books.read", async |_, (): ()| Ok(1));
    let log = tempfile::tempdir().unwrap();
    let runtime = Runtime::builder().agent(Agent::new("t.reader", planner).tool(read));
    let runtime = runtime.open(&log).await.unwrap();
    runtime.create_session("s").await.unwrap();
    runtime.agent("t.reader").start("s", "Read.").id("r").await.unwrap().result().await.unwrap();
    let request = as_json("show", &log, &["r", "--at", "1"]).1["moment"]["request"].take();
    assert_eq!(request["system"], "You read.");
    assert_eq!(request["tools"][0]["name"], "t.books.read");
    assert_eq!(request["is_exact"], true);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_edit_is_put_in_words_by_show_tail_and_diff() {
    let (log, _runtime) = reader().await;
    let edit = "the request was too long for the model: cleared or shortened the tool results of";
    let request = "request to the model in turn 6, which breaks the cached prefix";
    assert_shows(&tool("show", &log, &["edited"]).1, &[edit, request]);
    assert_shows(&tool("tail", &log, &["edited", "-n", "100"]).1, &[edit, request]);
    assert_shows(&tool("diff", &log, &["plain", "edited"]).1, &[&format!("+ context: {edit}")]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unknown_outcome_a_retry_wait_and_a_retry_are_put_in_words() {
    let model = ScriptedModel::new()
        .call("t.bank.pay", json!({"cents": 4990}))
        .fail_once(ModelError::new(ErrorKind::Unavailable, "over capacity"))
        .fail_once(ModelError::new(ErrorKind::Auth, "no credit"))
        .answer("Paid.");
    let pay = async |_, _: Value| Err::<u32, _>(Failure::of(FailureKind::OutcomeUnknown, NASTY));
    let agent = Agent::new("t.payer", ModelPlanner::new(model))
        .tool(Tool::new("t.bank.pay", pay).at_most_once());
    let log = tempfile::tempdir().unwrap();
    let runtime = Runtime::builder().agent(agent).open(&log).await.unwrap();
    runtime.create_session("s").await.unwrap();
    let run = runtime.agent("t.payer").start("s", "Pay.").id("r").await.unwrap();
    run.next_stop().await.unwrap();
    let text = tool("show", &log, &["r", "--at", &last_step(&runtime, "r").await]).1;
    assert_shows(&text, &["UNKNOWN OUTCOME", r#"{"cents":4990}"#, "evil", "idempotency key"]);

    run.provide_resolution("", Resolution::happened("ada")).await.unwrap();
    run.result().await.unwrap_err();
    let expected = [
        r#"await_unknown_outcome of t.bank.pay with {"cents":4990}: evil"#,
        "the call of t.bank.pay happened, says ada",
        "attempt 1 failed, and the next is in",
        "over capacity",
    ];
    assert_shows(&tool("show", &log, &["r"]).1, &expected);
    run.retry().await.unwrap().result().await.unwrap();
    assert_shows(&tool("show", &log, &["r-retry-1"]).1, &["retry of  r\n"]);
    assert_shows(
        &tool("diff", &log, &["r", "r-retry-1"]).1,
        &["- the call of t.bank.pay happened"],
    );
}
