use std::sync::Arc;

use crate::support::*;

type Call = workflow::ActivityCall<Value>;

/// A run that calls `activity` once, with the options that `options` gives the call.
fn calling<F>(
    options: fn(Call) -> Call,
    activity: impl Fn(ActivityContext, Value) -> F + Send + Sync + 'static,
) -> Builder
where
    F: Future<Output = Flow> + Send + 'static,
{
    app(move |ctx, input| options(ctx.activity(CUSTOM, &input))).activity(CUSTOM, activity)
}

async fn always_fails(ctx: ActivityContext, _: Value) -> Flow {
    note(ctx.attempt());
    Err(Failure::new(format!("attempt {} failed", ctx.attempt()))
        .with_code("flaky")
        .with_details(&[1, 2]))
}

async fn hangs(ctx: ActivityContext, _: Value) -> Flow {
    note(ctx.attempt());
    forever().await
}

async fn attempt_times(harness: &Harness) -> Vec<u64> {
    let history = harness.attach("r").history().await.unwrap();
    let starts = history
        .entries()
        .iter()
        .filter(|item| matches!(item.entry, Entry::Note(Note::AttemptStarted { .. })));
    starts.map(|item| clock(item.at)).collect()
}

#[tokio::test(start_paused = true)]
async fn retries_back_off_to_the_cap_and_their_count_survives_a_crash() {
    let builder = || {
        calling(
            |call| {
                call.retry(
                    Retry::attempts(5).backoff(seconds(10), 2.0).cap(seconds(30)).jitter(0.0),
                )
            },
            always_fails,
        )
    };
    let harness = launch(builder()).await;
    harness.advance(seconds(15)).await;
    let harness = harness.crash(builder()).await.unwrap();
    let failure = failure(&harness).await;
    assert_eq!(
        (failure.message(), failure.code(), failure.details()),
        ("attempt 5 failed", Some("flaky"), Some([1, 2]))
    );
    assert_eq!(attempt_times(&harness).await, [0, 10, 30, 60, 90]);
}

#[tokio::test(start_paused = true)]
async fn jitter_spreads_retries_below_the_backoff() {
    let builder = || {
        calling(
            |call| call.retry(Retry::attempts(20).backoff(seconds(1000), 1.0).jitter(0.5)),
            always_fails,
        )
    };
    let harness = launch(builder()).await.crash(builder()).await.unwrap();
    failure(&harness).await;
    let mut gaps: Vec<_> =
        attempt_times(&harness).await.windows(2).map(|pair| pair[1] - pair[0]).collect();
    gaps.sort_unstable();
    assert!(gaps[0] >= 499 && gaps[18] <= 1001 && gaps[18] - gaps[0] > 200, "{gaps:?}");
}

#[tokio::test(start_paused = true)]
async fn a_failure_can_refuse_a_retry_or_name_its_own_delay() {
    let builder = || {
        calling(
            |call| call.retry(Retry::forever()),
            async |ctx, _| match ctx.attempt() {
                1 => Err(Failure::new("throttled").with_retry_after(minutes(10))),
                _ => Err(Failure::permanent("no such card")),
            },
        )
    };
    let harness = launch(builder()).await.crash(builder()).await.unwrap();
    assert_eq!(failure(&harness).await.message(), "no such card");
    assert_eq!(attempt_times(&harness).await, [0, 600]);

    let harness =
        launch(calling(|call| call.retry(Retry::forever().except("flaky")), always_fails)).await;
    assert_eq!(failure(&harness).await.message(), "attempt 1 failed");
}

#[tokio::test(start_paused = true)]
async fn start_to_close_cuts_each_attempt_off_and_a_crash_costs_no_retry() {
    let builder = || calling(|call| call.timeout(seconds(30)).retry(steady(2)), hangs);
    let harness = launch(builder()).await;
    harness.advance(seconds(10)).await;
    let harness = harness.crash(builder()).await.unwrap();
    assert_eq!(failure(&harness).await.kind(), FailureKind::Timeout(Timeout::StartToClose));
    assert_eq!(
        (attempt_times(&harness).await, notes()),
        (vec![0, 10, 41], ["1", "2", "3"].map(String::from).to_vec())
    );
}

#[tokio::test(start_paused = true)]
async fn schedule_to_close_spans_attempts_and_downtime() {
    let builder =
        || calling(|call| call.schedule_to_close(minutes(5)).retry(Retry::forever()), always_fails);
    let harness = launch(builder()).await.crash_for(minutes(4), builder()).await.unwrap();
    let failure = failure(&harness).await;
    assert_eq!(
        (failure.kind(), clock(harness.now())),
        (FailureKind::Timeout(Timeout::ScheduleToClose), 300)
    );
    assert!(failure.message().contains("its last failure: attempt"), "{failure}");
}

#[tokio::test(start_paused = true)]
async fn an_activity_whose_time_ran_out_during_downtime_does_not_begin_again() {
    let builder = || calling(|call| call.schedule_to_close(minutes(5)), hangs);
    let harness = launch(builder()).await.crash_for(hours(1), builder()).await.unwrap();
    assert_eq!(failure(&harness).await.kind(), FailureKind::Timeout(Timeout::ScheduleToClose));
    assert_eq!(notes(), ["1"]);
}

#[tokio::test(start_paused = true)]
async fn schedule_to_start_fails_an_activity_that_waits_too_long_in_its_queue() {
    async fn main(ctx: Context, _: Value) -> Flow {
        let blocker = ctx.activity(SLOW, &3600).queue("narrow").priority(1);
        match ctx
            .race(
                blocker,
                ctx.activity(ECHO, &json!("late")).queue("narrow").schedule_to_start(minutes(2)),
            )
            .await
        {
            Either::First(_) => Ok(Value::Null),
            Either::Second(late) => late,
        }
    }
    let builder = || app(main).queue(Queue::new("narrow").concurrency(1));
    let harness = launch(builder()).await.crash_for(minutes(1), builder()).await.unwrap();
    assert_eq!(failure(&harness).await.kind(), FailureKind::Timeout(Timeout::ScheduleToStart));
    assert_eq!((clock(harness.now()), notes().contains(&"late".to_owned())), (120, false));
}

#[tokio::test(start_paused = true)]
async fn heartbeats_keep_an_attempt_alive_and_hand_progress_to_the_next() {
    async fn copy(ctx: ActivityContext, _: Value) -> Flow {
        for part in ctx.progress()?.unwrap_or(0)..6 {
            note(format!("attempt {} part {part}", ctx.attempt()));
            let stalls = ctx.attempt() == 2 && part == 4;
            tokio::time::sleep(seconds(if stalls { 99 } else { 8 })).await;
            ctx.heartbeat(&(part + 1)).await?;
        }
        Ok(json!(ctx.attempt()))
    }
    let builder = || calling(|call| call.heartbeat_timeout(seconds(10)).retry(steady(2)), copy);
    let harness = launch(builder()).await;
    harness.advance(seconds(20)).await;
    let harness = harness.crash(builder()).await.unwrap();
    assert_eq!(output(&harness).await, 3);
    let expected = [(1, 0), (1, 1), (1, 2), (2, 2), (2, 3), (2, 4), (3, 4), (3, 5)];
    assert_eq!(notes(), expected.map(|(attempt, part)| format!("attempt {attempt} part {part}")));
    let timed_out = |entry: &Entry| matches!(entry, Entry::Note(Note::AttemptFailed { failure, .. }) if failure.kind() == FailureKind::Timeout(Timeout::Heartbeat));
    assert!(entries(&harness, "r").await.iter().any(timed_out));
}

#[tokio::test(start_paused = true)]
async fn the_idempotency_key_is_stable_across_retries_and_crashes_and_unique_to_the_call() {
    async fn keyed(ctx: ActivityContext, _: Value) -> Flow {
        note(ctx.idempotency_key());
        match ctx.attempt() {
            1 => forever().await,
            2 => Err(Failure::new("again")),
            _ => Ok(Value::Null),
        }
    }
    let builder = || calling(|call| call.timeout(minutes(1)), keyed);
    let harness = launch(builder()).await.crash(builder()).await.unwrap();
    output(&harness).await;
    let keys = notes();
    assert_eq!(keys, [&*keys[0]; 3]);

    harness
        .start(MAIN, &Value::Null)
        .id("r")
        .id_reuse(IdReuse::IfFinished)
        .await
        .unwrap()
        .result()
        .await
        .unwrap();
    assert!(!notes().contains(&keys[0]));
}

#[tokio::test(start_paused = true)]
async fn an_at_most_once_activity_is_never_begun_twice() {
    let builder =
        || calling(|call| call.at_most_once().retry(Retry::forever()).timeout(hours(1)), hangs);
    for ending in ["crash", "shutdown", "timeout"] {
        let harness = launch(builder()).await;
        let harness = match ending {
            "crash" => harness.crash(builder()).await.unwrap(),
            "shutdown" => harness.restart(builder()).await.unwrap(),
            _ => harness,
        };
        assert_eq!(
            (failure(&harness).await.kind(), notes()),
            (FailureKind::OutcomeUnknown, vec!["1".to_owned()]),
            "{ending}"
        );
    }
    let harness =
        launch(calling(|call| call.at_most_once().retry(Retry::forever()), always_fails)).await;
    assert_eq!(failure(&harness).await.message(), "attempt 1 failed");
}

#[tokio::test(start_paused = true)]
async fn a_queued_at_most_once_activity_still_runs_after_a_crash() {
    async fn main(ctx: Context, _: Value) -> Flow {
        let blocker = ctx.activity(SLOW, &10).queue("narrow");
        ctx.join(blocker, ctx.activity(ECHO, &json!("once")).queue("narrow").at_most_once()).await.1
    }
    let builder = || app(main).queue(Queue::new("narrow").concurrency(1));
    assert_eq!(output(&launch(builder()).await.crash(builder()).await.unwrap()).await, "once");
}

async fn hands_out(ctx: ActivityContext, _: Value) -> Flow {
    note(ctx.token());
    ctx.complete_later()
}

#[tokio::test(start_paused = true)]
async fn an_activity_is_completed_from_outside_by_its_token_after_a_restart() {
    let builder = || calling(|call| call.retry(steady(2)), hands_out);
    let harness = launch(builder()).await.crash_for(days(3), builder()).await.unwrap();
    harness.settle().await;
    let [token] = &notes()[..] else { panic!("the activity ran again") };
    harness.fail_activity(token, Failure::new("try again")).await.unwrap();
    harness.advance(seconds(2)).await;
    assert_eq!(notes().len(), 1);
    let stale = harness.fail_activity(token, Failure::new("said twice")).await;
    assert!(
        matches!(stale, Err(Error::NotFound { .. })),
        "an earlier attempt's token must not fail this one"
    );

    assert!(matches!(harness.complete_activity("nonsense", &1).await, Err(Error::Invalid { .. })));
    harness.complete_activity(token, &"signed").await.unwrap();
    assert_eq!(output(&harness).await, "signed");
    assert!(matches!(harness.complete_activity(token, &1).await, Err(Error::NotFound { .. })));
}

#[tokio::test(start_paused = true)]
async fn outside_completion_keeps_its_deadline_and_refuses_the_wrong_type() {
    async fn main(ctx: Context, _: Value) -> Flow {
        Ok(json!(ctx.activity::<(), u8>("ask", &()).timeout(days(1)).retry(Retry::never()).await?))
    }
    let builder = || {
        app(main).activity("ask", async |ctx, (): ()| {
            note(ctx.token());
            ctx.complete_later::<u8>()
        })
    };
    let harness = launch(builder()).await.crash_for(hours(20), builder()).await.unwrap();
    assert!(matches!(
        harness.complete_activity(&notes()[0], &"text").await,
        Err(Error::Invalid { .. })
    ));
    assert_eq!(
        (failure(&harness).await.kind(), clock(harness.now())),
        (FailureKind::Timeout(Timeout::StartToClose), 86_400)
    );
}

#[tokio::test(start_paused = true)]
async fn a_run_can_be_parked_when_retries_run_out_and_resumed() {
    let builder = || {
        calling(
            |call| call.retry(steady(2).park_when_exhausted()),
            async |ctx, input| match ctx.attempt() {
                4 => Ok(json!("mended")),
                _ => always_fails(ctx, input).await,
            },
        )
    };
    let harness = launch(builder()).await;
    harness.advance(minutes(1)).await;
    let harness = harness.crash(builder()).await.unwrap();
    harness.advance(days(1)).await;
    assert!(
        matches!(park_reason(&harness).await, ParkReason::RetriesExhausted { failure, .. } if failure.message() == "attempt 2 failed")
    );
    harness.attach("r").unpark().await.unwrap();
    assert_eq!(output(&harness).await, "mended");
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_an_activity_is_a_failure_that_is_retried() {
    let builder =
        || calling(|call| call.retry(steady(2)), async |ctx, _| panic!("boom {}", ctx.attempt()));
    let failure = failure(&launch(builder()).await.crash(builder()).await.unwrap()).await;
    assert_eq!(
        (failure.kind(), failure.message()),
        (FailureKind::Panic, "the activity panicked: boom 2")
    );
}

#[tokio::test(start_paused = true)]
async fn an_activity_that_keeps_killing_the_process_runs_alone_and_only_it_is_parked() {
    async fn main(ctx: Context, kills: Value) -> Flow {
        if kills == true {
            ctx.activity(CUSTOM, &Value::Null).await
        } else {
            Ok(json!(ctx.activity(SLOW, &5).await?))
        }
    }
    async fn kills(_: ActivityContext, _: Value) -> Flow {
        note("kill");
        forever().await
    }
    let builder = || app(main).activity(CUSTOM, kills);
    let mut harness = Harness::open(builder()).await.unwrap();
    for (id, kills) in [("before", false), ("r", true), ("after", false)] {
        harness.start(MAIN, &json!(kills)).id(id).await.unwrap();
    }
    let mut running_at_crashes = Vec::new();
    for _ in 0..60 {
        harness.advance(seconds(1)).await;
        if notes().contains(&"kill".to_owned()) {
            running_at_crashes.push(harness.stats().await.unwrap().running_activities);
            harness = harness.crash(builder()).await.unwrap();
        }
    }
    assert_eq!(running_at_crashes, [3, 3, 3, 1, 1]);
    assert!(matches!(park_reason(&harness).await, ParkReason::CrashLoop { crashes: 5, .. }));
    assert_eq!(
        [status_of(&harness, "before").await, status_of(&harness, "after").await],
        [Status::Completed; 2]
    );

    let harness = harness
        .restart(builder().substitute(CUSTOM, async |_, _| Ok(json!("fixed"))))
        .await
        .unwrap();
    harness.attach("r").unpark().await.unwrap();
    assert_eq!(output(&harness).await, "fixed");
}

#[tokio::test(start_paused = true)]
async fn a_suspect_that_runs_long_holds_the_others_up_only_for_a_while() {
    let builder =
        || calling(|call| call, hangs).workflow(CHILD, async |ctx, _| echo(&ctx, "other").await);
    let mut harness = launch(builder()).await;
    for _ in 0..3 {
        harness = harness.crash(builder()).await.unwrap();
        harness.settle().await;
    }
    harness.start(CHILD, &Value::Null).await.unwrap().result().await.unwrap();
    assert_eq!(clock(harness.now()), 10);
}

#[tokio::test(start_paused = true)]
async fn a_derived_input_is_shared_rebuilt_after_a_crash_and_never_stored() {
    async fn main(ctx: Context, _: Value) -> Flow {
        let mut big = Arc::new(vec![7u8; 1 << 20]);
        let length = ctx.activity(CUSTOM, &Value::Null).derived(big.clone()).await?;
        Ok(json!([length, Arc::get_mut(&mut big).is_some()]))
    }
    let builder = || {
        app(main).activity(CUSTOM, async |ctx, _| {
            tokio::time::sleep(seconds(1)).await;
            Ok(json!(ctx.derived::<Vec<u8>>().unwrap().len()))
        })
    };
    let harness = launch(builder()).await.crash(builder()).await.unwrap();
    assert_eq!(output(&harness).await, json!([1 << 20, true]));
    assert!(harness.attach("r").history().await.unwrap().to_json_lines().unwrap().len() < 4000);
}

#[tokio::test(start_paused = true)]
async fn events_belong_to_their_attempt_and_a_superseded_attempts_are_refused() {
    async fn chatty(ctx: ActivityContext, _: Value) -> Flow {
        ctx.publish("chunk", &ctx.attempt()).await?;
        if ctx.attempt() == 1 {
            tokio::spawn(async move {
                tokio::time::sleep(seconds(12)).await;
                note(format!(
                    "{} {}",
                    ctx.publish("chunk", &"late").await.is_err(),
                    ctx.heartbeat(&0).await.is_err()
                ));
            });
            return forever().await;
        }
        tokio::time::sleep(seconds(5)).await;
        Ok(Value::Null)
    }
    let harness = launch(calling(|call| call.timeout(seconds(10)).retry(steady(2)), chatty)).await;
    let (mut events, mut seen) =
        (harness.attach("r").subscribe().published_only().await.unwrap(), Vec::new());
    while let Some(Ok(LogEvent { content: Content::Published { event, attempt, .. }, .. })) =
        events.next().await
    {
        seen.push((event.payload.as_json().to_owned(), attempt));
    }
    assert_eq!(seen, [("1".to_owned(), Some((1, 1))), ("2".to_owned(), Some((1, 2)))]);
    assert_eq!(notes(), ["true true"]);
}

#[tokio::test(start_paused = true)]
async fn an_output_that_cannot_be_read_back_fails_the_activity_once() {
    let main = async |ctx: Context, _| Ok(json!(ctx.activity::<(), f64>("ratio", &()).await?));
    let harness = launch(app(main).activity("ratio", async |_, (): ()| Ok(f64::NAN))).await;
    assert_eq!(
        (failure(&harness).await.kind(), attempt_times(&harness).await),
        (FailureKind::Invalid, vec![0])
    );
}

#[tokio::test(start_paused = true)]
async fn among_hundreds_of_long_activities_the_guilty_one_is_found_and_the_rest_wait_little() {
    async fn kills_if_told(_: ActivityContext, kills: Value) -> Flow {
        note(kills);
        forever().await
    }
    let builder = || {
        calling(|call| call, kills_if_told)
            .workflow(CHILD, async |ctx, _| echo(&ctx, "quick").await)
    };
    let (mut harness, mut crashes) = (Harness::open(builder()).await.unwrap(), 0);
    for number in 0..200 {
        harness
            .start(MAIN, &json!(number == 177))
            .id(if number == 177 { "r".to_owned() } else { number.to_string() })
            .await
            .unwrap();
    }
    while status_of(&harness, "r").await != Status::Parked {
        harness.advance(seconds(5)).await;
        if notes().contains(&"true".to_owned()) {
            (harness, crashes) = (harness.crash(builder()).await.unwrap(), crashes + 1);
        }
    }
    assert!(crashes <= 10, "{crashes} crashes");
    assert_eq!(harness.count(&Filter::new().status(Status::Parked)).await.unwrap(), 1);

    let quick_wait = async |harness: &Harness| {
        let began = harness.now();
        harness.start(CHILD, &Value::Null).await.unwrap().result().await.unwrap();
        harness.now().since(began).as_secs()
    };
    assert_eq!(quick_wait(&harness).await, 0, "the others are cleared");

    for _ in 0..3 {
        harness.advance(days(1)).await;
        harness = harness.crash(builder()).await.unwrap();
    }
    assert_eq!(quick_wait(&harness).await, 80, "199 innocent suspects take eight windows");
    let harness = harness.restart(builder()).await.unwrap();
    assert_eq!(quick_wait(&harness).await, 0, "a clean restart ends the suspicion");
}

#[tokio::test(start_paused = true)]
async fn a_workflow_gets_an_output_as_replay_will_give_it() {
    #[derive(serde::Serialize, serde::Deserialize)]
    struct Receipt {
        text: String,
        #[serde(skip, default = "note_decoding")]
        unrecorded: u32,
    }
    fn note_decoding() -> u32 {
        note("decoded");
        0
    }
    const RECEIPT: Activity<usize, Receipt> = Activity::new("receipt");
    const AS_VALUE: Activity<usize, Value> = Activity::new("receipt");
    let builder = || {
        let main = app(async |ctx, _| {
            for length in [1, 20_000] {
                let receipt = ctx.activity(RECEIPT, &length).await?;
                note(format!("{} {}", receipt.text.len(), receipt.unrecorded));
            }
            note(ctx.activity(AS_VALUE, &1).await?);
            ctx.signal(GO).await
        });
        main.activity(RECEIPT, async |_, length| {
            Ok(Receipt { text: "x".repeat(length), unrecorded: 7 })
        })
    };
    let (short, long, untyped) = ("1 0", "20000 0", r#"{"text":"x"}"#);
    let harness = launch(builder()).await;
    assert_eq!(notes(), ["decoded", short, "decoded", "decoded", long, "decoded", untyped]);

    let harness = harness.crash(builder()).await.unwrap();
    send(&harness, json!("done")).await;
    assert_eq!(output(&harness).await, "done");
    assert_eq!(notes(), ["decoded", short, "decoded", long, untyped]);
}

#[tokio::test(start_paused = true)]
async fn the_destructor_of_an_output_that_nobody_takes_may_panic() {
    #[derive(serde::Serialize, serde::Deserialize)]
    struct Brittle {
        #[serde(skip)]
        is_original: bool,
    }
    impl Drop for Brittle {
        fn drop(&mut self) {
            if !self.is_original {
                note("dropped");
                panic!("brittle");
            }
        }
    }
    const BRITTLE: Activity<(), Brittle> = Activity::new("brittle");
    const AS_VALUE: Activity<(), Value> = Activity::new("brittle");
    let builder = app(async |ctx, _| {
        let loser = ctx.activity(BRITTLE, &()).cancel_grace(minutes(1));
        ctx.race(loser, ctx.sleep(seconds(1))).await;
        ctx.sleep(minutes(1)).await?;
        ctx.activity(AS_VALUE, &()).await
    });
    let builder = builder.activity(BRITTLE, async |_, ()| {
        tokio::time::sleep(seconds(2)).await;
        Ok(Brittle { is_original: true })
    });
    let harness = launch(builder).await;
    assert_eq!(output(&harness).await, json!({}));
    assert_eq!(notes(), ["dropped", "dropped"]);
}
