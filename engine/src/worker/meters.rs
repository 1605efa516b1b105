//! What the worker reports through `metrics`.

use std::path::Path;

use metrics::{Counter, Gauge, Unit, counter, describe_counter, describe_gauge, gauge};

use super::Stats;

type Reading = fn(&Stats) -> u64;

const GAUGES: [(&str, &str, Reading); 5] = [
    ("cairnflow.runs.open", "Runs that have not finished", |load| load.open_runs),
    ("cairnflow.runs.queued", "Runs that wait in a queue", |load| load.queued_runs),
    ("cairnflow.runs.parked", "Runs that are stuck until someone helps", |load| load.parked_runs),
    ("cairnflow.activities.running", "Attempts under way", |load| load.running_activities),
    ("cairnflow.activities.queued", "Activities that wait in a queue", |load| {
        load.queued_activities
    }),
];

pub(super) struct Meters {
    steps: Counter,
    reported_steps: u64,
    gauges: [Gauge; GAUGES.len()],
}

impl Meters {
    /// The folder tells one process's engines apart.
    pub fn new(folder: &Path) -> Self {
        let labels = [("cairnflow.log", folder.display().to_string())];
        describe_counter!("cairnflow.steps", Unit::Count, "Workflow steps taken, replay left out");
        Self {
            steps: counter!("cairnflow.steps", &labels),
            reported_steps: 0,
            gauges: GAUGES.map(|(name, description, _)| {
                describe_gauge!(name, Unit::Count, description);
                gauge!(name, &labels)
            }),
        }
    }

    pub fn report(&mut self, load: &Stats) {
        self.steps.increment(load.steps - std::mem::replace(&mut self.reported_steps, load.steps));
        for (gauge, (_, _, reading)) in self.gauges.iter().zip(GAUGES) {
            gauge.set(reading(load) as f64);
        }
    }
}

impl Drop for Meters {
    fn drop(&mut self) {
        self.gauges.iter().for_each(|gauge| gauge.set(0));
    }
}
