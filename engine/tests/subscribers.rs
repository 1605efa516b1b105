//! Subscribers that lag, and reading a part of a run.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use cairnflow_engine::client::{RunRef, Subscription};
use cairnflow_engine::inspect::LiveLog;
use futures_util::TryStreamExt;

use crate::support::*;

/// Echoes a text of so many bytes so many times.
async fn main(ctx: Context, input: Value) -> Flow {
    let text = json!("x".repeat(input["bytes"].as_u64().unwrap() as usize));
    for _ in 0..input["times"].as_u64().unwrap() {
        ctx.activity(ECHO, &text).await?;
    }
    Ok(Value::Null)
}

async fn finish(client: &Client, id: &str, bytes: usize, times: usize) -> RunHandle {
    let input = json!({"bytes": bytes, "times": times});
    let run = client.start(MAIN, &input).id(id).label("session", "s").await.unwrap();
    run.result().await.unwrap();
    run
}

fn session() -> Scope {
    Scope::Label("session".to_owned(), "s".to_owned())
}

fn run_id(event: &LogEvent) -> &str {
    match &event.source {
        Source::Run(run) => &run.run_id,
        other => panic!("{other:?}"),
    }
}

/// The worker's own client, and that of a process which only reads the log.
fn clients(harness: &Harness) -> [Client; 2] {
    [Client::clone(harness), LiveLog::new(harness.log().unwrap(), Workflows::new()).client()]
}

async fn after_one_event(client: &Client, scope: Scope) -> Subscription {
    let mut events = client.subscribe(scope).await.unwrap();
    events.try_next().await.unwrap().unwrap();
    events
}

async fn next_soon(events: &mut Subscription) -> Result<Option<LogEvent>> {
    tokio::time::timeout(seconds(10), events.try_next()).await.expect("the stream waits")
}

#[tokio::test(start_paused = true)]
async fn a_subscriber_that_lags_ends_when_all_its_runs_are_deleted() {
    // What is left to read lies with the subscriber, in the shared cache, or in the log.
    for (bytes, times) in [(1, 1), (100_000, 2), (100_000, 20)] {
        let harness = Harness::open(app(main)).await.unwrap();
        let run = finish(&harness, "r", bytes, times).await;
        let mut lagging = Vec::new();
        for client in clients(&harness) {
            for scope in [session(), Scope::Run(RunRef::latest("r"))] {
                lagging.push(after_one_event(&client, scope).await);
            }
        }
        run.delete().await.unwrap();
        finish(&harness, "r", 1, 1).await;
        harness.advance(seconds(1)).await;
        for events in &mut lagging {
            assert!(matches!(next_soon(events).await, Err(Error::Deleted)), "{bytes} × {times}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_subscriber_that_lags_passes_over_a_deleted_run_and_gets_all_of_the_others() {
    let harness = Harness::open(app(main)).await.unwrap();
    let gone = finish(&harness, "gone", 100_000, 20).await;
    let kept = finish(&harness, "kept", 1, 3).await;
    let expected: Vec<_> = kept.subscribe().await.unwrap().try_collect().await.unwrap();
    let mut lagging = Vec::new();
    for client in clients(&harness) {
        for scope in [session(), Scope::All] {
            lagging.push(after_one_event(&client, scope).await);
        }
    }
    gone.delete().await.unwrap();
    harness.advance(seconds(1)).await;
    for events in &mut lagging {
        for event in &expected {
            let next = next_soon(events).await.unwrap().unwrap();
            assert_eq!(run_id(&next), "kept");
            assert_eq!(&next, event);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_named_stream_hands_out_no_event_after_its_deletion() {
    let harness = Harness::open(app(main)).await.unwrap();
    let mut cursors = Vec::new();
    for number in 0..4 {
        cursors.push(harness.publish("numbers", "number", &number).await.unwrap());
    }
    // The second is served from the cache of short streams.
    let subscribe = || harness.subscribe(Scope::Stream("numbers".into())).stored_only();
    let lagging = [subscribe().await.unwrap(), subscribe().await.unwrap()];
    harness.delete_events("numbers", ..cursors[3]).await.unwrap();
    for events in lagging {
        let left: Vec<_> = events.map_ok(|event| event.cursor).try_collect().await.unwrap();
        assert_eq!(left, [cursors[3]]);
    }
}

fn count_reads(harness: &Harness) -> Arc<AtomicUsize> {
    let reads = Arc::new(AtomicUsize::new(0));
    let counted = reads.clone();
    harness.disk().plan_reads(move |_| {
        counted.fetch_add(1, Ordering::Relaxed);
        None
    });
    reads
}

#[tokio::test(start_paused = true)]
async fn what_was_read_ahead_for_subscribers_that_pause_is_dropped_and_read_again() {
    let harness = Harness::open(app(main)).await.unwrap();
    let run = finish(&harness, "r", 200_000, 2).await;
    let expected: Vec<_> = run.subscribe().await.unwrap().try_collect().await.unwrap();
    let reads = count_reads(&harness);
    for client in clients(&harness) {
        let mut paused = Vec::new();
        for _ in 0..50 {
            paused.push(after_one_event(&client, Scope::Run(RunRef::latest("r"))).await);
        }
        let before = reads.load(Ordering::Relaxed);
        let rest: Vec<_> = paused.remove(0).try_collect().await.unwrap();
        assert!(rest == expected[1..]);
        assert!(reads.load(Ordering::Relaxed) > before, "all was still in memory");
    }
}

#[tokio::test(start_paused = true)]
async fn a_history_until_a_step_is_the_same_however_it_is_read() {
    let counting = async |ctx: Context, round: Value| {
        for _ in 0..2 {
            let signal = ctx.signal(GO).await?;
            let (first, second) = (ctx.activity(ECHO, &signal), ctx.activity(SLOW, &1));
            first.await?;
            second.await?;
        }
        if round.is_null() { ctx.continue_as_new(&json!(2)).await } else { Ok(round) }
    };
    let harness = launch(app(counting)).await;
    let (clients, run) = (clients(&harness), RunRef::latest("r"));
    for round in 0..5 {
        let whole = harness.attach("r").history().await.unwrap();
        for step in 0..=whole.steps() + 1 {
            let expected = whole.until(step).map(|it| (it, whole.steps()));
            for client in &clients {
                let read = client.backend().history_until(&run, step).await;
                assert_eq!(format!("{read:?}"), format!("{expected:?}"), "step {step}");
            }
        }
        if round < 4 {
            harness.attach("r").signal(GO, &Value::Null).await.unwrap();
            harness.advance(seconds(2)).await;
        }
    }
    assert_eq!(output(&harness).await, 2);
}
