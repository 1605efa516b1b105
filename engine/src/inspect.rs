//! Reading a log from outside, also while its worker is writing. Nothing here takes a lock, changes
//! a file or uses the index.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use serde::Serialize;

use crate::Subject;
use crate::client::{RunDescription, RunInfo};
use crate::error::{Error, Result};
use crate::fs::{FileSystem, OsFs};
use crate::history::fold::{Fate, Fold};
use crate::history::record::RunKey;
use crate::history::state::RunState;
use crate::history::{Chain, Cursor, History, ParkReason, read_outcome};
use crate::index::Finished;
use crate::log::{Folder, Seq, Snapshot, TornTail, verify_segments};
use crate::storage::Usage;
use crate::workflow::{Replay, Workflows};

/// A log as it was when it was opened. Opening reads every record once.
///
/// A run that is deleted and compacted away meanwhile gives [`Error::Deleted`].
pub struct LogReader {
    snapshot: Snapshot,
    runs: BTreeMap<RunKey, StoredRun>,
}

enum StoredRun {
    Open(Box<RunState>),
    Finished(Box<Finished>),
}

impl StoredRun {
    fn head(&self) -> Seq {
        match self {
            Self::Open(state) => state.head,
            Self::Finished(run) => run.head,
        }
    }

    fn info(&self, key: RunKey) -> RunInfo {
        match self {
            Self::Open(state) => RunInfo::of(key, state),
            Self::Finished(run) => run.clone().into_info(),
        }
    }
}

/// What [`LogReader::verify`] went through.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Verified {
    /// Segment files.
    pub segments: u64,
    /// Records.
    pub records: u64,
    /// Runs.
    pub runs: u64,
}

/// What replaying one run showed.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Verdict {
    /// The code decided the same at each recorded step.
    #[non_exhaustive]
    Matched {
        /// How many steps there were.
        steps: u64,
    },
    /// It did not, and a worker with this code would park the run.
    Mismatched(ParkReason),
    /// There is no code for the run's workflow.
    NotChecked,
}

impl Verdict {
    fn of(outcome: Result<(), ParkReason>, steps: u64) -> Self {
        match outcome {
            Ok(()) => Self::Matched { steps },
            Err(ParkReason::Unregistered { kind: Subject::Workflow, .. }) => Self::NotChecked,
            Err(reason) => Self::Mismatched(reason),
        }
    }
}

impl LogReader {
    /// Opens the log in `folder`.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self> {
        Self::open_on(OsFs, folder)
    }

    /// Opens a log on another file system.
    pub fn open_on(fs: impl FileSystem, folder: impl AsRef<Path>) -> Result<Self> {
        let snapshot = Snapshot::take(&Folder::new(Arc::new(fs), folder.as_ref()))?;
        let mut runs = BTreeMap::new();
        let fold = Fold::read(&snapshot.view, 1, |key, fate| match fate {
            Fate::Closed(head, at, closing) => {
                runs.insert(
                    key,
                    StoredRun::Finished(Box::new(Finished::new(key, head, at, *closing))),
                );
            }
            Fate::Deleted => drop(runs.remove(&key)),
        })?;
        runs.extend(fold.runs.into_iter().map(|(key, state)| (key, StoredRun::Open(state))));
        if snapshot.view.shape().rewrites > 0 {
            // A compaction has overtaken the reading, which may have seen only half of a deleted run.
            let mut reader = snapshot.view.reader();
            for key in runs.keys().copied().collect::<Vec<_>>() {
                if !reader.holds(key)? {
                    runs.remove(&key);
                }
            }
        }
        Ok(Self { snapshot, runs })
    }

    /// Bytes after the last whole batch: what a crash left, or a write that was under way.
    pub fn torn_tail(&self) -> Option<&TornTail> {
        self.snapshot.torn_tail.as_ref()
    }

    /// Whether the entry at `cursor` is known to have been synced. A power cut could still take
    /// back one that is not.
    pub fn is_confirmed(&self, cursor: Cursor) -> bool {
        cursor.seq < self.snapshot.first_unconfirmed
    }

    /// Whether all of the run's entries are [confirmed](LogReader::is_confirmed).
    pub fn is_run_confirmed(&self, run: &RunInfo) -> bool {
        self.stored(run).is_ok_and(|run| run.head() < self.snapshot.first_unconfirmed)
    }

    /// All runs, oldest first.
    pub fn runs(&self) -> impl DoubleEndedIterator<Item = RunInfo> {
        self.runs.iter().map(|(key, run)| run.info(*key))
    }

    /// The latest run with this id.
    pub fn find(&self, run_id: &str) -> Result<RunInfo> {
        self.runs()
            .rfind(|run| run.id == run_id)
            .ok_or_else(|| Error::not_found(Subject::Run, run_id))
    }

    /// The run in detail, without its waits for signals and conditions, which only its code knows.
    pub fn describe(&self, run: &RunInfo) -> Result<RunDescription> {
        match self.stored(run)? {
            StoredRun::Open(state) => Ok(RunDescription::of_open(run.instance.key(), state)),
            StoredRun::Finished(finished) => {
                let outcome =
                    read_outcome(&mut self.snapshot.view.reader(), finished.key, finished.head)?;
                Ok(RunDescription::new(run.clone(), outcome.err()))
            }
        }
    }

    /// All that was recorded of the run.
    pub fn history(&self, run: &RunInfo) -> Result<History> {
        History::read(
            &mut self.snapshot.view.reader(),
            run.instance.key(),
            self.stored(run)?.head(),
        )
    }

    /// Runs the workflow's code against the run's history. No activity runs and nothing is written.
    pub fn replay(&self, run: &RunInfo, workflows: &Workflows) -> Result<Verdict> {
        workflows.check()?;
        if workflows.get(&run.workflow).is_none() {
            return Ok(Verdict::NotChecked);
        }
        let (mut reader, key) = (self.snapshot.view.reader(), run.instance.key());
        let mut chain = Chain::whole(&mut reader, key, self.stored(run)?.head())?;
        let mut replay = Replay::new(workflows, run.workflow.clone());
        Ok(Verdict::of(replay.feed_chain(&mut chain, &mut reader)?, replay.steps))
    }

    /// Checks every checksum and sequence number, also those that reading records passes by.
    pub fn verify(&self) -> Result<Verified> {
        let view = &self.snapshot.view;
        verify_segments(view)?;
        let (mut reader, mut span, mut records) = (view.reader(), 1..view.next_seq(), 0);
        while let Some(seq) = reader.next_in(&mut span)? {
            reader.read(seq)?;
            records += 1;
        }
        Ok(Verified { segments: view.shape().segments, records, runs: self.runs.len() as u64 })
    }

    /// What the log's room goes to, and how much of it a compaction would free.
    pub fn usage(&self) -> Result<Usage> {
        Usage::of(&self.snapshot.view)
    }

    fn stored(&self, run: &RunInfo) -> Result<&StoredRun> {
        self.runs.get(&run.instance.key()).ok_or_else(|| Error::not_found(Subject::Run, &run.id))
    }
}

impl std::fmt::Debug for LogReader {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("LogReader")
            .field("folder", &self.snapshot.view.folder().path)
            .finish_non_exhaustive()
    }
}

/// The [torn tail](LogReader::torn_tail) of the log in `folder`. It reads only the last segment.
pub fn torn_tail(folder: impl AsRef<Path>) -> Result<Option<TornTail>> {
    Ok(Snapshot::take(&Folder::new(Arc::new(OsFs), folder.as_ref()))?.torn_tail)
}

/// Runs a workflow's code against a history, such as one that was exported.
pub fn replay(history: &History, workflows: &Workflows) -> Result<Verdict> {
    workflows.check()?;
    let mut replay = Replay::new(workflows, history.opening().workflow.clone());
    let outcome =
        history.entries().iter().try_for_each(|item| replay.feed(item.entry.clone(), item.at));
    let steps = replay.steps;
    Ok(Verdict::of(outcome.and_then(|()| replay.finish().map(drop)), steps))
}
