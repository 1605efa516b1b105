//! What a machine shares with the futures of its workflow.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Waker;

use parking_lot::{Mutex, MutexGuard};

use super::ForeignHistory;
use super::handlers::Handlers;
use super::mailbox::Mailbox;
use super::scheduler::Scheduler;
use crate::activity::{Decoded, Derived};
use crate::history::{Beginning, Command, Event, Message, OpId, Outcome, ParkReason};
use crate::prefetch::Region;
use crate::random::Random;
use crate::small_map::SmallMap;
use crate::{Failure, Limits, Name, Payload, Timestamp};

pub(super) struct Shared {
    pub scheduler: Arc<Scheduler>,
    pub limits: Limits,
    /// Tells on a query or validator that has tried to change anything.
    was_changed: AtomicBool,
    inner: Mutex<Inner>,
}

/// No user code runs while this is locked.
pub(super) struct Inner {
    pub run_id: Name,
    pub step: u64,
    pub now: Timestamp,
    pub random: Random,
    pub next_op: OpId,
    pub next_wait: u64,
    pub forks: u32,
    pub cancel_requested: bool,

    pub slots: SmallMap<OpId, Slot>,
    /// Slots that are held by a future and have no result yet.
    pub awaited: usize,
    pub waits: SmallMap<u64, Wait>,
    pub mailbox: Mailbox,
    /// During a live step: the events that are recorded behind the one being decided.
    pub upcoming: VecDeque<Event>,
    pub patches: BTreeMap<Name, bool>,
    pub handlers: Handlers,

    pub commands: Vec<Command>,
    pub cancels: Vec<OpId>,
    /// Those of the cancels that the end of the function would not bring about anyway.
    pub lasting_cancels: Vec<OpId>,
    pub ending: Option<Command>,
    pub fault: Option<ParkReason>,
    /// Whether a condition came true since the machine last asked.
    pub condition_met: bool,
    /// While replaying: what this step recorded that the code reads back.
    pub recorded: Option<Recorded>,
    pub foreign: Option<Arc<ForeignHistory>>,
    /// What this step has said that every later one will use.
    pub lasting_memory: Vec<Region>,
}

/// Most steps read nothing back, and have none.
pub(super) struct Recorded(Option<Box<ReadBack>>);

#[derive(Default)]
pub(super) struct ReadBack {
    pub values: BTreeMap<OpId, Outcome>,
    pub patches: Vec<Name>,
    pub signals: VecDeque<Message>,
}

impl Recorded {
    pub fn in_commands(commands: &[Command]) -> Self {
        let mut recorded = Self(None);
        for command in commands {
            match command {
                Command::RecordValue { op, outcome } => {
                    drop(recorded.read_back().values.insert(*op, outcome.clone()))
                }
                Command::TakeSignal(signal) => {
                    recorded.read_back().signals.push_back((**signal).clone())
                }
                Command::Patch { name } => recorded.read_back().patches.push(name.clone()),
                _ => {}
            }
        }
        recorded
    }

    pub fn read_back(&mut self) -> &mut ReadBack {
        self.0.get_or_insert_default()
    }
}

/// An operation whose command has been issued.
pub(super) struct Slot {
    pub kind: SlotKind,
    /// Whether a request to cancel the run passes it by.
    pub shielded: bool,
    pub cancel_sent: bool,
    /// No future waits for it any more.
    pub detached: bool,
    pub result: Option<Result<Option<Payload>, Failure>>,
    pub waker: Option<Waker>,
}

pub(super) enum SlotKind {
    Activity {
        input: Payload,
        derived: Option<Derived>,
        output: Decoded,
    },
    Timer,
    Child {
        run_id: Option<Name>,
    },
    /// An outgoing signal, or a side effect on its way into another engine's history.
    Uncancelable,
}

/// A future that waits without having issued a command.
pub(super) struct Wait {
    /// The signal that it waits for. Without one it waits for a condition.
    pub signal: Option<Name>,
    pub waker: Waker,
}

impl Shared {
    pub fn new(beginning: &Beginning) -> Self {
        let mut mailbox = Mailbox::default();
        beginning.signals.iter().for_each(|signal| mailbox.push(signal.clone()));
        let inner = Inner {
            run_id: beginning.run_id.clone(),
            step: 0,
            now: Timestamp::default(),
            random: Random::new(beginning.seed),
            next_op: beginning.first_op,
            next_wait: 0,
            forks: 0,
            cancel_requested: beginning.cancel_requested,
            slots: SmallMap::default(),
            awaited: 0,
            waits: SmallMap::default(),
            mailbox,
            upcoming: VecDeque::new(),
            patches: BTreeMap::new(),
            handlers: Handlers::default(),
            commands: Vec::new(),
            cancels: Vec::new(),
            lasting_cancels: Vec::new(),
            ending: None,
            fault: None,
            condition_met: false,
            recorded: None,
            foreign: None,
            lasting_memory: Vec::new(),
        };
        Self {
            scheduler: Arc::default(),
            limits: beginning.limits,
            was_changed: AtomicBool::new(false),
            inner: Mutex::new(inner),
        }
    }

    /// For reading, and for the machine itself.
    pub fn lock(&self) -> MutexGuard<'_, Inner> {
        self.inner.lock()
    }

    /// For workflow code that is about to change something. A change from the wrong place spoils
    /// the machine, which is then thrown away, so it never reaches the log.
    pub fn note_change(&self) {
        if !self.scheduler.is_entered() {
            self.scheduler.disturb();
        }
        self.was_changed.store(true, Ordering::Relaxed);
    }

    /// For workflow code that is about to change something in here.
    pub fn change(&self) -> MutexGuard<'_, Inner> {
        self.note_change();
        self.lock()
    }

    pub fn take_was_changed(&self) -> bool {
        self.was_changed.swap(false, Ordering::Relaxed)
    }
}

impl Inner {
    pub fn new_op(&mut self) -> OpId {
        self.next_op = self.next_op.wrapping_add(1);
        self.next_op.wrapping_sub(1)
    }

    pub fn is_replaying(&self) -> bool {
        self.recorded.is_some() || self.foreign.as_ref().is_some_and(|history| history.is_replaying)
    }

    pub fn park(&mut self, reason: impl FnOnce(u64) -> ParkReason) {
        self.fault.get_or_insert(reason(self.step));
    }

    /// The waits, and the input that is let go when the first operation ends.
    pub fn pending_memory(&self) -> [Region; 2] {
        let input = match self.slots.few().first() {
            Some((_, Slot { kind: SlotKind::Activity { input, .. }, .. })) => {
                Region::of(&input.as_json()[..0])
            }
            _ => Region::default(),
        };
        [Region::of(self.waits.few()), input]
    }

    /// The step's commands to cancel.
    pub fn take_cancels(&mut self) -> impl Iterator<Item = Command> + use<> {
        let (mut cancels, lasting) =
            (std::mem::take(&mut self.cancels), std::mem::take(&mut self.lasting_cancels));
        // Ending cancels all else that is pending anyway.
        cancels.retain(|op| self.ending.is_none() || lasting.contains(op));
        // The order in which values are dropped must not matter to replay.
        cancels.sort_unstable();
        cancels.into_iter().map(|op| Command::Cancel { op })
    }

    /// Takes in an event that needs no task of its own.
    pub fn receive(&mut self, event: &Event) {
        match event {
            Event::ActivityEnded { op, outcome } | Event::ChildEnded { op, outcome } => {
                self.resolve(*op, outcome.clone().map(Some));
            }
            Event::TimerFired { op } => self.resolve(*op, Ok(None)),
            Event::SignalSent { op, failure } => {
                self.resolve(*op, failure.clone().map_or(Ok(None), Err))
            }
            Event::ChildStarted { op, run_id, .. } => {
                if let Some(slot) = self.slots.get_mut(*op) {
                    slot.kind = SlotKind::Child { run_id: Some(run_id.clone()) };
                    slot.waker.iter().for_each(Waker::wake_by_ref);
                }
            }
            Event::Signal(signal) => {
                self.mailbox.push(signal.clone());
                self.wake_waits(|wait| wait.signal.as_ref() == Some(&signal.name));
            }
            Event::CancelRequested => {
                self.cancel_requested = true;
                let exposed = self.slots.iter().filter(|(_, slot)| !slot.shielded);
                for op in exposed.map(|(op, _)| op).collect::<Vec<_>>() {
                    self.cancel(op);
                }
                self.wake_waits(|_| true);
            }
            Event::Forked { run_id, seed } => {
                (self.run_id, self.random) = (run_id.clone(), Random::new(*seed));
                self.forks = self.forks.saturating_add(1);
                // A waiting signal may be an approval, and it was given to the original.
                self.mailbox = Mailbox::default();
            }
            Event::Started(_) | Event::Update { .. } => {}
        }
    }

    /// Also takes a signal whose own step is still to come, so that a workflow which looks before it
    /// ends misses none that was acknowledged.
    pub fn try_take_signal(&mut self, name: &str) -> Option<Message> {
        if let Some(signal) = self.mailbox.take(name) {
            return Some(signal);
        }
        let signal = match &mut self.recorded {
            Some(recorded) => {
                let signals = &mut recorded.read_back().signals;
                signals.remove(signals.iter().position(|signal| signal.name == name)?)?
            }
            None => self.mailbox.find_upcoming(name, &self.upcoming)?,
        };
        self.mailbox.note_taken_early(&signal.name);
        self.commands.push(Command::TakeSignal(Box::new(signal.clone())));
        Some(signal)
    }

    /// Wakes the waits that `pick` picks, and says whether there were any.
    pub fn wake_waits(&self, pick: impl Fn(&Wait) -> bool) -> bool {
        self.waits.values().filter(|wait| pick(wait)).map(|wait| wait.waker.wake_by_ref()).count()
            > 0
    }

    /// The result of an operation that was dropped is of no interest, so it has no slot.
    fn resolve(&mut self, op: OpId, result: Result<Option<Payload>, Failure>) {
        let Some(slot) = self.slots.get_mut(op).filter(|slot| slot.result.is_none()) else {
            return;
        };
        if slot.detached {
            self.slots.remove(op);
            return;
        }
        if let SlotKind::Activity { derived, .. } = &mut slot.kind {
            // The workflow may now change what it shared without having to copy it.
            *derived = None;
        }
        slot.result = Some(result);
        self.awaited -= 1;
        slot.waker.take().into_iter().for_each(Waker::wake);
    }

    /// A timer ends at once. An activity or child ends when the worker says that it has.
    pub fn cancel(&mut self, op: OpId) {
        let Some(slot) = self.slots.get_mut(op) else { return };
        if slot.result.is_some() || slot.cancel_sent || matches!(slot.kind, SlotKind::Uncancelable)
        {
            return;
        }
        slot.cancel_sent = true;
        self.cancels.push(op);
        if matches!(slot.kind, SlotKind::Timer) {
            self.resolve(op, Err(Failure::canceled()));
        }
    }
}
