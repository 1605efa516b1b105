//! Deleting runs and events, by hand and by age.

use futures_util::TryStreamExt;

use crate::support::*;

/// Waits for a signal if its input is null.
async fn main(ctx: Context, input: Value) -> Flow {
    let input = if input.is_null() { ctx.signal(GO).await? } else { input };
    ctx.activity(ECHO, &input).await
}

pub fn builder() -> Builder {
    app(main)
}

pub async fn finish(client: &Client, id: &str, text: &str) -> RunHandle {
    let run = client
        .start(MAIN, &json!(text))
        .id(id)
        .label("kind", text)
        .id_reuse(IdReuse::IfFinished)
        .await
        .unwrap();
    assert_eq!(run.result().await.unwrap(), text);
    run
}

pub async fn ids(client: &Client) -> Vec<String> {
    let page = client.list(&Filter::new(), None, 10_000).await.unwrap();
    page.items.into_iter().rev().map(|run| run.run_id.to_string()).collect()
}

pub async fn stored(client: &Client, scope: Scope) -> Vec<LogEvent> {
    client.subscribe(scope).stored_only().await.unwrap().try_collect().await.unwrap()
}

/// Runs the check, and again after a crash, after a compaction and after another crash.
async fn at_every_stage(mut harness: Harness, check: impl AsyncFn(&Harness)) {
    for stage in 0..4 {
        check(&harness).await;
        match stage {
            1 => drop(harness.compact().await.unwrap()),
            _ => harness = harness.crash(builder()).await.unwrap(),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_deleted_run_is_gone_from_every_view_at_once() {
    let harness = launch(builder()).await;
    finish(&harness, "kept", "a").await;
    let before = stored(&harness, Scope::All).await;
    finish(&harness, "gone", "a").await.delete().await.unwrap();
    at_every_stage(harness, async |harness| {
        assert_eq!(ids(harness).await, ["r", "kept"]);
        assert_eq!(harness.count(&Filter::new().label("kind", "a")).await.unwrap(), 1);
        assert_eq!(stored(harness, Scope::All).await, before);
        assert!(matches!(harness.attach("gone").history().await, Err(Error::NotFound { .. })));
        assert!(matches!(harness.attach("gone").delete().await, Err(Error::NotFound { .. })));
        assert_eq!(harness.log().unwrap().verify().unwrap().runs, 2);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn an_open_run_cannot_be_deleted() {
    let harness = launch(builder()).await;
    assert!(matches!(harness.attach("r").delete().await, Err(Error::Unfinished { .. })));
    send(&harness, json!("fine")).await;
    assert_eq!(output(&harness).await, "fine");
}

#[tokio::test(start_paused = true)]
async fn deleting_the_latest_run_with_an_id_uncovers_the_one_before_and_deleting_all_frees_the_id()
{
    let harness = Harness::open(builder()).await.unwrap();
    finish(&harness, "free", "x").await.delete().await.unwrap();
    finish(&harness, "r", "first").await;
    finish(&harness, "r", "second").await.delete().await.unwrap();
    assert!(
        harness
            .start(MAIN, &json!("y"))
            .id("free")
            .id_reuse(IdReuse::Reject)
            .await
            .unwrap()
            .is_new()
    );
    at_every_stage(harness, async |harness| assert_eq!(output(harness).await, "first")).await;
}

#[tokio::test(start_paused = true)]
async fn a_cursor_stays_valid_unless_its_own_event_is_deleted() {
    let harness = Harness::open(builder()).await.unwrap();
    let mut cursors = Vec::new();
    for number in 0..5 {
        cursors.push(harness.publish("numbers", "number", &number).await.unwrap());
    }
    let run = finish(&harness, "gone", "a").await;
    let in_run = run.history().await.unwrap().entries()[1].cursor;
    run.delete().await.unwrap();
    assert_eq!(harness.delete_events("numbers", ..cursors[2]).await.unwrap(), 2);
    assert_eq!(harness.delete_events("numbers", cursors[4]..).await.unwrap(), 1);
    at_every_stage(harness, async |harness| {
        let after = |cursor| harness.subscribe(Scope::All).after(cursor).stored_only();
        let cursors_in = async |events: client::Subscription| {
            events.map_ok(|event| event.cursor).try_collect::<Vec<_>>().await.unwrap()
        };
        assert_eq!(cursors_in(after(cursors[2]).await.unwrap()).await, [cursors[3]]);
        for deleted in [cursors[0], in_run] {
            assert!(matches!(after(deleted).await, Err(Error::Deleted)));
        }
        assert_eq!(
            cursors_in(after(cursors[0]).skip_deleted().await.unwrap()).await,
            cursors[2..4]
        );
        assert_eq!(harness.latest("numbers").await.unwrap().unwrap().cursor, cursors[3]);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn retention_counts_from_a_runs_end_and_across_restarts() {
    let retaining = || builder().retention(days(10));
    let harness = launch(retaining()).await;
    finish(&harness, "early", "a").await;
    harness.advance(days(6)).await;
    finish(&harness, "late", "a").await;
    harness.advance(days(4) - minutes(1)).await;
    assert_eq!(ids(&harness).await, ["r", "early", "late"]);
    harness.advance(minutes(3)).await;
    assert_eq!(ids(&harness).await, ["r", "late"]);

    send(&harness, json!("done")).await;
    output(&harness).await;
    let harness = harness.crash_for(days(7), retaining()).await.unwrap();
    harness.settle().await;
    assert_eq!(ids(&harness).await, ["r"]);
    harness.advance(days(3) + hours(2)).await;
    assert!(ids(&harness).await.is_empty());
    assert_eq!(harness.log().unwrap().usage().unwrap().reclaimable_bytes, 0);
}

#[tokio::test(start_paused = true)]
async fn nothing_is_deleted_or_rewritten_unless_the_user_asks() {
    let harness =
        Harness::open(builder().segment_bytes(1024).checkpoint_bytes(1024)).await.unwrap();
    for number in 0..50 {
        finish(&harness, &number.to_string(), "a").await;
    }
    let before = harness.log().unwrap().usage().unwrap();
    harness.advance(days(3650)).await;
    assert_eq!(harness.log().unwrap().usage().unwrap(), before);
}

#[tokio::test(start_paused = true)]
async fn a_long_run_reads_the_same_from_every_cursor() {
    async fn long(ctx: Context, _: Value) -> Flow {
        for _ in 0..400 {
            ctx.sleep(seconds(1)).await?;
        }
        Ok(Value::Null)
    }
    let harness = launch(app(long)).await;
    output(&harness).await;
    let read = async |after| {
        harness
            .attach("r")
            .subscribe()
            .after(after)
            .await
            .unwrap()
            .try_collect::<Vec<_>>()
            .await
            .unwrap()
    };
    let all = read(Cursor::START).await;
    for from in (0..all.len()).step_by(31) {
        assert_eq!(read(all[from].cursor).await, all[from + 1..]);
    }
}
