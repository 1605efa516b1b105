//! Against a real MongoDB.

#![allow(clippy::unwrap_used, reason = "a test that cannot go on should stop")]

mod pieces;
mod users;

use cairnflow_mongo::Mongo;
use cairnflow_mongo::mongodb::bson::{Document, doc};
use cairnflow_mongo::mongodb::{Client, Database};
use cairnflow_runtime::prompt::{Prompt, PromptScope};
use cairnflow_runtime::store::{MemoryStore, PromptStore, RunFilter, RunLog, RunStatus, RunStore};
use cairnflow_runtime::testing::check_stores;
use cairnflow_runtime::{Agent, Error, Plan, PlanInput, Runtime};
use cairnflow_testbed::{service, unique_name};
use futures_util::future::try_join_all;
use serde_json::{Value, json};

async fn fresh() -> (Mongo, Database) {
    let name = unique_name();
    let database = Client::with_uri_str(service("MONGO")).await.unwrap().database(&name);
    (Mongo::connect(&service("MONGO"), &name).await.unwrap(), database)
}

async fn count(database: &Database, collection: &str) -> u64 {
    database.collection::<Document>(collection).count_documents(doc! {}).await.unwrap()
}

/// A runtime with the session `s`, whose agent answers with the length of its message.
async fn runtime_on(mongo: &Mongo) -> Runtime {
    let planner = async |_, input: PlanInput| {
        Ok(Plan::answer(input.transcript().last().unwrap().text().len().to_string()))
    };
    let builder =
        Runtime::builder().agent(Agent::new("t.main", planner)).prompt(Prompt::new("p", "base"));
    let runtime = builder.stores(mongo.stores()).in_memory().await.unwrap();
    runtime.create_session("s").await.unwrap();
    runtime
}

async fn finish(runtime: &Runtime, id: &str, text: &str, label: (&str, &str)) {
    let start = runtime.agent("t.main").start("s", text).id(id).label(label.0, label.1);
    start.await.unwrap().result().await.unwrap();
    runtime.flush().await.unwrap();
}

#[tokio::test]
async fn the_stores_pass_the_conformance_suite() {
    check_stores(fresh().await.0.stores()).await;
}

#[tokio::test]
async fn writes_that_come_again_at_once_or_late_change_nothing() {
    let (mongo, database) = fresh().await;
    let runtime = runtime_on(&mongo).await;
    finish(&runtime, "r", "Hi.", ("a", "b")).await;
    let entry =
        runtime.override_prompt(Prompt::new("p", "new"), PromptScope::global()).await.unwrap();
    let stored = async || {
        (
            RunLog::list(&mongo, "r", None, 1000).await.unwrap().items,
            mongo.load("t.main", "r").await.unwrap(),
            RunStore::list(&mongo, &RunFilter::new(), None, 9).await.unwrap().items,
            mongo.history("p").await.unwrap(),
        )
    };
    let before = stored().await;
    let mut late = before.2[0].clone();
    late.status = RunStatus::Running;
    let repeat = async |_| {
        try_join_all(before.0.iter().map(|event| RunLog::append(&mongo, event))).await?;
        try_join_all(
            before.1.iter().map(|event| MemoryStore::append(&mongo, "t.main", "r", event)),
        )
        .await?;
        mongo.put(&before.2[0]).await?;
        mongo.put(&late).await?;
        mongo.add(&entry).await
    };
    try_join_all((0..4).map(repeat)).await.unwrap();
    assert_eq!(stored().await, before);
    assert_eq!(count(&database, "run_log").await, before.0.len() as u64);
}

#[tokio::test]
async fn keys_and_values_that_look_like_paths_or_operators_stay_data() {
    let (mongo, _) = fresh().await;
    let runtime = runtime_on(&mongo).await;
    let labels = [("$where", "$run_id"), ("a.b", r#"{"$ne": null}"#), ("a", "b"), ("$", "\0")];
    for label in labels {
        finish(&runtime, label.0, "Hi.", label).await;
    }
    for (name, value) in labels {
        let found = RunStore::list(&mongo, &RunFilter::new().label(name, value), None, 9)
            .await
            .unwrap()
            .items;
        let found: Vec<_> = found.iter().map(|run| (&*run.run_id, &*run.labels[name])).collect();
        assert_eq!(found, [(name, value)]);
    }
}

#[tokio::test]
async fn an_event_too_long_for_one_document_is_kept_whole_and_deleted_whole() {
    let (mongo, database) = fresh().await;
    let (runtime, text) = (runtime_on(&mongo).await, "€".repeat(3 << 20));
    finish(&runtime, "r", &text, ("a", "b")).await;
    let first = RunLog::list(&mongo, "r", None, 1).await.unwrap().items.remove(0);
    assert!(json!(first)["payload"]["messages"].to_string().contains(&text));
    assert_eq!(count(&database, "run_log.pieces").await, 2);
    runtime.delete_run("r").await.unwrap();
    assert_eq!(
        count(&database, "run_log.pieces").await + count(&database, "memory.pieces").await,
        0
    );
}

#[tokio::test]
async fn each_search_has_an_index() {
    let (_, database) = fresh().await;
    let searches = [
        ("runs", doc! {"run_id": "r"}),
        ("runs", doc! {"session_id": "s"}),
        ("runs", doc! {"agent_id": "a"}),
        ("runs", doc! {"status": "paused"}),
        ("runs", doc! {"labels": {"$all": [{"name": "a", "value": "b"}]}}),
        ("run_log", doc! {"run_id": "r", "position": {"$gt": "0"}}),
        ("memory", doc! {"run_id": "r", "agent_id": "a"}),
        ("prompts", doc! {"prompt_id": "p"}),
        ("sessions", doc! {"session_id": "s"}),
        ("toolsets", doc! {"cluster": "c"}),
    ];
    for (collection, filter) in searches {
        let plan = database
            .run_command(doc! {"explain": {"find": collection, "filter": &filter}})
            .await
            .unwrap();
        assert!(plan.to_string().contains("IXSCAN"), "{collection} {filter}: {plan}");
    }
}

#[tokio::test]
async fn each_cluster_has_a_catalog_of_its_own() {
    let (mongo, _) = fresh().await;
    let (one, other) = (mongo.catalog("one"), mongo.catalog("other"));
    let schema = json!({"$schema": "x", "a.b": u64::MAX});
    for (name, toolset) in [("b", &json!(1)), ("a", &json!(2)), ("c", &json!(3)), ("b", &schema)] {
        one.put(name, toolset).await.unwrap();
    }
    one.delete("c").await.unwrap();
    other.delete("a").await.unwrap();
    assert_eq!(one.all::<Value>().await.unwrap(), [json!(2), schema]);
    assert_eq!(other.all::<Value>().await.unwrap().len(), 0);
}

#[tokio::test]
async fn a_bad_address_is_refused_without_its_password() {
    let error = Mongo::connect("mongodb://ada:hunter2@/?x=%", "d").await.unwrap_err();
    assert!(
        matches!(error, Error::Invalid { .. }) && !format!("{error:?}").contains("hunter2"),
        "{error}"
    );
}

#[tokio::test]
async fn a_fresh_log_that_reuses_a_run_id_replaces_that_run() {
    let (mongo, _) = fresh().await;
    for text in ["the old message", "new"] {
        let runtime = runtime_on(&mongo).await;
        finish(&runtime, "r", text, ("text", text)).await;
        runtime.shutdown().await.unwrap();
    }
    assert_eq!(RunStore::get(&mongo, "r").await.unwrap().unwrap().labels["text"], "new");
    let events = json!(RunLog::list(&mongo, "r", None, 100).await.unwrap().items).to_string();
    let memory = json!(mongo.load("t.main", "r").await.unwrap()).to_string();
    for stored in [events, memory] {
        assert!(stored.contains("\"new\"") && !stored.contains("old message"), "{stored}");
    }
}

#[tokio::test]
async fn an_event_of_a_later_release_is_passed_over() {
    let (mongo, database) = fresh().await;
    let runtime = runtime_on(&mongo).await;
    finish(&runtime, "r", "text", ("a", "b")).await;
    runtime.flush().await.unwrap();
    let known = RunLog::list(&mongo, "r", None, 100).await.unwrap().items;
    let mut later = json!(known[0]);
    later["type"] = json!("context_edited");
    let position = "99999.0".parse::<cairnflow_runtime::Cursor>().unwrap().sort_key();
    let document = doc! {"run_id": "r", "position": position, "json": later.to_string()};
    database.collection::<Document>("run_log").insert_one(document).await.unwrap();
    assert_eq!(RunLog::list(&mongo, "r", None, 100).await.unwrap().items, known);
}
