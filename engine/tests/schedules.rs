use crate::support::*;

/// Takes as many seconds as its input says.
async fn job(ctx: Context, length: Value) -> Flow {
    ctx.sleep(seconds(length.as_u64().unwrap())).await.map(|()| length)
}

/// For each run, oldest first: the second at which it started, and its status.
async fn runs(harness: &Harness) -> Vec<(u64, Status)> {
    let page = harness.list(&Filter::new().label(SCHEDULE_LABEL, "s"), None, 1000).await.unwrap();
    page.items.iter().rev().map(|run| (clock(run.started_at), run.status)).collect()
}

async fn start_times(harness: &Harness) -> Vec<u64> {
    runs(harness).await.into_iter().map(|(at, _)| at).collect()
}

#[tokio::test(start_paused = true)]
async fn a_cron_schedule_follows_its_time_zone_through_daylight_saving_and_a_crash() {
    let builder = || app(job).checkpoint_bytes(1);
    let harness = Harness::open(builder()).await.unwrap();
    harness.advance(days(87)).await;
    harness
        .set_schedule("s", Timing::cron("30 2 * * *", "Europe/Berlin"), MAIN, &json!(1))
        .await
        .unwrap();
    harness.advance(days(2)).await;
    let harness = harness.crash(builder()).await.unwrap();
    harness.advance(days(2)).await;
    let ids: Vec<_> = harness
        .list(&Filter::new(), None, 10)
        .await
        .unwrap()
        .items
        .into_iter()
        .rev()
        .map(|run| run.run_id.to_string())
        .collect();
    let due = ["03-29T01:30", "03-30T01:30", "03-31T01:00", "04-01T00:30"];
    assert_eq!(ids, due.map(|due| format!("s/2030-{due}:00.000Z")));
}

#[tokio::test(start_paused = true)]
async fn each_overlap_policy_does_what_it_says_across_a_crash() {
    use Status::{Canceled, Completed, Running, Terminated};
    let table = [
        (Overlap::Skip, vec![(100, Completed), (400, Running)]),
        (Overlap::BufferOne, vec![(100, Completed), (350, Running)]),
        (Overlap::BufferAll, vec![(100, Completed), (350, Running)]),
        (
            Overlap::CancelPrevious,
            vec![(100, Canceled), (200, Canceled), (300, Canceled), (400, Running)],
        ),
        (
            Overlap::TerminatePrevious,
            vec![(100, Terminated), (200, Terminated), (300, Terminated), (400, Running)],
        ),
        (Overlap::Allow, vec![(100, Completed), (200, Running), (300, Running), (400, Running)]),
    ];
    for ((overlap, expected), (pending, skipped)) in
        table.into_iter().zip([(0, 2), (1, 1), (2, 0), (0, 0), (0, 0), (0, 0)])
    {
        let harness = Harness::open(app(job)).await.unwrap();
        harness
            .set_schedule("s", Timing::every(seconds(100)), MAIN, &json!(250))
            .overlap(overlap)
            .await
            .unwrap();
        harness.advance(seconds(220)).await;
        let harness = harness.crash(app(job)).await.unwrap();
        harness.advance(seconds(200)).await;
        let info = harness.schedule("s").describe().await.unwrap();
        assert_eq!(
            (runs(&harness).await, info.pending, info.skipped),
            (expected, pending, skipped),
            "{overlap:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn each_catch_up_policy_does_what_it_says_after_downtime() {
    let table = [
        (CatchUp::Skip, vec![4000]),
        (CatchUp::Latest, vec![3500, 4000]),
        (CatchUp::All, vec![3500, 3510, 3520, 4000]),
    ];
    for (catch_up, expected) in table {
        let set = async |harness: &Harness| {
            harness
                .set_schedule("s", Timing::every(seconds(1000)), MAIN, &json!(10))
                .catch_up(catch_up)
                .await
                .unwrap()
        };
        let harness = Harness::open(app(job)).await.unwrap();
        set(&harness).await;
        let harness = harness.crash_for(seconds(3500), app(job)).await.unwrap();
        set(&harness).await;
        harness.advance(seconds(600)).await;
        assert_eq!(start_times(&harness).await, expected, "{catch_up:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_schedule_is_paused_triggered_resumed_changed_and_deleted() {
    let harness = Harness::open(app(job)).await.unwrap();
    let schedule =
        harness.set_schedule("s", Timing::every(seconds(100)), MAIN, &json!(1)).await.unwrap();
    schedule.pause().await.unwrap();
    let harness = harness.crash_for(seconds(250), app(job)).await.unwrap();
    let schedule = harness.schedule("s");
    assert!(schedule.describe().await.unwrap().paused);
    schedule.trigger().await.unwrap();
    schedule.resume().await.unwrap();
    harness.advance(seconds(150)).await;
    harness.set_schedule("s", Timing::every(seconds(30)), MAIN, &json!(1)).await.unwrap();
    harness.advance(seconds(40)).await;
    schedule.delete().await.unwrap();
    let harness = harness.crash(app(job)).await.unwrap();
    harness.advance(hours(1)).await;
    assert_eq!(
        (start_times(&harness).await, harness.schedules().await.unwrap()),
        (vec![250, 350, 430], vec![])
    );
    assert!(matches!(
        harness.schedule("s").pause().await,
        Err(Error::NotFound { kind: Subject::Schedule, .. })
    ));
}

#[tokio::test(start_paused = true)]
async fn a_bad_schedule_is_refused_with_its_cause() {
    let harness = Harness::open(app(job)).await.unwrap();
    let table = [
        (Timing::cron("61 * * * *", "UTC"), "cron pattern"),
        (Timing::cron("* * * * *", "Mars/Olympus"), "time zone"),
        (Timing::cron("0 0 30 2 *", "UTC"), "never comes due"),
        (Timing::every(seconds(0)), "zero"),
    ];
    for (timing, cause) in table {
        let error =
            harness.set_schedule("s", timing, MAIN, &json!(1)).await.unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    assert_eq!(harness.schedules().await.unwrap(), []);
}

#[tokio::test(start_paused = true)]
async fn a_start_that_is_refused_is_reported_and_the_schedule_goes_on() {
    let harness = Harness::open(app(job)).await.unwrap();
    harness.set_schedule("s", Timing::every(seconds(100)), MAIN, &json!(1)).await.unwrap();
    let harness = harness.crash(with_activities()).await.unwrap();
    harness.advance(seconds(150)).await;
    assert_eq!(
        harness.schedule("s").describe().await.unwrap().last_error.unwrap(),
        "there is no workflow \"main\""
    );
    let harness = harness.crash(app(job)).await.unwrap();
    harness.advance(seconds(100)).await;
    assert_eq!(start_times(&harness).await, [200]);
}
