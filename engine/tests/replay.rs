//! Code that changes under a history.

use cairnflow_engine::testing::{ReplayError, check_history, check_log};

use crate::support::*;

async fn original(ctx: Context, _: Value) -> Flow {
    echo(&ctx, "reserve").await?;
    ctx.signal(GO).await?;
    echo(&ctx, "ship").await
}

async fn changed(ctx: Context, _: Value) -> Flow {
    echo(&ctx, "check").await?;
    original(ctx, Value::Null).await
}

async fn patched(ctx: Context, _: Value) -> Flow {
    if ctx.patched("check-first") {
        changed(ctx, Value::Null).await
    } else {
        original(ctx, Value::Null).await
    }
}

fn only<F: Future<Output = Flow> + Send + 'static>(function: fn(Context, Value) -> F) -> Workflows {
    Workflows::new().workflow(MAIN, function)
}

async fn exported(harness: &Harness, id: &str) -> String {
    harness.attach(id).history().await.unwrap().to_json_lines().unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_mismatch_parks_the_run_with_position_expected_and_found_until_the_code_is_fixed() {
    let harness = launch(app(original)).await.crash(app(changed)).await.unwrap();
    harness.settle().await;
    assert_eq!(
        harness.count(&Filter::new().status(Status::Parked)).await.unwrap(),
        1,
        "found without waking the run"
    );
    let ParkReason::Mismatch { step, expected, found, .. } = park_reason(&harness).await else {
        panic!()
    };
    assert_eq!(
        (step, &*expected, &*found),
        (1, r#"activity #1 "echo" with "reserve""#, r#"activity #1 "echo" with "check""#)
    );
    assert!(matches!(
        harness.attach("r").query::<(), ()>("any", &()).await,
        Err(Error::Parked { .. })
    ));

    send(&harness, Value::Null).await;
    let harness = harness.crash(app(changed)).await.unwrap();
    harness.attach("r").unpark().await.unwrap();
    park_reason(&harness).await;
    let harness = harness.crash(app(original)).await.unwrap();
    assert_eq!(
        (output(&harness).await, notes()),
        (json!("ship"), vec!["reserve".to_owned(), "ship".to_owned()])
    );
    let parkings = entries(&harness, "r")
        .await
        .into_iter()
        .filter(|entry| matches!(entry, Entry::Note(Note::Parked(_))));
    assert_eq!(parkings.count(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_run_that_cannot_be_recovered_is_visibly_parked_and_the_others_go_on() {
    let harness = launch(app(original).workflow(CHILD, original)).await;
    harness.start(CHILD, &Value::Null).id("other").await.unwrap();
    let harness = harness.crash(with_activities().workflow(CHILD, original)).await.unwrap();
    assert!(matches!(
        park_reason(&harness).await,
        ParkReason::Unregistered { kind: Subject::Workflow, .. }
    ));
    harness.attach("other").signal(GO, &Value::Null).await.unwrap();
    assert_eq!(outcome_of(&harness, "other").await.unwrap(), "ship");
}

#[tokio::test(start_paused = true)]
async fn a_panic_an_unregistered_name_or_a_changed_type_parks_the_run_until_it_is_mended() {
    async fn good(ctx: Context, _: Value) -> Flow {
        let text = echo(&ctx, "text").await?;
        ctx.activity(CUSTOM, &text).queue("special").await
    }
    async fn panics(ctx: Context, _: Value) -> Flow {
        panic!("cannot handle {}", echo(&ctx, "text").await?)
    }
    async fn mistyped(ctx: Context, _: Value) -> Flow {
        Ok(json!(ctx.activity::<_, u32>("echo", &"text").await?))
    }
    let custom = async |_, input| Ok(input);
    let mut harness = launch(app(panics)).await;
    let stages = [
        ("the workflow panicked at step 2: cannot handle \"text\"", app(mistyped)),
        ("at step 2, operation #1 has an invalid result: invalid type: string", app(good)),
        ("no activity \"custom\" is registered", app(good).activity(CUSTOM, custom)),
        (
            "no queue \"special\" is registered",
            app(good).activity(CUSTOM, custom).queue(Queue::new("special")),
        ),
    ];
    for (reason, next) in stages {
        let found = park_reason(&harness).await.to_string();
        assert!(found.starts_with(reason), "{found}");
        harness = harness.crash(next).await.unwrap();
    }
    assert_eq!((output(&harness).await, notes()), (json!("text"), vec!["text".to_owned()]));
}

#[tokio::test(start_paused = true)]
async fn a_parked_runs_pending_activity_waits_and_then_goes_on() {
    let slow = || app(async |ctx, _| Ok(json!(ctx.activity(SLOW, &5).await?)));
    let harness = launch(slow()).await.crash(app(original)).await.unwrap();
    harness.advance(minutes(1)).await;
    assert_eq!((status_of(&harness, "r").await, notes().len()), (Status::Parked, 1));
    assert_eq!(output(&harness.crash(slow()).await.unwrap()).await, 5);
}

#[tokio::test(start_paused = true)]
async fn a_patch_keeps_old_runs_on_the_old_path_and_can_be_removed_after_them() {
    let harness = launch(app(original)).await.crash(app(patched)).await.unwrap();
    harness.start(MAIN, &Value::Null).id("new").await.unwrap();
    harness.settle().await;
    let harness = harness.crash(app(patched)).await.unwrap();
    send(&harness, Value::Null).await;
    assert_eq!(output(&harness).await, "ship");

    let harness = harness.crash(app(changed)).await.unwrap();
    harness.attach("new").signal(GO, &Value::Null).await.unwrap();
    assert_eq!(outcome_of(&harness, "new").await.unwrap(), "ship");
    assert_eq!(notes(), ["reserve", "check", "reserve", "ship", "ship"]);
}

#[tokio::test(start_paused = true)]
async fn options_and_durations_may_change_and_the_recorded_ones_stay_in_force() {
    let sleeping = |length| {
        app(move |ctx: Context, _| async move {
            ctx.sleep(length).await.map(|()| json!(clock(ctx.now())))
        })
    };
    assert_eq!(
        output(&launch(sleeping(seconds(50))).await.crash(sleeping(seconds(5))).await.unwrap())
            .await,
        50
    );
}

#[tokio::test(start_paused = true)]
async fn the_replay_check_reports_a_step_dropped_added_or_changed_at_the_very_end() {
    async fn drops(ctx: Context, _: Value) -> Flow {
        echo(&ctx, "reserve").await?;
        ctx.signal(GO).await.map(|_| json!("ship"))
    }
    async fn adds(ctx: Context, _: Value) -> Flow {
        let output = original(ctx.clone(), Value::Null).await;
        ctx.sleep(seconds(1)).await.and(output)
    }
    async fn adds_a_side_effect(ctx: Context, _: Value) -> Flow {
        let output = original(ctx.clone(), Value::Null).await;
        ctx.side_effect(|| note("effect ran")).await.and(output)
    }
    async fn returns_another(ctx: Context, _: Value) -> Flow {
        original(ctx, Value::Null).await.map(|_| json!("other"))
    }
    let harness = launch(app(original)).await;
    send(&harness, Value::Null).await;
    output(&harness).await;
    let history = exported(&harness, "r").await;
    notes();
    check_history(&history, &only(original)).unwrap();
    for (code, at_step) in [
        (only(drops), 3),
        (only(adds), 4),
        (only(adds_a_side_effect), 4),
        (only(returns_another), 4),
    ] {
        let error = check_history(&history, &code).unwrap_err();
        assert!(
            matches!(error, ReplayError::Mismatched { reason: ParkReason::Mismatch { step, .. }, .. } if step == at_step),
            "{error}"
        );
    }
    assert!(matches!(
        check_history(&history, &Workflows::new()),
        Err(ReplayError::NotChecked { .. })
    ));
    assert_eq!(notes(), [""; 0], "replay has no side effects");
}

#[tokio::test(start_paused = true)]
async fn a_mismatch_deep_in_a_long_input_is_quoted_where_it_differs() {
    let sending = |last: &'static str| {
        app(move |ctx: Context, _| async move {
            echo(&ctx, &("é".repeat(5000) + last)).await.and(ctx.signal(GO).await)
        })
    };
    let reason = park_reason(&launch(sending("old")).await.crash(sending("new")).await.unwrap())
        .await
        .to_string();
    assert!(reason.contains("éold") && reason.contains("énew") && reason.len() < 500, "{reason}");
}

#[tokio::test(start_paused = true)]
async fn an_exported_history_reads_back_as_editors_save_it_and_a_bad_line_is_named() {
    let harness = launch(app(original)).await;
    let (history, text) =
        (harness.attach("r").history().await.unwrap(), exported(&harness, "r").await);
    let saved = format!("\u{feff}{}\r\n", text.replace('\n', "\r\n"));
    assert_eq!(history::History::from_json_lines(&saved).unwrap(), std::slice::from_ref(&history));
    let error =
        check_history(&text.replacen("decision", "derision", 1), &only(original)).unwrap_err();
    assert!(error.to_string().contains("line 3"), "{error}");
    assert!(check_history("", &only(original)).is_err());
    assert!(check_history(text.lines().next().unwrap(), &only(original)).is_err());
}

#[tokio::test]
async fn the_replay_check_takes_a_log_folder_and_never_passes_on_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let engine = app(original).open(&folder).await.unwrap();
    assert!(matches!(check_log(&folder, &only(original)), Err(ReplayError::Empty)));
    engine.start(MAIN, &Value::Null).await.unwrap();
    engine
        .start(MAIN, &Value::Null)
        .with_signal(GO, &Value::Null)
        .await
        .unwrap()
        .result()
        .await
        .unwrap();
    assert_eq!(check_log(&folder, &only(patched)).unwrap(), 2);
    assert!(matches!(check_log(&folder, &only(changed)), Err(ReplayError::Mismatched { .. })));
}
