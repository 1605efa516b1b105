//! Children, continuing as new, cancellation, termination, timeouts and id reuse.

use crate::support::*;

/// Waits for a signal. If it is canceled, it says so through an activity first.
async fn careful_child(ctx: Context, _: Value) -> Flow {
    let outcome = ctx.signal(GO).await;
    if outcome.is_err() {
        echo(&ctx.shielded(), "child cleans up").await?;
    }
    outcome
}

#[tokio::test(start_paused = true)]
async fn a_child_is_a_run_of_its_own_and_reports_to_its_parent_across_a_crash() {
    async fn main(ctx: Context, _: Value) -> Flow {
        let child = ctx.child(CHILD, &Value::Null).id("kid").label("team", "blue").start().await?;
        let failed = ctx.child::<_, ()>("failing", &()).await.unwrap_err();
        let twin = ctx.child(CHILD, &Value::Null).id(child.id()).await.unwrap_err();
        let output = child.await?;
        let late_twin = ctx.child(CHILD, &Value::Null).id("kid").await.unwrap_err();
        Ok(json!([output, failed.message(), twin.kind(), late_twin.kind()]))
    }
    let builder = || {
        app(main)
            .workflow(CHILD, careful_child)
            .workflow("failing", async |_, (): ()| Err::<(), _>(Failure::new("no")))
    };
    let harness = launch(builder()).await.crash(builder()).await.unwrap();
    let kid = harness.attach("kid").describe().await.unwrap().info;
    assert_eq!((kid.parent_run_id.as_deref(), &*kid.labels["team"]), (Some("r"), "blue"));
    harness.attach("kid").signal(GO, &json!(5)).await.unwrap();
    assert_eq!(output(&harness).await, json!([5, "no", "already_exists", "already_exists"]));
}

#[tokio::test(start_paused = true)]
async fn the_parent_close_policy_decides_what_becomes_of_open_children() {
    async fn main(ctx: Context, _: Value) -> Flow {
        for (id, policy) in [
            ("cancel", ParentClose::Cancel),
            ("terminate", ParentClose::Terminate),
            ("abandon", ParentClose::Abandon),
        ] {
            ctx.child(CHILD, &Value::Null).id(id).parent_close(policy).start().await?;
        }
        ctx.signal(GO).await
    }
    let builder = || app(main).workflow(CHILD, careful_child);
    for ends_by_itself in [true, false] {
        let harness = launch(builder()).await.crash(builder()).await.unwrap();
        if ends_by_itself {
            send(&harness, Value::Null).await
        } else {
            harness.attach("r").terminate("test").await.unwrap()
        }
        let harness = harness.crash(builder()).await.unwrap();
        harness.settle().await;
        let statuses = [
            status_of(&harness, "cancel").await,
            status_of(&harness, "terminate").await,
            status_of(&harness, "abandon").await,
        ];
        assert_eq!(statuses, [Status::Canceled, Status::Terminated, Status::Running]);
        assert!(notes().contains(&"child cleans up".to_owned()));
    }
}

#[tokio::test(start_paused = true)]
async fn terminating_the_root_of_a_deep_family_ends_it_all() {
    async fn nest(ctx: Context, depth: Value) -> Flow {
        match depth.as_u64().unwrap_or(0) {
            5000 => ctx.signal(GO).await,
            depth => ctx.child(MAIN, &json!(depth + 1)).parent_close(ParentClose::Terminate).await,
        }
    }
    let harness = launch(app(nest)).await;
    assert_eq!(harness.stats().await.unwrap().open_runs, 5001);
    harness.attach("r").terminate("test").await.unwrap();
    assert_eq!(harness.count(&Filter::new().status(Status::Terminated)).await.unwrap(), 5001);
}

/// Takes one signal in each execution, and passes on all that it has taken.
async fn relay(ctx: Context, taken: Value) -> Flow {
    let mut taken = taken.as_array().cloned().unwrap_or_default();
    taken.push(ctx.signal(GO).await?);
    ctx.activity(SLOW, &1).await?;
    if taken.len() == 30 { Ok(json!(taken)) } else { ctx.continue_as_new(&taken).await }
}

#[tokio::test(start_paused = true)]
async fn signals_that_arrive_while_a_run_continues_as_new_are_neither_lost_nor_reordered() {
    let mut harness = launch(app(relay).cache_bytes(0)).await;
    for burst in (0..30).step_by(3) {
        let run = harness.attach("r");
        let sends = (burst..burst + 3)
            .map(|number| run.signal(GO, &json!(number)).key(number.to_string()).into_future());
        futures_util::future::try_join_all(sends).await.unwrap();
        harness.advance(millis(700 * (burst % 4))).await;
        harness = harness.crash(app(relay).cache_bytes(0)).await.unwrap();
        harness.attach("r").signal(GO, &json!("repeat")).key("0").await.unwrap();
    }
    assert_eq!(output(&harness).await, json!((0..30).collect::<Vec<_>>()));
    let log = harness.log().unwrap();
    let verdict =
        log.replay(&log.find("r").unwrap(), &Workflows::new().workflow(MAIN, relay)).unwrap();
    assert!(matches!(verdict, Verdict::Matched { .. }), "{verdict:?}");
}

#[tokio::test(start_paused = true)]
async fn signals_that_a_parked_run_had_not_looked_at_go_over_to_its_next_execution() {
    async fn main(ctx: Context, generation: Value) -> Flow {
        let signal = ctx.signal(GO).await?;
        if generation.is_null() {
            ctx.continue_as_new(&1).await
        } else {
            Ok(json!([signal, ctx.signal(GO).await?]))
        }
    }
    let harness = launch(app(main)).await.crash(with_activities()).await.unwrap();
    for number in 1..=3 {
        send(&harness, json!(number)).await;
    }
    assert_eq!(output(&harness.crash(app(main)).await.unwrap()).await, json!([2, 3]));
}

#[tokio::test(start_paused = true)]
async fn child_ids_and_idempotency_keys_never_collide_across_executions_or_id_reuse() {
    async fn main(ctx: Context, generation: Value) -> Flow {
        ctx.child(CHILD, &Value::Null).await?;
        ctx.activity(CUSTOM, &Value::Null).await?;
        if generation.is_null() { ctx.continue_as_new(&1).await } else { Ok(Value::Null) }
    }
    let builder = app(main)
        .workflow(CHILD, async |ctx, _| echo(&ctx, &ctx.run_id()).await)
        .activity(CUSTOM, async |ctx, input| {
            note(ctx.idempotency_key());
            Ok(input)
        });
    let harness = Harness::crashing_every_step(builder).await.unwrap();
    for _ in 0..2 {
        harness
            .start(MAIN, &Value::Null)
            .id("r")
            .id_reuse(IdReuse::IfFinished)
            .await
            .unwrap()
            .result()
            .await
            .unwrap();
    }
    assert_eq!(notes().into_iter().collect::<std::collections::BTreeSet<_>>().len(), 8);
}

#[tokio::test(start_paused = true)]
async fn a_run_that_continues_as_new_without_end_starves_neither_others_nor_shutdown() {
    let builder = app(async |ctx, _| ctx.continue_as_new(&0).await)
        .workflow(CHILD, async |ctx, _| echo(&ctx, "other").await);
    let engine = builder.in_memory().await.unwrap();
    engine.start(MAIN, &Value::Null).await.unwrap();
    assert_eq!(engine.start(CHILD, &Value::Null).await.unwrap().result().await.unwrap(), "other");
    engine.shutdown().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn cancellation_reaches_activities_timers_and_children_and_allows_compensation() {
    async fn main(ctx: Context, _: Value) -> Flow {
        let work = ctx.join(ctx.activity(CUSTOM, &Value::Null), ctx.child(CHILD, &Value::Null));
        let ((activity, child), timer) = ctx.join(work, ctx.sleep(days(1))).await;
        assert!(
            [activity.err(), child.err(), timer.err(), echo(&ctx, "refused").await.err()]
                .iter()
                .all(|ended| ended.as_ref().is_some_and(Failure::is_canceled))
        );
        ctx.shielded().activity(SLOW, &30).await?;
        Err(Failure::canceled())
    }
    async fn cooperative(ctx: ActivityContext, _: Value) -> Flow {
        ctx.canceled().await;
        tokio::time::sleep(seconds(1)).await;
        note("activity cleans up");
        Err(Failure::canceled())
    }
    let builder = || app(main).workflow(CHILD, careful_child).activity(CUSTOM, cooperative);
    let harness = launch(builder()).await.crash(builder()).await.unwrap();
    harness.settle().await;
    harness.attach("r").cancel().await.unwrap();
    harness.advance(seconds(10)).await;
    assert_eq!(notes(), ["child cleans up", "activity cleans up", "slow 30"]);

    let harness = harness.crash(builder()).await.unwrap();
    harness.attach("r").cancel().await.unwrap();
    assert!(failure(&harness).await.is_canceled());
    assert_eq!(
        (status_of(&harness, "r").await, notes()),
        (Status::Canceled, vec!["slow 30".to_owned()])
    );
}

#[tokio::test(start_paused = true)]
async fn a_canceled_activity_gets_its_grace_and_a_result_that_it_reaches_in_it_counts() {
    async fn main(ctx: Context, _: Value) -> Flow {
        let (quick, stubborn) = ctx
            .join(ctx.activity(SLOW, &3), ctx.activity(SLOW, &999).cancel_grace(seconds(20)))
            .await;
        Ok(json!([quick?, stubborn.unwrap_err().kind(), clock(ctx.now())]))
    }
    let harness = launch(app(main)).await;
    harness.attach("r").cancel().await.unwrap();
    assert_eq!(output(&harness).await, json!([3, "canceled", 20]));
}

#[tokio::test(start_paused = true)]
async fn an_activity_that_was_being_canceled_at_a_crash_is_not_run_again() {
    let builder = || app(async |ctx, _| Ok(json!(ctx.activity(SLOW, &999).await?)));
    let harness = launch(builder()).await;
    harness.attach("r").cancel().await.unwrap();
    assert!(failure(&harness.crash(builder()).await.unwrap()).await.is_canceled());
    assert_eq!(notes(), ["slow 999"]);
}

#[tokio::test(start_paused = true)]
async fn losing_a_race_or_a_timeout_cancels_the_loser() {
    async fn main(ctx: Context, _: Value) -> Flow {
        let late = ctx
            .timeout(
                seconds(10),
                ctx.join(ctx.activity(SLOW, &999), ctx.child(CHILD, &Value::Null).id("kid")),
            )
            .await?;
        ctx.signal(GO).await?;
        Ok(json!(late.is_none()))
    }
    let builder = || app(main).workflow(CHILD, careful_child);
    let harness = launch(builder()).await.crash(builder()).await.unwrap();
    harness.advance(minutes(1)).await;
    assert_eq!(
        (status_of(&harness, "kid").await, harness.stats().await.unwrap().running_activities),
        (Status::Canceled, 0)
    );
    send(&harness, Value::Null).await;
    assert_eq!(output(&harness).await, true);
}

#[tokio::test(start_paused = true)]
async fn terminating_runs_no_more_code_even_in_a_parked_run() {
    let harness = launch(app(careful_child)).await.crash(with_activities()).await.unwrap();
    park_reason(&harness).await;
    harness.attach("r").terminate("stuck").await.unwrap();
    let harness = harness.crash(app(careful_child)).await.unwrap();
    let failure = failure(&harness).await;
    assert_eq!(
        (failure.kind(), failure.message(), notes().len()),
        (FailureKind::Terminated, "terminated: stuck", 0)
    );
    harness.attach("r").terminate("again").await.unwrap();
    assert!(matches!(harness.attach("nobody").terminate("x").await, Err(Error::NotFound { .. })));
}

#[tokio::test(start_paused = true)]
async fn a_run_timeout_counts_downtime_and_all_executions() {
    let builder = || {
        app(async |ctx, _| ctx.sleep(hours(1)).await.and(Ok(())).and(ctx.continue_as_new(&0).await))
    };
    let harness = Harness::open(builder()).await.unwrap();
    harness.start(MAIN, &Value::Null).id("r").timeout(minutes(330)).await.unwrap();
    let harness = harness.crash_for(hours(2), builder()).await.unwrap();
    assert_eq!(failure(&harness).await.kind(), FailureKind::Timeout(Timeout::Run));
    assert_eq!(
        (status_of(&harness, "r").await, clock(harness.now())),
        (Status::TimedOut, 330 * 60)
    );
}

#[tokio::test(start_paused = true)]
async fn the_id_reuse_policy_decides_for_open_completed_and_failed_runs() {
    async fn main(ctx: Context, fate: Value) -> Flow {
        match fate.as_str() {
            Some("completed") => Ok(fate),
            Some("failed") => Err(Failure::new("no")),
            _ => ctx.signal(GO).await,
        }
    }
    let table = [
        (IdReuse::UseExisting, ["old", "old", "old"]),
        (IdReuse::Reject, ["refused", "refused", "refused"]),
        (IdReuse::IfFinished, ["old", "new", "new"]),
        (IdReuse::IfFailed, ["old", "old", "new"]),
        (IdReuse::TerminateExisting, ["new", "new", "new"]),
    ];
    for (policy, expected) in table {
        let mut harness = Harness::open(app(main)).await.unwrap();
        for (fate, expected) in ["open", "completed", "failed"].into_iter().zip(expected) {
            harness.start(MAIN, &json!(fate)).id(fate).await.unwrap();
            harness = harness.crash(app(main)).await.unwrap();
            let found = match harness.start(MAIN, &Value::Null).id(fate).id_reuse(policy).await {
                Ok(run) if run.is_new() => "new",
                Ok(_) => "old",
                Err(Error::AlreadyExists { .. }) => "refused",
                Err(error) => panic!("{error}"),
            };
            assert_eq!(found, expected, "{policy:?} on a run that is {fate}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_handle_stays_with_its_own_run_when_the_id_is_used_again() {
    let harness = Harness::open(app(async |ctx, _| ctx.signal(GO).await)).await.unwrap();
    let first = harness.start(MAIN, &Value::Null).id("r").await.unwrap();
    let second = harness
        .start(MAIN, &Value::Null)
        .id("r")
        .id_reuse(IdReuse::TerminateExisting)
        .await
        .unwrap();
    assert!(matches!(first.signal(GO, &json!(1)).await, Err(Error::Finished { .. })));
    send(&harness, json!(2)).await;
    assert!(
        matches!(first.result().await, Err(Error::Failed(failure)) if failure.kind() == FailureKind::Terminated)
    );
    assert_eq!((second.result().await.unwrap(), output(&harness).await), (json!(2), json!(2)));
}

#[tokio::test(start_paused = true)]
async fn terminate_reaches_a_run_whose_steps_fill_every_batch() {
    async fn main(ctx: Context, input: Value) -> Flow {
        match input[0].as_u64().unwrap() {
            10_000 => Ok(json!("never stopped")),
            round => ctx.continue_as_new(&json!([round + 1, input[1]])).await,
        }
    }
    let harness = Harness::open(app(main)).await.unwrap();
    harness
        .start(MAIN, &json!([0, "x".repeat(2000)]))
        .id("r")
        .await
        .unwrap()
        .terminate("runaway")
        .await
        .unwrap();
    assert_eq!(status_of(&harness, "r").await, Status::Terminated);
}

#[tokio::test(start_paused = true)]
async fn an_abandoned_child_can_be_canceled_in_the_parents_last_step() {
    async fn main(ctx: Context, _: Value) -> Flow {
        ctx.child(CHILD, &Value::Null)
            .id("kid")
            .parent_close(ParentClose::Abandon)
            .start()
            .await?
            .cancel();
        Ok(json!("done"))
    }
    let builder = || app(main).workflow(CHILD, careful_child);
    let harness = launch(builder()).await.crash(builder()).await.unwrap();
    assert_eq!(
        (status_of(&harness, "kid").await, output(&harness).await),
        (Status::Canceled, json!("done"))
    );
}
