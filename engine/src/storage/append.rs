//! Adding runs to a log that no worker holds. None of the log's runs takes a step meanwhile.

use std::path::Path;

use super::{lock, real_folder};
use crate::error::{Error, Result};
use crate::history::record::{Header, RunKey, begin_record};
use crate::history::{Beginning, Entry, Event, Prefix, Uid, codec};
use crate::inspect::LogReader;
use crate::log::{Batch, Folder, SEGMENT_BYTES, Seq, Snapshot};
use crate::random::Random;
use crate::time::{Clock, SystemClock};
use crate::{Limits, Name, Subject, Timestamp};

/// Does what [`RunHandle::fork`](crate::RunHandle::fork) does. The fork goes on when a worker next
/// opens the log. While one holds it, this is [`Error::Locked`].
pub fn fork(log: impl AsRef<Path>, run_id: &str, step: u64, new_id: &str) -> Result<()> {
    let (folder, new_id) = (real_folder(log.as_ref())?, Name::from(new_id));
    Limits::new().check_id("run id", &new_id)?;
    // Locking would make a new log of any other folder.
    Snapshot::take(&folder)?;
    append(&folder, |log, batch| {
        let prefix = Prefix::of(&log.history(&log.find(run_id)?)?, step)?;
        if log.find(&new_id).is_ok() {
            return Err(Error::already_exists(Subject::Run, &new_id));
        }
        let (mut random, now) = (Random::new(Uid::random()?), SystemClock.now());
        let mut run = RunWriter::default();
        run.record(
            batch,
            now,
            &[Entry::Opened(Box::new(prefix.opening_of_fork(new_id.clone(), &mut random)))],
        );
        if prefix.is_empty() {
            let beginning = Beginning::new(new_id.clone(), prefix.input().clone(), random.uid());
            run.record(batch, now, &[Event::Started(Box::new(beginning)).into()]);
        }
        prefix.entries().for_each(|(at, entry)| run.record(batch, at, &[entry]));
        run.record(
            batch,
            now,
            &[Event::Forked { run_id: new_id.clone(), seed: random.uid() }.into()],
        );
        Ok(())
    })
}

/// Has `fill` make one batch, and commits it. The log is created if need be.
pub(super) fn append<T>(
    folder: &Folder,
    fill: impl FnOnce(&LogReader, &mut Batch) -> Result<T>,
) -> Result<T> {
    let log = lock(folder, Uid::random()?.0)?;
    let mut batch = Batch::new(log.snapshot.view.next_seq());
    let was_closed = log.snapshot.closed_cleanly || batch.first_seq() == 1;
    let filled = fill(&LogReader::open(&folder.path)?, &mut batch)?;
    let mut writer = log.into_writer(SEGMENT_BYTES)?;
    writer.commit(&mut batch)?;
    // The next worker must still learn that the last one crashed.
    if was_closed {
        writer.close()?;
    }
    Ok(filled)
}

/// Links the records of one new run.
#[derive(Default, Clone, Copy)]
pub(super) struct RunWriter(Option<(RunKey, Seq)>);

impl RunWriter {
    pub fn record(&mut self, batch: &mut Batch, at: Timestamp, entries: &[Entry]) {
        let seq = batch.next_seq();
        let (key, head) = self.0.unwrap_or((seq, seq));
        begin_record(batch, at, &Header::Run { to_first: seq - key, to_previous: seq - head });
        entries.iter().for_each(|entry| codec::encode(entry, batch.body()));
        self.0 = Some((key, seq));
    }
}
