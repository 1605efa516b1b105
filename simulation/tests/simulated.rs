//! The fixed seeds of the simulation, and the proof that it notices a broken promise.

use cairnflow_simulation::{Mishap, Report, Sabotage, Simulation};

#[test]
fn no_promise_is_broken_by_any_mix_of_faults() {
    let mut total = Report::default();
    (0..24).for_each(|seed| total.add(Simulation::of(seed).run().unwrap()));
    assert!(
        total.counts.len() == 13 && total.counts.values().all(|count| *count >= 5),
        "{total:#?}"
    );
}

/// Runs one scenario again and again, with each mishap at each of its calls.
fn fail_every_call(seed: u64) {
    let mut total = Report::default();
    for mishap in Mishap::ALL {
        let run =
            |nth| Simulation { only: Some((mishap, nth)), ..Simulation::of(seed) }.run().unwrap();
        (0..)
            .map(run)
            .take_while(|report| report.count(&format!("{mishap:?}")) > 0)
            .for_each(|report| total.add(report));
    }
    let covered = [
        "PowerCut",
        "FailedRead",
        "crashes during recovery",
        "faults in a compacted segment",
        "deletions",
    ];
    assert!(covered.iter().all(|what| total.count(what) >= 10), "{total:#?}");
    println!("{total:?}");
}

#[test]
fn no_promise_is_broken_whichever_call_fails_in_a_new_log() {
    fail_every_call(2);
}

#[test]
fn no_promise_is_broken_whichever_call_fails_after_a_power_cut() {
    fail_every_call(7);
}

#[test]
fn a_seed_gives_the_same_bytes_each_time() {
    let reports = [100, 101, 100, 101].map(|seed| Simulation::of(seed).run().unwrap());
    assert_eq!(reports[..2], reports[2..]);
    assert_ne!(reports[0].digest, reports[1].digest);
}

fn assert_caught(sabotage: Sabotage) {
    let violation = (0..24).find_map(|seed| {
        Simulation { sabotage: Some(sabotage), ..Simulation::of(seed) }.run().err()
    });
    let violation = violation.expect("the simulation noticed nothing");
    assert_eq!(violation.simulation.run(), Err(violation.clone()));
    assert!(!violation.fault.contains("panicked"), "{violation:?}");
    println!("{violation:?}");
}

#[test]
fn a_dropped_data_sync_is_caught() {
    assert_caught(Sabotage::DroppedDataSync);
}

#[test]
fn a_dropped_directory_sync_is_caught() {
    assert_caught(Sabotage::DroppedSegmentsDirSync);
    assert_caught(Sabotage::DroppedLogDirSync);
}

#[test]
fn an_early_acknowledgement_is_caught() {
    assert_caught(Sabotage::EarlyAcknowledgement);
}
