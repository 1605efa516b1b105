//! What an execution has asked Temporal for, and what it holds back to stay within Temporal's limits.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use cairnflow_engine::history::{ActivityOptions, Event, OpId};
use cairnflow_engine::{Failure, Name};

use super::WireCommand;
use crate::wire;
use crate::wire::coresdk::workflow_commands::{
    CancelChildWorkflowExecution, CancelTimer, RequestCancelActivity, StartTimer,
};

/// Temporal allows 2,000 each of pending activities, children and signals.
const MOST_PENDING: usize = 1900;
/// For the activities, children and signals of one activation. Histories depend on it. The
/// [budget](super::budget) bounds the task as a whole.
const MOST_BYTES_AT_ONCE: usize = 2 << 20;
const COMMAND_BYTES: usize = 1024;

#[derive(Clone)]
pub(super) enum Purpose {
    /// `attempt` is the latest that has published anything.
    Activity {
        op: OpId,
        options: Box<ActivityOptions>,
        attempt: u32,
    },
    Timer(OpId),
    Child {
        op: OpId,
        id: Name,
        has_started: bool,
    },
    Signal(OpId, Name),
    SideEffect(OpId),
    Delivery,
    Courier,
    /// A timer that brings another task, for commands that did not fit into this one.
    NextTask,
    /// The same, for commands that the [budget](super::budget) holds.
    Split,
}

impl Purpose {
    pub fn op(&self) -> Option<OpId> {
        match self {
            Self::Activity { op, .. } | Self::Child { op, .. } => Some(*op),
            Self::Timer(op) | Self::Signal(op, _) | Self::SideEffect(op) => Some(*op),
            Self::Delivery | Self::Courier | Self::NextTask | Self::Split => None,
        }
    }

    /// Which of Temporal's limits it counts against.
    fn pool(&self) -> Option<usize> {
        match self {
            Self::Activity { .. } => Some(0),
            Self::Child { .. } => Some(1),
            Self::Signal(..) => Some(2),
            _ => None,
        }
    }
}

struct Pending {
    purpose: Purpose,
    is_canceled: bool,
}

#[derive(Default)]
pub(super) struct Outbox {
    last_seq: u32,
    pending: HashMap<u32, Pending>,
    seqs: HashMap<OpId, u32>,
    /// The commands of those pending that have not been sent, with their sizes.
    held: BTreeMap<u32, (WireCommand, usize)>,
    in_flight: [usize; 3],
    awaits_next_task: bool,
    /// Children that were canceled before they had started. Their end may be in this activation too.
    late_cancels: Vec<u32>,
    ready: Vec<WireCommand>,
}

impl Outbox {
    pub fn send_now(&mut self, command: impl Into<WireCommand>) {
        self.ready.push(command.into());
    }

    pub fn begin<C: Into<WireCommand>>(
        &mut self,
        purpose: Purpose,
        bytes: usize,
        command: impl FnOnce(u32) -> C,
    ) {
        self.last_seq += 1;
        self.seqs.extend(purpose.op().map(|op| (op, self.last_seq)));
        self.pending.insert(self.last_seq, Pending { purpose, is_canceled: false });
        self.held.insert(self.last_seq, (command(self.last_seq).into(), bytes + COMMAND_BYTES));
    }

    /// The caller sends it.
    pub fn timer_after_split(&mut self) -> WireCommand {
        self.last_seq += 1;
        self.pending.insert(self.last_seq, Pending { purpose: Purpose::Split, is_canceled: false });
        let start_to_fire_timeout = Some(wire::duration(Duration::ZERO));
        StartTimer { seq: self.last_seq, start_to_fire_timeout }.into()
    }

    pub fn resolve(&mut self, seq: u32) -> Option<Purpose> {
        let purpose = self.pending.remove(&seq)?.purpose;
        purpose.op().and_then(|op| self.seqs.remove(&op));
        if self.held.remove(&seq).is_none() {
            purpose.pool().into_iter().for_each(|pool| self.in_flight[pool] -= 1);
        }
        self.awaits_next_task &= !matches!(purpose, Purpose::NextTask);
        Some(purpose)
    }

    pub fn child_has_started(&mut self, seq: u32) -> Option<Purpose> {
        let pending = self.pending.get_mut(&seq)?;
        if let Purpose::Child { has_started, .. } = &mut pending.purpose {
            *has_started = true;
        }
        if pending.is_canceled {
            self.late_cancels.push(seq);
        }
        Some(pending.purpose.clone())
    }

    /// Whether the activity is open, and no later attempt has been heard from.
    pub fn is_latest_attempt(&mut self, op: OpId, heard: u32) -> bool {
        let pending = self.seqs.get(&op).and_then(|seq| self.pending.get_mut(seq));
        let Some(Pending { purpose: Purpose::Activity { attempt, .. }, .. }) = pending else {
            return false;
        };
        *attempt = heard.max(*attempt);
        *attempt == heard
    }

    /// What was never sent ends at once, with the event that this returns.
    pub fn cancel(&mut self, op: OpId) -> Option<Event> {
        let seq = *self.seqs.get(&op)?;
        if self.held.contains_key(&seq) {
            let outcome = Err(Failure::canceled());
            return match self.resolve(seq)? {
                Purpose::Activity { .. } => Some(Event::ActivityEnded { op, outcome }),
                Purpose::Child { .. } => Some(Event::ChildEnded { op, outcome }),
                _ => None,
            };
        }
        let pending = self.pending.get_mut(&seq).filter(|pending| !pending.is_canceled)?;
        pending.is_canceled = true;
        match pending.purpose {
            Purpose::Activity { .. } => self.send_now(RequestCancelActivity { seq }),
            Purpose::Child { has_started: true, .. } => self.ready.push(cancel_child(seq)),
            Purpose::Timer(_) => {
                self.send_now(CancelTimer { seq });
                self.resolve(seq);
            }
            _ => {}
        }
        None
    }

    /// The commands of this activation. Once the run has ended, only what can outlive it is begun.
    pub fn drain(&mut self, has_ended: bool) -> Vec<WireCommand> {
        let still_open = self.late_cancels.drain(..).filter(|seq| self.pending.contains_key(seq));
        self.ready.extend(still_open.map(cancel_child));
        let (mut bytes, mut is_full) = (0, self.awaits_next_task);
        for (seq, (command, size)) in std::mem::take(&mut self.held) {
            let Some(purpose) = self.pending.get(&seq).map(|pending| &pending.purpose) else {
                continue;
            };
            if has_ended
                && !matches!(
                    purpose,
                    Purpose::Child { .. } | Purpose::Signal(..) | Purpose::Courier
                )
            {
                self.held.insert(seq, (command, size));
                continue;
            }
            if let Some(pool) = purpose.pool() {
                is_full |= self.in_flight[pool] < MOST_PENDING
                    && bytes > 0
                    && bytes + size > MOST_BYTES_AT_ONCE;
                if is_full || self.in_flight[pool] >= MOST_PENDING {
                    self.held.insert(seq, (command, size));
                    continue;
                }
                self.in_flight[pool] += 1;
                bytes += size;
            }
            self.ready.push(command);
        }
        if is_full && !self.awaits_next_task && !has_ended {
            self.awaits_next_task = true;
            let start_to_fire_timeout = Some(wire::duration(Duration::ZERO));
            self.begin(Purpose::NextTask, 0, |seq| StartTimer { seq, start_to_fire_timeout });
            self.ready.extend(self.held.remove(&self.last_seq).map(|(command, _)| command));
        }
        std::mem::take(&mut self.ready)
    }
}

fn cancel_child(child_workflow_seq: u32) -> WireCommand {
    CancelChildWorkflowExecution { child_workflow_seq, reason: String::new() }.into()
}
