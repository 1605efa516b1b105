//! Deleting runs that have been finished for long enough.

use std::sync::Arc;
use std::time::Duration;

use super::deletion::{ITEMS_PER_DELETION, delete_runs};
use super::link::Link;
use crate::Timestamp;
use crate::error::Result;
use crate::index::Finished;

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

/// Deletes what has expired, and says when to look again.
pub(super) async fn sweep(link: &Arc<Link>, age: Duration) -> Result<Timestamp> {
    let (now, mut from) = (link.setup.clock.now(), 1);
    let mut sweep = Sweep { now, age, next_expiry: now + age, is_done: false };
    while !sweep.is_done {
        let runs = link.search(move |catalog| catalog.oldest(from, ITEMS_PER_DELETION)).await?;
        from = runs.last().map_or(from, |last| last.key + 1);
        let expired = sweep.expired(runs);
        if !expired.is_empty() {
            delete_runs(link, expired).await?;
        }
    }
    // Runs that expire close together share a record.
    let pause = (age / 16).clamp(Duration::from_millis(10), Duration::from_secs(60));
    Ok(sweep.next_expiry.max(now + pause))
}
