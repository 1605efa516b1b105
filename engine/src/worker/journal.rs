//! The batch being filled, and all that waits for it to be durable.

use super::launch::Launch;
use crate::Timestamp;
use crate::history::record::{FULL_RECORD_BYTES, Header, RunKey, begin_record};
use crate::history::{Entry, codec};
use crate::log::{Batch, Seq};
use crate::workflow::Machine;

/// With this much waiting to be written, the core takes on nothing more.
const FULL_BATCH_BYTES: usize = 4 << 20;
const FULL_EFFECTS: usize = 64 * 1024;

/// Something that must not happen until all that was recorded before it is durable.
pub(super) enum Effect {
    Tell(Box<dyn FnOnce() + Send>),
    Load(RunKey),
}

#[derive(Default)]
pub(super) struct Effects {
    pub launches: Vec<Launch>,
    pub others: Vec<Effect>,
    /// Machines of finished runs, which are freed away from the core.
    pub spent: Vec<Machine>,
}

impl Effects {
    fn len(&self) -> usize {
        self.launches.len() + self.others.len()
    }
}

pub(super) struct Journal {
    batch: Batch,
    spare: Option<Batch>,
    effects: Effects,
    /// The run and time of the last record, if more entries may join it.
    open_record: Option<(RunKey, Timestamp)>,
    /// Records before this one are durable.
    pub durable_end: Seq,
    sealed_bytes: u64,
}

impl Journal {
    pub fn new(next_seq: Seq) -> Self {
        let batch = Batch::new(next_seq);
        Self {
            batch,
            spare: None,
            effects: Effects::default(),
            open_record: None,
            durable_end: next_seq,
            sealed_bytes: 0,
        }
    }

    /// Adds an entry to the run whose last record is `head`, and returns the record that it is in.
    /// A run's entries share a record while nothing comes between them.
    pub fn append(&mut self, key: RunKey, head: Seq, at: Timestamp, entry: &Entry) -> Seq {
        // A run's outcome is read from its last record, so that holds the last decision too.
        let fits =
            self.batch.last_record_size() < FULL_RECORD_BYTES || matches!(entry, Entry::Closed(_));
        if self.open_record != Some((key, at)) || !fits {
            let seq = self.batch.next_seq();
            self.begin(at, &Header::Run { to_first: seq - key, to_previous: seq - head });
            self.open_record = Some((key, at));
        }
        codec::encode(entry, self.batch.body());
        self.batch.next_seq() - 1
    }

    pub fn begin(&mut self, at: Timestamp, header: &Header) -> Seq {
        begin_record(self.batch(), at, header)
    }

    /// The batch, for records that are no run's.
    pub fn batch(&mut self) -> &mut Batch {
        self.open_record = None;
        &mut self.batch
    }

    /// Ends the last record, and returns the position of the next: all that is recorded from now
    /// on lies there or later.
    pub fn cut(&mut self) -> Seq {
        self.open_record = None;
        self.batch.next_seq()
    }

    pub fn publish_checkpoint(&mut self, first: Seq) {
        self.batch.checkpoint = Some(first);
    }

    pub fn after_sync(&mut self, effect: Effect) {
        self.effects.others.push(effect);
    }

    pub fn launch_after_sync(&mut self, launch: Launch) {
        self.effects.launches.push(launch);
    }

    pub fn free_after_sync(&mut self, machine: Machine) {
        self.effects.spent.push(machine);
    }

    pub fn has_room(&self) -> bool {
        self.batch.size() < FULL_BATCH_BYTES && self.effects.len() < FULL_EFFECTS
    }

    pub fn is_empty(&self) -> bool {
        self.batch.is_empty() && self.effects.len() == 0
    }

    /// How many bytes have been recorded since the journal was made.
    pub fn written_bytes(&self) -> u64 {
        self.sealed_bytes + self.batch.size() as u64
    }

    /// Hands over the batch, unless it is empty, and the effects that wait for it.
    pub fn seal(&mut self) -> (Option<Batch>, Effects) {
        let batch = (!self.batch.is_empty()).then(|| {
            let next_seq = self.cut();
            let mut fresh = self.spare.take().unwrap_or_else(|| Batch::new(next_seq));
            fresh.reset(next_seq);
            self.sealed_bytes += self.batch.size() as u64;
            std::mem::replace(&mut self.batch, fresh)
        });
        let launches = Vec::with_capacity(self.effects.launches.len());
        (batch, std::mem::replace(&mut self.effects, Effects { launches, ..Effects::default() }))
    }

    pub fn committed(&mut self, batch: Batch) {
        self.durable_end = batch.next_seq();
        self.spare = Some(batch);
    }
}
