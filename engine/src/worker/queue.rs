//! Named queues: who may start, and when.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use crate::error::{Error, Result};
use crate::history::OpId;
use crate::history::fold::Fold;
use crate::history::record::{PaceMark, RunKey, Work};
use crate::options::Placement;
use crate::small_map::SmallMap;
use crate::{Name, Timestamp};

/// Limits on the activities and runs that name this queue. Activities and runs are counted apart,
/// so a run never waits for a slot that it holds itself.
///
/// Work leaves in order of priority, then of arrival.
#[derive(Debug, Clone)]
pub struct Queue {
    pub(super) name: Name,
    concurrency: usize,
    per_key: usize,
    rate: Option<(u32, Duration)>,
    pub(super) capacity: u64,
}

impl Queue {
    /// The queue of activities that name none. Unless you declare it, it has the defaults.
    pub const DEFAULT: &'static str = "default";

    /// A queue that lets 4,096 go at once, and has no other limit.
    pub fn new(name: impl Into<Name>) -> Self {
        Self {
            name: name.into(),
            concurrency: 4096,
            per_key: usize::MAX,
            rate: None,
            capacity: u64::MAX,
        }
    }

    /// At most this many at once.
    #[must_use]
    pub fn concurrency(self, concurrency: usize) -> Self {
        Self { concurrency, ..self }
    }

    /// At most this many at once with the same concurrency key. A busy key holds up no other.
    #[must_use]
    pub fn per_key(self, per_key: usize) -> Self {
        Self { per_key, ..self }
    }

    /// At most `count` starts in each `period`, evenly spaced.
    #[must_use]
    pub fn rate(self, count: u32, period: Duration) -> Self {
        Self { rate: Some((count, period)), ..self }
    }

    /// Refuses a new run as [overloaded](Error::Overloaded) while this many are waiting.
    #[must_use]
    pub fn capacity(self, capacity: u64) -> Self {
        Self { capacity, ..self }
    }

    pub(super) fn validate(&self) -> Result<()> {
        let has_zero = self.concurrency == 0
            || self.per_key == 0
            || self.capacity == 0
            || self.rate.is_some_and(|(count, period)| count == 0 || period.is_zero());
        if has_zero {
            return Err(Error::invalid(
                format!("queue {:?}", self.name),
                "one of its limits is zero",
            ));
        }
        Ok(())
    }
}

/// A place in a queue. It follows from the recorded state, so it can always be found again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ticket {
    priority: Reverse<i32>,
    since: Timestamp,
    pub run: RunKey,
    pub op: OpId,
}

impl Ticket {
    pub fn new(placement: &Placement, since: Timestamp, run: RunKey, op: OpId) -> Self {
        Self { priority: Reverse(placement.priority), since, run, op }
    }
}

/// Permission to be under way, to be handed back with [`Gates::release`].
#[derive(Debug)]
pub(super) struct Slot {
    gate: usize,
    key: Option<Name>,
}

/// One gate for each declared queue. Work for a queue that is not declared is not let in.
pub(super) struct Gates {
    gates: Vec<Gate>,
    by_name: BTreeMap<Name, usize>,
    default: Option<usize>,
}

struct Gate {
    queue: Queue,
    running: usize,
    waiting: u64,
    /// Tickets without a key, and the first of each key that has a slot to spare.
    eligible: SmallMap<Ticket, Option<Name>>,
    keys: HashMap<Name, KeyLine>,
    pace: Option<Pace>,
}

#[derive(Default)]
struct KeyLine {
    running: usize,
    waiting: BTreeSet<Ticket>,
}

struct Pace {
    interval_us: u64,
    next_us: u64,
    /// Whether work has been waiting for `next_us`.
    held_back: bool,
    last_start: Option<Timestamp>,
}

impl Pace {
    /// Timers wake late; making up for this much keeps a high rate from sagging.
    const CATCH_UP_US: u64 = 10_000;
    /// From this interval on, each start is recorded, so that a restart does not lengthen the wait.
    const SLOW_US: u64 = 1_000_000;

    fn admit(&mut self, now: Timestamp) -> bool {
        let now_us = now.as_millis().saturating_mul(1000);
        // After the clock has stepped back, wait one interval and no longer.
        self.next_us =
            self.next_us.min(now_us.saturating_add(self.interval_us).saturating_add(1000));
        if self.next_us / 1000 > now.as_millis() {
            self.held_back = true;
            return false;
        }
        let earliest = now_us.saturating_sub(if self.held_back { Self::CATCH_UP_US } else { 0 });
        self.next_us = self.next_us.max(earliest).saturating_add(self.interval_us);
        self.last_start = Some(now);
        true
    }
}

impl Gates {
    pub fn new(queues: &[Queue], work: Work, recovered: &Fold) -> Self {
        let gate = |queue: &Queue| {
            let pace = queue.rate.map(|(count, period)| {
                let interval_us =
                    period.as_micros().div_ceil(count.into()).try_into().unwrap_or(u64::MAX);
                let recorded = recovered.paces.get(&(work, queue.name.clone())).copied();
                // A fast rate records nothing, and assumes a start with the log's last record.
                let last_start =
                    if interval_us >= Pace::SLOW_US { recorded } else { recovered.last_at };
                let after =
                    |at: Timestamp| at.as_millis().saturating_mul(1000).saturating_add(interval_us);
                Pace {
                    interval_us,
                    next_us: last_start.map_or(0, after),
                    held_back: false,
                    last_start,
                }
            });
            Gate {
                queue: queue.clone(),
                running: 0,
                waiting: 0,
                eligible: SmallMap::default(),
                keys: HashMap::new(),
                pace,
            }
        };
        let by_name = queues.iter().map(|queue| queue.name.clone()).zip(0..).collect();
        let default = queues.iter().position(|queue| queue.name == Queue::DEFAULT);
        Self { gates: queues.iter().map(gate).collect(), by_name, default }
    }

    fn index_of(&self, placement: &Placement) -> Option<usize> {
        placement.queue.as_ref().map_or(self.default, |queue| self.by_name.get(queue).copied())
    }

    /// How many wait in the queue, and how many may.
    pub fn backlog(&self, placement: &Placement) -> Option<(u64, u64)> {
        let gate = &self.gates[self.index_of(placement)?];
        Some((gate.waiting, gate.queue.capacity))
    }

    pub fn waiting(&self) -> u64 {
        self.gates.iter().map(|gate| gate.waiting).sum()
    }

    /// Does nothing if the ticket is in the queue already.
    pub fn enqueue(&mut self, placement: &Placement, ticket: Ticket) {
        let Some(index) = self.index_of(placement) else { return };
        let gate = &mut self.gates[index];
        let added = match &placement.concurrency_key {
            Some(key) => gate.change_line(key, |line| line.waiting.insert(ticket)),
            None => {
                let is_new = gate.eligible.get(ticket).is_none();
                gate.eligible.insert(ticket, None);
                is_new
            }
        };
        gate.waiting += u64::from(added);
    }

    /// Does nothing if the ticket is not in the queue.
    pub fn withdraw(&mut self, placement: &Placement, ticket: Ticket) {
        if let Some(index) = self.index_of(placement) {
            self.gates[index].withdraw(placement.concurrency_key.as_ref(), ticket);
        }
    }

    /// Takes a slot whatever the limits say, for work that is under way already.
    pub fn occupy(&mut self, placement: &Placement) -> Option<Slot> {
        let gate = self.index_of(placement)?;
        self.gates[gate].occupy(placement.concurrency_key.as_ref());
        Some(Slot { gate, key: placement.concurrency_key.clone() })
    }

    /// Takes a slot out of turn, if the limits on concurrency leave one.
    pub fn occupy_within_limits(&mut self, placement: &Placement) -> Option<Slot> {
        let gate = &self.gates[self.index_of(placement)?];
        let of_key = placement
            .concurrency_key
            .as_ref()
            .and_then(|key| gate.keys.get(key))
            .map_or(0, |line| line.running);
        (gate.running < gate.queue.concurrency && of_key < gate.queue.per_key)
            .then(|| self.occupy(placement))?
    }

    /// What to record of the last start of a slot's queue, or of every queue.
    pub fn pace_marks(&self, work: Work, slot: Option<&Slot>) -> impl Iterator<Item = PaceMark> {
        slot.map_or(&self.gates[..], |slot| &self.gates[slot.gate..=slot.gate]).iter().filter_map(
            move |gate| {
                let started_at = gate
                    .pace
                    .as_ref()
                    .filter(|pace| pace.interval_us >= Pace::SLOW_US)?
                    .last_start?;
                Some(PaceMark { work, queue: gate.queue.name.clone(), started_at })
            },
        )
    }

    pub fn release(&mut self, slot: Slot) {
        let gate = &mut self.gates[slot.gate];
        gate.running -= 1;
        slot.key.iter().for_each(|key| gate.change_line(key, |line| line.running -= 1));
    }

    /// Releases the slot that work with this placement holds.
    pub fn release_placed(&mut self, placement: &Placement) {
        if let Some(gate) = self.index_of(placement) {
            self.release(Slot { gate, key: placement.concurrency_key.clone() });
        }
    }

    /// The next ticket that may start now.
    pub fn next(&mut self, now: Timestamp) -> Option<(Ticket, Slot)> {
        self.gates.iter_mut().enumerate().find_map(|(index, gate)| {
            if !gate.has_candidate() {
                gate.pace.iter_mut().for_each(|pace| pace.held_back = false);
                return None;
            }
            if !gate.pace.as_mut().is_none_or(|pace| pace.admit(now)) {
                return None;
            }
            let (ticket, key) =
                gate.eligible.iter().next().map(|(ticket, key)| (ticket, key.clone()))?;
            gate.withdraw(key.as_ref(), ticket);
            gate.occupy(key.as_ref());
            Some((ticket, Slot { gate: index, key }))
        })
    }

    /// When a rate limit next lets something start.
    pub fn next_opening(&self) -> Option<Timestamp> {
        let paces = self
            .gates
            .iter()
            .filter(|gate| gate.has_candidate())
            .filter_map(|gate| gate.pace.as_ref());
        paces.map(|pace| Timestamp::from_millis(pace.next_us / 1000)).min()
    }
}

impl Gate {
    fn has_candidate(&self) -> bool {
        self.running < self.queue.concurrency && !self.eligible.is_empty()
    }

    fn withdraw(&mut self, key: Option<&Name>, ticket: Ticket) {
        let removed = match key {
            Some(key) => self.change_line(key, |line| line.waiting.remove(&ticket)),
            None => self.eligible.remove(ticket).is_some(),
        };
        self.waiting -= u64::from(removed);
    }

    fn occupy(&mut self, key: Option<&Name>) {
        self.running += 1;
        key.iter().for_each(|key| self.change_line(key, |line| line.running += 1));
    }

    /// Changes a key's line, and keeps `eligible` in step with it.
    fn change_line<T>(&mut self, key: &Name, change: impl FnOnce(&mut KeyLine) -> T) -> T {
        let line = self.keys.entry(key.clone()).or_default();
        if let Some(first) = line.waiting.first() {
            self.eligible.remove(*first);
        }
        let result = change(line);
        match line.waiting.first() {
            Some(first) if line.running < self.queue.per_key => {
                self.eligible.insert(*first, Some(key.clone()))
            }
            None if line.running == 0 => drop(self.keys.remove(key)),
            _ => {}
        }
        result
    }
}
