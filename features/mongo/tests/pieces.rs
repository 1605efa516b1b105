//! Values that are too long for one document.

use cairnflow_mongo::mongodb::bson::{Document, doc};
use cairnflow_runtime::store::{RunLog, RunStore};
use futures_util::future::try_join_all;
use serde_json::json;

use crate::{count, finish, fresh, runtime_on};

/// It takes two pieces.
fn long(letter: &str) -> String {
    letter.repeat((8 << 20) + 1)
}

#[tokio::test]
async fn a_replaced_toolset_leaves_no_pieces() {
    let (mongo, database) = fresh().await;
    let catalog = mongo.catalog("c");
    catalog.put("other", &long("o")).await.unwrap();
    for (toolset, pieces) in [(long("a"), 4), (long("b"), 4), (long("b"), 4), ("c".to_owned(), 2)] {
        catalog.put("t", &toolset).await.unwrap();
        assert_eq!(count(&database, "toolsets.pieces").await, pieces);
        assert!(catalog.all::<String>().await.unwrap() == [long("o"), toolset]);
    }
}

#[tokio::test]
async fn writers_that_race_leave_one_whole_toolset_and_readers_always_find_one() {
    let (mongo, database) = fresh().await;
    let catalog = mongo.catalog("c");
    let put_and_read = async |letter| {
        catalog.put("t", &long(letter)).await?;
        catalog.all::<String>().await
    };
    for found in try_join_all(["a", "b", "a"].map(put_and_read)).await.unwrap() {
        assert!(found == [long("a")] || found == [long("b")]);
    }
    assert_eq!(count(&database, "toolsets.pieces").await, 2);
}

#[tokio::test]
async fn pieces_that_an_earlier_writer_left_go_with_the_next_replacement() {
    let (mongo, database) = fresh().await;
    let left = doc! {"_id": "0123-0", "text": "old", "cluster": "c", "name": "t"};
    database.collection::<Document>("toolsets.pieces").insert_one(left).await.unwrap();
    mongo.catalog("c").put("t", &long("a")).await.unwrap();
    assert_eq!(count(&database, "toolsets.pieces").await, 2);
}

#[tokio::test]
async fn a_long_event_whose_place_is_taken_leaves_no_pieces() {
    let (mongo, database) = fresh().await;
    finish(&runtime_on(&mongo).await, "r", "Hi.", ("a", "b")).await;
    let first = RunLog::list(&mongo, "r", None, 1).await.unwrap().items.remove(0);
    let longer = json!(first).to_string().replace("Hi.", &long("a"));
    RunLog::append(&mongo, &serde_json::from_str(&longer).unwrap()).await.unwrap();
    assert_eq!(count(&database, "run_log.pieces").await, 0);
    assert_eq!(RunLog::list(&mongo, "r", None, 1).await.unwrap().items, [first]);
}

#[tokio::test]
async fn a_replaced_run_record_leaves_no_pieces() {
    let (mongo, database) = fresh().await;
    let runtime = runtime_on(&mongo).await;
    finish(&runtime, "r", "text", ("a", "b")).await;
    runtime.shutdown().await.unwrap();
    let mut record = json!(RunStore::get(&mongo, "r").await.unwrap().unwrap());
    for (turn, pieces) in [(long("a"), 2), (long("b"), 2), ("c".to_owned(), 0)] {
        record["turn_id"] = json!(turn);
        mongo.put(&serde_json::from_value(record.clone()).unwrap()).await.unwrap();
        assert_eq!(count(&database, "runs.pieces").await, pieces);
    }
}
