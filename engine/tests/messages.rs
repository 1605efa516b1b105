use crate::support::*;

const TOTAL: Query<(), i64> = Query::new("total");
const ADD: Update<i64, i64> = Update::new("add");

/// Adds up updates until the total reaches 100.
async fn account(ctx: Context, _: Value) -> Flow {
    let total = ctx.state(0);
    ctx.on_query(TOTAL, {
        let total = total.clone();
        move |()| total.get()
    });
    ctx.on_query("meddle", {
        let total = total.clone();
        move |(): ()| total.set(-1)
    });
    ctx.on_query("explode", |(): ()| -> u8 { panic!("bad handler") });
    let validator =
        |amount: &i64| if *amount > 0 { Ok(()) } else { Err(Failure::permanent("not positive")) };
    ctx.on_update(ADD, validator, {
        let (ctx, total) = (ctx.clone(), total.clone());
        move |amount| {
            let (ctx, total) = (ctx.clone(), total.clone());
            async move {
                ctx.activity(SLOW, &amount.unsigned_abs()).await?;
                if amount == 13 {
                    return Err(Failure::permanent("unlucky"));
                }
                total.update(|total| *total += amount);
                Ok(total.get())
            }
        }
    });
    ctx.wait_until(|| total.get() >= 100).await?;
    Ok(json!(total.get()))
}

async fn collect_three(ctx: Context, _: Value) -> Flow {
    Ok(json!([ctx.signal(GO).await?, ctx.signal(GO).await?, ctx.signal(GO).await?]))
}

#[tokio::test(start_paused = true)]
async fn a_keyed_signal_is_delivered_once_across_crashes_checkpoints_and_the_runs_end() {
    let builder = || app(collect_three).checkpoint_bytes(1);
    let mut harness = launch(builder()).await;
    for key in ["a", "a", "b", "a", "c", "b", "c"] {
        harness.attach("r").signal(GO, &json!(key)).key(key).await.unwrap();
        harness = harness.crash(builder()).await.unwrap();
    }
    assert_eq!(output(&harness).await, json!(["a", "b", "c"]));
    assert!(matches!(
        harness.attach("r").signal(GO, &Value::Null).key("d").await,
        Err(Error::Finished { .. })
    ));
    assert!(matches!(
        harness.attach("r").signal(GO, &Value::Null).await,
        Err(Error::Finished { .. })
    ));
}

#[tokio::test(start_paused = true)]
async fn signal_with_start_starts_the_run_or_finds_it() {
    let mut harness = Harness::open(app(collect_three)).await.unwrap();
    for (key, is_new) in [("1", true), ("1", false), ("2", false), ("3", false), ("3", false)] {
        let run = harness
            .start(MAIN, &Value::Null)
            .id("r")
            .with_keyed_signal(GO, &json!(key), key)
            .await
            .unwrap();
        assert_eq!(run.is_new(), is_new);
        harness = harness.crash(app(collect_three)).await.unwrap();
    }
    assert_eq!(output(&harness).await, json!(["1", "2", "3"]));
    let late = || harness.start(MAIN, &Value::Null).id("r").with_signal(GO, &json!(4));
    assert!(matches!(late().await, Err(Error::Finished { .. })));
    assert!(late().id_reuse(IdReuse::IfFinished).await.unwrap().is_new());
}

#[tokio::test(start_paused = true)]
async fn declared_signals_are_checked_at_the_door() {
    let harness = launch(app(collect_three).signal(MAIN, Signal::<u8>::new("go"))).await;
    assert!(matches!(
        harness.attach("r").signal(GO, &json!("text")).await,
        Err(Error::Invalid { .. })
    ));
    assert!(matches!(
        harness.attach("r").signal("og", &1).await,
        Err(Error::NotFound { kind: Subject::Signal, .. })
    ));
    for number in 1..=3 {
        send(&harness, json!(number)).await;
    }
    assert_eq!(output(&harness).await, json!([1, 2, 3]));
}

#[tokio::test(start_paused = true)]
async fn a_workflow_signals_another_exactly_once() {
    async fn sender(ctx: Context, _: Value) -> Flow {
        for number in 1..=3 {
            ctx.signal_run("r", GO, &json!(number)).await?;
        }
        let kinds = [
            ctx.signal_run("nobody", GO, &Value::Null).await,
            ctx.signal_run("r", GO, &Value::Null).await,
        ];
        Ok(json!(kinds.map(|sent| sent.unwrap_err().kind())))
    }
    let harness = Harness::crashing_every_step(app(collect_three).workflow(
        CHILD,
        async |ctx: Context, input| {
            ctx.sleep(seconds(1)).await?;
            sender(ctx, input).await
        },
    ))
    .await
    .unwrap();
    harness.start(MAIN, &Value::Null).id("r").await.unwrap();
    harness.start(CHILD, &Value::Null).id("sender").await.unwrap();
    assert_eq!(output(&harness).await, json!([1, 2, 3]));
    assert_eq!(outcome_of(&harness, "sender").await.unwrap(), json!(["not_found", "not_found"]));
}

#[tokio::test(start_paused = true)]
async fn queries_work_on_resident_evicted_and_finished_runs_and_record_nothing() {
    let harness = launch(app(account)).await;
    harness.attach("r").update(ADD, &40).await.unwrap();
    assert_eq!(harness.attach("r").query(TOTAL, &()).await.unwrap(), 40);

    let harness = harness.crash(app(account).cache_bytes(0)).await.unwrap();
    harness.settle().await;
    let before = harness.stats().await.unwrap();
    assert_eq!(
        (before.resident_runs, harness.attach("r").query(TOTAL, &()).await.unwrap()),
        (0, 40)
    );
    assert_eq!(harness.stats().await.unwrap().log_bytes, before.log_bytes);

    harness.attach("r").update(ADD, &70).await.unwrap();
    let harness = harness.crash(app(account)).await.unwrap();
    assert_eq!(
        (status_of(&harness, "r").await, harness.attach("r").query(TOTAL, &()).await.unwrap()),
        (Status::Completed, 110)
    );
}

#[tokio::test(start_paused = true)]
async fn a_query_that_writes_panics_or_is_unknown_fails_and_leaves_no_trace() {
    let harness = launch(app(account)).await;
    let run = harness.attach("r");
    assert!(matches!(run.query::<(), ()>("meddle", &()).await, Err(Error::Invalid { .. })));
    assert!(
        matches!(run.query::<(), ()>("explode", &()).await, Err(Error::Refused(failure)) if failure.message() == "bad handler")
    );
    assert!(matches!(
        run.query::<(), ()>("other", &()).await,
        Err(Error::NotFound { kind: Subject::Query, .. })
    ));
    assert!(matches!(run.query::<u8, ()>("total", &1).await, Err(Error::Invalid { .. })));
    assert_eq!(run.query(TOTAL, &()).await.unwrap(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_refused_update_leaves_no_trace_and_a_failed_one_leaves_the_run_alive() {
    let harness = launch(app(account)).await.crash(app(account)).await.unwrap();
    let (run, before) = (harness.attach("r"), harness.stats().await.unwrap().log_bytes);
    assert!(
        matches!(run.update(ADD, &-5).await, Err(Error::Refused(failure)) if failure.message() == "not positive")
    );
    assert!(matches!(run.update::<_, ()>("add", &"five").await, Err(Error::Invalid { .. })));
    assert!(matches!(
        run.update::<_, ()>("other", &1).await,
        Err(Error::NotFound { kind: Subject::Update, .. })
    ));
    assert_eq!(harness.stats().await.unwrap().log_bytes, before);

    assert!(
        matches!(run.update(ADD, &13).await, Err(Error::Failed(failure)) if failure.message() == "unlucky")
    );
    assert_eq!(run.update(ADD, &5).await.unwrap(), 5);
}

#[tokio::test(start_paused = true)]
async fn an_update_cut_off_by_a_crash_is_repeated_by_its_key_and_applied_once() {
    let harness = launch(app(account)).await;
    let pending = tokio::spawn(harness.attach("r").update(ADD, &30).key("k").into_future());
    harness.advance(seconds(10)).await;
    let harness = harness.crash(app(account)).await.unwrap();
    assert!(matches!(pending.await.unwrap(), Err(Error::OutcomeUnknown(_))));
    let run = harness.attach("r");
    assert_eq!(
        [
            run.update(ADD, &30).key("k").await.unwrap(),
            run.update(ADD, &30).key("k").await.unwrap()
        ],
        [30, 30]
    );

    assert_eq!(run.update(ADD, &70).key("last").await.unwrap(), 100);
    assert_eq!(output(&harness).await, 100);
    assert_eq!(run.update(ADD, &70).key("last").await.unwrap(), 100);
    assert!(matches!(run.update(ADD, &1).key("new").await, Err(Error::Finished { .. })));
}

#[tokio::test(start_paused = true)]
async fn updates_run_side_by_side_and_one_that_the_run_outlives_is_failed() {
    let harness = Harness::replaying_every_step(app(account)).await.unwrap();
    let run = harness.start(MAIN, &Value::Null).await.unwrap();
    let replies = futures_util::future::join_all(
        [500, 70, 30].map(|amount| run.update(ADD, &amount).into_future()),
    )
    .await;
    assert!(matches!(&replies[..], [Err(Error::Failed(_)), Ok(100), Ok(30)]), "{replies:?}");
    assert_eq!(clock(harness.now()), 70);
}

#[tokio::test(start_paused = true)]
async fn a_condition_that_comes_true_can_release_another_in_the_same_step() {
    async fn main(ctx: Context, _: Value) -> Flow {
        let stage = ctx.state(0);
        let after = async |wanted| {
            ctx.wait_until(|| stage.get() == wanted).await.map(|()| stage.set(wanted + 1))
        };
        let begin = async { ctx.signal(GO).await.map(|_| stage.set(1)) };
        let (waits, begun) = ctx.join(ctx.join_all([3, 2, 1].map(after)), begin).await;
        waits.into_iter().try_for_each(|wait| wait).and(begun)?;
        Ok(json!(stage.get()))
    }
    let harness = launch(app(main)).await.crash(app(main)).await.unwrap();
    send(&harness, Value::Null).await;
    assert_eq!(output(&harness).await, 4);
}

#[tokio::test(start_paused = true)]
async fn a_run_that_looks_before_it_ends_gets_every_acknowledged_signal_once() {
    async fn entity(ctx: Context, generation: Value) -> Flow {
        let mut seen = Vec::new();
        while let Some(signal) = ctx.timeout(minutes(1), ctx.signal(GO)).await? {
            seen.push(signal?);
        }
        seen.extend(ctx.try_signal(GO)?);
        ctx.activity(ECHO, &json!(seen)).await?;
        if generation.is_null() { ctx.continue_as_new(&1).await } else { Ok(Value::Null) }
    }
    // While the run is parked, its timer and then three signals are recorded and not decided.
    let harness = launch(app(entity)).await.crash_for(minutes(2), with_activities()).await.unwrap();
    harness.settle().await;
    for number in 1..=3 {
        send(&harness, json!(number)).await;
    }
    let harness = harness.crash(app(entity).cache_bytes(0)).await.unwrap();
    output(&harness).await;
    assert_eq!(notes(), ["[1]", "[2,3]"]);
    let history = harness.attach("r").history().await.unwrap().to_json_lines().unwrap();
    testing::check_history(&history, &Workflows::new().workflow(MAIN, entity)).unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_keyed_signal_with_start_is_not_doubled_once_its_run_has_ended() {
    let builder = || app(async |ctx, _| ctx.activity(ECHO, &ctx.signal(GO).await?).await);
    for policy in [IdReuse::IfFinished, IdReuse::TerminateExisting] {
        let mut harness = Harness::open(builder()).await.unwrap();
        for key in ["pay", "pay", "refund"] {
            let start = harness.start(MAIN, &Value::Null).id("r").id_reuse(policy);
            start.with_keyed_signal(GO, &json!(key), key).await.unwrap().result().await.unwrap();
            harness = harness.crash(builder()).await.unwrap();
        }
        assert_eq!(notes(), ["pay", "refund"]);
    }
}
