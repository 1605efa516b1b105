use crate::support::*;

#[tokio::test(start_paused = true)]
async fn idle_runs_are_evicted_only_under_pressure_and_come_back_on_demand() {
    async fn idle(ctx: Context, number: Value) -> Flow {
        Ok(json!([number, ctx.timeout(days(1), ctx.signal(GO)).await?.transpose()?]))
    }
    for (cache_bytes, resident) in [(64 << 20, 500..501), (100 << 10, 1..50)] {
        let builder = || app(idle).cache_bytes(cache_bytes).checkpoint_bytes(4096);
        let harness = Harness::open(builder()).await.unwrap();
        for number in 0..500 {
            harness.start(MAIN, &json!(number)).id(number.to_string()).await.unwrap();
        }
        assert!(resident.contains(&harness.stats().await.unwrap().resident_runs));
        let harness = harness.crash(builder()).await.unwrap();
        harness.attach("7").signal(GO, &json!("hello")).await.unwrap();
        assert_eq!(outcome_of(&harness, "7").await.unwrap(), json!([7, "hello"]));
        assert_eq!(outcome_of(&harness, "499").await.unwrap(), json!([499, null]));
        harness.settle().await;
        assert_eq!(harness.count(&Filter::new().status(Status::Completed)).await.unwrap(), 500);
    }
}

#[tokio::test(start_paused = true)]
async fn a_run_of_100_000_steps_needs_no_continue_as_new_and_is_replayed_once_per_restart() {
    async fn long(ctx: Context, _: Value) -> Flow {
        note("function begins");
        let mut count = 0;
        while count < 100_000 {
            count = ctx.activity("next", &count).await?;
            if count == 99_990 {
                ctx.signal(GO).await?;
            }
        }
        Ok(json!(count))
    }
    let builder =
        || app(long).activity("next", async |_, count: u32| Ok(count + 1)).cache_bytes(1 << 20);
    let harness = launch(builder()).await.crash(builder()).await.unwrap();
    send(&harness, Value::Null).await;
    assert_eq!((output(&harness).await, notes().len()), (json!(100_000), 2));
}

#[tokio::test(start_paused = true)]
async fn a_checkpoint_that_is_written_while_runs_come_and_go_recovers_them_all() {
    let builder = || app(async |ctx, _| ctx.signal(GO).await).checkpoint_bytes(1);
    let harness = Harness::open(builder()).await.unwrap();
    // Long ids make a checkpoint span several records.
    let id = |number: usize| format!("{number:0>1000}");
    for round in 0..12 {
        let starts = (round * 100..round * 100 + 100)
            .map(|number| harness.start(MAIN, &Value::Null).id(id(number)).into_future());
        let ends = (0..round).map(|older| {
            harness.attach(id(older * 100 + round)).signal(GO, &Value::Null).into_future()
        });
        futures_util::future::try_join(
            futures_util::future::try_join_all(starts),
            futures_util::future::try_join_all(ends),
        )
        .await
        .unwrap();
    }
    let open = async |harness: &Harness| {
        harness.list(&Filter::new().open(), None, 10_000).await.unwrap().items
    };
    let before = open(&harness).await;
    let harness = harness.crash(builder()).await.unwrap();
    assert_eq!((before.len(), open(&harness).await), (1200 - 66, before));
    harness.log().unwrap().verify().unwrap();
}

#[tokio::test(start_paused = true)]
async fn large_runs_at_work_do_not_drive_a_small_one_out_of_the_cache() {
    async fn small(ctx: Context, _: Value) -> Flow {
        note("function begins");
        for _ in 0..50 {
            ctx.sleep(seconds(1)).await?;
        }
        Ok(Value::Null)
    }
    let large = async |ctx: Context, _| Ok(json!(ctx.activity(SLOW, &3600).await?));
    let harness =
        Harness::open(app(small).workflow(CHILD, large).cache_bytes(1 << 20)).await.unwrap();
    for _ in 0..20 {
        harness.start(CHILD, &json!("x".repeat(100_000))).await.unwrap();
    }
    harness.start(MAIN, &Value::Null).await.unwrap().result().await.unwrap();
    assert_eq!(notes().iter().filter(|note| *note == "function begins").count(), 1);
}
