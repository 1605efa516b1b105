//! Where the steps of long runs lie in the log, so that an early step can be read without the rest.
//!
//! No record says which step it is, and records link only backwards. So the worker notes a mark now
//! and then as a run goes on. Without marks, as after a restart, one pass through the run makes them.

use std::collections::HashMap;

use parking_lot::Mutex;

use super::record::{RunKey, RunRecord};
use super::steps::check_step;
use super::{Entry, Event, History};
use crate::error::Result;
use crate::log::{Reader, Seq};

const STEPS_PER_MARK: u64 = 32;
/// For all runs of one generation together. A mark takes 16 bytes, and a run about 100 more.
const MAX_MARKS: usize = 32 << 10;

/// The run's records up to `head` hold so many steps since its workflow function last began.
#[derive(Debug, Clone, Copy, PartialEq)]
struct Mark {
    head: Seq,
    steps: u64,
}

#[derive(Default)]
pub(crate) struct StepPositions(Mutex<Generations>);

/// A run that is used moves to `newer`. When that is full, it takes the place of `older`.
#[derive(Default)]
struct Generations {
    newer: HashMap<RunKey, Vec<Mark>>,
    newer_marks: usize,
    older: HashMap<RunKey, Vec<Mark>>,
}

impl Generations {
    fn get(&self, key: RunKey) -> &[Mark] {
        self.newer.get(&key).or(self.older.get(&key)).map_or(&[], Vec::as_slice)
    }

    fn take(&mut self, key: RunKey) -> Vec<Mark> {
        let Some(marks) = self.newer.remove(&key) else {
            return self.older.remove(&key).unwrap_or_default();
        };
        self.newer_marks -= marks.len();
        marks
    }

    fn put(&mut self, key: RunKey, marks: Vec<Mark>) {
        if marks.is_empty() {
            return;
        }
        if self.newer_marks + marks.len() > MAX_MARKS {
            self.older = std::mem::take(&mut self.newer);
            self.newer_marks = 0;
        }
        self.newer_marks += marks.len();
        self.newer.insert(key, marks);
    }
}

impl StepPositions {
    /// Whether a run that has taken so many steps is due for [`StepPositions::note`].
    pub fn is_due(steps: u64) -> bool {
        steps > 0 && steps.is_multiple_of(STEPS_PER_MARK)
    }

    /// Notes that the run's records up to `head`, to which nothing more is added, hold so many steps.
    pub fn note(&self, key: RunKey, head: Seq, steps: u64) {
        let mut generations = self.0.lock();
        let mut marks = generations.take(key);
        if steps == STEPS_PER_MARK {
            // Any others are from before the run continued as new.
            marks.clear();
        } else if marks.is_empty() {
            // A late mark alone would keep the pass that makes the earlier ones from ever being made.
            return;
        }
        marks.push(Mark { head, steps });
        generations.put(key, marks);
    }

    /// What [`History::until`] and [`History::steps`] give for the run whose last record is `head`.
    pub fn history_until(
        &self,
        reader: &mut Reader,
        key: RunKey,
        head: Seq,
        step: u64,
    ) -> Result<(History, u64)> {
        let known = self.0.lock().get(key).to_vec();
        let earlier = &known[..known.partition_point(|mark| mark.head <= head)];
        let (marks, steps) = count_steps(reader, key, head, earlier)?;
        check_step(step, steps)?;
        // A step lasts until the next is taken.
        let end = marks.iter().find(|mark| mark.steps > step).map_or(head, |mark| mark.head);

        let mut generations = self.0.lock();
        // Otherwise the run has gone on meanwhile, and the worker knows better.
        if generations.get(key) == earlier {
            generations.take(key);
            generations.put(key, marks);
        }
        drop(generations);
        Ok((History::read(reader, key, end)?.until(step)?, steps))
    }
}

/// Goes back from `head` to the last `known` mark, or to where the workflow function last began.
/// Returns the marks since that beginning, and the number of steps.
fn count_steps(
    reader: &mut Reader,
    key: RunKey,
    head: Seq,
    known: &[Mark],
) -> Result<(Vec<Mark>, u64)> {
    let mut marks = Vec::new();
    // Each record with its number of decisions, newest first.
    let mut records = Vec::new();
    let mut seq = head;
    while seq >= key {
        if known.last().is_some_and(|mark| mark.head == seq) {
            marks = known.to_vec();
            break;
        }
        let record = RunRecord::read(reader, key, seq)?;
        let begins = |entry: &Entry| matches!(entry, Entry::Event(Event::Started(_)));
        let beginning = record.entries.iter().rposition(begins);
        let current = &record.entries[beginning.unwrap_or(0)..];
        let decisions = current.iter().filter(|entry| matches!(entry, Entry::Decision(_))).count();
        records.push((seq, decisions as u64));
        if beginning.is_some() {
            break;
        }
        seq = record.previous;
    }

    let mut marked_steps = marks.last().map_or(0, |mark| mark.steps);
    let mut steps = marked_steps;
    for (head, decisions) in records.into_iter().rev() {
        steps += decisions;
        if steps >= marked_steps + STEPS_PER_MARK {
            marks.push(Mark { head, steps });
            marked_steps = steps;
        }
    }
    Ok((marks, steps))
}
