//! Retrying a failed run. What must hold on Temporal too is among the conformance scenarios.

use std::cell::RefCell;

use crate::support::*;

thread_local! {
    static BROKEN: RefCell<Vec<&'static str>> = const { RefCell::new(Vec::new()) };
}

/// From now on [`CUSTOM`] fails for these inputs, and for no others.
fn break_only(inputs: &[&'static str]) {
    BROKEN.set(inputs.to_vec());
}

/// Notes its input, takes a second, and returns its idempotency key.
async fn fragile(ctx: ActivityContext, input: Value) -> Flow {
    let name = input.as_str().unwrap();
    note(name);
    tokio::time::sleep(seconds(1)).await;
    if BROKEN.with_borrow(|broken| broken.contains(&name)) {
        return Err(Failure::new(format_args!("{name} is down")).with_code(ctx.idempotency_key()));
    }
    Ok(json!(ctx.idempotency_key()))
}

fn fragile_app<F>(main: impl Fn(Context, Value) -> F + Send + Sync + 'static) -> Builder
where
    F: Future<Output = Flow> + Send + 'static,
{
    app(main).activity(CUSTOM, fragile)
}

fn call(ctx: &Context, name: &str) -> workflow::ActivityCall<Value> {
    ctx.activity(CUSTOM, &json!(name)).retry(Retry::never())
}

/// A harness in which the run `r` has failed, since these calls do.
async fn failed(builder: Builder, broken: &[&'static str]) -> Harness {
    break_only(broken);
    let harness = launch(builder).await;
    failure(&harness).await;
    break_only(&[]);
    notes();
    harness
}

async fn retried(harness: &Harness) -> Flow {
    assert!(harness.attach("r").retry().await.unwrap().is_new());
    outcome_of(harness, "r").await
}

async fn obstacle(harness: &Harness) -> RetryObstacle {
    let before = harness.log().unwrap().end();
    let refusal = harness.attach("r").retry().await.unwrap_err();
    assert_eq!(harness.log().unwrap().end(), before, "a refusal records nothing");
    match refusal {
        Error::NotRetryable { obstacle, .. } => obstacle,
        other => panic!("{other}"),
    }
}

async fn three_steps(ctx: Context, _: Value) -> Flow {
    call(&ctx, "first").await?;
    let key = call(&ctx, "second").retry(steady(3)).schedule_to_close(minutes(1)).await?;
    call(&ctx, "third").await?;
    Ok(key)
}

#[tokio::test(start_paused = true)]
async fn the_failed_step_keeps_its_key_and_gets_all_its_attempts_and_time_again() {
    let harness = failed(fragile_app(three_steps), &["second"]).await;
    let key = failure(&harness).await.code().unwrap().to_owned();

    break_only(&["second"]);
    harness.advance(days(2)).await;
    assert_eq!(retried(&harness).await.unwrap_err().message(), "second is down");
    assert_eq!(notes(), ["second"; 3]);

    break_only(&[]);
    harness.advance(days(2)).await;
    assert_eq!(retried(&harness).await.unwrap(), key);
    assert_eq!(notes(), ["second", "third"]);

    let log = harness.log().unwrap();
    let statuses: Vec<_> = log.runs().map(|run| run.status).collect();
    assert_eq!(statuses, [Status::Failed, Status::Failed, Status::Completed]);
    log.verify().unwrap();
    let workflows = Workflows::new().workflow(MAIN, three_steps);
    for run in log.runs() {
        assert!(matches!(log.replay(&run, &workflows), Ok(Verdict::Matched { .. })));
    }
}

#[tokio::test(start_paused = true)]
async fn a_retry_survives_a_crash_and_a_repeated_request_finds_it() {
    let harness = failed(fragile_app(three_steps), &["second"]).await;
    harness.advance(days(2)).await;
    let first = harness.attach("r").retry().await.unwrap().reference().clone();
    let harness = harness.crash(fragile_app(three_steps)).await.unwrap();
    let repeat = harness.attach("r").retry().await.unwrap();
    assert!(!repeat.is_new());
    assert_eq!(repeat.reference(), &first);
    output(&harness).await;
    assert!(!notes().contains(&"first".to_owned()));
}

#[tokio::test(start_paused = true)]
async fn a_crash_at_any_moment_of_the_request_leaves_all_of_the_retry_or_none() {
    let parent = async |ctx: Context, _| ctx.child(CHILD, &Value::Null).await;
    let builder = || fragile_app(parent).workflow(CHILD, three_steps);
    let mut counts = std::collections::BTreeSet::new();
    for turns in 0.. {
        let harness = failed(builder(), &["second"]).await;
        let run = harness.attach("r");
        let request = tokio::spawn(async move { run.retry().await.is_ok() });
        for _ in 0..turns {
            tokio::task::yield_now().await;
        }
        let was_answered = request.is_finished();
        let harness = harness.crash(builder()).await.unwrap();
        counts.insert(harness.count(&Filter::new()).await.unwrap());

        harness.attach("r").retry().await.unwrap();
        output(&harness).await;
        assert_eq!(harness.count(&Filter::new()).await.unwrap(), 4, "after {turns} turns");
        assert!(!notes().contains(&"first".to_owned()), "after {turns} turns");
        if was_answered {
            break;
        }
    }
    assert_eq!(counts, [2, 4].into());
}

#[tokio::test(start_paused = true)]
async fn a_retry_goes_on_through_a_crash_after_every_step() {
    let main = async |ctx: Context, _| {
        let (child, own) = ctx.join(ctx.child(CHILD, &Value::Null), call(&ctx, "own")).await;
        own.and(child)
    };
    let builder = fragile_app(main).workflow(CHILD, three_steps);
    let harness = Harness::crashing_every_step(builder).await.unwrap();
    break_only(&["own", "third"]);
    harness.start(MAIN, &Value::Null).id("r").await.unwrap();
    failure(&harness).await;
    break_only(&[]);
    notes();
    retried(&harness).await.unwrap();
    assert!(notes().iter().all(|ran| ran == "own" || ran == "third"));
}

#[tokio::test(start_paused = true)]
async fn a_timer_around_the_failed_step_has_the_time_that_it_had_left() {
    async fn main(ctx: Context, _: Value) -> Flow {
        let steps = async {
            ctx.sleep(minutes(40)).await?;
            ctx.timeout(seconds(5), call(&ctx, "pay")).await?.ok_or(Failure::new("too slow"))??;
            ctx.signal(GO).await
        };
        ctx.timeout(hours(1), steps).await?.unwrap_or(Ok(json!("expired")))
    }
    let harness = failed(fragile_app(main), &["pay"]).await;
    harness.advance(days(3)).await;
    let began = harness.now();
    assert_eq!(retried(&harness).await.unwrap(), "expired");
    assert_eq!(notes(), ["pay"]);
    assert_eq!(harness.now().since(began).as_secs(), 20 * 60);
}

#[tokio::test(start_paused = true)]
async fn a_loop_that_sleeps_after_each_failure_gets_its_last_round_again() {
    async fn main(ctx: Context, _: Value) -> Flow {
        for _ in 0..3 {
            if let Ok(key) = call(&ctx, "poll").await {
                return Ok(key);
            }
            ctx.sleep(minutes(1)).await?;
        }
        Err(Failure::new("gave up"))
    }
    let harness = failed(fragile_app(main), &["poll"]).await;
    retried(&harness).await.unwrap();
    assert_eq!(notes(), ["poll"]);
}

#[tokio::test(start_paused = true)]
async fn failures_of_an_earlier_fan_out_stay_and_those_of_the_last_run_again() {
    async fn main(ctx: Context, _: Value) -> Flow {
        ctx.join_all((0..300).map(|_| call(&ctx, "optional"))).await;
        let names = ["needed", "sound"].into_iter().cycle().take(300);
        ctx.join_all(names.map(|name| call(&ctx, name))).await.into_iter().collect()
    }
    let harness = failed(fragile_app(main), &["optional", "needed"]).await;
    retried(&harness).await.unwrap();
    assert_eq!(notes(), ["needed"; 150]);
}

#[tokio::test(start_paused = true)]
async fn what_the_failure_cut_off_runs_again_unless_it_is_at_most_once_and_had_begun() {
    fn builder(is_at_most_once: bool, queue: Queue) -> Builder {
        let main = move |ctx: Context, _| async move {
            let first = ctx.activity(SLOW, &30).queue("slow");
            let mut second = ctx.activity(SLOW, &60).queue("slow");
            if is_at_most_once {
                second = second.at_most_once();
            }
            let waits = async { Ok(ctx.join(first, second).await) };
            futures_util::future::try_join(call(&ctx, "pay"), waits).await.map(|(key, _)| key)
        };
        fragile_app(main).queue(queue)
    }
    for (is_at_most_once, slots) in [(false, 2), (true, 1)] {
        let queue = Queue::new("slow").concurrency(slots);
        let harness = failed(builder(is_at_most_once, queue), &["pay"]).await;
        harness.advance(minutes(1)).await;
        retried(&harness).await.unwrap();
        let mut ran = notes();
        ran.sort();
        assert_eq!(ran, ["pay", "slow 30", "slow 60"]);
    }
    let harness = failed(builder(true, Queue::new("slow")), &["pay"]).await;
    assert!(matches!(obstacle(&harness).await, RetryObstacle::OutcomeUnknown { .. }));
}

#[tokio::test(start_paused = true)]
async fn an_at_most_once_activity_runs_again_only_if_it_said_that_it_failed() {
    let main = async |ctx: Context, _| call(&ctx, "pay").at_most_once().await;
    let harness = failed(fragile_app(main), &["pay"]).await;
    retried(&harness).await.unwrap();
    assert_eq!(notes(), ["pay"]);

    let harness = launch(fragile_app(main)).await.crash(fragile_app(main)).await.unwrap();
    assert_eq!(failure(&harness).await.kind(), FailureKind::OutcomeUnknown);
    assert!(
        obstacle(&harness).await.to_string().contains(r#"activity #1 "custom" may or may not"#)
    );

    let harness = failed(app(main).activity(CUSTOM, async |_, _| panic!("midway")), &[]).await;
    assert!(matches!(obstacle(&harness).await, RetryObstacle::OutcomeUnknown { .. }));
}

#[tokio::test(start_paused = true)]
async fn a_compensation_that_failed_runs_again_and_the_undone_saga_does_not() {
    async fn main(ctx: Context, _: Value) -> Flow {
        call(&ctx, "flight").await?;
        let hotel = call(&ctx, "hotel").await;
        if hotel.is_err() {
            call(&ctx, "undo").await?;
        }
        hotel
    }
    let harness = failed(fragile_app(main), &["hotel", "undo"]).await;
    assert_eq!(retried(&harness).await.unwrap_err().message(), "hotel is down");
    assert_eq!(notes(), ["undo"]);
    assert!(matches!(obstacle(&harness).await, RetryObstacle::Handled { .. }));
}

#[tokio::test(start_paused = true)]
async fn a_failure_of_the_code_itself_is_retried_once_the_code_has_changed() {
    let faulty = async |ctx: Context, _| call(&ctx, "read").await.and(Err(Failure::new("a bug")));
    let harness = failed(fragile_app(faulty), &[]).await;
    assert_eq!(obstacle(&harness).await, RetryObstacle::NoFailedStep);

    let other = async |ctx: Context, _| call(&ctx, "other").await;
    let harness = harness.restart(fragile_app(other)).await.unwrap();
    assert!(matches!(harness.attach("r").retry().await, Err(Error::Unreplayable { .. })));

    let fixed = async |ctx: Context, _| {
        call(&ctx, "read").await?;
        call(&ctx, "write").await
    };
    let harness = harness.restart(fragile_app(fixed)).await.unwrap();
    retried(&harness).await.unwrap();
    assert_eq!(notes(), ["write"]);
}

#[tokio::test(start_paused = true)]
async fn the_failed_step_gets_the_options_of_the_new_code() {
    let within = |limit| fragile_app(move |ctx: Context, _| call(&ctx, "pay").timeout(limit));
    let harness = failed(within(millis(10)), &[]).await.restart(within(minutes(1))).await.unwrap();
    retried(&harness).await.unwrap();
    assert_eq!(notes(), ["pay"]);
}

#[tokio::test(start_paused = true)]
async fn a_run_that_was_stopped_or_replaced_is_refused() {
    let main = async |ctx: Context, _| ctx.signal(GO).await.map_err(|_| Failure::new("stopped"));
    let status_in = |obstacle| match obstacle {
        RetryObstacle::NotFailed { status, .. } => status,
        other => panic!("{other}"),
    };
    let harness = launch(app(main)).await;
    assert_eq!(status_in(obstacle(&harness).await), Status::Running);
    harness.attach("r").terminate("enough").await.unwrap();
    assert_eq!(status_in(obstacle(&harness).await), Status::Terminated);

    let start = || harness.start(MAIN, &Value::Null).id("r").id_reuse(IdReuse::IfFinished);
    start().timeout(seconds(1)).await.unwrap();
    failure(&harness).await;
    assert_eq!(status_in(obstacle(&harness).await), Status::TimedOut);

    let canceled = start().await.unwrap();
    canceled.cancel().await.unwrap();
    failure(&harness).await;
    assert_eq!(obstacle(&harness).await, RetryObstacle::CancelRequested);

    start().await.unwrap();
    let refusal = canceled.retry().await.unwrap_err();
    assert!(matches!(refusal, Error::NotRetryable { obstacle: RetryObstacle::IdReused, .. }));
}

#[tokio::test(start_paused = true)]
async fn a_child_that_was_retried_alone_gives_its_result_and_a_deleted_one_is_an_obstacle() {
    let parent = async |ctx: Context, _| ctx.child(CHILD, &Value::Null).id("child").await;
    let builder = || fragile_app(parent).workflow(CHILD, three_steps);
    let harness = failed(builder(), &["third"]).await;
    let child = harness.attach("child").retry().await.unwrap();
    harness.settle().await;
    assert!(matches!(obstacle(&harness).await, RetryObstacle::ChildWithoutResult { .. }));
    let result = child.result().await.unwrap();
    assert_eq!(retried(&harness).await.unwrap(), result);
    assert_eq!(notes(), ["third"]);

    let harness = failed(builder(), &["third"]).await;
    harness.attach("child").delete().await.unwrap();
    harness.settle().await;
    assert!(matches!(obstacle(&harness).await, RetryObstacle::ChildDeleted { .. }));
}

#[tokio::test(start_paused = true)]
async fn a_child_that_the_failure_canceled_is_an_obstacle_and_one_that_was_let_go_is_not() {
    let waiting = async |ctx: Context, _| ctx.signal(GO).await;
    let needs_it = async |ctx: Context, _| {
        let child = ctx.child(CHILD, &Value::Null).start().await?;
        call(&ctx, "pay").await?;
        child.await
    };
    let harness = failed(fragile_app(needs_it).workflow(CHILD, waiting), &["pay"]).await;
    harness.settle().await;
    assert!(obstacle(&harness).await.to_string().ends_with("whose status is canceled"));

    let lets_go = async |ctx: Context, _| {
        ctx.child(CHILD, &Value::Null)
            .id("child")
            .parent_close(ParentClose::Abandon)
            .start()
            .await?;
        call(&ctx, "pay").await
    };
    let harness = failed(fragile_app(lets_go).workflow(CHILD, waiting), &["pay"]).await;
    retried(&harness).await.unwrap();
    assert_eq!(status_of(&harness, "child").await, Status::Running);
    assert_eq!(harness.count(&Filter::new().workflow("child")).await.unwrap(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_signal_that_found_no_run_and_a_child_whose_id_was_taken_are_tried_again() {
    let main = async |ctx: Context, _| {
        let child = ctx.child(CHILD, &json!("child")).id("taken");
        let (sent, child) = ctx.join(ctx.signal_run("late", GO, &json!("hello")), child).await;
        sent.and(child)
    };
    let child = async |ctx: Context, input: Value| match input {
        Value::Null => ctx.signal(GO).await,
        given => Ok(given),
    };
    let harness = Harness::open(app(main).workflow(CHILD, child)).await.unwrap();
    let other = harness.start(CHILD, &json!("other")).id("taken").await.unwrap();
    harness.start(MAIN, &Value::Null).id("r").await.unwrap();
    assert_eq!(failure(&harness).await.kind(), FailureKind::NotFound);

    let late = harness.start(CHILD, &Value::Null).id("late").await.unwrap();
    assert_eq!(retried(&harness).await.unwrap_err().kind(), FailureKind::AlreadyExists);
    assert_eq!(late.result().await.unwrap(), "hello");
    other.delete().await.unwrap();
    assert_eq!(retried(&harness).await.unwrap(), "child");
}

#[tokio::test(start_paused = true)]
async fn a_retry_waits_in_its_queue_and_can_be_exported_and_imported() {
    let builder = fragile_app(three_steps).queue(Queue::new("one").concurrency(1));
    let harness = Harness::open(builder).await.unwrap();
    break_only(&["third"]);
    harness.start(MAIN, &Value::Null).id("r").queue("one").await.unwrap();
    failure(&harness).await;
    break_only(&[]);
    harness.start(MAIN, &Value::Null).id("ahead").queue("one").await.unwrap();
    let retry = harness.attach("r").retry().await.unwrap();
    assert_eq!(status_of(&harness, "r").await, Status::Pending);
    retry.result().await.unwrap();

    let folder = tempfile::tempdir().unwrap();
    storage::import(&folder, &[retry.history().await.unwrap()]).unwrap();
    let log = LogReader::open(&folder).unwrap();
    let verdict =
        log.replay(&log.find("r").unwrap(), &Workflows::new().workflow(MAIN, three_steps));
    assert!(matches!(verdict, Ok(Verdict::Matched { .. })));
}
