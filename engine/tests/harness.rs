use std::sync::atomic::{AtomicU64, Ordering};

use crate::support::*;

async fn main(ctx: Context, _: Value) -> Flow {
    note("function begins");
    let first = ctx.activity(CUSTOM, &Value::Null).at_most_once().await?;
    ctx.sleep(days(30)).await?;
    Ok(json!([first, ctx.activity(SLOW, &3600).await?, ctx.random_u64()]))
}

fn builder() -> Builder {
    app(main)
        .activity(CUSTOM, async |_, _| panic!("the real thing ran"))
        .substitute(CUSTOM, async |_, _| Ok(json!("stand-in")))
}

#[tokio::test(start_paused = true)]
async fn the_harness_skips_time_substitutes_activities_and_gives_one_result_in_every_mode() {
    let mut outputs = Vec::new();
    for mode in ["plain", "replaying", "crashing"] {
        let harness = match mode {
            "plain" => Harness::open(builder()).await,
            "replaying" => Harness::replaying_every_step(builder()).await,
            _ => Harness::crashing_every_step(builder()).await,
        };
        let harness = harness.unwrap();
        outputs.push(harness.start(MAIN, &Value::Null).await.unwrap().result().await.unwrap());
        assert_eq!(clock(harness.now()), 30 * 86_400 + 3600);
        let beginnings = notes().iter().filter(|note| *note == "function begins").count();
        assert!(
            if mode == "plain" { beginnings == 1 } else { beginnings >= 4 },
            "{mode}: {beginnings}"
        );
    }
    assert_eq!(
        (&outputs[0][0], &outputs[1], &outputs[2]),
        (&json!("stand-in"), &outputs[0], &outputs[0])
    );
}

#[tokio::test(start_paused = true)]
async fn crashing_after_every_step_exposes_code_that_is_not_deterministic() {
    static CALLS: AtomicU64 = AtomicU64::new(0);
    let builder =
        app(async |ctx, _| ctx.activity(ECHO, &json!(CALLS.fetch_add(1, Ordering::Relaxed))).await);
    let harness = Harness::crashing_every_step(builder).await.unwrap();
    harness.start(MAIN, &Value::Null).id("r").await.unwrap();
    assert!(matches!(park_reason(&harness).await, ParkReason::Mismatch { step: 1, .. }));
}

#[tokio::test(start_paused = true)]
async fn crashing_after_every_step_cuts_running_activities_off_without_parking_them() {
    let builder = app(async |ctx, _| {
        Ok(json!(ctx.join_all((1..=8).map(|length| ctx.activity(SLOW, &length))).await.len()))
    });
    let harness = Harness::crashing_every_step(builder).await.unwrap();
    assert_eq!(harness.start(MAIN, &Value::Null).await.unwrap().result().await.unwrap(), 8);
    assert_eq!(notes().iter().filter(|note| *note == "slow 8").count(), 8);
}

#[tokio::test]
async fn the_harness_says_so_when_the_clock_is_not_paused() {
    assert!(Harness::open(builder()).await.unwrap_err().to_string().contains("start_paused"));
}
