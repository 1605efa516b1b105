use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use cairnflow_engine::fs::MemoryFs;
use cairnflow_engine::time::{Clock, TokioClock};

use crate::support::*;

async fn two_steps_around_a_signal(ctx: Context, _: Value) -> Flow {
    let first = echo(&ctx, "first").await?;
    let signal = ctx.signal(GO).await?;
    Ok(json!([first, signal, echo(&ctx, "second").await?]))
}

#[tokio::test(start_paused = true)]
async fn a_run_goes_on_after_a_crash_without_repeating_recorded_steps() {
    let harness = launch(app(two_steps_around_a_signal)).await;
    let harness = harness.crash(app(two_steps_around_a_signal)).await.unwrap();
    send(&harness, json!(7)).await;
    assert_eq!(output(&harness).await, json!(["first", 7, "second"]));
    assert_eq!(notes(), ["first", "second"]);

    let harness = harness.crash(app(two_steps_around_a_signal)).await.unwrap();
    assert_eq!(output(&harness).await, json!(["first", 7, "second"]));
}

#[tokio::test]
async fn the_in_memory_engine_runs_the_same_workflows() {
    let engine = app(two_steps_around_a_signal).in_memory().await.unwrap();
    let run = engine.start(MAIN, &Value::Null).with_signal(GO, &json!(1)).await.unwrap();
    assert_eq!(run.result().await.unwrap(), json!(["first", 1, "second"]));
    engine.shutdown().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn starting_an_id_again_finds_the_run_whether_open_or_finished() {
    let harness = launch(app(two_steps_around_a_signal)).await;
    assert!(!harness.start(MAIN, &json!("other input")).id("r").await.unwrap().is_new());
    send(&harness, json!(1)).await;
    output(&harness).await;

    let harness = harness.crash(app(two_steps_around_a_signal)).await.unwrap();
    let again = harness.start(MAIN, &Value::Null).id("r").await.unwrap();
    assert_eq!(
        (again.is_new(), again.result().await.unwrap()),
        (false, json!(["first", 1, "second"]))
    );
    assert_eq!(notes(), ["first", "second"]);
}

#[tokio::test(start_paused = true)]
async fn bad_starts_are_refused_and_record_nothing() {
    let builder = app(two_steps_around_a_signal).workflow("count", async |_, count: u32| Ok(count));
    let harness = launch(builder).await;
    let before = harness.stats().await.unwrap().log_bytes;
    let unknown = harness.start::<_, ()>("nobody", &1).await.unwrap_err();
    assert!(matches!(unknown, Error::NotFound { kind: Subject::Workflow, .. }), "{unknown}");
    let mistyped = harness.start::<_, u32>("count", &"seven").await.unwrap_err();
    assert!(mistyped.to_string().contains("expected u32"), "{mistyped}");
    let taken = harness.start::<_, u32>("count", &1).id("r").await.unwrap_err();
    assert!(matches!(taken, Error::AlreadyExists { .. }), "{taken}");
    assert!(matches!(
        harness.attach("nothing").result().await,
        Err(Error::NotFound { kind: Subject::Run, .. })
    ));
    assert_eq!(harness.stats().await.unwrap().log_bytes, before);
}

#[tokio::test]
async fn a_name_registered_twice_is_refused_at_opening() {
    let twice = app(two_steps_around_a_signal).workflow(MAIN, two_steps_around_a_signal);
    assert!(matches!(
        twice.in_memory().await,
        Err(Error::AlreadyExists { kind: Subject::Workflow, .. })
    ));
    let twice = with_activities().activity(ECHO, async |_, value| Ok(value));
    assert!(matches!(
        twice.in_memory().await,
        Err(Error::AlreadyExists { kind: Subject::Activity, .. })
    ));
}

#[tokio::test(start_paused = true)]
async fn time_randomness_and_side_effects_are_the_same_after_a_crash() {
    async fn main(ctx: Context, _: Value) -> Flow {
        let effect = ctx.side_effect(|| {
            note("effect");
            std::process::id()
        });
        let drawn = json!([
            ctx.now(),
            ctx.random_u64(),
            ctx.random_f64(),
            ctx.random_uuid(),
            effect.await?
        ]);
        ctx.activity(ECHO, &drawn).await?;
        ctx.signal(GO).await?;
        Ok(drawn)
    }
    let harness = launch(app(main)).await.crash_for(hours(1), app(main)).await.unwrap();
    send(&harness, Value::Null).await;
    let drawn = output(&harness).await;
    assert_eq!(notes(), ["effect".to_owned(), drawn.to_string()]);

    let other = harness.start(MAIN, &Value::Null).with_signal(GO, &Value::Null).await.unwrap();
    assert_ne!(other.result().await.unwrap()[1], drawn[1]);
}

#[tokio::test(start_paused = true)]
async fn a_signal_that_arrives_before_anyone_waits_is_kept() {
    async fn main(ctx: Context, _: Value) -> Flow {
        ctx.sleep(days(1)).await?;
        Ok(json!([ctx.signal(GO).await?, ctx.try_signal(GO)?, ctx.try_signal(GO)?]))
    }
    let harness = launch(app(main)).await;
    send(&harness, json!(1)).await;
    send(&harness, json!(2)).await;
    assert_eq!(output(&harness.crash(app(main)).await.unwrap()).await, json!([1, 2, null]));
}

#[tokio::test(start_paused = true)]
async fn a_signal_branch_that_loses_a_race_leaves_the_signal_queued() {
    async fn main(ctx: Context, _: Value) -> Flow {
        ctx.sleep(seconds(5)).await?;
        let won = ctx.race(ctx.signal::<Value>("other"), ctx.signal(GO)).await;
        Ok(json!([matches!(won, Either::First(_)), ctx.signal(GO).await?]))
    }
    let harness = launch(app(main)).await;
    send(&harness, json!("kept")).await;
    harness.attach("r").signal("other", &0).await.unwrap();
    assert_eq!(output(&harness).await, json!([true, "kept"]));
}

#[tokio::test(start_paused = true)]
async fn of_a_signal_and_a_timer_the_earlier_in_history_wins_on_replay_too() {
    async fn main(ctx: Context, _: Value) -> Flow {
        let mut timer = ctx.sleep(seconds(10));
        let by_signal = matches!(ctx.race(&mut timer, ctx.signal(GO)).await, Either::Second(_));
        ctx.signal::<Value>("end").await?;
        Ok(json!(by_signal))
    }
    for (signal_after, by_signal) in [(5, true), (15, false)] {
        let harness = launch(app(main)).await;
        harness.advance(seconds(signal_after)).await;
        send(&harness, Value::Null).await;
        harness.advance(seconds(20)).await;
        let harness = harness.crash(app(main)).await.unwrap();
        harness.attach("r").signal("end", &0).await.unwrap();
        assert_eq!(output(&harness).await, json!(by_signal));
    }
}

#[tokio::test(start_paused = true)]
async fn branches_that_finish_out_of_order_keep_their_own_results_on_replay() {
    async fn main(ctx: Context, _: Value) -> Flow {
        let branch = async |first: u64| {
            Flow::Ok([ctx.activity(SLOW, &first).await?, ctx.activity(SLOW, &(first * 10)).await?])
        };
        let (slow, quick) = ctx.join(branch(3), branch(1)).await;
        ctx.signal(GO).await?;
        Ok(json!([slow?, quick?]))
    }
    let harness = launch(app(main)).await;
    harness.advance(minutes(1)).await;
    let harness = harness.crash(app(main)).await.unwrap();
    send(&harness, Value::Null).await;
    assert_eq!(output(&harness).await, json!([[3, 30], [1, 10]]));
    assert_eq!(notes(), ["slow 3", "slow 1", "slow 10", "slow 30"]);
}

#[tokio::test(start_paused = true)]
async fn wide_joins_poll_each_branch_a_fixed_number_of_times_live_and_on_replay() {
    async fn main(ctx: Context, input: Value) -> Flow {
        let branches = (0..input[0].as_u64().unwrap()).map(|index| {
            let mut call = ctx.activity::<u64, u64>("double", &index);
            std::future::poll_fn(move |task| {
                note("poll");
                std::pin::Pin::new(&mut call).poll(task)
            })
        });
        let results = if input[1] == "ours" {
            ctx.join_all(branches).await
        } else {
            futures_util::future::join_all(branches).await
        };
        ctx.signal(GO).await?;
        Ok(json!(results.into_iter().collect::<Flow<Vec<_>>>()?))
    }
    let builder = || app(main).activity("double", async |_, number: u64| Ok(number * 2));
    for (width, join) in [(31, "ours"), (1024, "ours"), (31, "futures"), (1024, "futures")] {
        let harness = Harness::open(builder()).await.unwrap();
        harness.start(MAIN, &json!([width, join])).id("r").await.unwrap();
        harness.settle().await;
        assert_eq!(notes().len(), 2 * width);
        let harness = harness.crash(builder()).await.unwrap();
        send(&harness, Value::Null).await;
        assert_eq!(
            output(&harness).await,
            json!((0..width).map(|index| index * 2).collect::<Vec<_>>())
        );
        assert_eq!(notes().len(), 2 * width);
    }
}

#[tokio::test(start_paused = true)]
async fn awaiting_a_tokio_timer_or_channel_parks_the_run_and_names_the_mistake() {
    async fn main(ctx: Context, mistake: Value) -> Flow {
        let (_sender, receiver) = tokio::sync::oneshot::channel::<()>();
        match mistake.as_str().unwrap() {
            "timer" => tokio::time::sleep(days(1)).await,
            "channel" => drop(receiver.await),
            "timer beside a signal" => {
                drop(ctx.race(ctx.signal(GO), tokio::time::sleep(seconds(1))).await)
            }
            _ => drop(ctx.join(ctx.signal(GO), tokio::spawn(ctx.sleep(seconds(5)))).await),
        }
        Ok(Value::Null)
    }
    for mistake in ["timer", "channel", "timer beside a signal", "task"] {
        let harness = Harness::open(app(main)).await.unwrap();
        harness.start(MAIN, &json!(mistake)).id("r").await.unwrap();
        harness.advance(seconds(2)).await;
        let reason = park_reason(&harness).await.to_string();
        assert!(reason.contains("tokio") && reason.contains("ctx.sleep"), "{mistake}: {reason}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_workflow_that_spins_is_parked_and_does_not_hang_the_worker() {
    let spin = std::future::poll_fn::<Flow, _>;
    let harness = launch(app(move |_, _| {
        spin(|task: &mut std::task::Context<'_>| {
            task.waker().wake_by_ref();
            std::task::Poll::Pending
        })
    }))
    .await;
    assert!(park_reason(&harness).await.to_string().contains("keeps waking itself"));
}

#[tokio::test(start_paused = true)]
async fn hash_maps_long_floats_and_large_integers_replay_unchanged() {
    type Awkward = (HashMap<String, u64>, f64, u64);
    async fn main(ctx: Context, _: Value) -> Flow {
        let input: Awkward =
            ((0..50).map(|key| (key.to_string(), key)).collect(), 245.444_444_444_444_46, u64::MAX);
        let output: Awkward = ctx.activity("same", &input).await?;
        ctx.signal(GO).await?;
        Ok(json!(output == input))
    }
    let builder = || app(main).activity("same", async |_, input: Awkward| Ok(input));
    let harness = launch(builder()).await.crash(builder()).await.unwrap();
    send(&harness, Value::Null).await;
    assert_eq!(output(&harness).await, json!(true));
}

#[tokio::test(start_paused = true)]
async fn eviction_and_shutdown_record_nothing_and_cancel_nothing() {
    async fn main(ctx: Context, _: Value) -> Flow {
        let (timer, child) = ctx.join(ctx.sleep(days(1)), ctx.child(CHILD, &Value::Null)).await;
        timer.and(child)
    }
    let builder = || {
        app(main).workflow(CHILD, async |ctx, _| ctx.sleep(days(2)).await.map(|()| json!("done")))
    };
    let harness = launch(builder()).await;
    let before = entries(&harness, "r").await;
    let harness = harness.restart(builder().cache_bytes(0)).await.unwrap();
    harness.attach("r").describe().await.unwrap();
    assert_eq!(
        (harness.stats().await.unwrap().resident_runs, entries(&harness, "r").await),
        (0, before)
    );
    assert_eq!(output(&harness).await, json!("done"));
}

#[tokio::test(start_paused = true)]
async fn a_timer_that_came_due_during_downtime_fires_once_and_other_deadlines_do_not_restart() {
    async fn main(ctx: Context, _: Value) -> Flow {
        let wake = async |after| ctx.sleep(hours(after)).await.map(|()| clock(ctx.now()) / 3600);
        let (early, late) = ctx.join(wake(1), wake(5)).await;
        Ok(json!([early?, late?]))
    }
    let harness = launch(app(main)).await.crash_for(hours(3), app(main)).await.unwrap();
    harness.settle().await;
    let harness = harness.crash(app(main)).await.unwrap();
    assert_eq!(output(&harness).await, json!([3, 5]));
    let fired = entries(&harness, "r")
        .await
        .into_iter()
        .filter(|entry| matches!(entry, Entry::Event(Event::TimerFired { .. })));
    assert_eq!(fired.count(), 2);
}

#[derive(Clone)]
struct JumpingClock(TokioClock, Arc<AtomicI64>);

impl Clock for JumpingClock {
    fn now(&self) -> Timestamp {
        Timestamp::from_millis(
            self.0.now().as_millis().saturating_add_signed(self.1.load(Ordering::Relaxed)),
        )
    }
}

#[tokio::test(start_paused = true)]
async fn workflow_time_never_goes_back_and_a_jump_forward_is_noticed() {
    async fn main(ctx: Context, _: Value) -> Flow {
        let before = ctx.now();
        ctx.signal(GO).await?;
        let after = ctx.now();
        ctx.sleep(days(10)).await?;
        Ok(json!([before, after]))
    }
    let clock =
        JumpingClock(TokioClock::starting_at(Timestamp::from_millis(1 << 40)), Arc::default());
    let (fs, builder) = (MemoryFs::new(), || app(main).clock(clock.clone()));
    let engine = builder().open_on(fs.clone(), "/log").await.unwrap();
    engine.start(MAIN, &Value::Null).id("r").await.unwrap();
    clock.1.store(-3_600_000, Ordering::Relaxed);
    send(&engine, Value::Null).await;
    drop(engine);

    let engine = builder().open_on(fs, "/log").await.unwrap();
    tokio::time::sleep(seconds(5)).await;
    clock.1.store(11 * 86_400_000, Ordering::Relaxed);
    let times = tokio::time::timeout(seconds(2), output(&engine)).await.unwrap();
    assert_eq!(times, json!([1u64 << 40, 1u64 << 40]));
}

#[tokio::test(start_paused = true)]
async fn shutdown_lets_running_activities_finish_and_starts_no_more() {
    async fn main(ctx: Context, _: Value) -> Flow {
        let quick_then_more =
            async { echo(&ctx, &format!("after {}", ctx.activity(SLOW, &3).await?)).await };
        let (quick, slow) = ctx.join(quick_then_more, ctx.activity(SLOW, &60)).await;
        Ok(json!([quick?, slow?]))
    }
    let harness = launch(app(main)).await;
    let (client, waiter) = (
        harness.client(),
        tokio::spawn({
            let run = harness.attach("r");
            async move { run.result().await }
        }),
    );
    assert_eq!(notes(), ["slow 60", "slow 3"]);
    let harness = harness.restart(app(main)).await.unwrap();
    assert_eq!(clock(harness.now()), 10);
    assert!(matches!(waiter.await.unwrap(), Err(Error::ShutDown)));
    assert!(matches!(client.start(MAIN, &Value::Null).await, Err(Error::ShutDown)));

    assert_eq!(output(&harness).await, json!(["after 3", 60]));
    let mut after_restart = notes();
    after_restart.sort();
    assert_eq!(after_restart, ["after 3", "slow 60"]);
    assert!(
        entries(&harness, "r")
            .await
            .iter()
            .any(|entry| matches!(entry, Entry::Note(Note::AttemptLost { crashed: false, .. })))
    );
}

#[tokio::test]
async fn shutdown_ends_although_a_timer_is_always_due() {
    let builder = app(async |ctx, _| {
        loop {
            ctx.sleep(millis(0)).await?;
        }
    });
    let engine = builder.in_memory().await.unwrap();
    engine.start(MAIN, &Value::Null).await.unwrap();
    engine.shutdown().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn what_the_handlers_of_a_finished_run_hold_is_freed() {
    struct Held;
    impl Drop for Held {
        fn drop(&mut self) {
            note("freed");
            panic!("a destructor must not stop the worker");
        }
    }
    const PEEK: Query<(), usize> = Query::new("peek");
    let builder = app(async |ctx, _| {
        let held = Held;
        ctx.on_query(PEEK, move |()| size_of_val(&held));
        Ok(Value::Null)
    });
    let harness = Harness::open(builder).await.unwrap();
    for input_bytes in [1, 100_000, 1] {
        let run = harness.start(MAIN, &json!("x".repeat(input_bytes))).await.unwrap();
        run.result().await.unwrap();
        harness.settle().await;
        assert_eq!(notes(), ["freed"]);
    }
}
