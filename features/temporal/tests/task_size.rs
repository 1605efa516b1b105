//! Steps that come to more than the 4 MiB of a workflow task's one request.

use futures_util::future::try_join_all;

use crate::support::*;

const LARGE: usize = 1536 << 10;
const ASK: Update<Value, String> = Update::new("ask");

fn length(text: Flow<String>) -> Flow {
    Ok(json!(text?.len()))
}

/// Ends a run that waits for [`GO`] in a new worker, which has to replay it.
async fn finish_elsewhere(stage: Stage, app: App) -> Value {
    let stage = stage.redeploy(app).await;
    let run: RunHandle = stage.attach(&*stage.name);
    run.signal(GO, &Value::Null).await.unwrap();
    run.result().await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn large_side_effects_in_a_row_or_at_once_are_recorded_and_replayed() {
    let _turn = heavy_turn().await;
    let app = app(async |ctx: Context, _| {
        let mut lengths = Vec::new();
        for extra in 0..3 {
            lengths.push(length(ctx.side_effect(|| "x".repeat(LARGE + extra)).await)?);
        }
        let together = (3..6).map(|extra| ctx.side_effect(move || "x".repeat(LARGE + extra)));
        for text in ctx.join_all(together).await {
            lengths.push(length(text)?);
        }
        ctx.publish("recorded", &())?;
        ctx.signal(GO).await?;
        Ok(json!(lengths))
    });
    let stage = Stage::new(On::Temporal, app.clone()).await;
    published(&stage.launch().await, "recorded").await;
    assert_eq!(finish_elsewhere(stage, app).await, Value::from_iter(LARGE..LARGE + 6));
}

/// Answers three updates in one step, once all have come.
async fn answer_three(ctx: &Context) -> Flow<()> {
    let asked = ctx.state(0);
    let (counter, waiter) = (asked.clone(), ctx.clone());
    ctx.on_update(
        ASK,
        |_| Ok(()),
        move |_| {
            let (counter, waiter) = (counter.clone(), waiter.clone());
            async move {
                counter.update(|count| *count += 1);
                waiter.wait_until(move || counter.read(|count| *count >= 3)).await?;
                Ok("x".repeat(LARGE))
            }
        },
    );
    ctx.wait_until(move || asked.read(|count| *count >= 3)).await
}

async fn ask_three(run: &RunHandle, input: &Value) {
    let updates = (0..3).map(|_| run.update(ASK, input).into_future());
    for reply in try_join_all(updates).await.unwrap() {
        assert_eq!(reply.len(), LARGE);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn large_replies_of_one_step_all_arrive_and_are_replayed() {
    let _turn = heavy_turn().await;
    let app = app(async |ctx: Context, _| {
        answer_three(&ctx).await?;
        ctx.signal(GO).await?;
        Ok(json!("done"))
    });
    let stage = Stage::new(On::Temporal, app.clone()).await;
    ask_three(&stage.launch().await, &Value::Null).await;
    assert_eq!(finish_elsewhere(stage, app).await, "done");
}

#[tokio::test(flavor = "multi_thread")]
async fn large_updates_that_waited_for_a_worker_are_all_taken() {
    let _turn = heavy_turn().await;
    let app = app(async |ctx: Context, _| {
        answer_three(&ctx).await?;
        ctx.signal(GO).await
    });
    let temporal = connect(&unique_name()).await;
    let run = temporal.client().start(MAIN, &Value::Null).await.unwrap();
    let late_worker = async {
        // Temporal does not show updates that no worker has seen. Should some be later, the test is
        // only weaker.
        tokio::time::sleep(seconds(3)).await;
        app.worker_of(&temporal).start().await.unwrap()
    };
    let input = json!("x".repeat(LARGE));
    let (_, _worker) = tokio::join!(ask_three(&run, &input), late_worker);
    run.signal(GO, &json!("done")).await.unwrap();
    assert_eq!(run.result().await.unwrap(), "done");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_result_follows_large_side_effects() {
    let _turn = heavy_turn().await;
    let main = async |ctx: Context, _| {
        ctx.side_effect(|| "x".repeat(LARGE)).await?;
        Ok(json!(ctx.side_effect(|| "y".repeat(LARGE)).await?))
    };
    assert!(outcome(On::Temporal, app(main)).await.unwrap() == "y".repeat(LARGE));
}

#[tokio::test(flavor = "multi_thread")]
async fn signals_that_come_while_a_continuation_is_held_back_are_handed_on() {
    let _turn = heavy_turn().await;
    let main = async |ctx: Context, input: Value| {
        if input.is_null() {
            ctx.signal::<()>("now").await?;
            for _ in 0..2 {
                ctx.side_effect(|| "x".repeat(LARGE)).await?;
            }
            return ctx.continue_as_new(&json!("x".repeat(1 << 20))).await;
        }
        let mut numbers = Vec::new();
        loop {
            match ctx.signal(GO).await? {
                Value::Null => return Ok(json!(numbers)),
                number => numbers.push(number),
            }
        }
    };
    let stage = Stage::new(On::Temporal, app(main)).await;
    let run = stage.launch().await;
    run.signal("now", &()).await.unwrap();
    for number in 0..100 {
        run.signal(GO, &json!(number)).await.unwrap();
    }
    run.signal(GO, &Value::Null).await.unwrap();
    assert_eq!(run.result().await.unwrap(), Value::from_iter(0..100));
}
