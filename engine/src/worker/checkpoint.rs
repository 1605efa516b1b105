//! Writing the state of all open runs into the log, so that opening need not read what came before.
//!
//! It is written a record at a time between other work, so no turn is long and no copy is held.

use std::ops::Range;
use std::sync::atomic::Ordering;

use super::core::Core;
use super::link::Reply;
use crate::history::checkpoint;
use crate::history::record::{RunKey, Work};
use crate::log::Seq;

/// A checkpoint is due once the log has grown by this many times the size of the last one, which
/// keeps checkpoints to a fixed share of all that is written.
const GROWTH_FACTOR: u64 = 4;
/// Small checkpoints cost little, so they come sooner than `checkpoint_bytes`: after this many times
/// their size, and at most this much more often.
const SMALL_GROWTH_FACTOR: u64 = 32;
const MOST_HASTE: u64 = 8;

#[derive(Default)]
pub(super) struct Checkpointer {
    /// The first record of the checkpoint under way, and the runs that it still lacks.
    writing: Option<(Seq, Range<RunKey>)>,
    last_size: u64,
    /// What recovery read, if no checkpoint has begun since.
    recovered_bytes: u64,
    began_at_bytes: u64,
    /// Each waits for a checkpoint that begins at or after a position, and gets its size.
    pub waiters: Vec<(Seq, Reply<u64>)>,
}

impl Checkpointer {
    pub fn recovered(read_bytes: u64, checkpoint_bytes: u64) -> Self {
        Self { last_size: checkpoint_bytes, recovered_bytes: read_bytes, ..Self::default() }
    }

    pub fn is_writing(&self) -> bool {
        self.writing.is_some()
    }

    pub fn has_work(&self) -> bool {
        self.is_writing() || !self.waiters.is_empty()
    }
}

impl Core {
    /// What recovery would have to read now, beyond the last checkpoint itself.
    fn growth(&self) -> u64 {
        let checkpointer = &self.checkpointer;
        let read = checkpointer.recovered_bytes + self.journal.written_bytes()
            - checkpointer.began_at_bytes;
        read.saturating_sub(checkpointer.last_size)
    }

    fn checkpoint_interval(&self) -> u64 {
        let (last, usual) = (self.checkpointer.last_size, self.setup().checkpoint_bytes);
        (last * SMALL_GROWTH_FACTOR).clamp(usual / MOST_HASTE, usual).max(last * GROWTH_FACTOR)
    }

    pub fn advance_checkpoint(&mut self) {
        if !self.checkpointer.waiters.is_empty() || self.growth() > self.checkpoint_interval() {
            self.begin_checkpoint();
        }
        let Some((first, keys)) = self.checkpointer.writing.take_if(|_| self.journal.has_room())
        else {
            return;
        };
        let before = self.journal.written_bytes();
        let runs = self.runs.within(keys.clone()).map(|(key, run)| (key, &run.state));
        let resume_at = checkpoint::add_runs(self.journal.batch(), self.now, runs);
        self.checkpointer.last_size += self.journal.written_bytes() - before;
        match resume_at {
            Some(key) => self.checkpointer.writing = Some((first, key..keys.end)),
            None => {
                self.journal.publish_checkpoint(first);
                let served: Vec<_> =
                    self.checkpointer.waiters.extract_if(.., |(from, _)| *from <= first).collect();
                served
                    .into_iter()
                    .for_each(|(_, reply)| self.answer(reply, Ok(self.checkpointer.last_size)));
            }
        }
    }

    /// At shutdown, a checkpoint is worth writing if it at least halves the next open's reading.
    pub fn begin_final_checkpoint(&mut self) {
        if self.growth() > (self.setup().checkpoint_bytes / 64).max(self.checkpointer.last_size) {
            self.begin_checkpoint();
        }
    }

    fn begin_checkpoint(&mut self) {
        if self.checkpointer.is_writing() {
            return;
        }
        let (first, began_at_bytes) = (self.journal.cut(), self.journal.written_bytes());
        let paces = [Work::Activities, Work::Runs]
            .map(|work| Vec::from_iter(self.agenda.gates(work).pace_marks(work, None)));
        checkpoint::begin(
            self.journal.batch(),
            self.now,
            self.schedules.all(),
            paces.into_iter().flatten(),
            self.link.last_deletion.load(Ordering::SeqCst),
        );
        let last_size = self.journal.written_bytes() - began_at_bytes;
        self.checkpointer = Checkpointer {
            writing: Some((first, 0..first)),
            last_size,
            recovered_bytes: 0,
            began_at_bytes,
            waiters: std::mem::take(&mut self.checkpointer.waiters),
        };
    }
}
