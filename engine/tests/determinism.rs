//! Replay equals live execution, for generated workflows and from every cut point.

use std::collections::{BTreeSet, VecDeque};

use cairnflow_engine::history::{Decision, History};
use cairnflow_engine::workflow::Machine;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::program::{BUMP, PROGRAM, Program, TRACE, builder, program, signal_name, workflows};
use crate::support::*;

/// Something done to the run from outside.
#[derive(Debug, Clone)]
enum Action {
    Signal(u8),
    Update(u8),
    Query,
    Fork(u64),
    Cancel,
    Terminate,
}

/// Each action with the tenths of a second to wait before it.
type Script = Vec<(u64, Action)>;

fn script() -> impl Strategy<Value = Script> {
    let action = prop_oneof![
        12 => (0..2u8).prop_map(Action::Signal),
        6 => (0..3u8).prop_map(Action::Update),
        3 => Just(Action::Query),
        3 => (0..6u64).prop_map(Action::Fork),
        3 => Just(Action::Cancel),
        1 => Just(Action::Terminate),
    ];
    prop::collection::vec((0..25u64, action), 0..7)
}

fn config(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(0xCA12),
        failure_persistence: None,
        ..Config::default()
    }
}

fn on_a_paused_clock(test: impl Future<Output = ()>) {
    notes();
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap()
        .block_on(test);
}

/// Refusals are part of the game: the run may have ended, or the power may be off.
async fn play(harness: &Harness, program: &Program, script: &Script) {
    let Ok(run) = harness.start(PROGRAM, program).id("r").await else { return };
    for (index, (pause, action)) in script.iter().enumerate() {
        tokio::time::sleep(millis(pause * 100)).await;
        match action {
            Action::Signal(number) => drop(run.signal(signal_name(*number), &(index as u32)).await),
            Action::Update(by) => drop(tokio::spawn(run.update(BUMP, by).into_future())),
            Action::Query => drop(run.query(TRACE, &()).await),
            Action::Fork(steps) => drop(run.fork(*steps, format!("fork {index}")).await),
            Action::Cancel => drop(run.cancel().await),
            Action::Terminate => drop(run.terminate("by script").await),
        }
    }
    harness.advance(hours(1)).await;
}

/// Checks that every run has finished and replays, and returns their histories.
fn finished_histories(harness: &Harness) -> Vec<History> {
    let log = harness.log().unwrap();
    log.verify().unwrap();
    let check = |run: client::RunInfo| {
        assert!(run.status.is_finished(), "{:#?}", log.describe(&run));
        let verdict = log.replay(&run, &workflows()).unwrap();
        assert!(matches!(verdict, Verdict::Matched { .. }), "{}: {verdict:?}", run.id);
        log.history(&run).unwrap()
    };
    log.runs().map(check).collect()
}

/// The last item holds the events that were recorded behind the step's own.
type Step<'a> = (&'a Event, Timestamp, &'a Decision, VecDeque<Event>);

/// The steps of each execution of the workflow function.
fn executions(history: &History) -> Vec<Vec<Step<'_>>> {
    let (mut executions, mut undecided) = (Vec::<Vec<_>>::new(), VecDeque::new());
    for item in history.entries() {
        match &item.entry {
            Entry::Event(event @ Event::Started(_)) => {
                executions.push(Vec::new());
                undecided = VecDeque::from([event]);
            }
            Entry::Event(event) => undecided.push_back(event),
            Entry::Decision(decision) => executions.last_mut().unwrap().push((
                undecided.pop_front().unwrap(),
                item.at,
                decision,
                undecided.iter().copied().cloned().collect(),
            )),
            _ => {}
        }
    }
    executions
}

async fn until_it_ends(mut subscription: client::Subscription) -> Vec<LogEvent> {
    let mut events = Vec::new();
    while let Some(Ok(event)) = subscription.next().await {
        events.push(event);
    }
    events
}

proptest! {
    #![proptest_config(config(96))]

    #[test]
    fn a_machine_replayed_to_any_step_and_then_run_live_decides_what_the_live_run_did(program in program(), script in script()) {
        on_a_paused_clock(async {
            let harness = Harness::start(builder()).await.unwrap();
            play(&harness, &program, &script).await;
            for steps in finished_histories(&harness).iter().flat_map(executions) {
                let Some((Event::Started(beginning), ..)) = steps.first() else { continue };
                for cut in 0..=steps.len() {
                    let mut machine = Machine::new(&workflows(), PROGRAM.name(), beginning).unwrap();
                    for (event, at, decision, _) in &steps[..cut] {
                        machine.replay_step(event, *at, decision).unwrap();
                    }
                    for (event, at, decision, upcoming) in &steps[cut..] {
                        assert_eq!(machine.step_before(event, *at, &mut upcoming.clone()).unwrap(), **decision, "after a cut at step {cut}");
                    }
                }
            }
        });
    }

    #[test]
    fn evicting_or_crashing_after_every_step_never_parks_or_strands_a_run(program in program(), script in script(), crashes: bool) {
        on_a_paused_clock(async {
            let harness = if crashes { Harness::crashing_every_step(builder()).await } else { Harness::replaying_every_step(builder()).await };
            let harness = harness.unwrap();
            play(&harness, &program, &script).await;
            finished_histories(&harness);
        });
    }
}

proptest! {
    #![proptest_config(config(24))]

    #[test]
    fn after_a_power_cut_at_any_sync_what_was_seen_stands_and_every_run_finishes(program in program(), script in script()) {
        on_a_paused_clock(async {
            for cut in 0.. {
                let harness = Harness::start(builder()).await.unwrap();
                let mut syncs = 0..;
                harness.disk().plan(move |kind, _| (kind == IoKind::SyncFile && syncs.next() == Some(cut)).then_some(Fault::PowerCut));
                let watcher = tokio::spawn(until_it_ends(harness.subscribe(Scope::All).await.unwrap()));
                play(&harness, &program, &script).await;
                if harness.disk().has_power() {
                    return drop(notes());
                }
                let harness = harness.crash(builder()).await.unwrap();
                harness.advance(hours(1)).await;
                finished_histories(&harness);

                let attempts = notes();
                assert_eq!(attempts.iter().collect::<BTreeSet<_>>().len(), attempts.len(), "an attempt began twice: {attempts:?}");
                let stored = until_it_ends(harness.subscribe(Scope::All).stored_only().await.unwrap()).await;
                assert!(stored.starts_with(&watcher.await.unwrap()), "something published was taken back");
            }
        });
    }
}
