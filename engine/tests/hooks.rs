//! The hidden calls that the agent runtime builds on.

use std::ops::Bound;

use crate::support::*;

/// Ends at once unless its input is null.
async fn main(ctx: Context, input: Value) -> Flow {
    if input.is_null() { ctx.signal(GO).await } else { Ok(input) }
}

async fn finish(harness: &Harness, id: &str, session: &str) -> RunHandle {
    let run = harness.start(MAIN, &json!(1)).id(id).label("session", session).await.unwrap();
    run.result().await.unwrap();
    run
}

fn ids(harness: &Harness) -> Vec<String> {
    harness.log().unwrap().runs().map(|run| run.run_id.to_string()).collect()
}

fn holding() -> Builder {
    app(main).retention(days(10)).retention_hold("session")
}

#[tokio::test(start_paused = true)]
async fn an_open_run_holds_back_the_runs_with_its_label_until_it_ends() {
    let harness = Harness::open(holding()).await.unwrap();
    finish(&harness, "held", "a").await;
    finish(&harness, "of another session", "b").await;
    harness.start(MAIN, &json!(1)).id("unlabelled").await.unwrap();
    harness.advance(days(9)).await;
    harness.start(MAIN, &Value::Null).id("r").label("session", "a").await.unwrap();
    harness.advance(days(2)).await;
    assert_eq!(ids(&harness), ["held", "r"]);

    let harness = harness.crash_for(days(100), holding()).await.unwrap();
    harness.advance(days(1)).await;
    assert_eq!(ids(&harness), ["held", "r"]);

    send(&harness, json!("done")).await;
    harness.advance(days(1)).await;
    assert_eq!(ids(&harness), ["r"]);
}

#[tokio::test(start_paused = true)]
async fn overlapping_runs_do_not_hold_what_had_expired_before_they_started() {
    let harness = Harness::open(holding()).await.unwrap();
    finish(&harness, "old", "a").await;
    harness.start(MAIN, &Value::Null).id("r").label("session", "a").await.unwrap();
    harness.advance(days(11)).await;
    harness.start(MAIN, &Value::Null).id("next").label("session", "a").await.unwrap();
    send(&harness, json!("done")).await;
    harness.advance(days(30)).await;
    assert_eq!(ids(&harness), ["r", "next"]);
}

#[tokio::test(start_paused = true)]
async fn a_deletion_concerns_only_what_it_names_and_is_forgotten_at_a_restart() {
    let harness = Harness::open(app(main)).await.unwrap();
    let deleted = finish(&harness, "deleted", "a").await;
    let deleted_run = [deleted.reference().instance.unwrap()];
    let kept_run = [finish(&harness, "kept", "a").await.reference().instance.unwrap()];
    let deleted_event = harness.publish("news", "item", &1).await.unwrap();
    let kept_event = harness.publish("news", "item", &2).await.unwrap();

    let backend = harness.backend().clone();
    let at_first = harness.last_deletion().await.unwrap();
    assert_eq!(backend.any_deleted(at_first, &deleted_run, &[deleted_event]), Some(false));
    deleted.delete().await.unwrap();
    let between = harness.last_deletion().await.unwrap();
    let range = (Bound::Unbounded, Bound::Included(deleted_event));
    harness.delete_events("news", range).await.unwrap();
    assert_eq!(backend.any_deleted(at_first, &deleted_run, &[]), Some(true));
    assert_eq!(backend.any_deleted(between, &deleted_run, &[]), Some(false));
    assert_eq!(backend.any_deleted(between, &[], &[deleted_event]), Some(true));
    assert_eq!(backend.any_deleted(at_first, &kept_run, &[kept_event]), Some(false));

    let harness = harness.crash(app(main)).await.unwrap();
    let at_last = harness.last_deletion().await.unwrap();
    assert_eq!(harness.backend().any_deleted(between, &kept_run, &[]), None);
    assert_eq!(harness.backend().any_deleted(at_last, &kept_run, &[]), Some(false));
}

#[tokio::test(start_paused = true)]
async fn a_deletion_by_retention_is_seen_too() {
    let harness = Harness::open(holding()).await.unwrap();
    let expiring = [finish(&harness, "expiring", "a").await.reference().instance.unwrap()];
    let since = harness.last_deletion().await.unwrap();
    harness.advance(days(11)).await;
    assert_eq!(harness.backend().any_deleted(since, &expiring, &[]), Some(true));
}

#[tokio::test(start_paused = true)]
async fn the_key_of_an_activity_is_found_while_its_run_is_open_and_afterwards() {
    let main = async |ctx: Context, _| {
        let call = ctx.activity(CUSTOM, &Value::Null);
        note(call.op());
        note(call.await?.as_str().unwrap());
        ctx.signal(GO).await
    };
    let builder = app(main).activity(CUSTOM, async |ctx, _| Ok(json!(ctx.idempotency_key())));
    let harness = launch(builder).await;
    let [op, key] = notes().try_into().unwrap();
    let look_up = async |id| {
        harness.backend().idempotency_key(&client::RunRef::latest(id), op.parse().unwrap()).await
    };
    assert_eq!(look_up("r").await.unwrap(), key);
    send(&harness, json!("done")).await;
    output(&harness).await;
    assert_eq!(look_up("r").await.unwrap(), key);
    assert!(matches!(look_up("other").await, Err(Error::NotFound { .. })));
}
