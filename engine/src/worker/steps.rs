//! Taking a workflow's step, and carrying out what it decides.

use std::collections::BTreeSet;

use super::core::Core;
use super::lifecycle::NewRun;
use super::setup::Stress;
use crate::client::RunRef;
use crate::error::{Error, Result};
use crate::history::ops::Op;
use crate::history::record::RunKey;
use crate::history::state::RunState;
use crate::history::step_positions::StepPositions;
use crate::history::{
    Beginning, ChildRequest, Command, Decision, Entry, Event, OpId, Outcome, Parent, ParkReason,
    RunOptions, Status,
};
use crate::index::{Stage, Unavailable};
use crate::limits::{LABELS_PER_RUN, LimitExceeded, STEP_BYTES};
use crate::{Failure, Name, Payload, Subject};

/// Why a decision cannot be recorded.
enum Objection {
    Park(ParkReason),
    IndexNotReady(Stage),
}

impl From<ParkReason> for Objection {
    fn from(reason: ParkReason) -> Self {
        Self::Park(reason)
    }
}

impl Core {
    /// Decides the run's oldest undecided event.
    pub fn step(&mut self, key: RunKey) {
        let now = self.now;
        let Some(resident) = self.resident(key) else { return };
        resident.is_lined_up = false;
        let Some(event) = resident.undecided.pop_front() else { return };
        let (decided, step) = (
            resident.machine.step_before(&event, now, &mut resident.undecided),
            resident.machine.steps(),
        );
        let Some(state) = self.state(key) else { return };
        let was_parked = state.extra().parked.is_some();
        let vetted = decided
            .map_err(Objection::Park)
            .and_then(|decision| Ok((self.vet(state, step, &decision)?, decision)));
        // A machine whose decision is not recorded is ahead of its history, and has to go.
        let (taken_ids, decision) = match vetted {
            Ok(vetted) => vetted,
            Err(Objection::Park(reason)) => return self.park(key, reason),
            Err(Objection::IndexNotReady(stage)) => {
                self.evict(key);
                return self.awaiting_index.get_or_insert((stage, Vec::new())).1.push(key);
            }
        };
        if was_parked {
            self.unpark(key);
        }
        if StepPositions::is_due(step - 1)
            && let Some(head) = self.state(key).map(|state| state.head)
        {
            // This decision goes into a new record, so that those up to `head` hold no later step.
            self.journal.cut();
            self.link.step_positions.note(key, head, step - 1);
        }
        let entry = Entry::Decision(decision);
        self.record_at(key, now, &entry);
        self.steps += 1;
        if let Entry::Decision(decision) = entry {
            self.carry_out(key, decision.commands, &taken_ids);
        }
        match self.setup().stress {
            Stress::None => self.charge(key),
            Stress::ReplayEveryStep => self.evict(key),
            Stress::CrashEveryStep => self.crash_due = true,
        }
        self.rouse(key);
        self.start_granted(key);
        self.serve_deferred(key);
    }

    /// Checks that the worker can do all that is asked. Returns, in order, the children whose id
    /// a finished run stands in the way of.
    fn vet(
        &self,
        state: &RunState,
        step: u64,
        decision: &Decision,
    ) -> Result<Vec<OpId>, Objection> {
        let broken = |exceeded: LimitExceeded| ParkReason::BrokenRule {
            step,
            message: exceeded.to_string(),
        };
        let bytes = decision.commands.iter().map(|command| command.size() as u64).sum();
        LimitExceeded::check("what the step records", "bytes", bytes, STEP_BYTES)
            .map_err(broken)?;

        let (setup, mut labels, mut taken_ids) = (self.setup(), None, Vec::new());
        for command in &decision.commands {
            match command {
                Command::ScheduleActivity(request) => {
                    setup.check_activity(&request.name, request.options.placement())?
                }
                Command::StartChild(request) => {
                    setup.check_workflow(&request.workflow, &request.options.placement)?;
                    let standing = request
                        .run_id
                        .as_ref()
                        .map(|id| self.finished_in_the_way(id, request.id_reuse));
                    match standing.transpose() {
                        Ok(standing) => taken_ids.extend(standing.flatten().map(|_| request.op)),
                        Err(Unavailable::NotYet(stage)) => {
                            return Err(Objection::IndexNotReady(stage));
                        }
                        Err(Unavailable::Failed(error)) if error.is_transient() => {
                            return Err(Objection::IndexNotReady(Stage::Retrying));
                        }
                        Err(Unavailable::Failed(error)) => {
                            Err(ParkReason::Unreadable { message: error.to_string() })?
                        }
                    }
                }
                Command::SetLabel { name, value } => {
                    let labels: &mut BTreeSet<_> =
                        labels.get_or_insert_with(|| state.extra().labels.keys().collect());
                    let _ = if value.is_some() { labels.insert(name) } else { labels.remove(name) };
                }
                Command::ContinueAsNew { input } => setup
                    .check_input(&state.workflow, input)
                    .map_err(|error| ParkReason::Undecodable {
                        step,
                        message: format!("continuing as new: {error}"),
                    })?,
                _ => {}
            }
        }
        let labels = labels.map_or(0, |labels| labels.len() as u64);
        LimitExceeded::check("the run", "labels", labels, LABELS_PER_RUN).map_err(broken)?;
        taken_ids.sort_unstable();
        Ok(taken_ids)
    }

    /// Activities and timers need nothing here: recording them put them on the agenda.
    pub fn carry_out(&mut self, key: RunKey, commands: Vec<Command>, taken_ids: &[OpId]) {
        // What is begun in the step that ends the function was never waited for.
        let is_last =
            matches!(commands.last(), Some(Command::Finish(_) | Command::ContinueAsNew { .. }));
        let mut canceled_children = Vec::new();
        for command in commands {
            match command {
                Command::StartChild(request) if !is_last => {
                    let (op, is_taken) = (request.op, taken_ids.binary_search(&request.op).is_ok());
                    let event = match self.start_child(key, *request, is_taken) {
                        Ok((run_id, run_key)) => Event::ChildStarted { op, run_id, run_key },
                        Err(error) => Event::ChildEnded { op, outcome: Err(error.into()) },
                    };
                    self.deliver(key, event);
                }
                Command::SendSignal { op, run_id, message } if !is_last => {
                    let target = self.resolve(&RunRef::latest(run_id.clone()));
                    let sent = target
                        .ok_or_else(|| Error::not_found(Subject::OpenRun, &run_id))
                        .and_then(|target| self.signal(target, *message));
                    self.deliver(
                        key,
                        Event::SignalSent { op, failure: sent.err().map(Failure::from) },
                    );
                }
                Command::Cancel { op } => match self.state(key).and_then(|state| state.ops.get(op))
                {
                    Some(Op::Activity(_)) => self.cancel_activity(key, op),
                    Some(Op::Child(child)) => {
                        canceled_children.extend(child.run.as_ref().map(|(_, child)| *child))
                    }
                    Some(Op::Timer { .. }) | None => {}
                },
                Command::Reply { update, outcome } => self.answer_update(key, update, &outcome),
                Command::Finish(outcome) => self.finish(key, outcome),
                Command::ContinueAsNew { input } => self.continue_as_new(key, input),
                _ => {}
            }
        }
        // Last, because no other run's record may come between a last decision and its closing.
        canceled_children.into_iter().for_each(|child| self.request_cancel(child));
    }

    fn start_child(
        &mut self,
        key: RunKey,
        request: ChildRequest,
        id_is_taken: bool,
    ) -> Result<(Name, RunKey)> {
        let parent = self.state(key).ok_or(Error::ShutDown)?;
        let run_id = request.run_id.unwrap_or_else(|| {
            // The uid keeps it apart from the children of any other run with the parent's id.
            let readable = format!("{}/{:016x}-{}", parent.id, parent.uid.0 as u64, request.op);
            let fits = self.setup().limits.check_id("run id", &readable).is_ok();
            if fits { readable } else { format!("{}-{}", parent.uid, request.op) }.into()
        });
        if id_is_taken || self.runs.key_of(&run_id).is_some() {
            return Err(Error::already_exists(Subject::Run, &run_id));
        }
        let options = RunOptions { trace: Some(parent.trace().own), ..request.options };
        let parent = Some(Parent { run_id: parent.id.clone(), run_key: key, op: request.op });
        self.setup().check_input(&request.workflow, &request.input)?;
        self.check_room(&options)?;
        let ChildRequest { workflow, input, .. } = request;
        Ok((run_id.clone(), self.create_run(NewRun { run_id, workflow, input, options, parent })))
    }

    fn finish(&mut self, key: RunKey, outcome: Outcome) {
        let was_asked = self.state(key).is_some_and(|state| state.cancel_requested);
        let status = match &outcome {
            Ok(_) => Status::Completed,
            Err(failure) if failure.is_canceled() && was_asked => Status::Canceled,
            Err(_) => Status::Failed,
        };
        self.close_run(key, status, outcome, false);
    }

    /// Hands the waiting signals, decided or not, to the next execution in one entry.
    fn continue_as_new(&mut self, key: RunKey, input: Payload) {
        let Some(resident) = self.resident(key) else { return };
        let (first_op, signals) = resident.machine.hand_over(resident.undecided.drain(..));
        let children = self.let_go(key);
        let Some((run_id, cancel_requested)) =
            self.state(key).map(|state| (state.id.clone(), state.cancel_requested))
        else {
            return;
        };
        let beginning =
            Beginning { first_op, signals, cancel_requested, ..self.beginning(run_id, input) };
        self.journal.cut();
        self.begin_function(key, beginning);
        self.part_with(children);
    }
}
