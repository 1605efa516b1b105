use std::sync::Arc;

use crate::support::*;

super::on_each_engine!(
    values_come_back_exactly,
    retries_keep_the_key_and_the_progress_and_then_run_out,
    each_timeout_ends_an_attempt_with_its_own_kind,
    parallel_results_are_paired_with_their_calls,
    an_activity_is_failed_and_completed_from_outside,
    a_derived_input_reaches_its_activity,
    a_panic_or_too_long_a_result_fails_the_call_alone,
    events_of_the_workflow_and_its_attempts_come_in_order_and_from_a_cursor,
);
super::on_each_engine!(durable: after_a_shutdown_an_activity_runs_again_unless_it_is_at_most_once);

async fn values_come_back_exactly(on: On) {
    let stage = Stage::new(on, app(async |ctx, input| ctx.activity(ECHO, &input).await)).await;
    let input =
        json!({"big": u64::MAX, "float": 245.44444444444446, "text": "'\"\0€", "none": null});
    assert_eq!(stage.start(MAIN, &input).await.unwrap().result().await.unwrap(), input);
}

async fn retries_keep_the_key_and_the_progress_and_then_run_out(on: On) {
    let main = async |ctx: Context, _| {
        let mended = ctx.activity(CUSTOM, &json!(3)).retry(quickly(3)).await?;
        let spent = ctx.activity(CUSTOM, &json!(3)).retry(quickly(2)).await.unwrap_err();
        let excepted =
            ctx.activity(CUSTOM, &json!(3)).retry(quickly(3).except("early")).await.unwrap_err();
        Ok(json!([mended, spent.message(), spent.code(), excepted.message()]))
    };
    let custom = async |ctx: ActivityContext, wanted: Value| {
        let (key, count) = ctx.progress()?.unwrap_or((ctx.idempotency_key(), 0));
        ctx.heartbeat(&(&key, count + 1)).await?;
        match ctx.attempt() {
            attempt if wanted == attempt => Ok(json!([key == ctx.idempotency_key(), count])),
            attempt => Err(Failure::new(format_args!("attempt {attempt}")).with_code("early")),
        }
    };
    let expected = json!([[true, 2], "attempt 2", "early", "attempt 1"]);
    assert_eq!(outcome(on, app(main).custom(custom)).await.unwrap(), expected);
}

async fn each_timeout_ends_an_attempt_with_its_own_kind(on: On) {
    let main = async |ctx: Context, _| {
        let call = || ctx.activity(CUSTOM, &Value::Null).retry(quickly(2)).cancel_grace(MOMENT);
        let calls = [
            ctx.activity(CUSTOM, &json!("later")).retry(quickly(2)).timeout(seconds(1)),
            call().timeout(MOMENT),
            call().heartbeat_timeout(MOMENT),
            call().schedule_to_close(seconds(1)),
        ];
        let kinds =
            ctx.join_all(calls).await.into_iter().map(|outcome| outcome.unwrap_err().kind());
        Ok(json!(kinds.collect::<Vec<_>>()))
    };
    let expected = [
        Timeout::StartToClose,
        Timeout::StartToClose,
        Timeout::Heartbeat,
        Timeout::ScheduleToClose,
    ]
    .map(FailureKind::Timeout);
    assert_eq!(
        outcome(
            on,
            app(main).custom(async |ctx, how: Value| if how == "later" {
                ctx.complete_later()
            } else {
                std::future::pending().await
            })
        )
        .await
        .unwrap(),
        json!(expected)
    );
}

async fn parallel_results_are_paired_with_their_calls(on: On) {
    let main = async |ctx: Context, _| {
        let branch = async |number| {
            let first = ctx.activity(ECHO, &json!(number)).await?;
            ctx.activity(ECHO, &first).await
        };
        ctx.join_all((0..31).map(branch)).await.into_iter().collect()
    };
    assert_eq!(outcome(on, app(main)).await.unwrap(), Value::from_iter(0..31));
}

async fn an_activity_is_failed_and_completed_from_outside(on: On) {
    let main = async |ctx: Context, _| ctx.activity(CUSTOM, &Value::Null).retry(quickly(2)).await;
    let custom = async |ctx: ActivityContext, _| {
        ctx.publish(format!("token {}", ctx.attempt()), &ctx.token()).await?;
        ctx.complete_later()
    };
    let stage = Stage::new(on, app(main).custom(custom)).await;
    let run = stage.launch().await;
    let first = published(&run, "token 1").await;
    stage.fail_activity(first.as_str().unwrap(), Failure::new("again")).await.unwrap();
    let second = published(&run, "token 2").await;
    stage.complete_activity(second.as_str().unwrap(), "done").await.unwrap();
    assert_eq!(run.result().await.unwrap(), "done");
    assert!(matches!(stage.complete_activity("nonsense", "x").await, Err(Error::Invalid { .. })));
}

async fn a_derived_input_reaches_its_activity(on: On) {
    let main = async |ctx: Context, _| {
        ctx.activity(CUSTOM, &Value::Null).derived(Arc::new("x".repeat(3 << 20))).await
    };
    let custom = async |ctx: ActivityContext, _| Ok(json!(ctx.derived::<String>().unwrap().len()));
    assert_eq!(outcome(on, app(main).custom(custom)).await.unwrap(), 3 << 20);
}

async fn a_panic_or_too_long_a_result_fails_the_call_alone(on: On) {
    let main = async |ctx: Context, _| {
        let panicked = ctx.activity(CUSTOM, &json!(true)).retry(quickly(2)).await.unwrap_err();
        let long = ctx.activity(CUSTOM, &json!(false)).await.unwrap_err();
        Ok(json!([
            panicked.message().contains("attempt 2"),
            long.is_retryable(),
            long.message().contains("limit")
        ]))
    };
    let custom = async |ctx: ActivityContext, panics: Value| {
        assert!(panics == false, "attempt {}", ctx.attempt());
        Ok(json!("x".repeat(17 << 20)))
    };
    assert_eq!(outcome(on, app(main).custom(custom)).await.unwrap(), json!([true, false, true]));
}

async fn events_of_the_workflow_and_its_attempts_come_in_order_and_from_a_cursor(on: On) {
    let main = async |ctx: Context, _| {
        ctx.publish("before", &0)?;
        ctx.activity(CUSTOM, &Value::Null).await?;
        ctx.publish("after", &0).map(|()| Value::Null)
    };
    let custom = async |ctx: ActivityContext, _| {
        ctx.publish("one", &0).await?;
        ctx.publish("two", &0).await.map(|()| Value::Null)
    };
    let stage = Stage::new(on, app(main).custom(custom)).await;
    let run = stage.launch().await;
    let after = async |cursor| -> Vec<_> {
        run.subscribe().published_only().after(cursor).await.unwrap().try_collect().await.unwrap()
    };
    let live = after(Cursor::START).await;
    let kinds = live.iter().map(|event| json!(event.content)["published"]["event"]["kind"].clone());
    assert_eq!(Value::from_iter(kinds), json!(["before", "one", "two", "after"]));
    assert_eq!(after(live[1].cursor).await, live[2..]);
}

async fn after_a_shutdown_an_activity_runs_again_unless_it_is_at_most_once(on: On) {
    let main = async |ctx: Context, _| {
        let call =
            |name| ctx.activity(CUSTOM, &json!(name)).retry(Retry::never()).cancel_grace(MOMENT);
        let (again, once) = ctx.join(call("again"), call("once").at_most_once()).await;
        Ok(json!([again?, once.unwrap_err().kind()]))
    };
    let hang = async |ctx: ActivityContext, name: Value| {
        ctx.publish(name.as_str().unwrap(), &0).await?;
        std::future::pending().await
    };
    let stage = Stage::new(on, app(main).custom(hang)).await;
    let run = stage.launch().await;
    tokio::join!(published(&run, "again"), published(&run, "once"));
    let stage = stage.redeploy(app(main).custom(async |ctx, _| Ok(json!(ctx.attempt())))).await;
    assert_eq!(
        stage.attach(run.id()).result().await.unwrap(),
        json!([2, FailureKind::OutcomeUnknown])
    );
}
