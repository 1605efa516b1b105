//! Replay equals live execution, for generated workflows and from every cut point.

use std::collections::VecDeque;
use std::time::Duration;

use arbitrary::Unstructured;
use cairnflow_engine::Timestamp;
use cairnflow_engine::client::Scope;
use cairnflow_engine::history::{Decision, Entry, Event, History};
use cairnflow_engine::testing::{Fault, Harness, IoKind};
use cairnflow_engine::time::hours;
use cairnflow_engine::workflow::Machine;

use crate::ledger::{Ledger, Witness};
use crate::program::{
    BUMP, PROGRAM, Program, TRACE, below, builder, program, signal_name, workflows,
};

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

/// A program, and what is done to its run.
#[derive(Debug, Clone)]
pub struct Case {
    program: Program,
    /// Each action with the tenths of a second to wait before it.
    script: Vec<(u8, Action)>,
}

impl Case {
    /// Any bytes make a case.
    pub fn of(bytes: &[u8]) -> Self {
        let bytes = &mut Unstructured::new(bytes);
        let actions = below(bytes, 7);
        let mut timed_action = || {
            let action = match below(bytes, 28) {
                0..=11 => Action::Signal(below(bytes, 2)),
                12..=17 => Action::Update(below(bytes, 3)),
                18..=20 => Action::Query,
                21..=23 => Action::Fork(below(bytes, 6).into()),
                24..=26 => Action::Cancel,
                _ => Action::Terminate,
            };
            (below(bytes, 25), action)
        };
        Self { script: (0..actions).map(|_| timed_action()).collect(), program: program(bytes) }
    }

    /// Refusals are part of the game: the run may have ended, or the power may be off.
    async fn play(&self, harness: &Harness) {
        let Ok(run) = harness.start(PROGRAM, &self.program).id("r").await else { return };
        for (index, (pause, action)) in self.script.iter().enumerate() {
            tokio::time::sleep(Duration::from_millis(u64::from(*pause) * 100)).await;
            match action {
                Action::Signal(number) => {
                    drop(run.signal(signal_name(*number), &(index as u32)).await)
                }
                Action::Update(by) => drop(tokio::spawn(run.update(BUMP, by).into_future())),
                Action::Query => drop(run.query(TRACE, &()).await),
                Action::Fork(steps) => drop(run.fork(*steps, format!("fork {index}")).await),
                Action::Cancel => drop(run.cancel().await),
                Action::Terminate => drop(run.terminate("by script").await),
            }
        }
        harness.advance(hours(1)).await;
    }

    /// Checks that a machine which is replayed to any step, and then run live, decides what the
    /// live run did.
    pub async fn check_every_cut(&self) {
        let harness = Harness::open(builder(&Witness::deaf())).await.unwrap();
        self.play(&harness).await;
        for steps in finished_histories(&harness).iter().flat_map(executions) {
            let Some((Event::Started(beginning), ..)) = steps.first() else { continue };
            for cut in 0..=steps.len() {
                let mut machine = Machine::new(&workflows(), PROGRAM.name(), beginning).unwrap();
                for (event, at, decision, _) in &steps[..cut] {
                    machine.replay_step(event, *at, decision).unwrap();
                }
                for (event, at, decision, upcoming) in &steps[cut..] {
                    let live = machine.step_before(event, *at, &mut upcoming.clone()).unwrap();
                    assert_eq!(live, **decision, "after a cut at step {cut}");
                }
            }
        }
    }

    /// Checks that evicting or crashing after every step never parks or strands a run.
    pub async fn check_stress(&self, crashes: bool) {
        let builder = builder(&Witness::deaf());
        let harness = if crashes {
            Harness::crashing_every_step(builder).await
        } else {
            Harness::replaying_every_step(builder).await
        };
        let harness = harness.unwrap();
        self.play(&harness).await;
        finished_histories(&harness);
    }

    /// Checks that after a power cut at the sync with this number, what was seen stands and every
    /// run finishes. False if there are not so many syncs.
    pub async fn check_power_cut(&self, sync: u64) -> bool {
        let (ledger, witness) = Ledger::shared();
        let (harness, mut syncs) = (Harness::open(builder(&witness)).await.unwrap(), 0..);
        harness.disk().plan(move |kind, _| {
            (kind == IoKind::SyncFile && syncs.next() == Some(sync)).then_some(Fault::PowerCut)
        });
        tokio::spawn(witness.clone().watch(harness.subscribe(Scope::All).await.unwrap()));
        self.play(&harness).await;
        if harness.disk().has_power() {
            return false;
        }
        let harness = harness.crash(builder(&witness)).await.unwrap();
        harness.advance(hours(1)).await;
        finished_histories(&harness);
        ledger.lock().check(&harness.log().unwrap()).unwrap();
        true
    }
}

fn finished_histories(harness: &Harness) -> Vec<History> {
    let log = harness.log().unwrap();
    crate::ledger::check_all_finished(&log, &workflows()).unwrap();
    log.runs().map(|run| log.history(&run).unwrap()).collect()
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
