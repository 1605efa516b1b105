//! Choosing which operations of one failed run are run again, and refusing what would not be safe.

use std::collections::{BTreeMap, BTreeSet};

use super::trial::{Trial, reaches_outside};
use super::{FailedRun, RetryPlan, Step};
use crate::error::{Error, Result};
use crate::history::{Command, Event, OpId, ParkReason, RetryObstacle};
use crate::{Failure, FailureKind, Labels, Timeout, Timestamp, Workflows};

/// Each is a replay of the run. Failures that have not been tried by then stay as they are.
const MAX_TRIALS: usize = 64;

impl FailedRun {
    /// Plans the run's retry, but not those of its children.
    pub fn plan_retry<T>(&self, workflows: &Workflows, inherited: T) -> Result<RetryPlan<T>> {
        if self.events().any(requests_cancel) {
            return Err(self.refusal(RetryObstacle::CancelRequested));
        }
        let unchanged = Trial::without(BTreeSet::new(), self, workflows)
            .map_err(|reason| self.unreplayable(reason))?;
        let failures = unchanged.awaited_failures.clone();
        let mut trial = self.without_most(&failures, workflows).unwrap_or(unchanged);
        let pending = self.settle_pending(&mut trial)?;
        if let Some(last) = self.steps.last()
            && trial.ends_as(last).map_err(|reason| self.unreplayable(reason))?
        {
            return Err(self.refusal(self.why_it_would_fail_again(&failures, &trial)));
        }

        let outcomes = self.failures();
        let failed_calls = pending.iter().filter(|op| outcomes.contains_key(op));
        let rewound_to = failed_calls.filter_map(|op| Some(trial.calls.get(op)?.0)).min();
        let rewound_to = rewound_to.or(self.steps.last().map(|last| last.at)).unwrap_or_default();
        renew(&mut trial, &pending, rewound_to);
        Ok(RetryPlan {
            failed: self.run.clone(),
            inherited,
            workflow: self.workflow.clone(),
            labels: labels_after(&trial.steps, self.labels.clone()),
            steps: trial.steps,
            undecided: trial.undecided,
            children: self.children.clone(),
            child_plans: BTreeMap::new(),
            pending,
            rewound_to,
        })
    }

    /// Leaves out as many of the failures as the workflow has not acted on. A group that cannot be left
    /// out as a whole is halved, and its later half is tried first.
    fn without_most(&self, failures: &[OpId], workflows: &Workflows) -> Option<Trial> {
        let mut acted_on = BTreeSet::new();
        // The last step's commands were never carried out.
        for step in self.steps.iter().rev().skip(1) {
            if step.decision.commands.iter().any(reaches_outside) {
                acted_on.extend(step.event.ended_op().map(|(op, _)| op));
            }
        }
        let candidates: Vec<_> =
            failures.iter().copied().filter(|op| !acted_on.contains(op)).collect();

        let mut groups = vec![&candidates[..]];
        let mut left_out = BTreeSet::new();
        let mut best = None;
        for _ in 0..MAX_TRIALS {
            let Some(group) = groups.pop().filter(|group| !group.is_empty()) else { break };
            let tried = left_out.iter().chain(group).copied().collect();
            match Trial::without(tried, self, workflows) {
                Ok(trial) => {
                    left_out.extend(group);
                    best = Some(trial);
                }
                Err(_) if group.len() > 1 => {
                    let (earlier, later) = group.split_at(group.len() / 2);
                    groups.extend([earlier, later]);
                }
                Err(_) => {}
            }
        }
        best
    }

    /// The operations that go on in the retry. Those that the workflow has given up are ended.
    fn settle_pending(&self, trial: &mut Trial) -> Result<BTreeSet<OpId>> {
        let events = trial.steps.iter().map(|step| &step.event).chain(&trial.undecided);
        let ended: BTreeSet<_> = events.filter_map(|event| Some(event.ended_op()?.0)).collect();
        let failures = self.failures();
        let at_most_once = self.at_most_once_calls();
        let mut pending = BTreeSet::new();
        for (&op, (_, call)) in trial.calls.iter().filter(|(op, _)| !ended.contains(op)) {
            let is_awaited = trial.machine.awaits(op);
            let failure = failures.get(&op).copied();
            let is_in_doubt = match call {
                Command::ScheduleActivity(request)
                    if request.options.is_at_most_once() || at_most_once.contains(&op) =>
                {
                    !failure.map_or(self.never_begun.contains(&op), had_no_effect)
                }
                Command::StartChild(_) => failure.is_none() && !self.children.contains_key(&op),
                Command::SendSignal { .. } => failure.is_none(),
                _ => false,
            };
            if is_awaited && is_in_doubt {
                return Err(self.refusal(RetryObstacle::OutcomeUnknown { operation: name(call) }));
            }
            match call {
                Command::ScheduleActivity(_) if !is_awaited || trial.canceled.contains(&op) => {
                    let outcome = Err(Failure::canceled());
                    trial.undecided.push(Event::ActivityEnded { op, outcome });
                }
                Command::StartChild(_) if !is_awaited => {
                    let message = "a retry does not follow a child that the workflow has let go";
                    let outcome = Err(Failure::of(FailureKind::Canceled, message));
                    trial.undecided.push(Event::ChildEnded { op, outcome });
                }
                _ if is_awaited => {
                    pending.insert(op);
                }
                _ => {}
            }
        }
        Ok(pending)
    }

    /// Blames the latest failure that the run's own failure quotes, if there is one.
    fn why_it_would_fail_again(&self, failures: &[OpId], trial: &Trial) -> RetryObstacle {
        let ending = self.steps.last().and_then(|last| last.decision.commands.last());
        let Some(Command::Finish(Err(own))) = ending else { return RetryObstacle::NoFailedStep };
        let outcomes = self.failures();
        let is_quoted =
            |op: &&OpId| outcomes.get(op).is_some_and(|it| own.message().contains(it.message()));
        match failures.iter().rfind(is_quoted).and_then(|op| trial.calls.get(op)) {
            Some((_, call)) => RetryObstacle::Handled { failed: name(call) },
            None => RetryObstacle::NoFailedStep,
        }
    }

    fn events(&self) -> impl Iterator<Item = &Event> {
        self.steps.iter().map(|step| &step.event).chain(&self.undecided)
    }

    fn failures(&self) -> BTreeMap<OpId, &Failure> {
        let ends = self.events().filter_map(Event::ended_op);
        ends.filter_map(|(op, failure)| Some((op, failure?))).collect()
    }

    /// As they were recorded. Today's code may no longer say so.
    fn at_most_once_calls(&self) -> BTreeSet<OpId> {
        let commands = self.steps.iter().flat_map(|step| &step.decision.commands);
        let calls = commands.filter_map(|command| match command {
            Command::ScheduleActivity(call) if call.options.is_at_most_once() => Some(call.op),
            _ => None,
        });
        calls.collect()
    }

    fn refusal(&self, obstacle: RetryObstacle) -> Error {
        Error::not_retryable(&self.run.run_id, obstacle)
    }

    fn unreplayable(&self, reason: ParkReason) -> Error {
        Error::Unreplayable { run_id: self.run.run_id.to_string(), reason }
    }
}

fn requests_cancel(event: &Event) -> bool {
    match event {
        Event::Started(beginning) => beginning.cancel_requested,
        Event::CancelRequested => true,
        _ => false,
    }
}

/// Whether an at-most-once activity has itself said that it failed, or never left its queue. After a
/// panic, or an output that could not be recorded, it may have had its effect.
fn had_no_effect(failure: &Failure) -> bool {
    matches!(
        failure.kind(),
        FailureKind::Application
            | FailureKind::Timeout(Timeout::ScheduleToStart | Timeout::ScheduleToClose)
    )
}

/// Leaves out the input, which an error must not spread.
fn name(call: &Command) -> String {
    match call {
        Command::ScheduleActivity(call) => format!("activity #{} {:?}", call.op, call.name),
        Command::StartChild(child) => format!("child #{} {:?}", child.op, child.workflow),
        Command::SendSignal { op, run_id, message } => {
            format!("signal #{op} {:?} to {run_id:?}", message.name)
        }
        other => other.to_string(),
    }
}

/// Gives the pending operations the options of today's code, and each timer the time that it had left
/// at `rewound_to`. A timer around a failed activity would otherwise fire as soon as that runs again.
fn renew(trial: &mut Trial, pending: &BTreeSet<OpId>, rewound_to: Timestamp) {
    for command in trial.steps.iter_mut().flat_map(|step| &mut step.decision.commands) {
        let op = command.begun_op().filter(|op| pending.contains(op));
        let Some((began, fresh)) = op.and_then(|op| trial.calls.get(&op)) else { continue };
        match (command, fresh) {
            (Command::StartTimer { fire_at, .. }, Command::StartTimer { fire_at: unmoved, .. }) => {
                // An earlier retry has moved the recorded time, but no timer gets more than its length.
                *fire_at = rewound_to + fire_at.since(rewound_to).min(unmoved.since(*began));
            }
            (command, fresh) => *command = fresh.clone(),
        }
    }
}

fn labels_after(steps: &[Step], mut labels: Labels) -> Labels {
    for command in steps.iter().flat_map(|step| &step.decision.commands) {
        if let Command::SetLabel { name, value } = command {
            match value {
                Some(value) => labels.insert(name.clone(), value.clone()),
                None => labels.remove(name),
            };
        }
    }
    labels
}
