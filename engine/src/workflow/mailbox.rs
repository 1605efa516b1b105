use std::collections::{BTreeMap, VecDeque};

use crate::Name;
use crate::history::Message;

/// Signals that have arrived and have not been taken.
#[derive(Default)]
pub(super) struct Mailbox {
    /// Each signal with its number in order of arrival.
    by_name: BTreeMap<Name, VecDeque<(u64, Message)>>,
    arrivals: u64,
    pub signals: u64,
    pub bytes: u64,
}

impl Mailbox {
    pub fn push(&mut self, signal: Message) {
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

    pub fn in_arrival_order(&self) -> Vec<Message> {
        let mut signals: Vec<_> = self.by_name.values().flatten().collect();
        signals.sort_unstable_by_key(|(arrival, _)| arrival);
        signals.into_iter().map(|(_, signal)| signal.clone()).collect()
    }
}
