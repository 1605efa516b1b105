use std::sync::{Arc, Mutex};

use crate::support::*;

super::on_each_engine!(
    a_retry_runs_only_the_failed_step_again_and_a_repeat_finds_it,
    branches_that_finished_after_the_failure_are_kept,
    signals_updates_and_side_effects_are_kept,
    a_failed_child_goes_on_from_its_own_failed_step,
    a_retry_that_is_not_safe_is_refused,
    keys_are_kept_and_found_across_continuing_as_new_and_retries,
);
super::on_each_engine!(durable: a_retry_goes_on_under_another_worker);

const ADD: Update<u32, u32> = Update::new("add");

/// The service behind [`CUSTOM`].
#[derive(Clone, Default)]
struct Service {
    broken: Arc<Mutex<Vec<&'static str>>>,
    calls: Arc<Mutex<Vec<String>>>,
}

impl Service {
    fn with_broken(names: &[&'static str]) -> Self {
        Self { broken: Arc::new(Mutex::new(names.to_vec())), ..Self::default() }
    }

    fn mend(&self, name: &str) {
        self.broken.lock().unwrap().retain(|broken| *broken != name);
    }

    /// The calls since this was last asked, sorted.
    fn calls(&self) -> Vec<String> {
        let mut calls = std::mem::take(&mut *self.calls.lock().unwrap());
        calls.sort();
        calls
    }

    /// A call gives its idempotency key: as its output, or as its failure's code.
    fn behind(&self, app: App) -> App {
        let service = self.clone();
        app.custom(move |ctx, name: Value| {
            let name = name.as_str().unwrap();
            service.calls.lock().unwrap().push(name.to_owned());
            let key = ctx.idempotency_key();
            std::future::ready(match service.broken.lock().unwrap().contains(&name) {
                true => Err(Failure::new(format_args!("{name} is down")).with_code(key)),
                false => Ok(json!(key)),
            })
        })
    }

    /// A stage whose run has failed.
    async fn failed(&self, on: On, app: App) -> (Stage, RunHandle) {
        let stage = Stage::new(on, self.behind(app)).await;
        let run = stage.launch().await;
        outcome_of(&run).await.unwrap_err();
        self.calls();
        (stage, run)
    }
}

fn call(ctx: &Context, name: &str) -> workflow::ActivityCall<Value> {
    ctx.activity(CUSTOM, &json!(name)).retry(Retry::never())
}

async fn three_steps(ctx: Context, _: Value) -> Flow {
    ctx.set_label("stage", Some("begun"))?;
    drop(call(&ctx, "optional").await);
    let key = call(&ctx, "second").retry(quickly(2)).await?;
    call(&ctx, "third").await?;
    Ok(key)
}

async fn a_retry_runs_only_the_failed_step_again_and_a_repeat_finds_it(on: On) {
    let service = Service::with_broken(&["optional", "second", "third"]);
    let (stage, run) = service.failed(on, app(three_steps)).await;
    let key = outcome_of(&run).await.unwrap_err().code().unwrap().to_owned();

    let again = run.retry().await.unwrap();
    assert_eq!(outcome_of(&again).await.unwrap_err().message(), "second is down");
    assert_eq!(service.calls(), ["second", "second"], "it has both its attempts again");

    service.mend("second");
    let further = run.retry().await.unwrap();
    assert_eq!(outcome_of(&further).await.unwrap_err().message(), "third is down");
    assert_eq!(service.calls(), ["second", "third"]);

    service.mend("third");
    let by_id = stage.attach(run.id());
    let (one, other) = tokio::try_join!(run.retry(), by_id.retry()).unwrap();
    assert_eq!(one.reference(), other.reference());
    assert_ne!(one.is_new(), other.is_new());
    assert_eq!(outcome_of(&one).await.unwrap(), key);
    assert_eq!(service.calls(), ["third"]);

    let repeat = run.retry().await.unwrap();
    assert!(!repeat.is_new());
    assert_eq!(repeat.reference(), one.reference());
    let labels = by_id.describe().await.unwrap().info.labels;
    assert_eq!(labels[RETRY_LABEL], run.id());
    assert_eq!(labels["stage"], "begun");
    assert_eq!(run.describe().await.unwrap().info.status, Status::Failed);
}

async fn branches_that_finished_after_the_failure_are_kept(on: On) {
    let main = async |ctx: Context, _| {
        let long = async {
            // It outlasts the others, without depending on them.
            ctx.sleep(seconds(2)).await?;
            call(&ctx, "long 1").await?;
            call(&ctx, "long 2").await
        };
        let ((a, b), long) = ctx.join(ctx.join(call(&ctx, "a"), call(&ctx, "b")), long).await;
        a.and(b).and(long)
    };
    let service = Service::with_broken(&["a", "b"]);
    let (_stage, run) = service.failed(on, app(main)).await;
    service.mend("a");
    service.mend("b");
    outcome_of(&run.retry().await.unwrap()).await.unwrap();
    assert_eq!(service.calls(), ["a", "b"]);
}

async fn signals_updates_and_side_effects_are_kept(on: On) {
    let main = async |ctx: Context, _| {
        let total = ctx.state(0);
        let changed = total.clone();
        ctx.on_update(
            ADD,
            |_| Ok(()),
            move |amount| {
                changed.update(|total| *total += amount);
                std::future::ready(Ok(changed.get()))
            },
        );
        let drawn = ctx.side_effect(unique_name).await?;
        let pay = async {
            let outcome = call(&ctx, "pay").await;
            ctx.publish("tried", &drawn).and(outcome)
        };
        let (paid, approval) = ctx.join(pay, ctx.signal(GO)).await;
        paid?;
        let early: Value = ctx.signal("early").await?;
        let late = ctx.signal(GO).await?;
        Ok(json!([drawn, approval?, early, late, total.get(), ctx.forks()]))
    };
    let service = Service::with_broken(&["pay"]);
    let stage = Stage::new(on, service.behind(app(main))).await;
    let run = stage.launch().await;
    let drawn = published(&run, "tried").await;
    assert_eq!(run.update(ADD, &5).key("five").await.unwrap(), 5);
    run.signal("early", &"unread").await.unwrap();
    run.signal(GO, &json!("approved")).key("approval").await.unwrap();
    outcome_of(&run).await.unwrap_err();

    service.mend("pay");
    let retry = run.retry().await.unwrap();
    let by_id = stage.attach(run.id());
    assert_eq!(by_id.update(ADD, &2).await.unwrap(), 7);
    assert_eq!(by_id.update(ADD, &5).key("five").await.unwrap(), 5, "it is a repeat");
    by_id.signal(GO, &json!("repeated")).key("approval").await.unwrap();
    by_id.signal(GO, &json!("shipped")).await.unwrap();
    let expected = json!([drawn, "approved", "unread", "shipped", 7, 0]);
    assert_eq!(outcome_of(&retry).await.unwrap(), expected);
}

async fn a_failed_child_goes_on_from_its_own_failed_step(on: On) {
    let main = async |ctx: Context, _| {
        let children = ["sound", "fragile"].map(|name| ctx.child(CHILD, &json!(name)));
        ctx.join_all(children).await.into_iter().collect()
    };
    let child = async |ctx: Context, name: Value| {
        call(&ctx, "prepare").await?;
        call(&ctx, name.as_str().unwrap()).await.map(|_| name)
    };
    let service = Service::with_broken(&["fragile"]);
    let (_stage, run) = service.failed(on, app(main).child(child)).await;
    outcome_of(&run.retry().await.unwrap()).await.unwrap_err();
    assert_eq!(service.calls(), ["fragile"]);

    service.mend("fragile");
    assert_eq!(outcome_of(&run.retry().await.unwrap()).await.unwrap(), json!(["sound", "fragile"]));
    assert_eq!(service.calls(), ["fragile"]);
}

async fn a_retry_that_is_not_safe_is_refused(on: On) {
    let main = async |ctx: Context, how: Value| match how.as_str().unwrap() {
        "saga" => {
            let flight = async {
                ctx.sleep(seconds(1)).await?;
                call(&ctx, "flight").await
            };
            let (hotel, _) = ctx.join(call(&ctx, "hotel"), flight).await;
            call(&ctx, "undo").await.and(hotel)
        }
        "unknown" => {
            ctx.activity("hang", &Value::Null)
                .at_most_once()
                .timeout(MOMENT)
                .cancel_grace(MOMENT)
                .await
        }
        "own" => call(&ctx, "read").await.and(Err(Failure::new("out of stock"))),
        _ => Ok(how),
    };
    let service = Service::with_broken(&["hotel"]);
    let stage = Stage::new(on, service.behind(app(main)).hanging("hang")).await;
    let obstacle = async |how| {
        let run = stage.start(MAIN, &json!(how)).await.unwrap();
        drop(outcome_of(&run).await);
        let refusal = run.retry().await.unwrap_err();
        let latest = stage.attach(run.id()).describe().await.unwrap().info;
        assert_eq!(Some(latest.instance), run.reference().instance, "no run has been started");
        match refusal {
            Error::NotRetryable { obstacle, .. } => obstacle,
            other => panic!("{other}"),
        }
    };
    assert!(matches!(obstacle("saga").await, RetryObstacle::Handled { .. }));
    assert!(matches!(obstacle("unknown").await, RetryObstacle::OutcomeUnknown { .. }));
    assert_eq!(obstacle("own").await, RetryObstacle::NoFailedStep);
    assert!(matches!(obstacle("sound").await, RetryObstacle::NotFailed { .. }));
}

async fn keys_are_kept_and_found_across_continuing_as_new_and_retries(on: On) {
    let main = async |ctx: Context, keys: Value| {
        let mut keys = keys.as_array().cloned().unwrap_or_default();
        let next = call(&ctx, &format!("round {}", keys.len() + 1));
        keys.push(json!([next.op(), next.await?]));
        if keys.len() < 3 { ctx.continue_as_new(&keys).await } else { Ok(json!(keys)) }
    };
    let service = Service::with_broken(&["round 2"]);
    let (stage, run) = service.failed(on, app(main)).await;
    let failed_key = outcome_of(&run).await.unwrap_err().code().unwrap().to_owned();
    let look_up = async |run: &RunHandle, op| {
        stage.backend().idempotency_key(run.reference(), op).await.unwrap()
    };
    assert_eq!(look_up(&run, 2).await, failed_key);

    service.mend("round 2");
    let retry = run.retry().await.unwrap();
    let keys: Vec<(u64, String)> = retry.clone().returning().result().await.unwrap();
    assert_eq!(service.calls(), ["round 2", "round 3"]);
    assert_eq!(keys[1].1, failed_key);
    for (op, key) in keys {
        assert_eq!(look_up(&retry, op).await, key, "operation {op}");
    }
    assert!(!run.retry().await.unwrap().is_new());
}

async fn a_retry_goes_on_under_another_worker(on: On) {
    let main = async |ctx: Context, _| {
        call(&ctx, "first").await?;
        ctx.timeout(days(1), call(&ctx, "second")).await?.transpose()?;
        ctx.publish("waiting", &0)?;
        ctx.signal(GO).await?;
        call(&ctx, "third").await
    };
    let service = Service::with_broken(&["second"]);
    let (stage, run) = service.failed(on, app(main)).await;
    service.mend("second");
    published(&run.retry().await.unwrap(), "waiting").await;

    let stage = stage.redeploy(service.behind(app(main))).await;
    let retry = stage.attach(run.id());
    retry.signal(GO, &Value::Null).await.unwrap();
    outcome_of(&retry).await.unwrap();
    assert_eq!(service.calls(), ["second", "third"]);
}
