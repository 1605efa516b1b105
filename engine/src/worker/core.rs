//! The worker's state, and one turn of its work. The other files of this module add what it does
//! about steps, activities, messages and so on.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::Stats;
use super::agenda::{Agenda, WHOLE_RUN};
use super::attempts::Attempts;
use super::checkpoint::Checkpointer;
use super::crashes::Isolation;
use super::journal::{Effect, Effects, Journal};
use super::labelled::Labelled;
use super::link::{Call, Input, Link, Reply};
use super::queue::Slot;
use super::residence::Cache;
use super::runs::Runs;
use super::schedules::Schedules;
use super::setup::Setup;
use super::unclaimed::Unclaimed;
use super::watchers::Watchers;
use crate::client::RunRef;
use crate::error::Result;
use crate::history::ops::Due;
use crate::history::record::{Header, RunKey, Work};
use crate::history::state::RunState;
use crate::history::{Command, Entry, Event, Note, Outcome, Status};
use crate::index::Stage;
use crate::random::Random;
use crate::{Failure, Timeout, Timestamp};

/// So much work is done in a turn, before inputs and other tasks get theirs.
const STEPS_PER_TURN: usize = 2048;
/// A few steps follow each input at once, to share its record. More could starve the next input.
const STEPS_PER_INPUT: usize = 4;
const INDEX_POLL: Duration = Duration::from_millis(10);

/// It runs ahead of the synced log, so nothing leaves it except as an effect of the journal.
pub(super) struct Core {
    pub link: Arc<Link>,
    pub now: Timestamp,
    pub random: Random,
    pub journal: Journal,
    pub runs: Runs,
    pub labelled: Labelled,
    pub parked: BTreeSet<RunKey>,
    /// Steps taken since the engine was opened.
    pub steps: u64,
    pub agenda: Agenda,
    /// Resident runs with an event to decide.
    pub ready: VecDeque<RunKey>,
    /// Runs whose next step needs the index, which is being built.
    pub awaiting_index: Option<(Stage, Vec<RunKey>)>,
    pub attempts: Attempts,
    pub isolation: Isolation,
    pub cache: Cache,
    pub schedules: Schedules,
    pub checkpointer: Checkpointer,
    pub callers: Callers,
    /// Shutting down: no more attempts or queued runs begin.
    pub draining: bool,
    /// The last turns: only inputs are recorded, since a run may never run out of steps.
    pub stopping: bool,
    /// The test harness is about to crash the core.
    pub crash_due: bool,
}

/// Those who wait for something of a run. `None` in a reply means that the core does not have it.
#[derive(Default)]
pub(super) struct Callers {
    pub results: hashbrown::HashMap<RunKey, Vec<Reply<Option<Outcome>>>>,
    pub unclaimed: Unclaimed,
    pub updates: BTreeMap<(RunKey, u64), Vec<Reply<Option<Outcome>>>>,
    /// Calls that need the run's machine, up to date.
    pub deferred: BTreeMap<RunKey, VecDeque<Call>>,
    pub watchers: Watchers,
}

/// Adds a waiter, first dropping those who gave up if the list would have to grow.
pub(super) fn add_waiter<T>(waiters: &mut Vec<Reply<T>>, reply: Reply<T>) {
    if waiters.len() == waiters.capacity() {
        waiters.retain(|waiter| !waiter.is_closed());
    }
    waiters.push(reply);
}

fn may_park(entry: &Entry) -> bool {
    use Note::{AttemptFailed, Parked, Quarantined};
    matches!(
        entry,
        Entry::Note(Parked(_) | Quarantined { .. } | AttemptFailed { retry_at: None, .. })
    )
}

impl Core {
    pub fn setup(&self) -> &Setup {
        &self.link.setup
    }

    pub fn state(&self, key: RunKey) -> Option<&RunState> {
        self.runs.get(key).map(|run| &run.state)
    }

    /// The open run that `run` names.
    pub fn resolve(&self, run: &RunRef) -> Option<RunKey> {
        self.runs
            .key_of(&run.run_id)
            .filter(|&key| run.instance.is_none_or(|instance| instance.key() == key))
    }

    pub fn answer<T: Send + 'static>(&mut self, reply: Reply<T>, result: Result<T>) {
        self.journal.after_sync(Effect::Tell(Box::new(|| drop(reply.send(result)))));
    }

    /// The only way in which a run's state changes.
    pub fn record_at(&mut self, key: RunKey, at: Timestamp, entry: &Entry) {
        let Some(run) = self.runs.get_mut(key) else { return };
        let seq = self.journal.append(key, run.state.head, at, entry);
        let is_relabelled = matches!(entry, Entry::Decision(decision) if decision.commands.iter().any(|command| matches!(command, Command::SetLabel { .. })));
        if is_relabelled {
            self.labelled.remove(key, &run.state.extra().labels);
        }
        run.state.apply(entry, seq, at, &mut self.agenda.observer(key));
        if is_relabelled {
            self.labelled.add(key, &run.state.extra().labels);
        }
        if may_park(entry) || self.parked.contains(&key) {
            match run.state.status() {
                Status::Parked => self.parked.insert(key),
                _ => self.parked.remove(&key),
            };
        }
        self.callers.watchers.touch_run(key, &run.state);
    }

    /// The load, without what the log's folder counts.
    pub fn stats(&self) -> Stats {
        Stats {
            syncs: 0,
            log_bytes: 0,
            steps: self.steps,
            open_runs: self.runs.len() as u64,
            resident_runs: self.cache.resident_runs() as u64,
            queued_runs: self.agenda.runs.waiting(),
            parked_runs: self.parked.len() as u64,
            running_activities: self.attempts.len() as u64,
            queued_activities: self.agenda.activities.waiting(),
        }
    }

    /// Records the last start of the slot's queue, or of every queue, if its rate is slow.
    pub fn record_pace(&mut self, work: Work, slot: &Slot) {
        for mark in self.agenda.gates(work).pace_marks(work, Some(slot)) {
            self.journal.begin(self.now, &Header::Pace(mark));
        }
    }

    pub fn note(&mut self, key: RunKey, note: Note) {
        self.record_at(key, self.now, &note.into());
    }

    /// Records an event, and lines it up for the workflow.
    pub fn deliver(&mut self, key: RunKey, event: Event) {
        let entry = Entry::Event(event);
        self.record_at(key, self.now, &entry);
        if let Entry::Event(event) = entry {
            self.line_up(key, event);
        }
    }

    /// Handles inputs, as far as the journal has room, and does what has come due.
    pub fn turn(&mut self, now: Timestamp, inputs: &mut VecDeque<Input>) {
        self.now = now;
        self.park_disturbed_runs();
        self.ring_alarms();
        while self.journal.has_room()
            && !self.crash_due
            && let Some(input) = inputs.pop_front()
        {
            self.look_ahead(inputs);
            match input {
                Input::Call(call) => call(self),
                Input::AttemptEnded(id, ending) => self.attempt_ended(id, ending),
            }
            self.work(STEPS_PER_INPUT);
        }
        if let Some((_, keys)) =
            self.awaiting_index.take_if(|(stage, _)| *stage != self.link.catalog.stage())
        {
            keys.into_iter().for_each(|key| self.request_load(key));
        }
        self.run_schedules();
        self.work(STEPS_PER_TURN);
        self.advance_checkpoint();
        self.relieve_cache();
    }

    fn work(&mut self, mut allowance: usize) {
        loop {
            let may_step =
                allowance > 0 && !self.stopping && self.journal.has_room() && !self.crash_due;
            let stepped = may_step && self.ready.pop_front().map(|key| self.step(key)).is_some();
            self.dispatch();
            if stepped {
                allowance -= 1;
            } else if !may_step || self.ready.is_empty() {
                return;
            }
        }
    }

    fn ring_alarms(&mut self) {
        for _ in 0..STEPS_PER_TURN {
            let has_room = self.journal.has_room() && !self.stopping;
            let Some((key, op)) = has_room.then(|| self.agenda.take_alarm(self.now)).flatten()
            else {
                return;
            };
            let Some(state) = self.state(key) else { continue };
            match (state.ops.get(op).and_then(|op| op.next_due()), state.extra().timeout) {
                (Some((_, Due::Fire)), _) => self.deliver(key, Event::TimerFired { op }),
                (Some((_, Due::Retry)), _) => self.note(key, Note::RetryDue { op }),
                (Some((_, Due::TimeOut(which, limit))), _) => {
                    self.time_out_activity(key, op, which, limit)
                }
                (None, Some((limit, _))) if op == WHOLE_RUN => {
                    self.stop_run(key, Status::TimedOut, Failure::timeout(Timeout::Run, limit));
                }
                (None, _) => {}
            }
        }
    }

    /// Whether another turn would get something done right now.
    pub fn has_work(&self) -> bool {
        self.journal.has_room()
            && (!self.ready.is_empty()
                || self.checkpointer.has_work()
                || self.next_due().is_some_and(|at| at <= self.now))
    }

    /// When the next turn is needed, unless an input comes first.
    pub fn next_due(&self) -> Option<Timestamp> {
        let index = self.awaiting_index.is_some().then(|| self.now + INDEX_POLL);
        let openings = [
            self.isolation.end().or(self.agenda.activities.next_opening()),
            self.agenda.runs.next_opening(),
            self.schedules.next_due(),
        ];
        let openings = openings.into_iter().filter(|_| !self.draining);
        openings.chain([self.agenda.next_alarm(), index]).flatten().min()
    }

    /// Lets effects happen, now that their batch is durable.
    pub fn release(&mut self, effects: Effects) {
        self.attempts.tasks.launch(effects.launches, &self.link);
        if !effects.spent.is_empty() {
            self.attempts.tasks.spawn(async move { drop(effects.spent) });
        }
        for effect in effects.others {
            match effect {
                Effect::Tell(tell) => tell(),
                Effect::Load(key) => self.cache.wanted.push_back(key),
            }
        }
    }
}
