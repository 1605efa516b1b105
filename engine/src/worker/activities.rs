//! Starting attempts, and deciding what follows when they end.

use std::sync::Arc;

use super::core::Core;
use super::host::{LocalAttempt, Token};
use super::launch::{AttemptId, Launch};
use super::queue::Slot;
use super::residence::Resident;
use crate::activity::{Ending, TimeLimits};
use crate::error::{Error, Result};
use crate::history::ops::{ActivityState, Phase};
use crate::history::record::{RunKey, Work};
use crate::history::{Event, Note, OpId, Outcome};
use crate::retry::Verdict;
use crate::time::Millis;
use crate::{Failure, FailureKind, Subject, Timeout};

impl Core {
    pub fn activity(&self, key: RunKey, op: OpId) -> Option<&ActivityState> {
        self.state(key)?.activity(op)
    }

    pub fn has_attempts(&self, key: RunKey) -> bool {
        self.runs.get(key).is_some_and(|run| run.attempts > 0)
    }

    /// Starts what the queues let start.
    pub fn dispatch(&mut self) {
        if self.draining || self.crash_due {
            return;
        }
        self.admit_runs();
        if self.isolate_suspects() {
            return;
        }
        while let Some((ticket, slot)) = self.agenda.activities.next(self.now) {
            self.record_pace(Work::Activities, &slot);
            self.start_attempt(ticket.run, ticket.op, slot);
        }
    }

    /// Uses the slots that waited for the run to load, or gives them back if it cannot move.
    pub fn start_granted(&mut self, key: RunKey) {
        if self.attempts.granted.is_empty() {
            return;
        }
        let granted = self.attempts.granted.range((key, 0)..=(key, OpId::MAX));
        for id in granted.map(|(id, _)| *id).collect::<Vec<_>>() {
            let Some(slot) = self.attempts.granted.remove(&id) else { continue };
            let may_start = !self.draining && !self.crash_due;
            if may_start {
                self.start_attempt(key, id.1, slot)
            } else {
                self.agenda.activities.release(slot)
            }
        }
    }

    /// An activity that is passed over here gets back in line when its run can move again, or ends
    /// when its alarm rings.
    pub fn start_attempt(&mut self, key: RunKey, op: OpId, slot: Slot) {
        let can_move = self.state(key).filter(|state| {
            state.admitted && state.extra().parked.is_none() && !state.is_overdue(op, self.now)
        });
        let queued = can_move
            .and_then(|state| state.activity(op))
            .filter(|activity| matches!(activity.phase, Phase::Queued { .. }));
        let Some(cancel_requested) = queued.map(|activity| activity.cancel_requested) else {
            return self.agenda.activities.release(slot);
        };
        if cancel_requested {
            self.agenda.activities.release(slot);
            return self.cancel_activity(key, op);
        }
        // A fork's workflow gets to withdraw what was approved for the original alone.
        let is_ready = |resident: &mut Resident| {
            !matches!(resident.undecided.front(), Some(Event::Forked { .. }))
        };
        if !self.resident(key).is_some_and(is_ready) {
            self.request_load(key);
            let duplicate = self.attempts.granted.insert((key, op), slot);
            return duplicate.into_iter().for_each(|slot| self.agenda.activities.release(slot));
        }
        let Some(launch) = self.prepare_launch(key, op) else {
            return self.agenda.activities.release(slot);
        };
        let (id, control) = (launch.attempt.id, launch.attempt.control.clone());
        self.note(key, Note::AttemptStarted { op, attempt: id.attempt });
        self.attempts.add(id, control, slot);
        self.runs.get_mut(key).into_iter().for_each(|run| run.attempts += 1);
        self.journal.launch_after_sync(launch);
        self.charge(key);
    }

    fn prepare_launch(&mut self, run: RunKey, op: OpId) -> Option<Launch> {
        let (input, derived) = self.resident(run)?.machine.activity_input(op)?;
        let state = self.state(run)?;
        let activity = state.activity(op)?;
        let attempt = LocalAttempt {
            id: AttemptId { run, op, attempt: activity.attempts.saturating_add(1) },
            run_id: state.id.clone(),
            uid: state.uid,
            progress: activity.progress.clone(),
            derived,
            control: Arc::default(),
        };
        let (name, limits) = (activity.name.clone(), TimeLimits::of(&activity.options));
        Some(Launch { name, trace: state.trace().own, attempt, input, limits })
    }

    /// The activity, if this attempt is still the one that speaks for it.
    fn current(&self, id: AttemptId) -> Option<&ActivityState> {
        self.activity(id.run, id.op)
            .filter(|activity| activity.is_running() && activity.attempts == id.attempt)
    }

    /// Records the note unless the attempt has been superseded.
    pub fn note_for_attempt(&mut self, id: AttemptId, note: Note) -> bool {
        let is_current = self.current(id).is_some();
        if is_current {
            self.note(id.run, note);
        }
        is_current
    }

    pub fn attempt_ended(&mut self, id: AttemptId, ending: Ending) {
        let Some(slot) = self.attempts.remove(id) else { return };
        self.agenda.activities.release(slot);
        self.runs.get_mut(id.run).into_iter().for_each(|run| run.attempts -= 1);
        self.charge(id.run);
        let Some(cancel_requested) = self.current(id).map(|activity| activity.cancel_requested)
        else {
            return;
        };
        match ending {
            Ending::Returned(Ok(output)) => {
                if let Some(resident) = self.resident(id.run) {
                    resident.machine.expect_output(id.op, output.decoded);
                }
                self.end_activity(id.run, id.op, Ok(output.payload));
            }
            Ending::Returned(Err(failure)) if failure.kind() == FailureKind::Deferred => {
                self.note(id.run, Note::AttemptDeferred { op: id.op });
                if cancel_requested {
                    self.cancel_activity(id.run, id.op);
                }
            }
            Ending::Returned(Err(failure)) => self.fail_attempt(id.run, id.op, failure),
            Ending::CutOff(failure) => self.cut_off(id.run, id.op, failure),
        }
    }

    /// Ends an attempt whose effect nobody can vouch for.
    pub fn cut_off(&mut self, key: RunKey, op: OpId, failure: Failure) {
        if let Some(activity) = self.activity(key, op) {
            self.fail_attempt(key, op, activity.options.cut_off(failure));
        }
    }

    fn fail_attempt(&mut self, key: RunKey, op: OpId, failure: Failure) {
        let chance = self.random.f64();
        let Some(activity) = self.activity(key, op) else { return };
        let (options, failures) =
            (activity.options.settings(), activity.failures.saturating_add(1));
        let retry_at = match options.retry.judge(&failure, failures, chance) {
            _ if options.at_most_once => return self.end_activity(key, op, Err(failure)),
            Verdict::NotRetryable => return self.end_activity(key, op, Err(failure)),
            _ if activity.cancel_requested => {
                return self.end_activity(key, op, Err(Failure::canceled()));
            }
            Verdict::Exhausted if !options.retry.park_when_exhausted => {
                return self.end_activity(key, op, Err(failure));
            }
            Verdict::Exhausted => None,
            Verdict::RetryAfter(delay) => Some(self.now + delay),
        };
        self.attempts.supersede(key, op);
        self.note(key, Note::AttemptFailed { op, failure, retry_at });
    }

    pub fn end_activity(&mut self, key: RunKey, op: OpId, outcome: Outcome) {
        self.attempts.supersede(key, op);
        self.deliver(key, Event::ActivityEnded { op, outcome });
    }

    /// A running attempt gets its grace, and its own end is what the workflow learns.
    pub fn cancel_activity(&mut self, key: RunKey, op: OpId) {
        match self.activity(key, op).map(|activity| activity.phase) {
            Some(Phase::Running { .. }) => self.attempts.cancel(key, op),
            Some(Phase::Deferred { .. }) => self.cut_off(key, op, Failure::canceled()),
            Some(_) => self.end_activity(key, op, Err(Failure::canceled())),
            None => {}
        }
    }

    pub fn time_out_activity(&mut self, key: RunKey, op: OpId, which: Timeout, limit: Millis) {
        let Some(activity) = self.activity(key, op) else { return };
        let mut failure = Failure::timeout(which, limit);
        if let Some(last) =
            activity.last_failure.as_ref().filter(|_| which == Timeout::ScheduleToClose)
        {
            failure =
                Failure::of(failure.kind(), format_args!("{failure}; its last failure: {last}"));
        }
        match activity.phase {
            Phase::Running { .. } | Phase::Deferred { .. } => self.cut_off(key, op, failure),
            _ => self.end_activity(key, op, Err(failure)),
        }
    }

    pub fn complete_activity(&mut self, token: &Token, outcome: Outcome) -> Result<()> {
        let not_pending = || Error::not_found(Subject::PendingActivity, &token.to_string());
        let state = self.state(token.run).filter(|state| state.uid == token.uid);
        let activity = state.and_then(|state| state.activity(token.op)).ok_or_else(not_pending)?;
        match outcome {
            // The work is done, even if the attempt that handed it out has been given up on.
            Ok(output) => {
                self.setup().check_output(&activity.name, &output)?;
                self.end_activity(token.run, token.op, Ok(output));
            }
            Err(failure) if failure.kind() == FailureKind::Deferred => {
                Err(Error::invalid("failure", "it only defers"))?
            }
            Err(failure)
                if activity.attempts == token.attempt
                    && matches!(activity.phase, Phase::Running { .. } | Phase::Deferred { .. }) =>
            {
                self.fail_attempt(token.run, token.op, failure);
            }
            Err(_) => return Err(not_pending()),
        }
        Ok(())
    }
}
