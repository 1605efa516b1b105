//! Keeping the progress of a run's activities within the 8 MiB of state that Temporal allows a run.
//! It terminates a run that has more.
//!
//! The activities may be on many workers, so only Temporal knows the sum. A worker asks for it
//! before it lets progress grow, and then hands out a small share of what was free without asking
//! again. Progress that does not grow, or stays small, costs no call.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use cairnflow_engine::Failure;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::client::{Link, call, error_of};
use crate::wire::api::common::v1::WorkflowExecution;
use crate::wire::payload;

/// The rest is for workers that take the last room at the same moment, and for the run's other state.
const MAX_BYTES: usize = 7 << 20;
/// Every activity counts as having so much progress.
const MIN_CHARGE_BYTES: usize = 1024;
/// About what Temporal keeps for a pending activity, apart from its progress and its last failure.
const ACTIVITY_BYTES: usize = 512;
/// So many workers can use up their shares at once without passing the limit.
const SHARES: usize = 16;
const MAX_AGE: Duration = Duration::from_secs(1);

/// What progress of this size counts as. It goes in steps, so that slow growth is rarely checked.
pub(super) fn charge(bytes: usize) -> usize {
    let bytes = bytes.max(MIN_CHARGE_BYTES);
    bytes.next_multiple_of(bytes.next_power_of_two() / 16)
}

/// The rooms of the executions that have an attempt with large progress here.
#[derive(Default)]
pub(super) struct Rooms(Mutex<HashMap<String, Weak<tokio::sync::Mutex<Room>>>>);

impl Rooms {
    pub fn of(&self, execution: &WorkflowExecution) -> Arc<tokio::sync::Mutex<Room>> {
        let mut rooms = self.0.lock();
        if let Some(room) = rooms.get(&execution.run_id).and_then(Weak::upgrade) {
            return room;
        }
        rooms.retain(|_, room| room.strong_count() > 0);
        let room = Arc::default();
        rooms.insert(execution.run_id.clone(), Arc::downgrade(&room));
        room
    }
}

/// What this worker knows of the room for progress in one execution.
#[derive(Default)]
pub(super) struct Room {
    measured_at: Option<Instant>,
    free: usize,
    /// The part of that which can be taken without measuring again.
    share: usize,
}

impl Room {
    /// Keep the room locked until the progress has arrived, or the next measurement would miss it.
    pub async fn take(
        &mut self,
        bytes: usize,
        link: &Link,
        execution: &WorkflowExecution,
    ) -> Result<(), Failure> {
        let is_stale = self.measured_at.is_none_or(|at| at.elapsed() > MAX_AGE);
        if is_stale || (self.share < bytes && bytes <= self.free) {
            self.free = MAX_BYTES.saturating_sub(used_by(link, execution).await?);
            self.share = self.free / SHARES;
            self.measured_at = Some(Instant::now());
        }
        if bytes > self.free {
            return Err(Failure::new(format_args!(
                "the progress of the run's activities would come to more than {MAX_BYTES} bytes, \
                 which is the limit on Temporal"
            )));
        }
        self.free -= bytes;
        self.share = self.share.saturating_sub(bytes);
        Ok(())
    }
}

async fn used_by(link: &Link, execution: &WorkflowExecution) -> Result<usize, Failure> {
    let described = call!(
        link,
        describe_workflow_execution,
        DescribeWorkflowExecutionRequest { execution: Some(execution.clone()) }
    );
    let described =
        described.await.map_err(|status| Failure::new(error_of(status, &execution.workflow_id)))?;
    let mut used = 0;
    for activity in &described.pending_activities {
        let progress = payload::size(payload::first(&activity.heartbeat_details));
        // Our failures have their message twice.
        let failure = activity.last_failure.as_ref().map_or(0, |failure| 2 * failure.message.len());
        used += ACTIVITY_BYTES + charge(progress) + failure;
    }
    Ok(used)
}
