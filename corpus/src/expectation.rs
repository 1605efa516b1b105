//! What a release gave for its own histories, which later code must give too.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use cairnflow_engine::time::Clock;
use cairnflow_engine::{Failure, Filter, Timestamp};
use cairnflow_runtime::host::AGENT_WORKFLOW;
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::app::WORKFLOW;
use crate::observation::{difference, observe};
use crate::player::{MAX_AT_ONCE, MAX_STEP_TIME, Player, list, until};
use crate::scenario::Scenario;
use crate::{coverage, files};

/// It lies beside the storage that it describes.
#[derive(Serialize, Deserialize)]
pub struct Expectation {
    /// When the release stopped.
    pub cut: Timestamp,
    /// Whether the program has a policy engine.
    pub has_policy_engine: bool,
    scenarios: Vec<Scenario>,
    /// What the runs waited for at the cut, in the words of [`coverage`].
    pub(crate) waits: BTreeSet<String>,
    /// What each run gave in the end, by its id.
    pub(crate) runs: BTreeMap<String, Value>,
    /// How far each schedule had got in the end, by its id.
    schedules: BTreeMap<String, Value>,
}

impl Expectation {
    /// Plays the scenarios up to their cuts. The caller must stop the engine at once.
    pub async fn begin(player: &Player, scenarios: Vec<Scenario>, clock: &impl Clock) -> Self {
        player.play_to_cut(&scenarios, false).await;
        let mut waits = BTreeSet::new();
        coverage::add_waits(player, &mut waits).await;
        let timers_began = clock.now();
        player.play_to_cut(&scenarios, true).await;
        coverage::add_waits(player, &mut waits).await;
        let cut = clock.now();
        assert!(cut.since(timers_began) < crate::LONG * 3 / 4, "the machine is too busy to record");
        Self {
            cut,
            has_policy_engine: player.has_policy_engine(),
            scenarios,
            waits,
            runs: BTreeMap::new(),
            schedules: BTreeMap::new(),
        }
    }

    /// Finishes a copy of the storage with the code that wrote it, and notes what that gives.
    pub async fn complete(&mut self, player: &Player) {
        player.play_from_cut(&self.scenarios).await.unwrap_or_else(|problem| panic!("{problem}"));
        let engine = player.client.engine();
        let all_finished = until(async || Ok(engine.count(&Filter::new().open()).await? == 0));
        tokio::time::timeout(MAX_STEP_TIME, all_finished).await.expect("a run stays open").unwrap();
        for (id, seen) in self.observe_all(player, run_ids(player).await).await {
            let seen = seen.unwrap_or_else(|failure| panic!("{id}: {failure}"));
            self.runs.insert(id, seen);
        }
        if engine.backend().keeps_log() {
            self.schedules = schedules(player, self.cut).await;
        }
    }

    /// Finishes a copy of the storage with today's code, and lists all that differs.
    pub async fn differences(&self, player: &Player) -> Vec<String> {
        if let Err(problem) = player.play_from_cut(&self.scenarios).await {
            return vec![problem];
        }
        let mut problems = Vec::new();
        for (id, seen) in self.observe_all(player, self.runs.keys().cloned().collect()).await {
            match seen {
                Ok(seen) => problems.extend(difference(&format!("{id}: "), &self.runs[&id], &seen)),
                Err(failure) => problems.push(format!("{id}: {failure}")),
            }
        }
        for id in run_ids(player).await {
            if !self.runs.contains_key(&id) {
                problems.push(format!("{id}: the release had no such run"));
            }
        }
        if !self.schedules.is_empty() {
            let given = json!(schedules(player, self.cut).await);
            problems.extend(difference("schedules", &json!(self.schedules), &given));
        }
        problems
    }

    async fn observe_all(
        &self,
        player: &Player,
        ids: BTreeSet<String>,
    ) -> Vec<(String, Result<Value, Failure>)> {
        let observations = stream::iter(ids).map(async |id| {
            let seen =
                tokio::time::timeout(MAX_STEP_TIME, observe(&player.client, &id, self.cut)).await;
            (id, seen.unwrap_or_else(|_| Err(Failure::new("it never finished"))))
        });
        observations.buffered(MAX_AT_ONCE).collect().await
    }

    /// Reads it from a file.
    pub fn load(path: &Path) -> Self {
        serde_json::from_slice(&files::read_compressed(path)).unwrap()
    }

    /// Writes it to a file that does not exist yet.
    pub fn save(&self, path: &Path) {
        files::write_compressed(path, &serde_json::to_vec(self).unwrap());
    }
}

/// Leaves out the workflows that an engine runs for its own ends.
async fn run_ids(player: &Player) -> BTreeSet<String> {
    let runs = list(player.client.engine(), &Filter::new()).await.unwrap();
    runs.iter()
        .filter(|run| run.workflow == AGENT_WORKFLOW || run.workflow == WORKFLOW.name())
        .map(|run| run.run_id.to_string())
        .collect()
}

async fn schedules(player: &Player, cut: Timestamp) -> BTreeMap<String, Value> {
    let all = player.client.engine().schedules().await.unwrap();
    let mut found = BTreeMap::new();
    for info in all {
        let mut seen = json!(info);
        // In hours, since a schedule that is resumed counts from that moment.
        seen["next_at"] = json!(info.next_at.map(|at| (at.since(cut).as_secs() + 1800) / 3600));
        found.insert(info.schedule.id.to_string(), seen);
    }
    found
}
