//! Which runs have their machine in memory: loading, eviction and parking.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use super::core::Core;
use super::journal::Effect;
use super::link::Call;
use super::loader::{Loaded, Order};
use crate::history::record::RunKey;
use crate::history::{Event, Note, ParkReason};
use crate::log::Seq;
use crate::workflow::Machine;

const LOADS_PER_JOB: usize = 64;
/// Eviction gives up for this turn after meeting so many runs that are at work.
const MOST_BUSY_PROBES: usize = 128;
/// No run is charged more than this share of the cache, so a few huge ones do not evict each other.
const FEWEST_RESIDENTS: usize = 16;
/// Freeing a larger machine takes the core longer than handing it to another task.
const FREED_AT_ONCE_BYTES: usize = 8 << 10;

#[derive(Default)]
pub(super) enum Residence {
    #[default]
    Evicted,
    Loading(Box<Loading>),
    Resident(Box<Resident>),
}

pub(super) struct Loading {
    head: Seq,
    /// Events recorded after `head`.
    later: Vec<Event>,
    /// The run is only being checked against the code.
    is_sweep: bool,
}

pub(super) struct Resident {
    pub machine: Machine,
    pub undecided: VecDeque<Event>,
    pub is_lined_up: bool,
    recently_used: bool,
    charged_bytes: usize,
}

#[derive(Default)]
pub(super) struct Cache {
    residents: BTreeSet<RunKey>,
    bytes: usize,
    /// Where eviction goes on looking.
    hand: RunKey,
    /// Loading runs whose records are durable, and so can be read.
    pub wanted: VecDeque<RunKey>,
    /// Recovered runs that have not been checked against the code yet.
    pub unswept: Range<RunKey>,
}

impl Cache {
    pub fn resident_runs(&self) -> usize {
        self.residents.len()
    }

    pub fn has_more_to_load(&self) -> bool {
        !self.wanted.is_empty() || !self.unswept.is_empty()
    }
}

impl Core {
    pub fn resident(&mut self, key: RunKey) -> Option<&mut Resident> {
        match &mut self.runs.get_mut(key)?.residence {
            Residence::Resident(resident) => Some(resident),
            _ => None,
        }
    }

    /// Makes sure that the workflow gets to decide an event that has been recorded.
    pub fn line_up(&mut self, key: RunKey, event: Event) {
        let Some(run) = self.runs.get_mut(key) else { return };
        match &mut run.residence {
            Residence::Resident(resident) => resident.undecided.push_back(event),
            Residence::Loading(loading) => loading.later.push(event),
            Residence::Evicted => {}
        }
        self.rouse(key);
    }

    /// Gets the run to decide its events, if it has any and may.
    pub fn rouse(&mut self, key: RunKey) {
        let Some(run) =
            self.runs.get_mut(key).filter(|run| run.state.admitted && run.state.undecided > 0)
        else {
            return;
        };
        match &mut run.residence {
            Residence::Resident(resident) if !resident.is_lined_up => {
                resident.is_lined_up = true;
                self.ready.push_back(key);
            }
            Residence::Evicted if run.state.extra().parked.is_none() => self.request_load(key),
            _ => {}
        }
    }

    pub fn request_load(&mut self, key: RunKey) {
        self.load(key, false);
    }

    fn load(&mut self, key: RunKey, is_sweep: bool) {
        let Some(run) = self.runs.get_mut(key) else { return };
        let head = run.state.head;
        match &mut run.residence {
            Residence::Resident(_) => {}
            Residence::Loading(loading) => loading.is_sweep &= is_sweep,
            Residence::Evicted => {
                run.residence =
                    Residence::Loading(Box::new(Loading { head, later: Vec::new(), is_sweep }));
                if head < self.journal.durable_end {
                    self.cache.wanted.push_back(key);
                } else {
                    self.journal.cut();
                    self.journal.after_sync(Effect::Load(key));
                }
            }
        }
    }

    /// The next runs to load: those that are needed or, with time to spare, those not checked yet.
    pub fn next_loads(&mut self, is_idle: bool) -> Vec<Order> {
        if self.cache.wanted.is_empty() && is_idle && !self.cache.unswept.is_empty() {
            self.sweep();
        }
        let count = self.cache.wanted.len().min(LOADS_PER_JOB);
        let order = |key| {
            let run = self.runs.get(key)?;
            let Residence::Loading(loading) = &run.residence else { return None };
            Some(Order { key, head: loading.head, workflow: run.state.workflow.clone() })
        };
        self.cache.wanted.drain(..count).filter_map(order).collect()
    }

    /// Replays each recovered run once, so that a mismatch shows now and not when the run wakes.
    fn sweep(&mut self) {
        let next: Vec<_> = self
            .runs
            .within(self.cache.unswept.clone())
            .take(LOADS_PER_JOB)
            .map(|(key, run)| {
                (
                    key,
                    matches!(run.residence, Residence::Evicted)
                        && run.state.extra().parked.is_none(),
                )
            })
            .collect();
        self.cache.unswept.start = next.last().map_or(self.cache.unswept.end, |(key, _)| key + 1);
        next.into_iter()
            .filter(|(_, is_unchecked)| *is_unchecked)
            .for_each(|(key, _)| self.load(key, true));
    }

    pub fn install(&mut self, loaded: Vec<Loaded>) {
        for Loaded { key, outcome } in loaded {
            let Some(run) = self.runs.get_mut(key) else { continue };
            let Residence::Loading(loading) = std::mem::take(&mut run.residence) else { continue };
            let (is_parked, is_admitted) = (run.state.extra().parked.is_some(), run.state.admitted);
            let (machine, mut undecided) = match outcome
                .and_then(|loaded| self.link.setup.check_names(&run.state).map(|()| loaded))
            {
                Ok(loaded) => loaded,
                Err(reason) => {
                    self.park(key, reason);
                    continue;
                }
            };
            undecided.extend(loading.later);
            // With events to decide, it is the next step that shows whether the run can go on.
            if is_parked && (undecided.is_empty() || !is_admitted) {
                self.unpark(key);
            }
            if loading.is_sweep
                && undecided.is_empty()
                && self.cache.bytes > self.setup().cache_bytes / 2
            {
                continue;
            }
            self.settle_in(key, machine, undecided);
            self.start_granted(key);
            self.serve_deferred(key);
        }
    }

    pub fn settle_in(&mut self, key: RunKey, machine: Machine, undecided: VecDeque<Event>) {
        self.evict(key);
        let Some(run) = self.runs.get_mut(key) else { return };
        machine.watch(self.link.bell.disturbance_waker(key));
        let resident = Resident {
            machine,
            undecided,
            is_lined_up: false,
            recently_used: true,
            charged_bytes: 0,
        };
        run.residence = Residence::Resident(Box::new(resident));
        self.cache.residents.insert(key);
        self.charge(key);
        self.rouse(key);
    }

    /// Brings the cache's account of the run up to date, and marks the run as in use.
    pub fn charge(&mut self, key: RunKey) {
        // A run at work cannot be evicted, so charging it would only drive the others out.
        let largest = if self.has_attempts(key) {
            0
        } else {
            (self.setup().cache_bytes / FEWEST_RESIDENTS).max(1)
        };
        let Some(resident) = self.resident(key) else { return };
        let waiting = resident.undecided.front().map_or(0, Event::size);
        let bytes = (resident.machine.footprint() + waiting).min(largest);
        let before = std::mem::replace(&mut resident.charged_bytes, bytes);
        resident.recently_used = true;
        self.cache.bytes = self.cache.bytes - before + bytes;
    }

    /// Drops the machine. The run's timers and attempts go on, and nothing is recorded.
    pub fn evict(&mut self, key: RunKey) {
        self.take_resident(key);
    }

    /// Evicts a run whose function has returned. Its handlers may still hold all of its state.
    pub fn retire(&mut self, key: RunKey) {
        let machine = self.take_resident(key).map(|resident| resident.machine);
        if let Some(large) = machine.filter(|machine| machine.footprint() > FREED_AT_ONCE_BYTES) {
            self.journal.free_after_sync(large);
        }
    }

    fn take_resident(&mut self, key: RunKey) -> Option<Box<Resident>> {
        let residence = std::mem::take(&mut self.runs.get_mut(key)?.residence);
        let Residence::Resident(resident) = residence else { return None };
        self.cache.residents.remove(&key);
        self.cache.bytes -= resident.charged_bytes;
        Some(resident)
    }

    /// Evicts idle runs while the cache is over its budget, sparing once those recently used.
    pub fn relieve_cache(&mut self) {
        let mut busy_probes = 0;
        while self.cache.bytes > self.setup().cache_bytes
            && busy_probes < MOST_BUSY_PROBES.min(self.cache.residents.len())
        {
            let after_hand = self.cache.residents.range(self.cache.hand..).next();
            let Some(&key) = after_hand.or(self.cache.residents.first()) else { return };
            self.cache.hand = key + 1;
            let has_attempts = self.has_attempts(key);
            match self.resident(key) {
                Some(resident) if resident.is_lined_up || has_attempts => busy_probes += 1,
                Some(resident) if resident.recently_used => resident.recently_used = false,
                _ => self.evict(key),
            }
        }
    }

    pub fn park(&mut self, key: RunKey, reason: ParkReason) {
        self.evict(key);
        if let Some(state) =
            self.state(key).filter(|state| state.extra().parked.as_ref() != Some(&reason))
        {
            tracing::warn!(run = ?state.id, %reason, "the run is parked");
            self.note(key, Note::Parked(reason));
        }
        self.start_granted(key);
        self.serve_deferred(key);
    }

    pub fn unpark(&mut self, key: RunKey) {
        self.note(key, Note::Unparked);
        if let Some(run) = self.runs.get(key) {
            self.agenda.add_ops(key, &run.state);
        }
    }

    pub fn park_disturbed_runs(&mut self) {
        let disturbed = std::mem::take(&mut *self.link.bell.disturbed.lock());
        for key in disturbed {
            if let Some(reason) =
                self.resident(key).and_then(|resident| resident.machine.disturbance())
            {
                self.park(key, reason);
            }
        }
    }

    /// Whether a call that needs the run's machine has to wait for it.
    pub fn must_defer(&self, key: RunKey) -> bool {
        self.runs.get(key).is_some_and(|run| {
            run.state.admitted
                && match &run.residence {
                    Residence::Resident(resident) => !resident.undecided.is_empty(),
                    Residence::Loading(_) => true,
                    Residence::Evicted => run.state.extra().parked.is_none(),
                }
        })
    }

    pub fn defer(&mut self, key: RunKey, call: Call) {
        self.callers.deferred.entry(key).or_default().push_back(call);
        self.request_load(key);
    }

    pub fn serve_deferred(&mut self, key: RunKey) {
        let Some(mut calls) = self.callers.deferred.remove(&key) else { return };
        while !self.must_defer(key)
            && let Some(call) = calls.pop_front()
        {
            call(self);
        }
        if !calls.is_empty() {
            self.callers.deferred.insert(key, calls);
            self.request_load(key);
        }
    }
}
