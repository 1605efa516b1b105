//! One execution: Temporal's activations in, its commands out, and our machine between. Nothing here
//! does I/O or reads a clock, since all of it is replayed.

mod answers;
mod budget;
mod commands;
mod deliveries;
mod jobs;
mod journal;
mod outbox;
mod retry;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use cairnflow_engine::activity::Derived;
use cairnflow_engine::client::RunInfo;
use cairnflow_engine::history::{Beginning, Event, Message, OpId};
use cairnflow_engine::telemetry::{RunTrace, TraceExtras};
use cairnflow_engine::workflow::{ForeignHistory, Machine};
use cairnflow_engine::{Activities, Error, Name, ParkReason, Status, Timestamp, Workflows};
use cairnflow_runtime::host::AGENT_WORKFLOW;

use self::budget::TaskBudget;
use self::deliveries::Deliveries;
use self::journal::Journal;
use self::outbox::Outbox;
use self::retry::Recording;
use crate::wire::coresdk::workflow_activation::workflow_activation_job::Variant as Job;
use crate::wire::coresdk::workflow_activation::{InitializeWorkflow, WorkflowActivation};
use crate::wire::coresdk::workflow_commands::update_response::Response;
use crate::wire::coresdk::workflow_commands::workflow_command::Variant as WireCommand;
use crate::wire::coresdk::workflow_commands::{SetPatchMarker, UpdateResponse};
use crate::wire::protocol::{Inheritance, Plan};
use crate::wire::version::Version;
use crate::wire::{self, failure, labels, payload};

/// Temporal ends a run at 51,200 events or 50 MiB, and takes 10,000 signals and 2,000 updates.
const NEARLY_FULL_EVENTS: u32 = 40_000;
const NEARLY_FULL_BYTES: u64 = 36 << 20;
const NEARLY_FULL_SIGNALS: u32 = 8000;
const NEARLY_FULL_UPDATES: u32 = 1600;
const REMEMBERED_REFUSALS: usize = 256;

/// What the runs of one task queue have in common.
pub(crate) struct Setup {
    pub workflows: Workflows,
    pub activities: Activities,
    pub activity_names: BTreeSet<Name>,
    pub namespace: Arc<str>,
    pub task_queue: String,
    pub crash_timeout: std::time::Duration,
    /// Updates whose validator spoiled its run, by run and id. Their task is tried again without them.
    pub refusals: parking_lot::Mutex<VecDeque<((Name, String), Error)>>,
}

pub(crate) struct Run {
    setup: Arc<Setup>,
    info: RunInfo,
    trace: RunTrace,
    trace_extras: TraceExtras,
    /// What the start needs, until the first task has settled it.
    version: Version,
    machine: Machine,
    history: Arc<ForeignHistory>,
    history_events: u32,
    history_bytes: u64,
    /// It has passed over jobs, or has been asked for steps that it did not keep.
    must_be_replayed: bool,
    activated_at_nanos: u64,
    /// The workflow's time.
    now_nanos: u64,
    /// Events that are still to be decided in this activation.
    upcoming: VecDeque<Event>,
    /// For each update among them: its id, and whether it has yet to be validated.
    upcoming_updates: VecDeque<(String, bool)>,
    open_updates: BTreeMap<u64, String>,
    signals: u32,
    updates: u32,
    /// The hashes of keyed signals' keys, oldest first, and as a set.
    signal_keys: (Vec<u64>, BTreeSet<u64>),
    cancel_requested: bool,
    labels_have_changed: bool,
    outbox: Outbox,
    budget: TaskBudget,
    journal: Journal,
    deliveries: Option<Deliveries>,
    /// The command that ends the execution, until it can be sent.
    ending: Option<WireCommand>,
    has_ended: bool,
    /// A long answer whose pieces are being asked for, and its digest.
    long_answer: Option<(u64, payload::Payload)>,
    recording: Option<Recording>,
    /// In a retry: its plan, until the first task has taken it up.
    plan: Option<Plan>,
    /// In a retry: the execution whose idempotency keys it keeps.
    key_scope: Option<String>,
}

/// The time that comes with a local activity's result need not be the same on replay.
fn moves_the_clock(job: &Job) -> bool {
    match job {
        Job::ResolveActivity(activity) => !activity.is_local,
        Job::QueryWorkflow(_) | Job::NotifyHasPatch(_) => false,
        _ => true,
    }
}

fn undecodable(error: Error) -> ParkReason {
    ParkReason::unreadable(error)
}

impl Run {
    pub fn new(setup: Arc<Setup>, start: &InitializeWorkflow) -> Result<Self, ParkReason> {
        let (id, workflow) =
            (Name::from(start.workflow_id.as_str()), Name::from(start.workflow_type.as_str()));
        let uid = wire::uid(&start.first_execution_run_id);
        let version = Version::needed_by(&start.headers)?;
        let mut plan =
            wire::retry::plan_in(&start.headers, &start.arguments).map_err(undecodable)?;
        let mut beginning = match &plan {
            Some(plan) => plan
                .beginning()
                .cloned()
                .ok_or_else(|| ParkReason::unreadable("the plan of its retry has no start"))?,
            None => {
                let input = payload::decode(start.arguments.first()).map_err(undecodable)?;
                let seed = wire::uid(&start.original_execution_run_id);
                let mut beginning = Beginning::new(id.clone(), input, seed);
                beginning.limits = wire::limits();
                beginning.rules = version.rules;
                beginning
            }
        };
        let mut info = RunInfo::new(
            id,
            uid.into(),
            workflow,
            Status::Running,
            wire::timestamp(start.start_time),
        );
        info.labels = labels::of_memo(&start.memo);
        info.parent_run_id =
            start.parent_workflow_info.as_ref().map(|parent| parent.workflow_id.as_str().into());
        let mut keys = Vec::new();
        if !start.continued_from_execution_run_id.is_empty() {
            let inherited: Option<Inheritance> =
                payload::decode(start.arguments.get(1)).map_err(undecodable)?;
            if let Some(it) = inherited {
                (beginning.first_op, beginning.signals, keys) =
                    (it.first_op, it.signals, it.signal_keys);
                (beginning.cancel_requested, info.started_at) =
                    (it.cancel_requested, it.started_at);
            }
        }
        let upcoming = match &mut plan {
            Some(plan) => {
                keys = std::mem::take(&mut plan.inherited.signal_keys);
                std::mem::take(&mut plan.undecided)
            }
            None => vec![Event::Started(Box::new(beginning.clone()))],
        };
        // An agent run is not retried from its history, so its steps would be kept for nothing.
        let is_agent = info.workflow == AGENT_WORKFLOW;
        let (trace_parent, trace_extras) = payload::trace_in(&start.headers);
        Ok(Self {
            machine: Machine::new(&setup.workflows, &info.workflow, &beginning)?,
            trace: RunTrace::new(uid, trace_parent),
            trace_extras,
            version,
            history: Arc::default(),
            history_events: 0,
            history_bytes: 0,
            must_be_replayed: false,
            activated_at_nanos: 0,
            now_nanos: 0,
            cancel_requested: beginning.cancel_requested,
            upcoming: upcoming.into(),
            upcoming_updates: VecDeque::new(),
            open_updates: BTreeMap::new(),
            signals: 0,
            updates: 0,
            signal_keys: (keys.clone(), keys.into_iter().collect()),
            labels_have_changed: false,
            outbox: Outbox::default(),
            budget: TaskBudget::default(),
            journal: Journal::new(&info.run_id),
            deliveries: None,
            ending: None,
            has_ended: false,
            long_answer: None,
            recording: (!is_agent).then(|| Recording::new(info.labels.clone())),
            key_scope: plan.as_ref().and_then(|plan| plan.inherited.key_scope.clone()),
            plan,
            info,
            setup,
        })
    }

    /// After an error the run is of no more use, and Temporal tries the task again.
    pub fn activate(
        &mut self,
        activation: WorkflowActivation,
    ) -> Result<Vec<WireCommand>, ParkReason> {
        self.budget.enter(&activation);
        let jobs: Vec<_> = activation.jobs.into_iter().filter_map(|job| job.variant).collect();
        if jobs.iter().all(|job| matches!(job, Job::QueryWorkflow(_))) {
            let answer = |job| {
                if let Job::QueryWorkflow(query) = job { Some(self.answer(query)) } else { None }
            };
            return Ok(jobs.into_iter().filter_map(answer).collect());
        }
        // A query that was slow to find a worker can bring events that no task has begun on. Deciding
        // them now would give them another time, and another batch, than any replay does.
        let is_same_task = (self.activated_at_nanos, self.history_bytes)
            == (wire::nanos(activation.timestamp), activation.history_size_bytes);
        if is_same_task
            && self.machine.steps() > 0
            && activation.history_length > self.history_events
        {
            self.must_be_replayed = true;
            return Ok(Vec::new());
        }
        if self.is_spoiled() {
            return Err(ParkReason::broken_rule(
                self.machine.steps(),
                "a query or validator changed the run",
            ));
        }
        (self.activated_at_nanos, self.history_events) =
            (wire::nanos(activation.timestamp), activation.history_length);
        self.history_bytes = activation.history_size_bytes;
        if jobs.iter().any(moves_the_clock) {
            self.now_nanos = self.activated_at_nanos;
        }
        if !activation.is_replaying {
            self.recording = None;
        }
        let is_first = self.machine.steps() == 0;
        jobs.into_iter().try_for_each(|job| self.take_job(job))?;
        let history = Arc::make_mut(&mut self.history);
        history.is_replaying = activation.is_replaying;
        history.is_nearly_full = activation.history_length >= NEARLY_FULL_EVENTS
            || activation.history_size_bytes >= NEARLY_FULL_BYTES
            || self.signals >= NEARLY_FULL_SIGNALS
            || self.updates >= NEARLY_FULL_UPDATES;
        if let Some(plan) = self.plan.take() {
            self.resume(plan)?;
        } else if is_first {
            self.settle_version()?;
            self.begin_deliveries();
        }
        self.machine.follow(self.history.clone());
        self.hand_on_late_events()?;
        while let Some(event) = self.upcoming.pop_front() {
            self.decide(event)?;
        }
        Ok(self.commands())
    }

    fn settle_version(&mut self) -> Result<(), ParkReason> {
        let chosen = self.version.choose(Version::NEWEST, &self.history)?;
        if chosen == self.version {
            return Ok(());
        }
        self.version = chosen;
        self.outbox.send_now(SetPatchMarker { patch_id: chosen.marker(), deprecated: false });
        if let Some(Event::Started(beginning)) = self.upcoming.front_mut() {
            beginning.rules = chosen.rules;
            self.machine = Machine::new(&self.setup.workflows, &self.info.workflow, beginning)?;
        }
        Ok(())
    }

    /// It must then be replayed before it takes another step.
    pub fn is_spoiled(&self) -> bool {
        self.must_be_replayed || self.machine.is_spoiled()
    }

    pub fn derived(&self, op: OpId) -> Option<Derived> {
        self.machine.activity_input(op)?.1
    }

    fn now(&self) -> Timestamp {
        Timestamp::from_millis(self.now_nanos / 1_000_000)
    }

    fn decide(&mut self, event: Event) -> Result<(), ParkReason> {
        let event = match event {
            // One that has its number was admitted by the run that this one retries.
            Event::Update { update: 0, message } => self.admit_update(message),
            other => Some(other),
        };
        let Some(event) = event else { return Ok(()) };
        if self.has_ended {
            if let Some(recording) = &mut self.recording {
                recording.undecided.push(event);
            }
            return Ok(());
        }
        if self.is_spoiled() {
            return Err(ParkReason::broken_rule(
                self.machine.steps(),
                "a validator changed the run",
            ));
        }
        self.cancel_requested |= matches!(event, Event::CancelRequested);
        let decision = self.machine.step_before(&event, self.now(), &mut self.upcoming)?;
        self.record_step(event, &decision);
        self.carry_out(decision.commands)
    }

    /// An update that is refused is in no history, so it must leave no trace here.
    fn admit_update(&mut self, message: Message) -> Option<Event> {
        let (id, must_validate) = self.upcoming_updates.pop_front()?;
        if !self.has_ended && self.repeat_update(&id) {
            return None;
        }
        let verdict = match must_validate {
            _ if matches!(self.ending, Some(WireCommand::ContinueAsNewWorkflowExecution(_))) => {
                Err(Error::Unreachable("the run is continuing as new".to_owned()))
            }
            _ if self.has_ended => Err(Error::finished(&self.info.run_id)),
            true => self.validate(&id, &message),
            false => Ok(()),
        };
        if let Err(error) = verdict {
            self.respond(id, Response::Rejected(failure::refusal(&error)));
            return None;
        }
        self.updates += 1;
        let update = self.machine.steps() + 1;
        self.respond(id.clone(), Response::Accepted(()));
        self.open_updates.insert(update, id);
        Some(Event::Update { update, message })
    }

    fn validate(&mut self, id: &str, message: &Message) -> Result<(), Error> {
        let update = (self.info.run_id.clone(), id.to_owned());
        if let Some((_, refusal)) =
            self.setup.refusals.lock().iter().find(|(known, _)| *known == update)
        {
            return Err(refusal.clone());
        }
        let verdict = self.machine.validate_update(message);
        if let (Err(refusal), true) = (&verdict, self.is_spoiled()) {
            let mut refusals = self.setup.refusals.lock();
            refusals.push_front((update, refusal.clone()));
            refusals.truncate(REMEMBERED_REFUSALS);
        }
        verdict
    }

    fn respond(&mut self, protocol_instance_id: String, response: Response) {
        self.outbox.send_now(UpdateResponse { protocol_instance_id, response: Some(response) });
    }

    fn commands(&mut self) -> Vec<WireCommand> {
        if std::mem::take(&mut self.labels_have_changed) {
            self.send_labels();
        }
        self.deliver_news();
        if self.has_ended {
            self.budget.drop_side_effects();
        }
        let ready = self.outbox.drain(self.has_ended);
        let mut commands = self.budget.pass(ready, &self.history, &mut self.outbox);
        if let Some(ending) = &self.ending
            && self.deliveries.as_ref().is_none_or(Deliveries::has_courier)
            && self.budget.admit(ending, &self.history, &mut self.outbox, &mut commands)
        {
            commands.extend(self.ending.take());
        }
        commands
    }
}
