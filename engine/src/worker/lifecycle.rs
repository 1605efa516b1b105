//! Creating, admitting, cancelling and closing runs.

use std::collections::VecDeque;

use tracing::level_filters::LevelFilter;

use super::core::{Core, add_waiter};
use super::journal::Effect;
use super::link::Reply;
use crate::client::{RunRef, StartRequest, Started};
use crate::error::{Error, Result};
use crate::history::ops::Op;
use crate::history::record::{RunKey, Work};
use crate::history::state::RunState;
use crate::history::{Beginning, Entry, Event, Note, Opening, Outcome, Parent, RunOptions, Status};
use crate::index::{Finished, Stage, Unavailable};
use crate::limits::LimitExceeded;
use crate::workflow::Machine;
use crate::{Failure, FailureKind, IdReuse, Name, ParentClose, Payload, Subject};

pub(super) struct NewRun {
    pub run_id: Name,
    pub workflow: Name,
    pub input: Payload,
    pub options: RunOptions,
    pub parent: Option<Parent>,
}

/// What became of a start.
pub(super) enum StartOutcome {
    Open(Started),
    Finished(Box<Finished>),
    /// A new run is allowed, unless this one has had the signal already.
    MayRepeat(Box<Finished>),
    IndexNotReady(Stage),
}

type Children = Vec<(RunKey, ParentClose)>;

impl Core {
    /// `unsignalled` is a finished run that is known not to have had the request's signal.
    pub fn start(
        &mut self,
        request: StartRequest,
        unsignalled: Option<RunKey>,
    ) -> Result<StartOutcome> {
        let StartRequest { workflow, input, run_id, id_reuse, options, signal } = request;
        let open = run_id.as_ref().and_then(|id| self.runs.key_of(id));
        if let Some((key, state)) = open.and_then(|key| Some((key, self.state(key)?)))
            && (id_reuse != IdReuse::TerminateExisting
                || signal.as_ref().is_some_and(|signal| state.has_seen(signal)))
        {
            if id_reuse == IdReuse::Reject || state.workflow != workflow {
                return Err(Error::already_exists(Subject::Run, &state.id));
            }
            let run = RunRef::exactly(state.id.clone(), key);
            signal.into_iter().try_for_each(|signal| self.signal(key, signal))?;
            return Ok(StartOutcome::Open(Started::new(run, false)));
        }
        let is_keyed = signal.as_ref().is_some_and(|signal| signal.key.is_some());
        let look_up = |id: &Name| {
            if is_keyed {
                self.link.catalog.find_id(id)
            } else {
                self.finished_in_the_way(id, id_reuse)
            }
        };
        match run_id.as_ref().map_or(Ok(None), look_up) {
            Ok(Some(run)) if !keeps_its_id(&run, id_reuse) => {
                if unsignalled != Some(run.key) {
                    return Ok(StartOutcome::MayRepeat(Box::new(run)));
                }
            }
            Ok(Some(run)) if id_reuse == IdReuse::Reject || run.workflow != workflow => {
                return Err(Error::already_exists(Subject::Run, &run.id));
            }
            Ok(Some(run)) => return Ok(StartOutcome::Finished(Box::new(run))),
            Ok(None) => {}
            Err(Unavailable::NotYet(stage)) => return Ok(StartOutcome::IndexNotReady(stage)),
            Err(Unavailable::Failed(error)) => return Err(error),
        }
        self.check_room(&options)?;
        if let Some(key) = open {
            self.terminate(key, "another run was started with its id");
        }
        let run_id = run_id.unwrap_or_else(|| self.random.uuid().into());
        let key = self.create_run(NewRun {
            run_id: run_id.clone(),
            workflow,
            input,
            options,
            parent: None,
        });
        signal.into_iter().for_each(|signal| self.deliver(key, Event::Signal(signal)));
        Ok(StartOutcome::Open(Started::new(RunRef::exactly(run_id, key), true)))
    }

    /// The finished run, if any, that keeps this id from being used again under the policy.
    pub fn finished_in_the_way(
        &self,
        id: &str,
        policy: IdReuse,
    ) -> Result<Option<Finished>, Unavailable> {
        match policy {
            IdReuse::IfFinished | IdReuse::TerminateExisting => Ok(None),
            _ => Ok(self.link.catalog.find_id(id)?.filter(|run| keeps_its_id(run, policy))),
        }
    }

    pub fn check_room(&self, options: &RunOptions) -> Result<()> {
        let (open, limit) = (self.runs.len() as u64, self.setup().limits.open_runs);
        LimitExceeded::check("the worker's load", "open runs", open + 1, limit)
            .map_err(Error::Overloaded)?;
        let Some(queue) = &options.placement.queue else { return Ok(()) };
        let backlog = self.agenda.runs.backlog(&options.placement);
        let (waiting, capacity) = backlog.ok_or_else(|| Error::not_found(Subject::Queue, queue))?;
        LimitExceeded::check(&format!("the queue {queue:?}"), "waiting runs", waiting + 1, capacity)
            .map_err(Error::Overloaded)
    }

    pub fn create_run(&mut self, new: NewRun) -> RunKey {
        let NewRun { run_id, workflow, input, options, parent } = new;
        let beginning = self.beginning(run_id.clone(), input);
        let uid = self.random.uid();
        let key =
            self.open_run(Opening { run_id, workflow, uid, parent, forked_from: None, options });
        self.begin_function(key, beginning);
        key
    }

    pub fn open_run(&mut self, opening: Opening) -> RunKey {
        let key = self.journal.cut();
        let state = RunState::new(&opening, key, self.now);
        self.agenda.add_run(key, &state);
        self.labelled.add(key, &state.extra().labels);
        self.runs.push(key, state);
        self.record_at(key, self.now, &Entry::Opened(Box::new(opening)));
        key
    }

    pub fn beginning(&mut self, run_id: Name, input: Payload) -> Beginning {
        Beginning {
            limits: self.setup().limits,
            ..Beginning::new(run_id, input, self.random.uid())
        }
    }

    pub fn begin_function(&mut self, key: RunKey, beginning: Beginning) {
        let Some(state) = self.state(key) else { return };
        let machine = Machine::new(&self.setup().workflows, &state.workflow, &beginning);
        let entry = Entry::Event(Event::Started(Box::new(beginning)));
        self.record_at(key, self.now, &entry);
        match (machine, entry) {
            (Ok(machine), Entry::Event(started)) => {
                self.settle_in(key, machine, VecDeque::from([started]))
            }
            (Err(reason), _) => self.park(key, reason),
            (Ok(_), _) => {}
        }
    }

    /// Lets queued runs begin, as far as their queues allow. A run's slot follows from its state.
    pub fn admit_runs(&mut self) {
        while self.journal.has_room()
            && let Some((ticket, slot)) = self.agenda.runs.next(self.now)
        {
            self.record_pace(Work::Runs, &slot);
            self.note(ticket.run, Note::Admitted);
            if let Some(run) = self.runs.get(ticket.run) {
                self.agenda.add_ops(ticket.run, &run.state);
            }
            self.rouse(ticket.run);
        }
    }

    pub fn await_result(&mut self, run: &RunRef, reply: Reply<Option<Outcome>>) {
        match self.resolve(run) {
            Some(key) => add_waiter(self.callers.results.entry(key).or_default(), reply),
            None => {
                let outcome = self.callers.unclaimed.claim(run);
                self.answer(reply, Ok(outcome))
            }
        }
    }

    pub fn request_cancel(&mut self, key: RunKey) {
        match self.state(key) {
            Some(state) if !state.admitted => {
                self.stop_run(key, Status::Canceled, Failure::canceled())
            }
            Some(state) if !state.cancel_requested => self.deliver(key, Event::CancelRequested),
            _ => {}
        }
    }

    pub fn terminate(&mut self, key: RunKey, reason: &str) {
        self.stop_run(key, Status::Terminated, terminated(reason));
    }

    pub fn try_again(&mut self, key: RunKey) {
        let Some(state) = self.state(key) else { return };
        let is_parked = state.extra().parked.is_some();
        if state.activities().any(|(_, activity)| activity.park_reason().is_some()) {
            self.note(key, Note::ActivitiesUnparked);
        }
        if is_parked {
            self.request_load(key);
        }
    }

    /// Ends a run without asking its workflow.
    pub fn stop_run(&mut self, key: RunKey, status: Status, failure: Failure) {
        self.close_run(key, status, Err(failure), true);
    }

    pub fn close_run(&mut self, key: RunKey, status: Status, outcome: Outcome, is_stopped: bool) {
        let children = self.close_alone(key, status, outcome, is_stopped);
        self.part_with(children);
    }

    /// Applies the parent-close policies. A list, not recursion: a family can be any depth.
    pub fn part_with(&mut self, mut children: Children) {
        while let Some((child, policy)) = children.pop() {
            match policy {
                ParentClose::Abandon => {}
                ParentClose::Cancel => self.request_cancel(child),
                ParentClose::Terminate => {
                    let failure = terminated("its parent has ended");
                    children.extend(self.close_alone(
                        child,
                        Status::Terminated,
                        Err(failure),
                        true,
                    ));
                }
            }
        }
    }

    /// Stops what the workflow function left under way, and returns its open children.
    pub fn let_go(&mut self, key: RunKey) -> Children {
        for (op, _) in self.runs.get(key).iter().flat_map(|run| run.state.activities()) {
            self.attempts.supersede(key, op);
        }
        self.fail_unanswered_updates(key);
        let child = |(_, op): (_, &Op)| match op {
            Op::Child(child) => child.run.as_ref().map(|(_, key)| (*key, child.parent_close)),
            _ => None,
        };
        self.state(key).map_or_else(Vec::new, |state| state.ops.iter().filter_map(child).collect())
    }

    fn close_alone(
        &mut self,
        key: RunKey,
        status: Status,
        outcome: Outcome,
        is_stopped: bool,
    ) -> Children {
        let children = self.let_go(key);
        let stopped_by = outcome.as_ref().err().filter(|_| is_stopped).cloned();
        let Some(closing) = self.state(key).map(|state| state.closing(status, stopped_by)) else {
            return children;
        };
        let entry = Entry::Closed(Box::new(closing));
        self.record_at(key, self.now, &entry);
        if is_stopped {
            self.evict(key)
        } else {
            self.retire(key)
        }
        let (Some(run), Entry::Closed(closing)) = (self.runs.remove(key), entry) else {
            return children;
        };
        self.labelled.remove(key, &run.state.extra().labels);
        self.agenda.remove_run(key, &run.state);
        self.parked.remove(&key);
        if LevelFilter::current() >= LevelFilter::INFO {
            let (link, trace) = (self.link.clone(), run.state.trace());
            let (closing, outcome) = (closing.clone(), outcome.clone());
            let emit = move || link.setup.workflows.trace_run(&closing, &outcome, trace);
            self.journal.after_sync(Effect::Tell(Box::new(emit)));
        }
        self.link.catalog.add_finished(Finished::new(key, run.state.head, self.now, *closing));
        self.start_granted(key);
        self.serve_deferred(key);
        let waiters = self.callers.results.remove(&key);
        if waiters.is_none() && run.state.extra().parent.is_none() {
            self.callers.unclaimed.add(key, &run.state.id, &outcome);
        }
        for reply in waiters.unwrap_or_default() {
            self.answer(reply, Ok(Some(outcome.clone())));
        }
        // A parent that has continued as new no longer has the operation.
        if let Some(Parent { run_key, op, .. }) = run.state.extra().parent
            && self.state(run_key).is_some_and(|parent| parent.ops.get(op).is_some())
        {
            self.deliver(run_key, Event::ChildEnded { op, outcome });
        }
        children
    }
}

fn keeps_its_id(run: &Finished, policy: IdReuse) -> bool {
    match policy {
        IdReuse::IfFinished | IdReuse::TerminateExisting => false,
        IdReuse::IfFailed => run.status == Status::Completed,
        IdReuse::UseExisting | IdReuse::Reject => true,
    }
}

fn terminated(reason: &str) -> Failure {
    Failure::of(FailureKind::Terminated, format_args!("terminated: {reason}"))
}
