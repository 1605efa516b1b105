//! What a run's entries add up to. The live worker, recovery and outside readers all use this one
//! fold, so they cannot disagree; a checkpoint is its result, stored.

use std::collections::{BTreeSet, VecDeque};

use serde::{Deserialize, Serialize};

use super::ops::{ActivityState, ChildState, Op, Phase};
use super::{
    Closing, Command, Decision, Entry, Event, Message, Note, OpId, Opening, Parent, ParkReason,
    Status, Uid,
};
use crate::limits::SIGNAL_KEYS;
use crate::log::Seq;
use crate::options::Placement;
use crate::small_map::SmallMap;
use crate::telemetry::{RunTrace, TraceParent};
use crate::time::Millis;
use crate::{Failure, Filter, Labels, Name, Timestamp};

/// Told of each change to a pending operation: the old state leaves, the new one enters.
pub(crate) trait OpObserver {
    fn left(&mut self, _id: OpId, _op: &Op) {}
    fn entered(&mut self, _id: OpId, _op: &Op) {}
}

impl OpObserver for () {}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct RunState {
    pub id: Name,
    pub workflow: Name,
    pub uid: Uid,
    pub started_at: Timestamp,
    pub updated_at: Timestamp,
    /// The run's last record.
    pub head: Seq,
    /// Events that the workflow has not answered yet.
    pub undecided: u32,
    /// False while the run waits in its queue.
    pub admitted: bool,
    pub cancel_requested: bool,
    pub ops: SmallMap<OpId, Op>,
    extra: Option<Box<Extra>>,
}

/// What a plain idle run lacks, kept apart so that it takes no room there.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Extra {
    pub labels: Labels,
    pub parent: Option<Parent>,
    pub placement: Placement,
    /// The span that started the run.
    pub trace: Option<TraceParent>,
    /// The limit, and when it passes.
    pub timeout: Option<(Millis, Timestamp)>,
    pub parked: Option<ParkReason>,
    pub last_failure: Option<Failure>,
    pub mailbox_signals: u64,
    pub mailbox_bytes: u64,
    /// Oldest first.
    signal_keys: VecDeque<Name>,
    known_signal_keys: BTreeSet<Name>,
}

static NO_EXTRA: Extra = Extra {
    labels: Labels::new(),
    parent: None,
    placement: Placement { queue: None, concurrency_key: None, priority: 0 },
    trace: None,
    timeout: None,
    parked: None,
    last_failure: None,
    mailbox_signals: 0,
    mailbox_bytes: 0,
    signal_keys: VecDeque::new(),
    known_signal_keys: BTreeSet::new(),
};

impl RunState {
    pub fn new(opening: &Opening, seq: Seq, at: Timestamp) -> Self {
        let options = &opening.options;
        let extra = Extra {
            labels: options.labels.clone(),
            parent: opening.parent.clone(),
            placement: options.placement.clone(),
            trace: options.trace,
            timeout: options.timeout_ms.map(|limit| (limit, at + limit)),
            ..NO_EXTRA.clone()
        };
        Self {
            id: opening.run_id.clone(),
            workflow: opening.workflow.clone(),
            uid: opening.uid,
            started_at: at,
            updated_at: at,
            head: seq,
            undecided: 0,
            admitted: options.placement.queue.is_none(),
            cancel_requested: false,
            ops: SmallMap::default(),
            extra: (extra != NO_EXTRA).then(|| Box::new(extra)),
        }
    }

    pub fn extra(&self) -> &Extra {
        self.extra.as_deref().unwrap_or(&NO_EXTRA)
    }

    fn extra_mut(&mut self) -> &mut Extra {
        self.extra.get_or_insert_with(|| Box::new(NO_EXTRA.clone()))
    }

    pub fn trace(&self) -> RunTrace {
        RunTrace::new(self.uid, self.extra().trace)
    }

    pub fn activity(&self, id: OpId) -> Option<&ActivityState> {
        self.ops.get(id)?.as_activity()
    }

    pub fn activities(&self) -> impl Iterator<Item = (OpId, &ActivityState)> {
        self.ops.iter().filter_map(|(id, op)| Some((id, op.as_activity()?)))
    }

    /// Whether the time of the operation, or of the whole run, ran out before `now`.
    pub fn is_overdue(&self, id: OpId, now: Timestamp) -> bool {
        let of_op = self.ops.get(id).and_then(Op::next_due).map(|(at, _)| at);
        of_op.into_iter().chain(self.extra().timeout.map(|(_, at)| at)).any(|at| at < now)
    }

    pub fn has_seen(&self, message: &Message) -> bool {
        message.key.as_ref().is_some_and(|key| self.extra().known_signal_keys.contains(key))
    }

    pub fn park_reason(&self) -> Option<ParkReason> {
        let of_activity = || self.activities().find_map(|(_, activity)| activity.park_reason());
        self.extra().parked.clone().or_else(of_activity)
    }

    pub fn status(&self) -> Status {
        match self.park_reason() {
            Some(_) => Status::Parked,
            None if self.admitted => Status::Running,
            None => Status::Pending,
        }
    }

    pub fn matches(&self, filter: &Filter) -> bool {
        filter.admits_parts(&self.id, &self.workflow, &self.extra().labels, self.started_at, || {
            self.status()
        })
    }

    pub fn closing(&self, status: Status, stopped_by: Option<Failure>) -> Closing {
        Closing {
            run_id: self.id.clone(),
            workflow: self.workflow.clone(),
            status,
            labels: self.extra().labels.clone(),
            parent_run_id: self.extra().parent.as_ref().map(|parent| parent.run_id.clone()),
            started_at: self.started_at,
            stopped_by,
        }
    }

    pub fn apply(
        &mut self,
        entry: &Entry,
        seq: Seq,
        at: Timestamp,
        observer: &mut impl OpObserver,
    ) {
        (self.head, self.updated_at) = (seq, at);
        match entry {
            Entry::Opened(_) => {}
            Entry::Event(event) => self.apply_event(event, at, observer),
            Entry::Decision(decision) => self.apply_decision(decision, at, observer),
            Entry::Note(note) => self.apply_note(note, at, observer),
            Entry::Closed(_) => self.clear_ops(observer),
        }
    }

    fn apply_event(&mut self, event: &Event, at: Timestamp, observer: &mut impl OpObserver) {
        self.undecided = self.undecided.saturating_add(1);
        match event {
            Event::Started(beginning) => {
                self.clear_ops(observer);
                self.undecided = 1;
                self.cancel_requested |= beginning.cancel_requested;
                let bytes = beginning.signals.iter().map(|signal| signal.size() as u64).sum();
                self.set_mailbox(beginning.signals.len() as u64, bytes);
            }
            Event::ActivityEnded { op, outcome } | Event::ChildEnded { op, outcome } => {
                self.remove_op(*op, observer);
                if let Err(failure) = outcome
                    && !failure.is_canceled()
                {
                    self.extra_mut().last_failure = Some(failure.brief());
                }
            }
            Event::TimerFired { op } => self.remove_op(*op, observer),
            Event::Signal(signal) => self.extra_mut().receive(signal),
            Event::CancelRequested => self.cancel_requested = true,
            Event::ChildStarted { op, run_id, run_key } => {
                if let Some(Op::Child(child)) = self.ops.get_mut(*op) {
                    child.run = Some((run_id.clone(), *run_key));
                }
            }
            Event::Forked { .. } => self.begin_fork(at, observer),
            Event::Update { .. } | Event::SignalSent { .. } => {}
        }
    }

    fn apply_decision(
        &mut self,
        decision: &Decision,
        at: Timestamp,
        observer: &mut impl OpObserver,
    ) {
        self.undecided = self.undecided.saturating_sub(1);
        if self.undecided == 0 {
            self.set_mailbox(decision.mailbox_signals, decision.mailbox_bytes);
        }
        for command in &decision.commands {
            match command {
                Command::ScheduleActivity(request) => {
                    let activity =
                        ActivityState::new(request.name.clone(), request.options.clone(), at);
                    self.add_op(request.op, Op::Activity(Box::new(activity)), observer);
                }
                Command::StartTimer { op, fire_at } => {
                    self.add_op(*op, Op::Timer { fire_at: *fire_at }, observer)
                }
                Command::StartChild(request) => {
                    let (workflow, parent_close) = (request.workflow.clone(), request.parent_close);
                    let child = ChildState { workflow, parent_close, run: None };
                    self.add_op(request.op, Op::Child(Box::new(child)), observer);
                }
                Command::Cancel { op } => match self.ops.get_mut(*op) {
                    Some(Op::Timer { .. }) => self.remove_op(*op, observer),
                    Some(Op::Activity(activity)) => activity.cancel_requested = true,
                    Some(Op::Child(_)) | None => {}
                },
                Command::SetLabel { name, value: Some(value) } => {
                    self.extra_mut().labels.insert(name.clone(), value.clone());
                }
                Command::SetLabel { name, value: None } => {
                    drop(self.extra_mut().labels.remove(name))
                }
                _ => {}
            }
        }
    }

    fn apply_note(&mut self, note: &Note, at: Timestamp, observer: &mut impl OpObserver) {
        match note {
            Note::Admitted => self.admitted = true,
            Note::Parked(reason) => self.extra_mut().parked = Some(reason.clone()),
            Note::Unparked => self.extra_mut().parked = None,
            Note::Published { .. } => {}
            Note::ActivitiesUnparked => {
                let held =
                    self.activities().filter(|(_, activity)| activity.park_reason().is_some());
                for id in held.map(|(id, _)| id).collect::<Vec<_>>() {
                    self.change_activity(id, observer, |activity| activity.apply(note, at));
                }
            }
            Note::AttemptStarted { op, .. }
            | Note::AttemptFailed { op, .. }
            | Note::AttemptLost { op, .. }
            | Note::AttemptDeferred { op }
            | Note::RetryDue { op }
            | Note::Quarantined { op }
            | Note::Acquitted { op }
            | Note::Heartbeat { op, .. } => {
                self.change_activity(*op, observer, |activity| activity.apply(note, at));
            }
        }
        if let Note::AttemptFailed { failure, .. } = note {
            self.extra_mut().last_failure = Some(failure.brief());
        }
    }

    /// Copied activities are scheduled as of the fork, or their timeouts would pass at once.
    fn begin_fork(&mut self, at: Timestamp, observer: &mut impl OpObserver) {
        for id in self.activities().map(|(id, _)| id).collect::<Vec<_>>() {
            self.change_activity(id, observer, |activity| {
                (activity.scheduled_at, activity.phase) = (at, Phase::Queued { since: at });
            });
        }
        // The fork has none of the waiting signals, so it must be able to get them again.
        if let Some(extra) = &mut self.extra {
            (extra.signal_keys, extra.known_signal_keys) = Default::default();
        }
        self.set_mailbox(0, 0);
    }

    fn set_mailbox(&mut self, signals: u64, bytes: u64) {
        if (signals, bytes) != (self.extra().mailbox_signals, self.extra().mailbox_bytes) {
            let extra = self.extra_mut();
            (extra.mailbox_signals, extra.mailbox_bytes) = (signals, bytes);
            self.extra.take_if(|extra| **extra == NO_EXTRA);
        }
    }

    fn change_activity(
        &mut self,
        id: OpId,
        observer: &mut impl OpObserver,
        change: impl FnOnce(&mut ActivityState),
    ) {
        let Some(op) = self.ops.get_mut(id) else { return };
        observer.left(id, op);
        if let Op::Activity(activity) = op {
            change(activity);
        }
        observer.entered(id, op);
    }

    fn add_op(&mut self, id: OpId, op: Op, observer: &mut impl OpObserver) {
        observer.entered(id, &op);
        self.ops.insert(id, op);
    }

    fn remove_op(&mut self, id: OpId, observer: &mut impl OpObserver) {
        if let Some(op) = self.ops.remove(id) {
            observer.left(id, &op);
        }
    }

    fn clear_ops(&mut self, observer: &mut impl OpObserver) {
        std::mem::take(&mut self.ops).iter().for_each(|(id, op)| observer.left(id, op));
    }
}

impl Extra {
    fn receive(&mut self, signal: &Message) {
        self.mailbox_signals = self.mailbox_signals.saturating_add(1);
        self.mailbox_bytes = self.mailbox_bytes.saturating_add(signal.size() as u64);
        if let Some(key) = &signal.key
            && self.known_signal_keys.insert(key.clone())
        {
            self.signal_keys.push_back(key.clone());
            if self.signal_keys.len() > SIGNAL_KEYS
                && let Some(oldest) = self.signal_keys.pop_front()
            {
                self.known_signal_keys.remove(&oldest);
            }
        }
    }
}
