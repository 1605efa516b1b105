use crate::support::*;

async fn waits(ctx: Context, _: Value) -> Flow {
    ctx.signal(GO).await
}

fn nested(depth: usize) -> Value {
    (0..depth).fold(Value::Null, |inner, _| json!([inner]))
}

#[tokio::test(start_paused = true)]
async fn an_activity_that_returns_too_much_fails_once_naming_size_and_limit() {
    let builder =
        app(async |ctx, _| ctx.activity(CUSTOM, &Value::Null).retry(Retry::forever()).await)
            .activity(CUSTOM, async |_, _| {
                note("ran");
                Ok(json!("x".repeat(16 << 20)))
            });
    let harness = launch(builder).await;
    let failure = failure(&harness).await;
    assert_eq!(
        failure.message(),
        "the activity's output comes to 16777218 bytes, and the limit is 16777216"
    );
    assert_eq!((failure.kind(), notes().len()), (FailureKind::Limit, 1));
}

#[tokio::test(start_paused = true)]
async fn calls_past_a_limit_get_an_error_naming_value_and_limit_and_change_nothing() {
    let limits = Limits::new().payload_bytes(200).id_bytes(64).json_depth(5).mailbox_bytes(100);
    let harness = launch(app(waits).limits(limits)).await;
    harness.attach("r").signal("unread", &"x".repeat(60)).await.unwrap();
    let (run, long, big, before) = (
        harness.attach("r"),
        "é".repeat(33),
        json!("x".repeat(300)),
        harness.stats().await.unwrap(),
    );
    let many_labels = (0..65)
        .fold(harness.start(MAIN, &Value::Null), |start, label| start.label(label.to_string(), ""));
    let table = [
        (harness.start(MAIN, &big).await.map(drop), 302, 200),
        (harness.start(MAIN, &nested(6)).await.map(drop), 6, 5),
        (harness.start(MAIN, &Value::Null).id(&*long).await.map(drop), 66, 64),
        (harness.start(MAIN, &Value::Null).label("a", &long).await.map(drop), 66, 64),
        (many_labels.await.map(drop), 65, 64),
        (run.signal(GO, &big).await, 302, 200),
        (run.signal(GO, &Value::Null).key(&*long).await, 66, 64),
        (run.signal("unread", &"x".repeat(60)).await, 136, 100),
        (run.query::<_, ()>("any", &big).await, 302, 200),
        (harness.attach(&*long).cancel().await, 66, 64),
        (harness.publish(&long, "kind", &0).await.map(drop), 66, 64),
    ];
    for (row, (outcome, value, limit)) in table.into_iter().enumerate() {
        let (Err(Error::Limit(exceeded)) | Err(Error::Overloaded(exceeded))) = outcome else {
            panic!("row {row}: {outcome:?}")
        };
        assert_eq!((exceeded.value, exceeded.limit), (value, limit), "row {row}");
    }
    assert!(matches!(harness.start(MAIN, &Value::Null).id("").await, Err(Error::Invalid { .. })));
    assert_eq!(harness.stats().await.unwrap(), before);
}

#[tokio::test(start_paused = true)]
async fn a_workflow_past_a_limit_gets_a_failure_and_keeps_its_limits_when_they_change() {
    async fn main(ctx: Context, _: Value) -> Flow {
        let big = json!("x".repeat(300));
        let refusals = [
            ctx.activity(ECHO, &big).await,
            ctx.child(MAIN, &big).await,
            ctx.continue_as_new(&big).await,
        ];
        assert!(refusals.iter().all(|refusal| {
            refusal.as_ref().is_err_and(|failure| failure.kind() == FailureKind::Limit)
        }));
        ctx.signal(GO).await.map(|_| big)
    }
    let harness = launch(app(main).limits(Limits::new().payload_bytes(200)))
        .await
        .crash(app(main))
        .await
        .unwrap();
    send(&harness, Value::Null).await;
    assert_eq!(
        failure(&harness).await.message(),
        "the workflow's output comes to 302 bytes, and the limit is 200"
    );
}

#[tokio::test(start_paused = true)]
async fn the_deepest_value_that_can_be_allowed_survives_replay_and_export() {
    let main = async |ctx: Context, input| ctx.activity(ECHO, &input).await;
    let harness = Harness::replaying_every_step(app(main).limits(Limits::new().json_depth(116)))
        .await
        .unwrap();
    let run = harness.start(MAIN, &nested(116)).await.unwrap();
    assert_eq!(run.result().await.unwrap(), nested(116));
    let exported = run.history().await.unwrap().to_json_lines().unwrap();
    testing::check_history(&exported, &Workflows::new().workflow(MAIN, main)).unwrap();
    assert!(app(main).limits(Limits::new().json_depth(117)).in_memory().await.is_err());
}

#[tokio::test]
async fn any_unicode_id_is_data_and_never_a_path() {
    let ids = [
        "../../escape",
        "/etc/passwd",
        "a\0b",
        "a",
        "a\u{ff}",
        "CON",
        " ",
        "🦀\u{202e}",
        "e\u{301}",
        "\u{e9}",
        "#progress",
    ];
    let parent = tempfile::tempdir().unwrap();
    let (folder, builder) = (parent.path().join("log"), || app(async |_, id| Ok(id)));
    let engine = builder().open(&folder).await.unwrap();
    for id in ids {
        engine.start(MAIN, &json!(id)).id(id).label(id, id).await.unwrap().result().await.unwrap();
    }
    engine.shutdown().await.unwrap();
    let engine = builder().open(&folder).await.unwrap();
    for id in ids {
        assert_eq!(
            (
                engine.attach(id).result().await.unwrap(),
                engine.count(&Filter::new().label(id, id)).await.unwrap()
            ),
            (json!(id), 1)
        );
    }
    let names = |dir| {
        std::fs::read_dir(dir)
            .unwrap()
            .map(|entry| entry.unwrap().file_name())
            .collect::<std::collections::BTreeSet<_>>()
    };
    assert_eq!(
        format!("{:?} {:?}", names(parent.path()), names(&folder)),
        r#"{"log"} {"index", "lock", "manifest", "segments"}"#
    );
}
