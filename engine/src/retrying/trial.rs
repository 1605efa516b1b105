//! Replaying a failed run as if some of its failures had not come yet.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{FailedRun, Step};
use crate::history::{Command, Decision, Event, OpId, ParkReason};
use crate::workflow::{ForeignHistory, Machine};
use crate::{Timestamp, Workflows};

/// A history without some failures, and the machine that has replayed it.
pub(super) struct Trial {
    pub machine: Machine,
    pub steps: Vec<Step>,
    /// The event of the step that ended the run and those behind it, unless they are left out.
    pub undecided: Vec<Event>,
    /// The failures that were left in, and that the workflow waited for when they came. Oldest first.
    pub awaited_failures: Vec<OpId>,
    /// When each operation began, and its command as today's code gives it.
    pub calls: BTreeMap<OpId, (Timestamp, Command)>,
    /// The operations that the steps have asked to cancel.
    pub canceled: BTreeSet<OpId>,
    /// The operations whose failure is left out.
    withheld: BTreeSet<OpId>,
    /// The timers and side effects that only a step which is left out began.
    never_called: BTreeSet<OpId>,
    /// An update is numbered by its step, so it gets a new number if an earlier step is left out.
    update_numbers: BTreeMap<u64, u64>,
    keeps_last_event: bool,
}

/// Whether anything outside the run can tell that the command was given.
pub(super) fn reaches_outside(command: &Command) -> bool {
    matches!(
        command,
        Command::ScheduleActivity(_)
            | Command::StartChild(_)
            | Command::SendSignal { .. }
            | Command::Reply { .. }
    )
}

impl Trial {
    /// Fails unless the workflow takes all other steps as it did, but for its last.
    pub fn without(
        failures: BTreeSet<OpId>,
        run: &FailedRun,
        workflows: &Workflows,
    ) -> Result<Self, ParkReason> {
        let (Some(Event::Started(beginning)), Some((last, earlier))) =
            (run.steps.first().map(|step| &step.event), run.steps.split_last())
        else {
            return Err(ParkReason::unreadable("the history lacks a start"));
        };
        let mut machine = Machine::new(workflows, &run.workflow, beginning)?;
        if run.is_foreign {
            machine.follow(Arc::new(ForeignHistory { is_replaying: true, ..Default::default() }));
        }
        let mut trial = Self {
            machine,
            steps: Vec::new(),
            undecided: Vec::new(),
            awaited_failures: Vec::new(),
            calls: BTreeMap::new(),
            canceled: BTreeSet::new(),
            withheld: failures,
            never_called: BTreeSet::new(),
            update_numbers: BTreeMap::new(),
            keeps_last_event: false,
        };
        for step in earlier {
            if trial.leaves_out(&step.event) {
                trial.leave_out(&step.decision)?;
            } else {
                trial.keep(step)?;
            }
        }
        trial.keeps_last_event = !trial.leaves_out(&last.event);
        for event in [&last.event].into_iter().chain(&run.undecided) {
            if !trial.leaves_out(event) {
                let event = trial.admit(event);
                trial.undecided.push(event);
            }
        }
        Ok(trial)
    }

    /// Whether the run would end at once, just as it did. This uses the machine up.
    pub fn ends_as(&mut self, last: &Step) -> Result<bool, ParkReason> {
        let Some(event) = self.undecided.first().filter(|_| self.keeps_last_event) else {
            return Ok(false);
        };
        let decision = self.renumbered(&last.decision);
        match self.machine.replay_step(event, last.at, &decision) {
            Ok(()) => Ok(true),
            Err(ParkReason::Mismatch { .. }) => Ok(false),
            Err(reason) => Err(reason),
        }
    }

    fn leaves_out(&self, event: &Event) -> bool {
        let Some((op, failure)) = event.ended_op() else { return false };
        self.never_called.contains(&op) || (failure.is_some() && self.withheld.contains(&op))
    }

    fn leave_out(&mut self, decision: &Decision) -> Result<(), ParkReason> {
        for command in &decision.commands {
            if reaches_outside(command) {
                let step = self.machine.steps() + 1;
                return Err(ParkReason::broken_rule(step, "the step cannot be left out"));
            }
            self.never_called.extend(command.begun_op());
            // What was canceled only because of the failure gets another chance as well.
            if let Command::Cancel { op } = command {
                self.withheld.insert(*op);
            }
        }
        Ok(())
    }

    fn keep(&mut self, step: &Step) -> Result<(), ParkReason> {
        let event = self.admit(&step.event);
        let mut decision = self.renumbered(&step.decision);
        let found = self.machine.decide_again(&event, step.at, &decision)?;
        // A signal that was taken after a failure is still waiting here.
        decision.mailbox_signals = found.mailbox_signals;
        decision.mailbox_bytes = found.mailbox_bytes;
        for command in found.commands {
            if let Some(op) = command.begun_op() {
                self.calls.insert(op, (step.at, command));
            } else if let Command::Cancel { op } = command {
                self.canceled.insert(op);
            }
        }
        self.steps.push(Step { at: step.at, event, decision });
        Ok(())
    }

    /// Takes note of the next event, and gives it as the retry is to have it.
    fn admit(&mut self, event: &Event) -> Event {
        if let Some((op, Some(_))) = event.ended_op()
            && self.machine.awaits(op)
            && !self.canceled.contains(&op)
            && self.calls.get(&op).is_some_and(|(_, call)| reaches_outside(call))
        {
            self.awaited_failures.push(op);
        }
        let mut event = event.clone();
        if let Event::Update { update, .. } = &mut event {
            let step = (self.steps.len() + self.undecided.len()) as u64 + 1;
            self.update_numbers.insert(*update, step);
            *update = step;
        }
        event
    }

    fn renumbered(&self, decision: &Decision) -> Decision {
        let mut decision = decision.clone();
        for command in &mut decision.commands {
            if let Command::Reply { update, .. } = command
                && let Some(number) = self.update_numbers.get(update)
            {
                *update = *number;
            }
        }
        decision
    }
}
