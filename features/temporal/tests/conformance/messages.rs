use crate::support::*;

super::on_each_engine!(
    signals_wait_in_order_and_a_key_is_taken_once,
    a_timer_wins_a_race_and_the_signal_stays_for_later,
    updates_are_validated_and_queries_outlast_the_run,
    one_run_signals_another,
    a_validator_that_panics_refuses_its_update_and_the_run_goes_on,
    calls_on_a_run_that_is_not_there_or_has_ended_say_so,
);

async fn signals_wait_in_order_and_a_key_is_taken_once(on: On) {
    let main = async |ctx: Context, _| {
        Ok(json!([ctx.signal(GO).await?, ctx.signal(GO).await?, ctx.signal(GO).await?]))
    };
    let stage = Stage::new(on, app(main)).await;
    let start = |value| {
        stage.start(MAIN, &Value::Null).id(&*stage.name).with_keyed_signal(
            GO,
            &json!(value),
            "first",
        )
    };
    let run = start(1).await.unwrap();
    assert!(run.is_new() && !start(9).await.unwrap().is_new());
    for (value, key) in [(2, "second"), (9, "second"), (3, "third")] {
        run.signal(GO, &json!(value)).key(key).await.unwrap();
    }
    assert_eq!(run.result().await.unwrap(), json!([1, 2, 3]));
    run.signal(GO, &json!(3)).key("third").await.unwrap();
    for reuse in [IdReuse::UseExisting, IdReuse::IfFinished] {
        assert_eq!(start(9).id_reuse(reuse).await.unwrap().reference(), run.reference());
    }
}

async fn a_timer_wins_a_race_and_the_signal_stays_for_later(on: On) {
    let main = async |ctx: Context, _| {
        let began = ctx.now();
        let timer_won =
            matches!(ctx.race(ctx.signal(GO), ctx.sleep(MOMENT)).await, Either::Second(_));
        ctx.publish("raced", &(timer_won && ctx.now().since(began) >= MOMENT))?;
        match ctx.race(ctx.signal(GO), ctx.sleep(days(9))).await {
            Either::First(signal) => signal,
            Either::Second(_) => Ok(Value::Null),
        }
    };
    let stage = Stage::new(on, app(main)).await;
    let run = stage.launch().await;
    assert_eq!(published(&run, "raced").await, true);
    run.signal(GO, &json!("late")).await.unwrap();
    assert_eq!(run.result().await.unwrap(), "late");
}

async fn updates_are_validated_and_queries_outlast_the_run(on: On) {
    const TOTAL: Query<(), u32> = Query::new("total");
    const GIVE: Update<u32, u32> = Update::new("give");
    let main = async |ctx: Context, _| {
        let total = ctx.state(0);
        let (read, changed, inner) = (total.clone(), total.clone(), ctx.clone());
        ctx.on_query(TOTAL, move |()| read.get());
        let validate =
            |amount: &u32| if *amount > 0 { Ok(()) } else { Err(Failure::new("nothing")) };
        ctx.on_update(GIVE, validate, move |amount| {
            let (total, ctx) = (changed.clone(), inner.clone());
            async move {
                ctx.activity(ECHO, &Value::Null).await?;
                total.update(|total| *total += amount);
                if amount == 13 { Err(Failure::new("unlucky")) } else { Ok(total.get()) }
            }
        });
        ctx.signal(GO).await
    };
    let stage = Stage::new(on, app(main)).await;
    let run = stage.launch().await;
    assert_eq!(run.update(GIVE, &2).key("k").await.unwrap(), 2);
    assert_eq!(run.update(GIVE, &2).key("k").await.unwrap(), 2);
    assert!(
        matches!(run.update(GIVE, &0).await, Err(Error::Refused(it)) if it.message() == "nothing")
    );
    assert!(
        matches!(run.update(GIVE, &13).await, Err(Error::Failed(it)) if it.message() == "unlucky")
    );
    assert!(matches!(
        run.update::<_, ()>("other", &1).await,
        Err(Error::NotFound { kind: Subject::Update, .. })
    ));
    assert!(matches!(
        run.query::<_, ()>("other", &1).await,
        Err(Error::NotFound { kind: Subject::Query, .. })
    ));
    assert_eq!(run.query(TOTAL, &()).await.unwrap(), 15);
    run.signal(GO, &Value::Null).await.unwrap();
    run.result().await.unwrap();
    assert_eq!(run.query(TOTAL, &()).await.unwrap(), 15);
    assert!(matches!(run.update(GIVE, &1).await, Err(Error::Finished { .. })));
}

async fn one_run_signals_another(on: On) {
    let main = async |ctx: Context, _| {
        let child = ctx.child(CHILD, &Value::Null).start().await?;
        ctx.signal_run(child.id(), GO, &json!("hello")).await?;
        let lost = ctx.signal_run("nobody", GO, &Value::Null).await.unwrap_err();
        Ok(json!([child.await?, lost.message().contains("nobody")]))
    };
    let app = app(main).child(async |ctx, _| ctx.signal(GO).await);
    assert_eq!(outcome(on, app).await.unwrap(), json!(["hello", true]));
}

async fn calls_on_a_run_that_is_not_there_or_has_ended_say_so(on: On) {
    let stage =
        Stage::new(on, app(async |_, _| Err(Failure::permanent("no").with_code("refused")))).await;
    let nobody = stage.attach(&*stage.name);
    let calls = [
        nobody.signal(GO, &json!(1)).await,
        nobody.cancel().await,
        nobody.result().await.map(drop),
        nobody.describe().await.map(drop),
    ];
    for outcome in calls {
        assert!(matches!(outcome, Err(Error::NotFound { kind: Subject::Run, .. })), "{outcome:?}");
    }
    let run = stage.launch().await;
    assert_eq!(outcome_of(&run).await.unwrap_err().code(), Some("refused"));
    assert!(matches!(run.signal(GO, &json!(1)).await, Err(Error::Finished { .. })));
    run.cancel().await.unwrap();
    assert_eq!(run.describe().await.unwrap().info.status, Status::Failed);
}

async fn a_validator_that_panics_refuses_its_update_and_the_run_goes_on(on: On) {
    let main = async |ctx: Context, _| {
        ctx.on_update("change", |(): &()| panic!("no"), |()| async { Ok(()) });
        while ctx.try_signal(GO)?.is_none() {
            ctx.join_all((0..4).map(|_| ctx.activity(ECHO, &Value::Null))).await;
        }
        Ok(json!("done"))
    };
    let stage = Stage::new(on, app(main)).await;
    let run = stage.launch().await;
    for _ in 0..3 {
        let outcome = run.update::<_, ()>("change", &()).await;
        assert!(matches!(outcome, Err(Error::Refused(_))), "{outcome:?}");
    }
    run.signal(GO, &Value::Null).await.unwrap();
    assert_eq!(run.result().await.unwrap(), "done");
}
