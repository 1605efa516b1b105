use crate::support::*;

super::on_each_engine!(
    children_give_their_results_and_failures,
    cancellation_reaches_children_and_activities_but_not_compensation,
    termination_and_a_timeout_end_a_run_without_its_code,
    continuing_as_new_loses_no_signal_and_reuses_no_id,
    a_taken_id_is_dealt_with_as_the_start_says,
    runs_are_found_by_their_labels,
);
super::on_each_engine!(durable:
    a_patch_tells_old_runs_from_new_and_recorded_values_hold,
    a_run_whose_code_no_longer_fits_is_parked_until_it_does,
);

async fn children_give_their_results_and_failures(on: On) {
    let main = async |ctx: Context, _| {
        let id = format!("{} child", ctx.run_id());
        let good = ctx.child(CHILD, &json!(1)).id(&*id).await?;
        let taken = ctx.child(CHILD, &json!(1)).id(id).await.unwrap_err();
        let bad = ctx.child(CHILD, &Value::Null).await.unwrap_err();
        Ok(json!([good, taken.kind(), bad.message(), bad.details::<u32>()]))
    };
    let child = async |_, input: Value| match input {
        Value::Null => Err(Failure::new("empty").with_details(&7)),
        input => Ok(input),
    };
    let expected = json!([1, FailureKind::AlreadyExists, "empty", 7]);
    assert_eq!(outcome(on, app(main).child(child)).await.unwrap(), expected);
}

async fn cancellation_reaches_children_and_activities_but_not_compensation(on: On) {
    let main = async |ctx: Context, _| {
        let child = ctx.child(CHILD, &Value::Null).start().await?;
        let (child, activity) = ctx.join(child, ctx.activity(CUSTOM, &Value::Null)).await;
        let undone = ctx.shielded().activity(ECHO, &json!("undone")).await?;
        ctx.publish("ended", &(child.unwrap_err().is_canceled(), activity?, undone))?;
        ctx.sleep(days(1)).await.map(|()| Value::Null)
    };
    let custom = async |ctx: ActivityContext, _| {
        ctx.publish("begun", &0).await?;
        ctx.canceled().await;
        Ok(json!("still counts"))
    };
    let stage =
        Stage::new(on, app(main).custom(custom).child(async |ctx, _| ctx.signal(GO).await)).await;
    let run = stage.launch().await;
    published(&run, "begun").await;
    let waiting = run.describe().await.unwrap().waiting;
    assert!(
        waiting.iter().any(|it| matches!(it, Waiting::Activity(it) if it.name == "custom")),
        "{waiting:?}"
    );
    run.cancel().await.unwrap();
    assert_eq!(published(&run, "ended").await, json!([true, "still counts", "undone"]));
    assert!(outcome_of(&run).await.unwrap_err().is_canceled());
    assert_eq!(run.describe().await.unwrap().info.status, Status::Canceled);
}

async fn termination_and_a_timeout_end_a_run_without_its_code(on: On) {
    let main = async |ctx: Context, _| {
        let child =
            ctx.child(CHILD, &Value::Null).parent_close(ParentClose::Terminate).start().await?;
        ctx.publish("child", child.id())?;
        child.await
    };
    let stage = Stage::new(on, app(main).child(async |ctx, _| ctx.signal(GO).await)).await;
    let run = stage.launch().await;
    let child = stage.attach(published(&run, "child").await.as_str().unwrap());
    run.terminate("enough").await.unwrap();
    assert!(outcome_of(&run).await.unwrap_err().message().contains("enough"));
    assert_eq!(outcome_of(&child).await.unwrap_err().kind(), FailureKind::Terminated);

    let slow = stage.start(CHILD, &Value::Null).timeout(seconds(1)).await.unwrap();
    assert_eq!(outcome_of(&slow).await.unwrap_err().kind(), FailureKind::Timeout(Timeout::Run));
    assert_eq!(slow.describe().await.unwrap().info.status, Status::TimedOut);
}

async fn continuing_as_new_loses_no_signal_and_reuses_no_id(on: On) {
    let main = async |ctx: Context, seen: Value| {
        let mut seen = seen.as_array().cloned().unwrap_or_default();
        let signal = ctx.signal(GO).await?;
        seen.push(ctx.child(CHILD, &signal).await?);
        ctx.publish("round", &seen.len())?;
        if seen.len() < 6 { ctx.continue_as_new(&seen).await } else { Ok(seen.into()) }
    };
    let stage = Stage::new(on, app(main).child(async |_, input| Ok(input))).await;
    let run = stage.start(MAIN, &Value::Null).label("kept", "yes").await.unwrap();
    for number in [0, 1, 2, 0, 3, 4, 5] {
        run.signal(GO, &json!(number)).key(number.to_string()).await.unwrap();
    }
    assert_eq!(run.result().await.unwrap(), Value::from_iter(0..6));
    let events: Vec<_> =
        run.subscribe().published_only().await.unwrap().try_collect().await.unwrap();
    assert_eq!((events.len(), &*run.describe().await.unwrap().info.labels["kept"]), (6, "yes"));
}

async fn a_taken_id_is_dealt_with_as_the_start_says(on: On) {
    let stage = Stage::new(on, app(async |ctx, _| ctx.signal(GO).await)).await;
    let start = |reuse| stage.start(MAIN, &Value::Null).id(&*stage.name).id_reuse(reuse);
    let first = stage.launch().await;
    assert!(!start(IdReuse::IfFinished).await.unwrap().is_new());
    assert!(matches!(start(IdReuse::Reject).await, Err(Error::AlreadyExists { .. })));
    let second = start(IdReuse::TerminateExisting).await.unwrap();
    second.signal(GO, &json!(2)).await.unwrap();
    assert_eq!(second.result().await.unwrap(), 2);
    assert_eq!(outcome_of(&first).await.unwrap_err().kind(), FailureKind::Terminated);
    for reuse in [IdReuse::UseExisting, IdReuse::IfFailed] {
        assert_eq!(start(reuse).await.unwrap().reference(), second.reference());
    }
    assert!(start(IdReuse::IfFinished).await.unwrap().is_new());
}

async fn runs_are_found_by_their_labels(on: On) {
    let stage = Stage::new(on, app(async |ctx, _| ctx.signal(GO).await)).await;
    let (awkward, mut ids) = ("' OR '1' = '1", Vec::new());
    for value in [awkward, "plain", awkward, awkward] {
        let run = stage.start(MAIN, &Value::Null).label(&stage.name, value).await.unwrap();
        ids.push(run.id().to_owned());
    }
    stage.attach(&*ids[0]).terminate("enough").await.unwrap();
    let filter = Filter::new().workflow("main").label(&stage.name, awkward);
    let first = stage.list(&filter, None, 2).await.unwrap();
    let second = stage.list(&filter, first.next.as_deref(), 2).await.unwrap();
    let found: Vec<_> = first.items.iter().chain(&second.items).map(|run| &*run.run_id).collect();
    assert_eq!(found, [&ids[3], &ids[2], &ids[0]]);
    assert_eq!(stage.count(&filter.open()).await.unwrap(), 2);
}

async fn a_patch_tells_old_runs_from_new_and_recorded_values_hold(on: On) {
    async fn shared_part(ctx: Context, is_new: bool) -> Flow {
        let drawn = json!([ctx.side_effect(unique_name).await?, ctx.random_u64(), ctx.now()]);
        ctx.activity(ECHO, &drawn).await?;
        ctx.publish("drawn", &drawn)?;
        ctx.signal(GO).await.map(|_| json!([is_new, drawn]))
    }
    let patched = app(async |ctx: Context, _| {
        let is_new = ctx.patched("echo-first");
        if is_new {
            ctx.activity(ECHO, &Value::Null).await?;
        }
        shared_part(ctx, is_new).await
    });
    let stage = Stage::new(on, app(|ctx, _| shared_part(ctx, false))).await;
    let old = (stage.name.clone(), published(&stage.launch().await, "drawn").await);
    let stage = stage.redeploy(patched.clone()).await;
    let run = stage.start(MAIN, &Value::Null).await.unwrap();
    let new = (run.id().to_owned(), published(&run, "drawn").await);
    let stage = stage.redeploy(patched).await;
    for (is_new, (id, drawn)) in [(false, old), (true, new)] {
        stage.attach(&*id).signal(GO, &Value::Null).await.unwrap();
        assert_eq!(stage.attach(id).result().await.unwrap(), json!([is_new, drawn]));
    }
}

async fn a_run_whose_code_no_longer_fits_is_parked_until_it_does(on: On) {
    let original = app(async |ctx: Context, _| {
        ctx.activity(ECHO, &Value::Null).await?;
        ctx.publish("waiting", &0)?;
        ctx.signal(GO).await
    });
    let stage = Stage::new(on, original.clone()).await;
    published(&stage.launch().await, "waiting").await;
    let stage =
        stage.redeploy(app(async |ctx, _| ctx.sleep(days(1)).await.map(|()| Value::Null))).await;
    let run = stage.attach(&*stage.name);
    run.signal(GO, &json!("kept")).await.unwrap();
    assert!(parked(&run).await.to_string().to_lowercase().contains("timer"));
    assert_eq!(run.describe().await.unwrap().info.status, Status::Parked);
    let stage = stage.redeploy(original).await;
    assert_eq!(stage.attach(run.id()).result().await.unwrap(), "kept");
}
