//! The at-most-once activities that a fork may run a second time.

use std::collections::{BTreeSet, VecDeque};

use serde::{Deserialize, Serialize};

use super::{Backend, RunRef};
use crate::error::{Error, Result};
use crate::history::{Command, Entry, Event, History, HistoryEntry, Note, OpId};
use crate::{FailureKind, Name, Payload};

const MAX_LISTED: usize = 1000;

/// The at-most-once activities that a run began after some step.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Repeats {
    /// The first 1,000: the run's own in order, then those of its children.
    pub effects: Vec<RepeatedEffect>,
    /// How many more there are.
    pub omitted: u64,
    /// Children that have been deleted, whose activities are not known.
    pub unread_children: Vec<Name>,
}

/// An at-most-once activity that was begun, whatever came of it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RepeatedEffect {
    /// The run that called it: the original, or a run below it.
    pub run_id: Name,
    /// The step of that run which called it.
    pub step: u64,
    /// The activity.
    pub activity: Name,
    /// Its input.
    pub input: Payload,
}

impl Repeats {
    pub(super) async fn read(backend: &dyn Backend, run: &RunRef, step: u64) -> Result<Self> {
        let mut repeats = Self::default();
        let history = backend.history(run).await?;
        let mut children = VecDeque::from(repeats.add(&history, history.current(), step));
        // An imported history can name any run as its child, even one above it.
        let mut seen = BTreeSet::new();
        while let Some((run_id, key)) = children.pop_front() {
            if key != 0 && !seen.insert(key) {
                continue;
            }
            match backend.history(&RunRef::exactly(run_id.clone(), key)).await {
                Ok(child) => children.extend(repeats.add(&child, child.entries(), 0)),
                Err(Error::NotFound { .. } | Error::Deleted) => {
                    repeats.unread_children.push(run_id)
                }
                Err(error) => return Err(error),
            }
        }
        Ok(repeats)
    }

    /// Adds what the steps after `after` called, and returns the children that they started.
    fn add(&mut self, history: &History, entries: &[HistoryEntry], after: u64) -> Vec<(Name, u64)> {
        let begun = begun_activities(entries);
        let mut child_ops = BTreeSet::new();
        let mut children = Vec::new();
        let mut step = 0;
        for item in entries {
            let commands = match &item.entry {
                Entry::Decision(decision) => &decision.commands,
                Entry::Event(Event::Started(_)) => {
                    step = 0;
                    continue;
                }
                Entry::Event(Event::ChildStarted { op, run_id, run_key })
                    if child_ops.contains(op) =>
                {
                    children.push((run_id.clone(), *run_key));
                    continue;
                }
                _ => continue,
            };
            step += 1;
            if step <= after {
                continue;
            }
            for command in commands {
                match command {
                    Command::StartChild(child) => {
                        child_ops.insert(child.op);
                    }
                    Command::ScheduleActivity(call)
                        if call.options.is_at_most_once() && begun.contains(&call.op) =>
                    {
                        self.push(RepeatedEffect {
                            run_id: history.opening().run_id.clone(),
                            step,
                            activity: call.name.clone(),
                            input: call.input.clone(),
                        });
                    }
                    _ => {}
                }
            }
        }
        children
    }

    fn push(&mut self, effect: RepeatedEffect) {
        if self.effects.len() < MAX_LISTED {
            self.effects.push(effect);
        } else {
            self.omitted += 1;
        }
    }
}

/// Copied steps have no notes of attempts, so an activity's end must tell as well. An at-most-once
/// activity ends as canceled or timed out only while it waits in its queue, or by its own word.
fn begun_activities(entries: &[HistoryEntry]) -> BTreeSet<OpId> {
    let begun = entries.iter().filter_map(|item| match &item.entry {
        Entry::Note(Note::AttemptStarted { op, .. }) => Some(*op),
        Entry::Event(Event::ActivityEnded { op, outcome }) => {
            match outcome.as_ref().map_err(|failure| failure.kind()) {
                Err(FailureKind::Canceled | FailureKind::Timeout(_)) => None,
                _ => Some(*op),
            }
        }
        _ => None,
    });
    begun.collect()
}
