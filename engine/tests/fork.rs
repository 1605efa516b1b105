use crate::support::*;

async fn keyed(ctx: ActivityContext, input: Value) -> Flow {
    note(&input);
    Ok(json!(ctx.idempotency_key()))
}

/// Steps: start, first activity, second activity, signal.
async fn main(ctx: Context, _: Value) -> Flow {
    ctx.set_label("stage", Some("begun"))?;
    let early = json!([ctx.random_u64(), ctx.run_id()]);
    let keys = [ctx.activity(CUSTOM, &json!(1)).await?, ctx.activity(CUSTOM, &json!(2)).await?];
    let answer = ctx.signal(GO).await?;
    Ok(
        json!({"early": early, "keys": keys, "answer": answer, "late": ctx.random_u64(), "id": ctx.run_id(), "forks": ctx.forks()}),
    )
}

fn builder() -> Builder {
    app(main).activity(CUSTOM, keyed)
}

#[tokio::test(start_paused = true)]
async fn a_fork_keeps_the_prefix_and_goes_its_own_way_from_there() {
    let harness = launch(builder()).await;
    send(&harness, json!("yes")).await;
    let original = output(&harness).await;
    notes();
    harness.attach("r").fork(2, "fork").await.unwrap();
    let harness = harness.crash(builder()).await.unwrap();
    harness.attach("fork").signal(GO, &json!("no")).await.unwrap();
    let fork = outcome_of(&harness, "fork").await.unwrap();

    assert!(notes().iter().all(|ran| ran == "2"));
    assert_eq!((&fork["early"], &fork["keys"][0]), (&original["early"], &original["keys"][0]));
    assert!(fork["keys"][1] != original["keys"][1] && fork["late"] != original["late"]);
    assert_eq!(
        [&fork["answer"], &fork["id"], &fork["forks"]],
        [&json!("no"), &json!("fork"), &json!(1)]
    );
    assert_eq!(
        (
            output(&harness).await,
            &*harness.attach("fork").describe().await.unwrap().info.labels["stage"]
        ),
        (original, "begun")
    );
}

#[tokio::test(start_paused = true)]
async fn every_step_can_be_forked_and_a_waiting_signal_is_not_copied() {
    let harness = Harness::open(builder()).await.unwrap();
    harness
        .start(MAIN, &Value::Null)
        .id("r")
        .with_signal(GO, &json!("approval"))
        .await
        .unwrap()
        .result()
        .await
        .unwrap();
    for steps in 0..=3 {
        let fork = harness.attach("r").fork(steps, format!("fork {steps}")).await.unwrap();
        harness.settle().await;
        assert_eq!(
            json!(fork.describe().await.unwrap().waiting),
            json!([{"signal": {"name": "go"}}]),
            "from step {steps}"
        );
        let grandchild = fork.fork(2, format!("fork of fork {steps}")).await.unwrap();
        grandchild.signal(GO, &json!("fresh")).await.unwrap();
        assert_eq!(grandchild.result().await.unwrap()["answer"], "fresh");
    }
    assert!(
        harness
            .attach("r")
            .fork(4, "too far")
            .await
            .unwrap_err()
            .to_string()
            .contains("has taken 3 steps")
    );
    assert!(matches!(harness.attach("r").fork(1, "r").await, Err(Error::AlreadyExists { .. })));
    let log = harness.log().unwrap();
    assert!(log.runs().all(|run| matches!(
        log.replay(&run, &Workflows::new().workflow(MAIN, main)),
        Ok(Verdict::Matched { .. })
    )));
}

#[tokio::test(start_paused = true)]
async fn a_point_with_an_open_child_an_at_most_once_activity_or_a_signal_in_flight_is_refused() {
    async fn main(ctx: Context, _: Value) -> Flow {
        ctx.child(CHILD, &Value::Null).await?;
        ctx.activity(ECHO, &Value::Null).at_most_once().await?;
        ctx.signal_run("r", "other", &0).await?;
        ctx.signal(GO).await
    }
    let harness = launch(app(main).workflow(CHILD, async |_, input| Ok(input))).await;
    for (steps, reason) in [
        (1, "child is open"),
        (2, "child is open"),
        (3, "at-most-once"),
        (4, "signal to another run"),
    ] {
        let error = harness.attach("r").fork(steps, "fork").await.unwrap_err().to_string();
        assert!(error.contains(reason), "step {steps}: {error}");
    }
    harness.attach("r").fork(6, "fork").await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_fork_takes_the_keyed_signal_that_it_did_not_inherit() {
    let harness = Harness::open(builder()).await.unwrap();
    let run = harness
        .start(MAIN, &Value::Null)
        .with_keyed_signal(GO, &json!("yes"), "approval")
        .await
        .unwrap();
    run.result().await.unwrap();
    run.fork(2, "r").await.unwrap().signal(GO, &json!("again")).key("approval").await.unwrap();
    assert_eq!(output(&harness).await["answer"], "again");
}

#[tokio::test(start_paused = true)]
async fn the_at_most_once_activities_after_a_step_are_named_with_those_of_later_children() {
    async fn main(ctx: Context, _: Value) -> Flow {
        ctx.activity(ECHO, &json!("early")).at_most_once().await?;
        ctx.activity(ECHO, &json!("repeatable")).await?;
        ctx.activity(ECHO, &json!("late")).at_most_once().await?;
        ctx.child(CHILD, &json!("below")).id("kept").await?;
        ctx.child(CHILD, &json!("lost")).id("deleted").await?;
        let blocker = ctx.activity(SLOW, &3600).queue("one");
        let never_begun = ctx.activity(ECHO, &json!("queued")).queue("one").at_most_once();
        ctx.join(blocker, never_begun).await.1
    }
    let child = async |ctx: Context, input| ctx.activity(ECHO, &input).at_most_once().await;
    let builder = app(main).workflow(CHILD, child).queue(Queue::new("one").concurrency(1));
    let harness = launch(builder).await;
    harness.attach("deleted").delete().await.unwrap();

    let repeats = harness.attach("r").repeats_after(2).await.unwrap();
    let expected = json!([
        {"run_id": "r", "step": 3, "activity": "echo", "input": "late"},
        {"run_id": "kept", "step": 1, "activity": "echo", "input": "below"},
    ]);
    assert_eq!(json!(repeats.effects), expected);
    assert_eq!(repeats.unread_children, ["deleted"]);
    assert_eq!(harness.attach("r").repeats_after(0).await.unwrap().effects.len(), 3);
    assert_eq!(harness.attach("r").repeats_after(6).await.unwrap(), Default::default());
}

#[tokio::test(start_paused = true)]
async fn past_a_thousand_the_activities_that_a_fork_may_repeat_are_only_counted() {
    let main = async |ctx: Context, _| {
        let calls = (0..1003).map(|_| ctx.activity(ECHO, &Value::Null).at_most_once());
        ctx.join_all(calls).await.into_iter().collect()
    };
    let harness = launch(app(main)).await;
    output(&harness).await;
    let repeats = harness.attach("r").repeats_after(0).await.unwrap();
    assert_eq!(repeats.effects.len(), 1000);
    assert_eq!(repeats.omitted, 3);
}
