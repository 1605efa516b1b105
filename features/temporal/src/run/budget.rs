//! Keeping a workflow task within the one request of 4 MiB that completes it. Temporal terminates a
//! run whose task is larger.
//!
//! What does not fit waits for another task, which a timer brings. A replay cannot work out where
//! that happened, since it does not know a side effect's size beforehand. So each split is recorded
//! in a marker, and a replay goes by the markers alone. A run that never needs a split has the
//! history that the first release would give it.

use std::collections::{HashMap, HashSet};

use cairnflow_engine::workflow::ForeignHistory;

use super::WireCommand;
use super::outbox::Outbox;
use crate::wire::coresdk::workflow_activation::WorkflowActivation;
use crate::wire::coresdk::workflow_commands::SetPatchMarker;
use crate::wire::coresdk::workflow_commands::update_response::Response;

/// It holds two values of the largest size. The rest of the 4 MiB is for what cannot wait.
const MAX_TASK_BYTES: usize = 3840 << 10;
/// What the core and the server add to a command, at most.
const COMMAND_BYTES: usize = 256;

#[derive(Default)]
pub(super) struct TaskBudget {
    /// The length and the size of the history when the present task began.
    task: (u32, u64),
    /// It decides nothing in a replay, and need not be right there.
    spent: usize,
    /// The sizes of the side effects that have been sent and have not come back. The core ends a slow
    /// task early, and their values then go with the next one.
    side_effects: HashMap<u32, usize>,
    /// How many commands that could have waited have been sent.
    sent: u64,
    splits: u32,
    is_split: bool,
    held: Vec<WireCommand>,
    /// The timers and activities among the held commands.
    held_seqs: HashSet<u32>,
    /// Updates that have been accepted, and whose reply has not been sent.
    accepted: HashSet<String>,
}

impl TaskBudget {
    /// A task has several activations if it has side effects or queries.
    pub fn enter(&mut self, activation: &WorkflowActivation) {
        let task = (activation.history_length, activation.history_size_bytes);
        if task != self.task {
            self.task = task;
            self.spent = self.side_effects.values().sum();
        }
    }

    pub fn room(&self) -> usize {
        MAX_TASK_BYTES.saturating_sub(self.spent)
    }

    /// Takes room for something that is not a command, if there is room.
    pub fn spend(&mut self, bytes: usize) -> bool {
        let fits = self.fits(bytes + COMMAND_BYTES);
        if fits {
            self.spent += bytes + COMMAND_BYTES;
        }
        fits
    }

    fn fits(&self, bytes: usize) -> bool {
        self.spent == 0 || bytes <= self.room()
    }

    pub fn side_effect_has_ended(&mut self, seq: u32) {
        self.side_effects.remove(&seq);
    }

    pub fn next_task_has_come(&mut self) {
        self.is_split = false;
    }

    /// A side effect that is still held when the run ends has nobody to give its value to.
    pub fn drop_side_effects(&mut self) {
        self.held.retain(|command| !matches!(command, WireCommand::ScheduleLocalActivity(_)));
    }

    /// What is to be sent now, of the commands that were held and of these.
    pub fn pass(
        &mut self,
        commands: Vec<WireCommand>,
        history: &ForeignHistory,
        outbox: &mut Outbox,
    ) -> Vec<WireCommand> {
        let mut released = Vec::new();
        if !self.is_split {
            released = std::mem::take(&mut self.held);
            self.held_seqs.clear();
        }
        let mut passed = Vec::new();
        for command in released.into_iter().chain(commands) {
            if !self.can_wait(&command) {
                self.spent += command.encoded_len();
            } else if !self.admit(&command, history, outbox, &mut passed) {
                self.held_seqs.extend(cancelable_seq(&command));
                self.held.push(command);
                continue;
            }
            if let WireCommand::UpdateResponse(update) = &command {
                if let Some(Response::Accepted(())) = update.response {
                    self.accepted.insert(update.protocol_instance_id.clone());
                } else {
                    self.accepted.remove(&update.protocol_instance_id);
                }
            }
            passed.push(command);
        }
        passed
    }

    /// Whether the command goes with this task. For the first that does not, it adds the split's
    /// marker and timer to `passed`.
    pub fn admit(
        &mut self,
        command: &WireCommand,
        history: &ForeignHistory,
        outbox: &mut Outbox,
        passed: &mut Vec<WireCommand>,
    ) -> bool {
        if self.is_split {
            return false;
        }
        let bytes = command.encoded_len() + COMMAND_BYTES;
        let patch_id = format!("cairnflow.split.{}.{}", self.splits, self.sent);
        let must_split = if history.is_replaying {
            history.patches.contains(patch_id.as_str())
        } else {
            !self.fits(bytes)
        };
        if must_split {
            self.is_split = true;
            self.splits += 1;
            passed.push(SetPatchMarker { patch_id, deprecated: false }.into());
            passed.push(outbox.timer_after_split());
            return false;
        }
        if let WireCommand::ScheduleLocalActivity(effect) = command {
            self.side_effects.insert(effect.seq, bytes);
        }
        self.spent += bytes;
        self.sent += 1;
        true
    }

    fn can_wait(&self, command: &WireCommand) -> bool {
        match command {
            // A replay must find it in the task in which the code asked for it.
            WireCommand::SetPatchMarker(_) => false,
            // Temporal drops an update that the task which brought it neither accepts nor rejects.
            WireCommand::UpdateResponse(update) => {
                self.accepted.contains(&update.protocol_instance_id)
            }
            // What has been sent might end meanwhile, and could then not be canceled.
            WireCommand::CancelTimer(cancel) => self.held_seqs.contains(&cancel.seq),
            WireCommand::RequestCancelActivity(cancel) => self.held_seqs.contains(&cancel.seq),
            WireCommand::CancelChildWorkflowExecution(_) => false,
            _ => true,
        }
    }
}

fn cancelable_seq(command: &WireCommand) -> Option<u32> {
    match command {
        WireCommand::StartTimer(timer) => Some(timer.seq),
        WireCommand::ScheduleActivity(activity) => Some(activity.seq),
        _ => None,
    }
}
