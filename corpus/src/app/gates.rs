//! Holds planners, tools and activities in mid-call, until a scenario lets them go on.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use tokio::sync::watch;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Gate {
    Planner,
    Policy,
    Tool,
    Activity,
}

#[derive(Default)]
struct State {
    reached: BTreeSet<(String, Gate)>,
    open: BTreeSet<(String, Gate)>,
    stumbled: BTreeSet<String>,
}

#[derive(Clone, Default)]
pub(crate) struct Gates(watch::Sender<State>);

/// A child shares the gates of its root, whose id comes before the first slash in its own.
fn key(run_id: &str, gate: Gate) -> (String, Gate) {
    (run_id.split('/').next().unwrap().to_owned(), gate)
}

impl Gates {
    pub async fn pass(&self, run_id: &str, gate: Gate) {
        let key = key(run_id, gate);
        self.0.send_modify(|state| _ = state.reached.insert(key.clone()));
        self.0.subscribe().wait_for(|state| state.open.contains(&key)).await.unwrap();
    }

    pub async fn until_reached(&self, run_id: &str, gate: Gate) {
        let key = key(run_id, gate);
        self.0.subscribe().wait_for(|state| state.reached.contains(&key)).await.unwrap();
    }

    pub fn is_first_stumble(&self, run_id: &str) -> bool {
        self.0.send_if_modified(|state| state.stumbled.insert(run_id.to_owned()))
    }

    pub fn open(&self, run_id: &str, gate: Gate) {
        self.0.send_modify(|state| _ = state.open.insert(key(run_id, gate)));
    }
}
