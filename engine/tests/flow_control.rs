use crate::support::*;

/// Takes ten seconds, and notes when it began.
async fn job(ctx: Context, name: Value) -> Flow {
    echo(&ctx, &format!("{} at {}", name.as_str().unwrap(), clock(ctx.now()))).await?;
    ctx.sleep(seconds(10)).await.map(|()| name)
}

/// When each attempt began, and of which operation.
async fn starts(harness: &Harness) -> Vec<(u64, u64)> {
    let start = |item: &history::HistoryEntry| match item.entry {
        Entry::Note(Note::AttemptStarted { op, .. }) => Some((clock(item.at), op)),
        _ => None,
    };
    harness.attach("r").history().await.unwrap().entries().iter().filter_map(start).collect()
}

/// One ten-second activity for each `[key, priority]`.
async fn fan_out(ctx: Context, jobs: Value) -> Flow {
    let jobs: Vec<(String, i32)> = serde_json::from_value(jobs)?;
    let calls = jobs.into_iter().map(|(key, priority)| {
        ctx.activity(SLOW, &10).queue("q").concurrency_key(key).priority(priority)
    });
    ctx.join_all(calls).await.into_iter().try_for_each(|ended| ended.map(drop))?;
    Ok(Value::Null)
}

/// Runs the jobs with a crash after five seconds.
async fn starts_with_a_crash(queue: Queue, jobs: Value) -> Vec<(u64, u64)> {
    let builder = || app(fan_out).queue(queue.clone());
    let harness = Harness::open(builder()).await.unwrap();
    harness.start(MAIN, &jobs).id("r").await.unwrap();
    harness.advance(seconds(5)).await;
    let harness = harness.crash(builder()).await.unwrap();
    output(&harness).await;
    starts(&harness).await
}

#[tokio::test(start_paused = true)]
async fn activities_keep_to_their_queues_concurrency_in_order_of_priority() {
    let jobs = json!([["a", 0], ["b", 5], ["c", -1], ["d", 5], ["e", 1]]);
    let starts = starts_with_a_crash(Queue::new("q").concurrency(2), jobs).await;
    assert_eq!(starts, [(0, 2), (0, 4), (5, 2), (5, 4), (15, 5), (15, 1), (25, 3)]);
}

#[tokio::test(start_paused = true)]
async fn a_busy_key_holds_up_only_its_own_activities_and_keeps_their_order() {
    let jobs = json!([["a", 0], ["a", 0], ["a", 0], ["b", 0]]);
    let starts = starts_with_a_crash(Queue::new("q").per_key(1), jobs).await;
    assert_eq!(starts, [(0, 1), (0, 4), (5, 1), (5, 4), (15, 2), (25, 3)]);
}

#[tokio::test(start_paused = true)]
async fn a_rate_limit_spaces_starts_and_a_restart_grants_no_burst() {
    let starts = starts_with_a_crash(
        Queue::new("q").rate(15, minutes(1)),
        json!([["a", 0], ["b", 0], ["c", 0]]),
    )
    .await;
    assert_eq!(starts.iter().map(|(at, _)| *at).collect::<Vec<_>>(), [0, 4, 8, 12, 16]);
}

#[tokio::test(start_paused = true)]
async fn a_rate_above_one_a_millisecond_is_reached_and_not_passed() {
    let harness =
        Harness::open(app(fan_out).queue(Queue::new("q").rate(2500, seconds(1)))).await.unwrap();
    harness.start(MAIN, &json!(vec![("k", 0); 3000])).id("r").await.unwrap();
    harness.advance(seconds(2)).await;
    assert_eq!(starts(&harness).await.iter().filter(|(at, _)| *at == 0).count(), 2500);
}

#[tokio::test(start_paused = true)]
async fn one_run_per_customer_at_a_time_also_across_a_crash() {
    let builder = || app(job).queue(Queue::new("orders").per_key(1));
    let harness = Harness::open(builder()).await.unwrap();
    for (id, customer, priority) in [("a1", "a", 0), ("a2", "a", 0), ("b1", "b", 0), ("a3", "a", 9)]
    {
        harness
            .start(MAIN, &json!(id))
            .id(id)
            .queue("orders")
            .concurrency_key(customer)
            .priority(priority)
            .await
            .unwrap();
    }
    harness.settle().await;
    let harness = harness.crash(builder()).await.unwrap();
    let waiting = harness.attach("a2").describe().await.unwrap();
    assert_eq!(
        (waiting.info.status, json!(waiting.waiting)),
        (Status::Pending, json!([{"queue": {"name": "orders"}}]))
    );
    assert!(matches!(
        harness.attach("a2").query::<(), ()>("any", &()).await,
        Err(Error::Pending { .. })
    ));
    outcome_of(&harness, "a2").await.unwrap();
    assert_eq!(notes(), ["a1 at 0", "b1 at 0", "a3 at 10", "a2 at 20"]);
}

#[tokio::test(start_paused = true)]
async fn a_queued_run_can_be_signalled_canceled_and_timed_out_and_frees_its_place() {
    let builder = || {
        app(async |ctx, _| ctx.signal(GO).await).queue(Queue::new("q").concurrency(1).capacity(3))
    };
    let harness = Harness::open(builder()).await.unwrap();
    for (id, limit) in
        [("first", days(1)), ("canceled", days(1)), ("late", seconds(5)), ("r", days(1))]
    {
        harness.start(MAIN, &Value::Null).id(id).queue("q").timeout(limit).await.unwrap();
    }
    let refused = harness.start(MAIN, &Value::Null).queue("q").await.unwrap_err();
    assert_eq!(
        refused.to_string(),
        "overloaded: the queue \"q\" comes to 4 waiting runs, and the limit is 3"
    );
    send(&harness, json!("early")).await;
    harness.attach("canceled").cancel().await.unwrap();
    let harness = harness.crash_for(seconds(6), builder()).await.unwrap();
    harness.attach("first").terminate("make room").await.unwrap();
    assert_eq!(output(&harness).await, "early");
    assert_eq!(
        [status_of(&harness, "canceled").await, status_of(&harness, "late").await],
        [Status::Canceled, Status::TimedOut]
    );
}

#[tokio::test(start_paused = true)]
async fn an_undeclared_queue_or_a_key_without_a_queue_is_refused() {
    let harness = Harness::open(app(job)).await.unwrap();
    assert!(matches!(
        harness.start(MAIN, &json!("x")).queue("typo").await,
        Err(Error::NotFound { kind: Subject::Queue, .. })
    ));
    assert!(matches!(
        harness.start(MAIN, &json!("x")).concurrency_key("k").await,
        Err(Error::Invalid { .. })
    ));
    assert!(matches!(
        app(job).queue(Queue::new("q").concurrency(0)).in_memory().await,
        Err(Error::Invalid { .. })
    ));
}

#[tokio::test(start_paused = true)]
async fn too_many_open_runs_are_refused_until_one_ends() {
    let builder = || app(job).limits(Limits::new().open_runs(2));
    let harness = Harness::open(builder()).await.unwrap();
    for id in ["r", "second"] {
        harness.start(MAIN, &json!(id)).id(id).await.unwrap();
    }
    let harness = harness.crash(builder()).await.unwrap();
    assert!(matches!(harness.start(MAIN, &json!("x")).await, Err(Error::Overloaded(_))));
    assert!(!harness.start(MAIN, &json!("x")).id("r").await.unwrap().is_new());
    output(&harness).await;
    harness.start(MAIN, &json!("x")).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn under_a_flood_of_signals_each_is_refused_or_delivered() {
    async fn slow_reader(ctx: Context, _: Value) -> Flow {
        let mut seen = Vec::new();
        ctx.sleep(hours(1)).await?;
        while let Some(signal) = ctx.try_signal(GO)? {
            seen.push(signal);
        }
        Ok(json!(seen))
    }
    let builder = || app(slow_reader).limits(Limits::new().mailbox_signals(5000)).cache_bytes(0);
    let harness = launch(builder()).await;
    let flood = (0..10_000)
        .map(|number| tokio::spawn(harness.attach("r").signal(GO, &json!(number)).into_future()));
    let mut acknowledged = Vec::new();
    for (number, sent) in futures_util::future::join_all(flood).await.into_iter().enumerate() {
        match sent.unwrap() {
            Ok(()) => acknowledged.push(number),
            Err(error) => assert!(matches!(error, Error::Overloaded(_)), "{error}"),
        }
    }
    let harness = harness.crash(builder()).await.unwrap();
    assert!(matches!(
        harness.attach("r").signal(GO, &Value::Null).await,
        Err(Error::Overloaded(_))
    ));
    let mut seen: Vec<usize> = serde_json::from_value(output(&harness).await).unwrap();
    seen.sort_unstable();
    assert_eq!((seen.len(), seen), (5000, acknowledged));
}

#[tokio::test(start_paused = true)]
async fn restarts_neither_shorten_nor_lengthen_the_wait_of_a_slow_rate() {
    let builder = || app(fan_out).queue(Queue::new("q").rate(1, hours(5))).checkpoint_bytes(1);
    let mut harness = Harness::open(builder()).await.unwrap();
    harness.start(MAIN, &json!([["a", 0], ["b", 0]])).id("r").await.unwrap();
    for _ in 0..4 {
        harness.advance(hours(1)).await;
        harness.publish("unrelated", "note", &"x".repeat(10_000)).await.unwrap();
        harness = harness.restart(builder()).await.unwrap();
    }
    output(&harness).await;
    assert_eq!(starts(&harness).await, [(0, 1), (5 * 3600, 2)]);
}

#[tokio::test(start_paused = true)]
async fn one_runs_overdue_timers_hold_up_no_other_runs_activities() {
    async fn catches_up(ctx: Context, _: Value) -> Flow {
        for round in 0..20_000 {
            ctx.sleep_until(Timestamp::from_millis(round)).await?;
        }
        Ok(Value::Null)
    }
    let harness =
        Harness::open(app(catches_up).workflow(CHILD, async |ctx, _| echo(&ctx, "other").await))
            .await
            .unwrap();
    harness.start(MAIN, &Value::Null).id("r").await.unwrap();
    harness.start(CHILD, &Value::Null).await.unwrap().result().await.unwrap();
    assert!(entries(&harness, "r").await.len() < 2000);
}

#[tokio::test(start_paused = true)]
async fn a_run_whose_queue_is_gone_after_a_crash_is_parked_unasked() {
    let harness = Harness::open(app(fan_out).queue(Queue::new("q"))).await.unwrap();
    harness.start(MAIN, &json!([["a", 0]])).await.unwrap();
    let harness = harness.crash(app(fan_out)).await.unwrap();
    harness.settle().await;
    assert_eq!(harness.count(&Filter::new().status(Status::Parked)).await.unwrap(), 1);
}
