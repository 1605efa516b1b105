//! A history as it was at an earlier step, and what it adds up to.

use super::info::{RunDescription, RunInfo};
use super::state::RunState;
use super::{Entry, Event, History, HistoryEntry, Outcome, outcome_in};
use crate::error::{Error, Result};

impl History {
    /// The entries since the workflow function last began. Steps are counted from there.
    pub fn current(&self) -> &[HistoryEntry] {
        let begins = |item: &HistoryEntry| matches!(item.entry, Entry::Event(Event::Started(_)));
        &self.entries()[self.entries().iter().rposition(begins).unwrap_or(1)..]
    }

    /// How many steps it has taken: events that have their decision.
    pub fn steps(&self) -> u64 {
        self.current().iter().filter(|item| matches!(item.entry, Entry::Decision(_))).count() as u64
    }

    /// The history after so many steps, up to the moment at which the next was taken.
    pub fn until(&self, step: u64) -> Result<Self> {
        let steps = self.steps();
        check_step(step, steps)?;
        if step == steps {
            return Ok(self.clone());
        }
        let mut kept = self.entries()[..self.entries().len() - self.current().len()].to_vec();
        let (mut events, mut decisions) = (0, 0);
        for item in self.current() {
            match item.entry {
                Entry::Event(_) | Entry::Decision(_) if decisions == step => break,
                // It was recorded early, and waits for its turn.
                Entry::Event(_) if events == step => continue,
                Entry::Event(_) => events += 1,
                Entry::Decision(_) => decisions += 1,
                _ => {}
            }
            kept.push(item.clone());
        }
        Self::new(kept)
    }

    /// How the run ended, if it has.
    pub fn outcome(&self) -> Option<Outcome> {
        let last = &self.entries()[self.entries().len().saturating_sub(2)..];
        outcome_in(&last.iter().map(|item| item.entry.clone()).collect::<Vec<_>>())
    }

    /// The run as the history leaves it, without its waits for signals and conditions.
    pub fn describe(&self) -> RunDescription {
        let (key, state) = (self.entries()[0].cursor.seq, self.state());
        match self.entries().last().map(|item| &item.entry) {
            Some(Entry::Closed(closing)) => {
                let info = RunInfo { status: closing.status, ..RunInfo::of(key, &state) };
                RunDescription::new(info, self.outcome().and_then(Result::err))
            }
            _ => RunDescription::of_open(key, &state),
        }
    }

    pub(crate) fn state(&self) -> RunState {
        let first = &self.entries()[0];
        let mut state = RunState::new(self.opening(), first.cursor.seq, first.at);
        for item in self.entries() {
            state.apply(&item.entry, item.cursor.seq, item.at, &mut ());
        }
        state
    }
}

pub(super) fn check_step(step: u64, steps: u64) -> Result<()> {
    if step == steps || (1..steps).contains(&step) {
        return Ok(());
    }
    let reason = format!("the run has taken {steps}, counted from 1");
    Err(Error::invalid(format!("step {step}"), reason))
}
