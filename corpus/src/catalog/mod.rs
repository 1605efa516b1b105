//! Every way in which a run can wait or end. Only the recorder reads this: a stored corpus has its
//! own copy of the steps, so scenarios can be added for the next release.

mod agents;
mod workflows;

use crate::scenario::{Scenario, Step, Wait};

/// What both engines can play, without a policy engine.
fn shared() -> Vec<Scenario> {
    [agents::turns(), agents::limits(), agents::people(), agents::children(), workflows::shared()]
        .concat()
}

/// What the embedded engine plays without a policy engine.
pub(crate) fn embedded() -> Vec<Scenario> {
    [shared(), agents::embedded_only(), workflows::embedded_only()].concat()
}

/// What Temporal plays without a policy engine.
pub fn temporal() -> Vec<Scenario> {
    [shared(), agents::temporal_only(), workflows::temporal_only()].concat()
}

pub use agents::governed;
pub(crate) use workflows::{copied, troubled};

const END: Step = Step::Until(Wait::Finished);

fn on(suffix: &str, step: Step) -> Step {
    Step::On(suffix.to_owned(), Box::new(step))
}

fn cut(name: &str, before: &[Step], after: &[Step]) -> Vec<Scenario> {
    let id = if after.is_empty() { name.to_owned() } else { format!("{name}@{}", before.len()) };
    vec![Scenario { id, before_cut: before.to_vec(), after_cut: after.to_vec(), is_timed: false }]
}

/// A story that is played to its end.
fn finished(name: &str, steps: &[Step]) -> Vec<Scenario> {
    cut(name, &[steps, &[END]].concat(), &[])
}

/// A story that is cut off at one point.
fn open(name: &str, before: &[Step], after: &[Step]) -> Vec<Scenario> {
    cut(name, before, &[after, &[END]].concat())
}

/// A story that is cut off while a [`LONG`](crate::LONG) timer runs.
fn timed(name: &str, before: &[Step], after: &[Step]) -> Vec<Scenario> {
    let mut scenarios = open(name, before, after);
    scenarios[0].is_timed = true;
    scenarios
}

/// A story that is played to its end, and also cut off at each of its waits.
fn at_each_wait(name: &str, steps: &[Step]) -> Vec<Scenario> {
    let mut scenarios = finished(name, steps);
    for (index, step) in steps.iter().enumerate() {
        let step = if let Step::On(_, inner) = step { inner } else { step };
        if matches!(step, Step::Until(wait) if *wait != Wait::Finished) {
            // The wait is on both sides, since later code must see the run where the release left it.
            scenarios.extend(open(name, &steps[..=index], &steps[index..]));
        }
    }
    scenarios
}
