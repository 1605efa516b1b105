//! Where the steps of long runs lie in the log, so that an early step can be read without the rest.
//!
//! No record says which step it is, and records link only backwards. So the first look at a run goes
//! through all of it, and later ones only through what has been added.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::record::{RunKey, RunRecord};
use super::steps::check_step;
use super::{Entry, Event, History};
use crate::error::Result;
use crate::log::{Reader, Seq};

const MAX_RUNS: usize = 256;
/// For all runs together. Each takes eight bytes.
const MAX_STEPS: usize = 1 << 20;

/// The runs that were looked at last, newest first.
#[derive(Default)]
pub(crate) struct StepPositions(Mutex<VecDeque<Arc<RunSteps>>>);

struct RunSteps {
    key: RunKey,
    head: Seq,
    /// The record of each decision since the workflow function last began.
    decisions: Vec<Seq>,
}

impl StepPositions {
    /// What [`History::until`] and [`History::steps`] give for the run whose last record is `head`.
    pub fn history_until(
        &self,
        reader: &mut Reader,
        key: RunKey,
        head: Seq,
        step: u64,
    ) -> Result<(History, u64)> {
        let run = self.steps_of(reader, key, head)?;
        let steps = run.decisions.len() as u64;
        check_step(step, steps)?;
        // A step lasts until the next is taken.
        let history = match run.decisions.get(step as usize) {
            Some(&next_step) => History::read(reader, key, next_step)?.until(step)?,
            None => History::read(reader, key, head)?,
        };
        Ok((history, steps))
    }

    fn steps_of(&self, reader: &mut Reader, key: RunKey, head: Seq) -> Result<Arc<RunSteps>> {
        let known = self.0.lock().iter().find(|run| run.key == key && run.head <= head).cloned();
        let run = match known {
            Some(run) if run.head == head => run,
            known => Arc::new(RunSteps::read(reader, key, head, known.as_deref())?),
        };
        let mut runs = self.0.lock();
        runs.retain(|other| other.key != key);
        runs.push_front(run.clone());
        runs.truncate(MAX_RUNS);
        let mut steps: usize = runs.iter().map(|run| run.decisions.len()).sum();
        while steps > MAX_STEPS
            && let Some(oldest) = runs.pop_back()
        {
            steps -= oldest.decisions.len();
        }
        Ok(run)
    }
}

impl RunSteps {
    /// Goes back from `head` to where the workflow function last began, or to what is `known`.
    fn read(reader: &mut Reader, key: RunKey, head: Seq, known: Option<&Self>) -> Result<Self> {
        let (mut newest_first, mut seq) = (Vec::new(), head);
        'records: while seq >= key {
            if let Some(known) = known.filter(|known| known.head == seq) {
                newest_first.extend(known.decisions.iter().rev());
                break;
            }
            let record = RunRecord::read(reader, key, seq)?;
            for entry in record.entries.iter().rev() {
                match entry {
                    Entry::Decision(_) => newest_first.push(seq),
                    Entry::Event(Event::Started(_)) => break 'records,
                    _ => {}
                }
            }
            seq = record.previous;
        }
        newest_first.reverse();
        Ok(Self { key, head, decisions: newest_first })
    }
}
