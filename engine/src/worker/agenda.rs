//! What is due when, and what waits in which queue. All of it follows from the runs' states.

use std::collections::BTreeSet;

use super::queue::{Gates, Queue, Ticket};
use crate::Timestamp;
use crate::history::OpId;
use crate::history::fold::Fold;
use crate::history::ops::{ActivityState, Op, Phase};
use crate::history::record::{RunKey, Work};
use crate::history::state::{OpObserver, RunState};

/// Operations count from 1, so this id is free to stand for the run itself.
pub(super) const WHOLE_RUN: OpId = 0;

pub(super) struct Agenda {
    alarms: BTreeSet<(Timestamp, RunKey, OpId)>,
    pub activities: Gates,
    pub runs: Gates,
}

impl Agenda {
    pub fn new(queues: &[Queue], recovered: &Fold) -> Self {
        Self {
            alarms: BTreeSet::new(),
            activities: Gates::new(queues, Work::Activities, recovered),
            runs: Gates::new(queues, Work::Runs, recovered),
        }
    }

    pub fn gates(&self, work: Work) -> &Gates {
        match work {
            Work::Activities => &self.activities,
            Work::Runs => &self.runs,
        }
    }

    /// Keeps the agenda in step with the operations of the run `key`.
    pub fn observer(&mut self, key: RunKey) -> impl OpObserver {
        Observer { agenda: self, key }
    }

    pub fn add_run(&mut self, key: RunKey, state: &RunState) {
        self.add_ops(key, state);
        self.alarms.extend(state.extra().timeout.map(|(_, at)| (at, key, WHOLE_RUN)));
        let placement = &state.extra().placement;
        match placement.queue {
            Some(_) if state.admitted => drop(self.runs.occupy(placement)),
            Some(_) => self.runs.enqueue(placement, run_ticket(key, state)),
            None => {}
        }
    }

    /// Puts back any of the run's operations that were passed over while it could not move.
    pub fn add_ops(&mut self, key: RunKey, state: &RunState) {
        let mut observer = self.observer(key);
        state.ops.iter().for_each(|(id, op)| observer.entered(id, op));
    }

    /// The run's operations have left already, with its closing entry.
    pub fn remove_run(&mut self, key: RunKey, state: &RunState) {
        if let Some((_, at)) = state.extra().timeout {
            self.alarms.remove(&(at, key, WHOLE_RUN));
        }
        let placement = &state.extra().placement;
        match placement.queue {
            Some(_) if state.admitted => self.runs.release_placed(placement),
            Some(_) => self.runs.withdraw(placement, run_ticket(key, state)),
            None => {}
        }
    }

    pub fn next_alarm(&self) -> Option<Timestamp> {
        self.alarms.first().map(|(at, ..)| *at)
    }

    pub fn take_alarm(&mut self, now: Timestamp) -> Option<(RunKey, OpId)> {
        self.next_alarm().filter(|at| *at <= now)?;
        self.alarms.pop_first().map(|(_, key, op)| (key, op))
    }
}

/// Keys already give the order of arrival, and no clock can disturb them.
fn run_ticket(key: RunKey, state: &RunState) -> Ticket {
    Ticket::new(&state.extra().placement, Timestamp::default(), key, WHOLE_RUN)
}

/// A retry, or an attempt that was lost to a crash, keeps the place that the activity had.
pub(super) fn activity_ticket(key: RunKey, op: OpId, activity: &ActivityState) -> Option<Ticket> {
    let is_queued = matches!(activity.phase, Phase::Queued { .. });
    is_queued.then(|| Ticket::new(activity.options.placement(), activity.scheduled_at, key, op))
}

struct Observer<'a> {
    agenda: &'a mut Agenda,
    key: RunKey,
}

impl OpObserver for Observer<'_> {
    fn left(&mut self, id: OpId, op: &Op) {
        if let Some((at, _)) = op.next_due() {
            self.agenda.alarms.remove(&(at, self.key, id));
        }
        if let Some(activity) = op.as_activity()
            && let Some(ticket) = activity_ticket(self.key, id, activity)
        {
            self.agenda.activities.withdraw(activity.options.placement(), ticket);
        }
    }

    fn entered(&mut self, id: OpId, op: &Op) {
        self.agenda.alarms.extend(op.next_due().map(|(at, _)| (at, self.key, id)));
        if let Some(activity) = op.as_activity()
            && let Some(ticket) = activity_ticket(self.key, id, activity)
        {
            self.agenda.activities.enqueue(activity.options.placement(), ticket);
        }
    }
}
