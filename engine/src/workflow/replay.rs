//! Feeding a history to a machine, and checking its decisions against the recorded ones.

use std::collections::VecDeque;

use super::{Machine, Workflows};
use crate::history::record::RunRecord;
use crate::history::{Chain, Command, Decision, Difference, Entry, Event, ParkReason};
use crate::log::Reader;
use crate::{Name, Timestamp};

pub(crate) struct Replay<'a> {
    workflows: &'a Workflows,
    workflow: Name,
    machine: Option<Machine>,
    /// Events whose decisions have not been met yet.
    undecided: VecDeque<Event>,
    pub steps: u64,
}

impl<'a> Replay<'a> {
    pub fn new(workflows: &'a Workflows, workflow: Name) -> Self {
        Self { workflows, workflow, machine: None, undecided: VecDeque::new(), steps: 0 }
    }

    pub fn feed(&mut self, entry: Entry, at: Timestamp) -> Result<(), ParkReason> {
        match entry {
            Entry::Event(event) => {
                if let Event::Started(beginning) = &event {
                    self.machine = Some(Machine::new(self.workflows, &self.workflow, beginning)?);
                    self.undecided.clear();
                }
                self.undecided.push_back(event);
            }
            Entry::Decision(decision) => {
                let event = self.undecided.pop_front().ok_or_else(malformed)?;
                self.step(&event, at, &decision)?;
            }
            Entry::Opened(_) | Entry::Note(_) | Entry::Closed(_) => {}
        }
        Ok(())
    }

    fn step(
        &mut self,
        event: &Event,
        at: Timestamp,
        decision: &Decision,
    ) -> Result<(), ParkReason> {
        self.machine.as_mut().ok_or_else(malformed)?.replay_step(event, at, decision)?;
        self.steps += 1;
        Ok(())
    }

    pub fn feed_record(&mut self, record: RunRecord) -> Result<(), ParkReason> {
        match &record.entries[..] {
            // The usual record, whose event need not wait in line.
            [Entry::Event(event), Entry::Decision(decision), rest @ ..]
                if self.undecided.is_empty()
                    && !matches!(event, Event::Started(_))
                    && rest.iter().all(|entry| matches!(entry, Entry::Note(_))) =>
            {
                self.step(event, record.at, decision)
            }
            _ => record.entries.into_iter().try_for_each(|entry| self.feed(entry, record.at)),
        }
    }

    /// The outer error is the log's; the inner one is the code's.
    pub fn feed_chain(
        &mut self,
        chain: &mut Chain,
        reader: &mut Reader,
    ) -> crate::Result<Result<(), ParkReason>> {
        while let Some(record) = chain.next(reader)? {
            if let Err(reason) = self.feed_record(record) {
                return Ok(Err(reason));
            }
        }
        Ok(Ok(()))
    }

    pub fn machine(&self) -> Option<&Machine> {
        self.machine.as_ref()
    }

    /// The machine, and the events that it has yet to decide.
    pub fn finish(self) -> Result<(Machine, VecDeque<Event>), ParkReason> {
        Ok((self.machine.ok_or_else(malformed)?, self.undecided))
    }
}

fn malformed() -> ParkReason {
    ParkReason::Unreadable {
        message: "the history lacks a start, or the event that a decision answers".to_owned(),
    }
}

/// Patch markers are left out, so that a patch check can be removed once it is always true.
pub(super) fn compare(
    step: u64,
    recorded: &[Command],
    found: &[Command],
) -> Result<(), ParkReason> {
    let counts = |command: &&Command| !matches!(command, Command::Patch { .. });
    let (mut rest_recorded, mut rest_found) =
        (recorded.iter().filter(counts), found.iter().filter(counts));
    loop {
        match (rest_recorded.next(), rest_found.next()) {
            (None, None) => return Ok(()),
            (Some(recorded), Some(found)) if found.agrees_with(recorded) => {}
            (recorded, found) => {
                let from = recorded.zip(found).map_or(0, |(a, b)| shortly_before_difference(a, b));
                let describe = |command: Option<&Command>| {
                    command.map_or_else(
                        || "no further command".to_owned(),
                        |command| command.describe(from),
                    )
                };
                return Err(ParkReason::Mismatch {
                    step,
                    expected: describe(recorded),
                    found: describe(found),
                    difference: difference(
                        recorded.into_iter().chain(rest_recorded),
                        found.into_iter().chain(rest_found),
                    ),
                });
            }
        }
    }
}

/// Judges by the commands from the first that differs on.
fn difference<'a>(
    recorded: impl Iterator<Item = &'a Command>,
    found: impl Iterator<Item = &'a Command>,
) -> Difference {
    let (recorded, found): (Vec<_>, Vec<_>) = (recorded.collect(), found.collect());
    let (Some(expected), Some(asked)) = (recorded.first(), found.first()) else {
        return if recorded.is_empty() { Difference::Added } else { Difference::Removed };
    };
    let holds =
        |commands: &[&Command], wanted: &Command| commands.iter().any(|it| it.is_like(wanted));
    match (holds(&found, expected), holds(&recorded, asked)) {
        _ if expected.is_like(asked) && recorded.len() == found.len() => Difference::Value,
        (true, true) if recorded.len() == found.len() => Difference::Reordered,
        (true, _) if found.len() > recorded.len() => Difference::Added,
        (_, true) if found.len() < recorded.len() => Difference::Removed,
        _ if expected.ends_function() && !asked.ends_function() => Difference::Added,
        _ if asked.ends_function() && !expected.ends_function() => Difference::Removed,
        _ => Difference::Replaced,
    }
}

/// Where to begin quoting two long payloads so that their difference shows.
fn shortly_before_difference(a: &Command, b: &Command) -> usize {
    let Some((a, b)) = a.payload().zip(b.payload()).filter(|(a, b)| a != b) else { return 0 };
    let same = a.as_json().bytes().zip(b.as_json().bytes()).take_while(|(a, b)| a == b).count();
    if same < 120 { 0 } else { same - 60 }
}
