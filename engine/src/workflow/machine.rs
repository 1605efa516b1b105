use std::collections::{BTreeMap, VecDeque};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context as Task, Poll, Waker};

use futures_util::future::BoxFuture;

use super::cell::MOST_LASTING_REGIONS;
use super::scheduler::{Scheduler, TaskId, TaskWaker};
use super::shared::{Recorded, Shared, Slot, SlotKind};
use super::{Context, ForeignHistory, Workflows};
use crate::activity::{Decoded, Derived};
use crate::error::{Error, Result, panic_message};
use crate::history::{
    Beginning, Command, Decision, Event, Message, OpId, Outcome, ParkReason, RULES_VERSION,
};
use crate::prefetch::{Region, prefetch};
use crate::telemetry::quietly;
use crate::{Failure, FailureKind, Name, Payload, Subject, Timestamp};

/// An update's id is the number of its step, so no update's task can have this one.
const MAIN_TASK: TaskId = 0;
/// A step that takes this many polls is taken to be spinning.
const MOST_POLLS: u32 = 1_000_000;

const NOT_DURABLE: &str = "the workflow awaits something that is not durable, such as a tokio \
    timer, channel or task, or I/O; use ctx.sleep, ctx.signal or ctx.activity instead";

/// One execution of a workflow function: it takes events, one at a time, and answers each with a
/// decision.
///
/// The first event must be the [`Event::Started`] that holds the machine's [`Beginning`]. After
/// an error the machine is of no more use. Dropping it records and cancels nothing.
pub struct Machine {
    ctx: Context,
    scheduler: Arc<Scheduler>,
    /// The workflow function, until it has returned.
    main: Option<RunningTask>,
    /// The handler of each unanswered update, in order of the updates' ids.
    updates: Vec<RunningTask>,
    keyed_updates: BTreeMap<Name, u64>,
    keyed_replies: BTreeMap<u64, Option<Outcome>>,
    footprint: usize,
    /// What the next step is likely to use, beyond the machine's own parts.
    pending_memory: [Region; 2],
    lasting_memory: Vec<Region>,
    spoiled: bool,
    steps: u64,
    replays_foreign_history: bool,
}

struct RunningTask {
    future: BoxFuture<'static, Outcome>,
    signal: Arc<TaskWaker>,
    waker: Waker,
}

impl RunningTask {
    fn spawn(id: TaskId, future: BoxFuture<'static, Outcome>, scheduler: &Arc<Scheduler>) -> Self {
        let scheduler = scheduler.clone();
        let signal = Arc::new(TaskWaker { id, scheduler, queued: AtomicBool::new(false) });
        let waker = Waker::from(signal.clone());
        waker.wake_by_ref();
        Self { future, signal, waker }
    }

    fn poll(&mut self) -> Poll<Outcome> {
        self.signal.queued.store(false, Ordering::Relaxed);
        self.future.as_mut().poll(&mut Task::from_waker(&self.waker))
    }
}

/// What has become of an update with a known key.
#[doc(hidden)]
#[derive(Debug)]
pub enum UpdateStatus {
    /// Its handler is at work under this number.
    Pending(u64),
    /// It has had this reply.
    Answered(Outcome),
}

impl Machine {
    /// A machine for the named workflow that has taken no step yet.
    pub fn new(
        workflows: &Workflows,
        workflow: &str,
        beginning: &Beginning,
    ) -> Result<Self, ParkReason> {
        let unregistered =
            || ParkReason::Unregistered { kind: Subject::Workflow, name: workflow.into() };
        let definition = workflows.get(workflow).ok_or_else(unregistered)?;
        if beginning.rules != RULES_VERSION {
            let message = format!(
                "the run needs version {} of the scheduling rules, which this release lacks",
                beginning.rules
            );
            return Err(ParkReason::Unreadable { message });
        }
        let ctx = Context { shared: Arc::new(Shared::new(beginning)), shielded: false };
        let main = (definition.body)(ctx.clone(), beginning.input.clone());
        let (keyed_updates, keyed_replies) = Default::default();
        let footprint = 2048 + size_of_val(&*main);
        let scheduler = ctx.shared.scheduler.clone();
        let _entered = scheduler.enter();
        Ok(Self {
            ctx,
            main: Some(RunningTask::spawn(MAIN_TASK, main, &scheduler)),
            scheduler,
            updates: Vec::new(),
            keyed_updates,
            keyed_replies,
            footprint,
            pending_memory: Default::default(),
            lasting_memory: Vec::new(),
            spoiled: false,
            steps: 0,
            replays_foreign_history: false,
        })
    }

    /// Asks for the memory that a step will use.
    pub(crate) fn prefetch(&self) {
        prefetch(&*self.ctx.shared);
        prefetch(&*self.scheduler);
        if let Some(main) = &self.main {
            prefetch(&*main.signal);
            prefetch(&*main.future);
        }
        self.pending_memory.iter().chain(&self.lasting_memory).for_each(Region::prefetch);
    }

    /// Takes a step for the first time.
    pub fn step(&mut self, event: &Event, now: Timestamp) -> Result<Decision, ParkReason> {
        match self.replays_foreign_history {
            true => quietly(|| self.advance(event, now, None)),
            false => self.advance(event, now, None),
        }
    }

    /// Like [`Machine::step`], when more events are recorded behind this one already, so that
    /// [`Context::try_signal`] can see the signals among them. They are left as they are.
    pub fn step_before(
        &mut self,
        event: &Event,
        now: Timestamp,
        upcoming: &mut VecDeque<Event>,
    ) -> Result<Decision, ParkReason> {
        if upcoming.is_empty() {
            return self.step(event, now);
        }
        std::mem::swap(&mut self.ctx.shared.lock().upcoming, upcoming);
        let decision = self.step(event, now);
        std::mem::swap(&mut self.ctx.shared.lock().upcoming, upcoming);
        decision
    }

    /// For an engine that keeps histories of its own: says what holds for the next steps, which are
    /// all taken with [`Machine::step_before`].
    ///
    /// From then on a side effect waits for an [`Event::ActivityEnded`] with the outcome that the
    /// engine first got in its [`Command::RecordValue`].
    pub fn follow(&mut self, history: Arc<ForeignHistory>) {
        self.replays_foreign_history = history.is_replaying;
        self.ctx.shared.lock().foreign = Some(history);
    }

    /// Takes a step again, and checks that the code still decides what was `recorded`.
    pub fn replay_step(
        &mut self,
        event: &Event,
        now: Timestamp,
        recorded: &Decision,
    ) -> Result<(), ParkReason> {
        self.decide_again(event, now, recorded).map(drop)
    }

    /// Like [`Machine::replay_step`], and gives the decision with the options of today's code.
    pub(crate) fn decide_again(
        &mut self,
        event: &Event,
        now: Timestamp,
        recorded: &Decision,
    ) -> Result<Decision, ParkReason> {
        let read_back = Recorded::in_commands(&recorded.commands);
        let found = quietly(|| self.advance(event, now, Some(read_back)))?;
        super::replay::compare(self.steps(), &recorded.commands, &found.commands)?;
        Ok(found)
    }

    fn advance(
        &mut self,
        event: &Event,
        now: Timestamp,
        recorded: Option<Recorded>,
    ) -> Result<Decision, ParkReason> {
        let _entered = self.scheduler.enter();
        self.steps += 1;
        let step = {
            let mut inner = self.ctx.shared.lock();
            inner.step = self.steps;
            inner.now = inner.now.max(now);
            inner.recorded = recorded;
            inner.receive(event);
            inner.step
        };
        self.footprint += event.size();
        let broken = |message: &str| ParkReason::BrokenRule { step, message: message.to_owned() };
        if let Event::Update { update, message } = event {
            self.accept_update(*update, message)?;
        }
        let settled = catch_unwind(AssertUnwindSafe(|| self.settle()))
            .map_err(|panic| ParkReason::Panicked { step, message: panic_message(&*panic) })?;

        let shared = &self.ctx.shared;
        let mut inner = shared.lock();
        if let Some(reason) = inner.fault.take() {
            return Err(reason);
        }
        if !settled {
            return Err(broken(
                "the workflow keeps waking itself without waiting for anything durable",
            ));
        }
        let stalled = inner.ending.is_none() && inner.awaited == 0 && inner.waits.is_empty();
        if stalled || shared.scheduler.is_disturbed() {
            return Err(broken(NOT_DURABLE));
        }
        self.pending_memory = inner.pending_memory();
        if !inner.lasting_memory.is_empty() {
            let room = MOST_LASTING_REGIONS - self.lasting_memory.len();
            self.lasting_memory
                .extend(std::mem::take(&mut inner.lasting_memory).into_iter().take(room));
        }
        let mut commands = std::mem::take(&mut inner.commands);
        if !inner.cancels.is_empty() || !inner.lasting_cancels.is_empty() {
            commands.extend(inner.take_cancels());
        }
        if let Some(ending) = inner.ending.take() {
            commands.push(ending);
        }
        Ok(Decision {
            commands,
            mailbox_signals: inner.mailbox.signals,
            mailbox_bytes: inner.mailbox.bytes,
        })
    }

    fn accept_update(&mut self, update: u64, message: &Message) -> Result<(), ParkReason> {
        let handler = self.ctx.shared.lock().handlers.updates.get(&message.name).cloned();
        let unregistered =
            || ParkReason::Unregistered { kind: Subject::Update, name: message.name.clone() };
        let (_, body) = handler.ok_or_else(unregistered)?;
        if self.updates.last().map_or(MAIN_TASK, |task| task.signal.id) >= update {
            return Err(ParkReason::Unreadable {
                message: format!("update {update} is out of order"),
            });
        }
        if let Some(key) = &message.key {
            self.keyed_updates.insert(key.clone(), update);
            self.keyed_replies.insert(update, None);
        }
        self.updates.push(RunningTask::spawn(
            update,
            body(message.payload.clone()),
            &self.scheduler,
        ));
        Ok(())
    }

    /// Polls until nothing can move. False if that point is never reached.
    fn settle(&mut self) -> bool {
        let mut conditions_are_stale = true;
        for _ in 0..MOST_POLLS {
            if let Some(id) = self.scheduler.next_ready() {
                if id == MAIN_TASK {
                    self.poll_main()
                } else {
                    self.poll_update(id)
                }
                continue;
            }
            let mut inner = self.ctx.shared.lock();
            // A condition that came true let code run, which may have made another one true.
            conditions_are_stale |= std::mem::take(&mut inner.condition_met);
            let stopped = inner.ending.is_some() || inner.fault.is_some();
            if stopped || !conditions_are_stale || !inner.wake_waits(|wait| wait.signal.is_none()) {
                return true;
            }
            conditions_are_stale = false;
        }
        false
    }

    fn poll_main(&mut self) {
        if let Some(Poll::Ready(outcome)) = self.main.as_mut().map(RunningTask::poll) {
            self.main = None;
            self.ctx.shared.lock().ending.get_or_insert(Command::Finish(outcome));
        }
    }

    fn poll_update(&mut self, id: TaskId) {
        let Ok(index) = self.updates.binary_search_by_key(&id, |task| task.signal.id) else {
            return;
        };
        let Poll::Ready(outcome) = self.updates[index].poll() else { return };
        self.updates.remove(index);
        if let Some(reply) = self.keyed_replies.get_mut(&id) {
            *reply = Some(outcome.clone());
        }
        self.ctx.shared.lock().commands.push(Command::Reply { update: id, outcome });
    }

    /// Answers a query from the state after the last step.
    pub fn query(&mut self, name: &str, input: &Payload) -> Result<Payload> {
        let handler = self.ctx.shared.lock().handlers.queries.get(name).cloned();
        let handler = handler.ok_or_else(|| Error::not_found(Subject::Query, name))?;
        self.read_only(|| handler(input))
    }

    /// Runs an update's validator. Only an update that passes may become an event.
    pub fn validate_update(&mut self, message: &Message) -> Result<()> {
        let handler = self.ctx.shared.lock().handlers.updates.get(&message.name).cloned();
        let (validator, _) =
            handler.ok_or_else(|| Error::not_found(Subject::Update, &message.name))?;
        self.read_only(|| validator(&message.payload))
    }

    fn read_only<T>(&mut self, handler: impl FnOnce() -> Result<T>) -> Result<T> {
        let _entered = self.scheduler.enter();
        self.ctx.shared.take_was_changed();
        let answer = catch_unwind(AssertUnwindSafe(handler));
        let violated = self.ctx.shared.take_was_changed();
        self.spoiled |= violated || answer.is_err();
        match answer {
            Err(panic) => {
                Err(Error::Refused(Failure::of(FailureKind::Panic, panic_message(&*panic))))
            }
            Ok(_) if violated => {
                Err(Error::invalid("handler", "a query or validator tried to change the run"))
            }
            Ok(answer) => answer,
        }
    }

    /// Whether a query or validator changed something or panicked. The machine must then be
    /// rebuilt from its history before it takes another step.
    pub fn is_spoiled(&self) -> bool {
        self.spoiled
    }

    /// How many steps it has taken.
    pub fn steps(&self) -> u64 {
        self.steps
    }

    /// Wakes `waker` if something outside the machine wakes the workflow or uses its context.
    pub(crate) fn watch(&self, waker: Waker) {
        let scheduler = &self.scheduler;
        *scheduler.on_disturbance.lock() = Some(waker);
        if scheduler.is_disturbed() {
            scheduler.disturb();
        }
    }

    pub(crate) fn disturbance(&self) -> Option<ParkReason> {
        let message = || NOT_DURABLE.to_owned();
        self.scheduler
            .is_disturbed()
            .then(|| ParkReason::BrokenRule { step: self.steps(), message: message() })
    }

    /// The recorded and the derived input of a pending activity.
    pub fn activity_input(&self, op: OpId) -> Option<(Payload, Option<Derived>)> {
        match &self.ctx.shared.lock().slots.get(op)?.kind {
            SlotKind::Activity { input, derived, .. } => Some((input.clone(), derived.clone())),
            _ => None,
        }
    }

    /// Gives a pending activity the decoded form of the output that its next event will bring.
    pub(crate) fn expect_output(&mut self, op: OpId, value: Decoded) {
        let mut inner = self.ctx.shared.lock();
        if let Some(Slot { kind: SlotKind::Activity { output, .. }, .. }) = inner.slots.get_mut(op)
        {
            *output = value;
        }
    }

    /// Whether the workflow still holds the operation, and has not had its result.
    pub(crate) fn awaits(&self, op: OpId) -> bool {
        let inner = self.ctx.shared.lock();
        inner.slots.get(op).is_some_and(|slot| !slot.detached && slot.result.is_none())
    }

    /// What has become of the update with this key, if there was one.
    #[doc(hidden)]
    pub fn update_status(&self, key: &str) -> Option<UpdateStatus> {
        let update = *self.keyed_updates.get(key)?;
        Some(
            self.keyed_replies
                .get(&update)?
                .clone()
                .map_or(UpdateStatus::Pending(update), UpdateStatus::Answered),
        )
    }

    pub(crate) fn unanswered_updates(&self) -> usize {
        self.updates.len()
    }

    pub(crate) fn awaited_signals(&self) -> Vec<Name> {
        let inner = self.ctx.shared.lock();
        let names = inner.waits.values().filter_map(|wait| wait.signal.clone());
        names.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
    }

    pub(crate) fn awaits_condition(&self) -> bool {
        self.ctx.shared.lock().waits.values().any(|wait| wait.signal.is_none())
    }

    /// What the next execution inherits: the next operation id, and the signals that wait in the
    /// mailbox or among the undecided events.
    pub fn hand_over(&self, undecided: impl Iterator<Item = Event>) -> (OpId, Vec<Message>) {
        let mut inner = self.ctx.shared.lock();
        for event in undecided {
            if let Event::Signal(signal) = event {
                inner.mailbox.push(signal);
            }
        }
        (inner.next_op, inner.mailbox.in_arrival_order())
    }

    /// An estimate of its memory, which assumes that the workflow keeps all that it was given.
    pub(crate) fn footprint(&self) -> usize {
        self.footprint
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.scheduler.on_disturbance.lock().take();
        // Handlers and derived inputs may hold the context, and so keep it alive in a cycle.
        let mut inner = self.ctx.shared.lock();
        let held = (
            self.main.take(),
            std::mem::take(&mut self.updates),
            std::mem::take(&mut inner.handlers),
            std::mem::take(&mut inner.slots),
        );
        drop(inner);
        // A destructor in workflow code must not take the worker down.
        drop(catch_unwind(AssertUnwindSafe(|| drop(held))));
    }
}

impl std::fmt::Debug for Machine {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Machine")
            .field("run_id", &self.ctx.run_id())
            .field("steps", &self.steps())
            .finish()
    }
}
