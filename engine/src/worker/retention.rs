//! Deleting runs that have been finished for long enough.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::core::Core;
use super::deletion::{ITEMS_PER_DELETION, delete_runs};
use super::link::{Access, Link};
use crate::error::Result;
use crate::history::record::RunKey;
use crate::index::Finished;
use crate::{Filter, Timestamp};

/// One look through the finished runs, in the order in which they started.
struct Sweep {
    now: Timestamp,
    age: Duration,
    /// No run that stays can expire before this.
    next_expiry: Timestamp,
    is_done: bool,
}

impl Sweep {
    fn expired(&mut self, runs: Vec<Finished>) -> Vec<Finished> {
        self.is_done = runs.len() < ITEMS_PER_DELETION;
        let mut expired = Vec::new();
        for run in runs {
            if run.closed_at + self.age <= self.now {
                expired.push(run);
            // One that started in the future, by a clock that has been set back, says nothing of the rest.
            } else if run.started_at + self.age > self.now && run.started_at <= self.now {
                self.next_expiry = self.next_expiry.min(run.started_at + self.age);
                self.is_done = true;
                break;
            } else {
                self.next_expiry = self.next_expiry.min(run.closed_at + self.age);
            }
        }
        expired
    }
}

impl Core {
    /// When the oldest open run with this label started.
    fn oldest_start(&self, name: &str, value: &str) -> Option<Timestamp> {
        let filter = Filter::new().label(name, value);
        let keys = self.labelled.candidates(&filter.labels, RunKey::MAX)?;
        let states = keys.filter_map(|key| self.state(key));
        states.filter(|state| state.matches(&filter)).map(|state| state.started_at).min()
    }
}

/// Leaves out the runs that an open run holds back.
async fn without_held(
    link: &Arc<Link>,
    label: String,
    age: Duration,
    mut runs: Vec<Finished>,
) -> Result<Vec<Finished>> {
    if runs.iter().all(|run| run.label(&label).is_none()) {
        return Ok(runs);
    }
    link.ask(Access::Read, move |core| {
        let mut oldest_starts = BTreeMap::new();
        runs.retain(|run| {
            let Some(value) = run.label(&label) else { return true };
            let oldest_start = oldest_starts
                .entry(value.clone())
                .or_insert_with(|| core.oldest_start(&label, value));
            oldest_start.is_none_or(|started_at| run.closed_at + age <= started_at)
        });
        Ok(runs)
    })
    .await
}

/// Deletes what has expired, and says when to look again.
pub(super) async fn sweep(link: &Arc<Link>, age: Duration) -> Result<Timestamp> {
    let (now, mut from) = (link.setup.clock.now(), 1);
    let mut sweep = Sweep { now, age, next_expiry: now + age, is_done: false };
    while !sweep.is_done {
        let runs = link.search(move |catalog| catalog.oldest(from, ITEMS_PER_DELETION)).await?;
        from = runs.last().map_or(from, |last| last.key + 1);
        let mut expired = sweep.expired(runs);
        if let Some(label) = &link.setup.retention_hold {
            let count = expired.len();
            expired = without_held(link, label.clone(), age, expired).await?;
            if expired.len() < count {
                // Nothing tells the sweep when the open run ends.
                sweep.next_expiry = sweep.next_expiry.min(now + age / 16);
            }
        }
        if !expired.is_empty() {
            delete_runs(link, expired).await?;
        }
    }
    // Runs that expire close together share a record.
    let pause = (age / 16).clamp(Duration::from_millis(10), Duration::from_secs(60));
    Ok(sweep.next_expiry.max(now + pause))
}
