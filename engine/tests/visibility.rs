use cairnflow_engine::client::{SubscribeCall, Subscription};

use crate::support::*;

async fn by_input(ctx: Context, fate: Value) -> Flow {
    match fate.as_u64().unwrap() % 3 {
        0 => Ok(fate),
        1 => Err(Failure::new("no")),
        _ => ctx.signal(GO).await,
    }
}

/// Publishes each signal twice in one step, until it gets null.
async fn repeater(ctx: Context, _: Value) -> Flow {
    loop {
        let signal = ctx.signal(GO).await?;
        if signal.is_null() {
            return Ok(signal);
        }
        ctx.publish("first", &signal)?;
        ctx.publish("second", &signal)?;
    }
}

async fn drain(mut subscription: Subscription) -> Vec<LogEvent> {
    let mut events = Vec::new();
    while let Ok(Some(event)) = tokio::time::timeout(seconds(1), subscription.next()).await {
        events.push(event.unwrap());
    }
    events
}

async fn stored(call: SubscribeCall) -> Vec<LogEvent> {
    drain(call.stored_only().await.unwrap()).await
}

fn texts(events: &[LogEvent]) -> Vec<String> {
    let text = |event: &LogEvent| match &event.content {
        Content::Published { event, .. } => format!("{} {}", event.kind, event.payload.as_json()),
        other => panic!("{other:?}"),
    };
    events.iter().map(text).collect()
}

#[tokio::test(start_paused = true)]
async fn lists_and_counts_agree_with_a_plain_filter_for_every_page_size() {
    let builder = || app(by_input).workflow(CHILD, by_input);
    let mut harness = Harness::open(builder()).await.unwrap();
    let origin = harness.now();
    for number in 0..60u64 {
        let workflow = if number % 2 == 0 { MAIN } else { CHILD };
        let start = harness.start(workflow, &json!(number)).id(number.to_string());
        start
            .label("fifth", (number % 5).to_string())
            .label("half", (number / 30).to_string())
            .await
            .unwrap();
        tokio::time::sleep(seconds(1)).await;
        if number == 40 {
            harness = harness.crash(builder()).await.unwrap();
        }
    }
    type Admits = fn(&u64) -> bool;
    let table: [(Filter, Admits); 8] = [
        (Filter::new(), |_| true),
        (Filter::new().status(Status::Completed), |number| number % 3 == 0),
        (Filter::new().status(Status::Failed), |number| number % 3 == 1),
        (Filter::new().open().workflow("child"), |number| number % 6 == 5),
        (Filter::new().status(Status::Failed).status(Status::Running), |number| number % 3 != 0),
        (Filter::new().label("fifth", "2").label("half", "1"), |number| {
            number % 5 == 2 && *number >= 30
        }),
        (
            Filter::new().started_from(origin + seconds(10)).started_before(origin + seconds(20)),
            |number| (10..20).contains(number),
        ),
        (Filter::new().label("fifth", ""), |_| false),
    ];
    for (filter, admits) in table {
        let expected: Vec<_> =
            (0..60).rev().filter(admits).map(|number| number.to_string()).collect();
        assert_eq!(harness.count(&filter).await.unwrap(), expected.len() as u64, "{filter:?}");
        for size in [1, 7, 20, 100] {
            let (mut found, mut after) = (Vec::new(), None::<String>);
            for page in 1.. {
                let next = harness.list(&filter, after.as_deref(), size).await.unwrap();
                found.extend(next.items.iter().map(|run| run.run_id.to_string()));
                after = next.next;
                if after.is_none() {
                    assert_eq!(page, expected.len().div_ceil(size).max(1));
                    break;
                }
            }
            assert_eq!(found, expected, "{filter:?} by {size}");
        }
    }
    assert!(matches!(harness.list(&Filter::new(), None, 0).await, Err(Error::Invalid { .. })));
}

#[tokio::test(start_paused = true)]
async fn a_workflow_changes_its_labels() {
    async fn main(ctx: Context, _: Value) -> Flow {
        ctx.set_label("stage", Some("waiting"))?;
        ctx.set_label("gone", Some("soon"))?;
        ctx.signal(GO).await?;
        ctx.set_label("stage", Some("done"))?;
        ctx.set_label("gone", None).map(|()| Value::Null)
    }
    let harness = launch(app(main)).await.crash(app(main)).await.unwrap();
    let count = async |name, value| harness.count(&Filter::new().label(name, value)).await.unwrap();
    assert_eq!(count("stage", "waiting").await, 1);
    send(&harness, Value::Null).await;
    output(&harness).await;
    assert_eq!(
        [
            count("stage", "waiting").await,
            count("stage", "done").await,
            count("gone", "soon").await
        ],
        [0, 1, 0]
    );
}

#[tokio::test(start_paused = true)]
async fn describe_says_what_a_run_waits_for_and_its_last_failure() {
    async fn main(ctx: Context, _: Value) -> Flow {
        let retried = ctx
            .activity(CUSTOM, &Value::Null)
            .retry(Retry::forever().backoff(hours(1), 1.0).jitter(0.0));
        let commands =
            ctx.join(ctx.join(retried, ctx.sleep(days(1))), ctx.child(CHILD, &json!(2)).id("kid"));
        ctx.race(commands, ctx.race(ctx.signal(GO), ctx.wait_until(|| false))).await;
        Err(Failure::new("gave up"))
    }
    let builder = || {
        app(main)
            .workflow(CHILD, by_input)
            .activity(CUSTOM, async |_, _| Err(Failure::new("card declined")))
    };
    let harness = launch(builder()).await.crash(builder()).await.unwrap();
    let description = harness.attach("r").describe().await.unwrap();
    let began = description.info.started_at;
    let [Waiting::Activity(activity), rest @ ..] = &description.waiting[..] else {
        panic!("{description:?}")
    };
    assert_eq!(
        (&*activity.name, activity.attempts, activity.phase),
        ("custom", 1, ActivityPhase::RetryAt(began + hours(1)))
    );
    let timer = json!({"timer": {"op": 2, "fire_at": began + days(1)}});
    let child = Waiting::child(3, "child".into(), Some("kid".into()));
    assert_eq!(json!(rest), json!([timer, child, {"signal": {"name": "go"}}, "condition"]));
    assert_eq!(description.last_failure.unwrap().message(), "card declined");

    send(&harness, Value::Null).await;
    let description = harness.attach("r").describe().await.unwrap();
    assert_eq!(
        (description.info.status, description.last_failure.unwrap().message()),
        (Status::Failed, "gave up")
    );
}

#[tokio::test(start_paused = true)]
async fn every_scope_goes_on_from_every_cursor_with_no_gap_or_duplicate() {
    let harness = Harness::open(app(repeater)).await.unwrap();
    for (id, team) in [("r", "blue"), ("s", "blue"), ("t", "red")] {
        harness.start(MAIN, &Value::Null).id(id).label("team", team).await.unwrap();
    }
    let round = async |harness: &Harness, number: u32| {
        for id in ["r", "s", "t"] {
            harness.attach(id).signal(GO, &json!(format!("{id}{number}"))).await.unwrap();
        }
        harness.publish("news", "note", &number).await.unwrap();
    };
    round(&harness, 1).await;
    harness.attach("s").signal(GO, &Value::Null).await.unwrap();
    let harness = harness.crash(app(repeater)).await.unwrap();

    let scopes = [
        Scope::Run(client::RunRef::latest("r")),
        Scope::Label("team".into(), "blue".into()),
        Scope::Stream("news".into()),
        Scope::All,
    ];
    let mut followers = Vec::new();
    for scope in &scopes {
        let cursors =
            stored(harness.subscribe(scope.clone())).await.into_iter().map(|event| event.cursor);
        for after in cursors.chain([Cursor::START]) {
            followers.push((
                scope,
                after,
                tokio::spawn(drain(harness.subscribe(scope.clone()).after(after).await.unwrap())),
            ));
        }
    }
    harness
        .start(MAIN, &Value::Null)
        .id("s")
        .id_reuse(IdReuse::IfFinished)
        .label("team", "blue")
        .await
        .unwrap();
    round(&harness, 2).await;
    for (scope, after, follower) in followers {
        let mut expected = stored(harness.subscribe(scope.clone())).await;
        assert!(expected.is_sorted_by(|a, b| a.cursor < b.cursor));
        expected.retain(|event| event.cursor > after);
        assert_eq!(follower.await.unwrap(), expected, "{scope:?} after {after}");
    }
    let published = async |index: usize| {
        texts(&stored(harness.subscribe(scopes[index].clone()).published_only()).await)
    };
    assert_eq!(
        published(0).await,
        [r#"first "r1""#, r#"second "r1""#, r#"first "r2""#, r#"second "r2""#]
    );
    assert_eq!(published(2).await, ["note 1", "note 2"]);
    assert_eq!(texts(harness.latest("news").await.unwrap().as_slice()), ["note 2"]);
    assert_eq!(harness.latest("other").await.unwrap(), None);
    let live = harness.subscribe(scopes[1].clone()).published_only().live_only().await.unwrap();
    assert_eq!([published(1).await.len(), published(3).await.len()], [8, 14]);
    send(&harness, json!("r3")).await;
    assert_eq!(texts(&drain(live).await), [r#"first "r3""#, r#"second "r3""#]);
}

#[tokio::test(start_paused = true)]
async fn a_runs_subscription_ends_with_the_run_and_bad_ones_are_refused() {
    let harness = launch(app(repeater)).await;
    let mut live = harness.attach("r").subscribe().published_only().await.unwrap();
    send(&harness, Value::Null).await;
    assert!(live.next().await.is_none());
    let last = stored(harness.attach("r").subscribe()).await.pop().unwrap();
    assert!(
        matches!((last.content, last.source), (Content::Entry(Entry::Closed(_)), Source::Run(run)) if run.run_id == "r")
    );
    assert!(
        harness.attach("r").subscribe().after(last.cursor).await.unwrap().next().await.is_none()
    );
    assert!(matches!(harness.attach("nobody").subscribe().await, Err(Error::NotFound { .. })));
    assert!(matches!(
        harness.subscribe(Scope::All).after("999.0".parse().unwrap()).await,
        Err(Error::Invalid { .. })
    ));
}

#[tokio::test(start_paused = true)]
async fn a_subscriber_that_stalls_holds_nothing_up_and_catches_up() {
    let harness =
        Harness::open(app(async |ctx, number| ctx.publish("n", &number).map(|()| number)))
            .await
            .unwrap();
    let stalled =
        harness.subscribe(Scope::Label("all".into(), "yes".into())).published_only().await.unwrap();
    for number in 0..4500 {
        harness.start(MAIN, &json!(number)).label("all", "yes").await.unwrap();
    }
    assert_eq!(
        texts(&drain(stalled).await),
        (0..4500).map(|number| format!("n {number}")).collect::<Vec<_>>()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn subscribers_that_join_under_load_on_a_real_disk_miss_and_repeat_nothing() {
    async fn main(ctx: Context, _: Value) -> Flow {
        for step in 0..10 {
            ctx.publish("step", &step)?;
            echo(&ctx, "x").await?;
        }
        Ok(Value::Null)
    }
    let folder = tempfile::tempdir().unwrap();
    let engine = app(main).segment_bytes(16 << 10).open(&folder).await.unwrap();
    let subscribe = || engine.subscribe(Scope::Label("all".into(), "yes".into())).published_only();
    let mut followers = Vec::new();
    for _ in 0..30 {
        engine.start(MAIN, &Value::Null).label("all", "yes").await.unwrap();
        let first_300 = futures_util::StreamExt::take(subscribe().await.unwrap(), 300);
        followers.push(tokio::spawn(futures_util::TryStreamExt::try_collect::<Vec<_>>(first_300)));
    }
    let seen = futures_util::future::join_all(followers).await;
    let expected: Vec<_> =
        futures_util::TryStreamExt::try_collect(subscribe().stored_only().await.unwrap())
            .await
            .unwrap();
    assert!(seen.into_iter().all(|events| events.unwrap().unwrap() == expected));
}

#[tokio::test(start_paused = true)]
async fn each_step_read_by_its_marks_is_that_of_the_whole_history_also_after_continuing_as_new() {
    async fn main(ctx: Context, lengths: Value) -> Flow {
        let lengths: Vec<u64> = serde_json::from_value(lengths)?;
        let calls = (0..lengths[0]).map(|_| echo(&ctx, "side by side"));
        ctx.join_all(calls).await;
        for _ in 0..lengths[0] {
            echo(&ctx, "in turn").await?;
        }
        ctx.signal(GO).await?;
        ctx.continue_as_new(&json!(lengths[1..])).await
    }
    let harness = Harness::open(app(main)).await.unwrap();
    let run = harness.start(MAIN, &json!([60, 3, 40, 70, 0])).id("r").await.unwrap();
    for _ in 0..4 {
        harness.settle().await;
        let whole = run.history().await.unwrap();
        let named = cairnflow_engine::client::RunRef::latest("r");
        for step in 1..=whole.steps() {
            let read = harness.backend().history_until(&named, step).await.unwrap();
            assert_eq!(read, (whole.until(step).unwrap(), whole.steps()), "step {step}");
        }
        send(&harness, Value::Null).await;
    }
}
