use std::collections::{BTreeMap, VecDeque};

use crate::Name;
use crate::history::{Event, Message};

/// Signals that have arrived and have not been taken.
#[derive(Default)]
pub(super) struct Mailbox {
    /// Each signal with its number in order of arrival.
    by_name: BTreeMap<Name, VecDeque<(u64, Message)>>,
    arrivals: u64,
    /// By name, how many signals were taken whose own steps are still to come.
    taken_early: BTreeMap<Name, usize>,
    pub signals: u64,
    pub bytes: u64,
}

impl Mailbox {
    pub fn push(&mut self, signal: Message) {
        if let Some(taken) = self.taken_early.get_mut(&signal.name).filter(|taken| **taken > 0) {
            *taken -= 1;
            return;
        }
        self.arrivals += 1;
        self.signals += 1;
        self.bytes += signal.size() as u64;
        self.by_name.entry(signal.name.clone()).or_default().push_back((self.arrivals, signal));
    }

    pub fn take(&mut self, name: &str) -> Option<Message> {
        let queue = self.by_name.get_mut(name)?;
        let (_, signal) = queue.pop_front()?;
        if queue.is_empty() {
            self.by_name.remove(name);
        }
        self.signals -= 1;
        self.bytes -= signal.size() as u64;
        Some(signal)
    }

    /// The oldest signal of this name among events that are recorded but not yet decided.
    pub fn find_upcoming(&self, name: &str, upcoming: &VecDeque<Event>) -> Option<Message> {
        let mut signals = upcoming.iter().filter_map(|event| match event {
            Event::Signal(signal) if signal.name == name => Some(signal),
            _ => None,
        });
        signals.nth(self.taken_early.get(name).copied().unwrap_or(0)).cloned()
    }

    pub fn note_taken_early(&mut self, name: &Name) {
        *self.taken_early.entry(name.clone()).or_default() += 1;
    }

    pub fn in_arrival_order(&self) -> Vec<Message> {
        let mut signals: Vec<_> = self.by_name.values().flatten().collect();
        signals.sort_unstable_by_key(|(arrival, _)| arrival);
        signals.into_iter().map(|(_, signal)| signal.clone()).collect()
    }
}
