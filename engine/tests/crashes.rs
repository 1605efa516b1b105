//! The engine on a disk that fails.

use std::io::ErrorKind;

use crate::support::*;

async fn chain(ctx: Context, input: Value) -> Flow {
    for step in 0..4 {
        echo(&ctx, &format!("{input} {step}")).await?;
    }
    Ok(input)
}

#[tokio::test(start_paused = true)]
async fn a_step_costs_one_sync_and_runs_under_way_share_it() {
    let harness = Harness::open(app(chain)).await.unwrap();
    let syncs = async || harness.stats().await.unwrap().syncs;
    let before = syncs().await;
    harness.start(MAIN, &json!(0)).await.unwrap().result().await.unwrap();
    assert_eq!(syncs().await - before, 5);

    let before = syncs().await;
    let run = async |number: u32| harness.start(MAIN, &json!(number)).await?.result().await;
    futures_util::future::try_join_all((0..100).map(run)).await.unwrap();
    assert!(syncs().await - before < 50, "400 steps took {} syncs", syncs().await - before);
}

#[tokio::test(start_paused = true)]
async fn nothing_is_acknowledged_begun_or_published_when_the_sync_fails() {
    let harness = Harness::open(app(chain)).await.unwrap();
    let mut subscription = harness.subscribe(Scope::All).await.unwrap();
    harness
        .disk()
        .plan(|kind, _| (kind == IoKind::SyncFile).then_some(Fault::Error(ErrorKind::Other)));
    let error = harness.start(MAIN, &json!(1)).id("r").await.unwrap_err();
    assert!(
        matches!(error, Error::OutcomeUnknown(_)) && error.to_string().contains("cannot sync"),
        "{error}"
    );

    harness.disk().plan(|kind, _| panic!("{kind:?} after a failed sync"));
    assert!(matches!(harness.start(MAIN, &json!(2)).await, Err(Error::Stopped(_))));
    assert!(matches!(harness.stopped().await, Error::Stopped(_)));
    assert!(matches!(subscription.next().await, Some(Err(Error::Stopped(_)))));
    assert_eq!(notes(), [""; 0]);

    let harness = harness.crash(app(chain)).await.unwrap();
    assert_eq!(harness.start(MAIN, &json!(1)).id("r").await.unwrap().result().await.unwrap(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_full_disk_is_named_and_the_log_opens_whole_once_there_is_room() {
    let disk = SimDisk::new(3);
    let engine = app(chain).open_on(disk.clone(), "/log").await.unwrap();
    engine.start(MAIN, &json!(1)).id("r").await.unwrap().result().await.unwrap();
    disk.plan(|kind, _| (kind == IoKind::Write).then_some(Fault::Error(ErrorKind::StorageFull)));
    let error = engine.start(MAIN, &json!(2)).id("second").await.unwrap_err().to_string();
    assert!(error.contains("no storage space") && error.contains(".seg"), "{error}");
    assert!(matches!(engine.shutdown().await, Err(Error::Io { kind: ErrorKind::StorageFull, .. })));
    assert!(matches!(
        app(chain).open_on(disk.clone(), "/log").await,
        Err(Error::Io { kind: ErrorKind::StorageFull, .. })
    ));

    disk.plan(|_, _| None);
    let engine = app(chain).open_on(disk, "/log").await.unwrap();
    assert!(engine.torn_tail().is_some());
    assert_eq!((output(&engine).await, engine.count(&Filter::new()).await.unwrap()), (json!(1), 1));
}

#[tokio::test(start_paused = true)]
async fn a_power_cut_at_any_call_loses_no_acknowledged_run_through_rotations_and_checkpoints() {
    let builder = || app(chain).segment_bytes(2048).checkpoint_bytes(512);
    for nth in 0.. {
        let harness = Harness::open(builder()).await.unwrap();
        let mut calls = 0..;
        harness.disk().plan(move |_, _| (calls.next() == Some(nth)).then_some(Fault::PowerCut));
        let mut acknowledged = Vec::new();
        for number in 0..8 {
            acknowledged.extend(
                harness.start(MAIN, &json!(number)).id(number.to_string()).await.map(|_| number),
            );
        }
        harness.settle().await;
        let was_cut = !harness.disk().has_power();
        let harness = harness.crash(builder()).await.unwrap();
        for number in acknowledged {
            assert_eq!(
                outcome_of(&harness, &number.to_string()).await.unwrap(),
                number,
                "cut at call {nth}"
            );
        }
        harness.settle().await;
        assert_eq!(harness.count(&Filter::new().open()).await.unwrap(), 0);
        let verified = harness.log().unwrap().verify().unwrap();
        if !was_cut {
            return assert!(verified.segments > 2 && nth > 40, "{nth} calls, {verified:?}");
        }
    }
}
