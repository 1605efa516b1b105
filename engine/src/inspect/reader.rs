use std::collections::BTreeMap;
use std::ops::RangeBounds;
use std::path::Path;
use std::sync::Arc;

use serde::Serialize;

use super::Usage;
use super::Verdict;
use crate::client::{Content, Filter, LogEvent, RunDescription, RunInfo, RunRef, Source};
use crate::error::{Error, Result};
use crate::fs::{FileSystem, OsFs};
use crate::history::fold::{Fate, Fold};
use crate::history::record::{Body, Record, RunKey};
use crate::history::state::RunState;
use crate::history::{Chain, Cursor, History, read_outcome};
use crate::index::Finished;
use crate::log::{Folder, Seq, Snapshot, TornTail, View, verify_segments};
use crate::workflow::{Replay, Workflows};
use crate::{Name, Subject};

const RECORDS_BETWEEN_REPORTS: u64 = 4096;

/// A log as it was when it was opened or last refreshed. Opening reads every record once.
///
/// A run that is deleted and compacted away meanwhile gives [`Error::Deleted`].
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let folder = tempfile::tempdir()?;
/// # let engine = cairnflow_engine::Engine::builder().workflow("echo", async |_, number: u32| Ok(number)).open(&folder).await?;
/// # engine.start::<_, u32>("echo", &1).id("order-1").await?.result().await?;
/// use cairnflow_engine::inspect::LogReader;
///
/// let log = LogReader::open(&folder)?;
/// let run = log.find("order-1")?;
/// assert!(run.status.is_finished());
/// for item in log.history(&run)?.entries() {
///     println!("{}: {:?}", item.at, item.entry);
/// }
/// # Ok(engine.shutdown().await?) }
/// ```
pub struct LogReader {
    snapshot: Snapshot,
    fold: Fold,
    /// `None` for a run that is open, and so in the fold.
    runs: BTreeMap<RunKey, Option<Box<Finished>>>,
    /// A refresh has failed half-way.
    is_spoiled: bool,
}

#[derive(Clone, Copy)]
pub(super) enum StoredRun<'a> {
    Open(RunKey, &'a RunState),
    Finished(&'a Finished),
}

impl<'a> StoredRun<'a> {
    pub fn key(self) -> RunKey {
        match self {
            Self::Open(key, _) => key,
            Self::Finished(run) => run.key,
        }
    }

    pub fn id(self) -> &'a Name {
        match self {
            Self::Open(_, state) => &state.id,
            Self::Finished(run) => &run.id,
        }
    }

    pub fn workflow(self) -> &'a Name {
        match self {
            Self::Open(_, state) => &state.workflow,
            Self::Finished(run) => &run.workflow,
        }
    }

    pub fn head(self) -> Seq {
        match self {
            Self::Open(_, state) => state.head,
            Self::Finished(run) => run.head,
        }
    }

    pub fn matches(self, filter: &Filter) -> bool {
        match self {
            Self::Open(_, state) => state.matches(filter),
            Self::Finished(run) => run.matches(filter),
        }
    }

    pub fn info(self) -> RunInfo {
        match self {
            Self::Open(key, state) => RunInfo::of(key, state),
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

impl LogReader {
    /// Opens the log in `folder`.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self> {
        Self::open_on(OsFs, folder)
    }

    /// Opens it, and meanwhile tells `progress` how many positions it has read, and of how many.
    #[doc(hidden)]
    pub fn open_with_progress(
        folder: impl AsRef<Path>,
        progress: impl FnMut(u64, u64),
    ) -> Result<Self> {
        Self::read(Snapshot::take(&Folder::new(Arc::new(OsFs), folder.as_ref()))?, progress)
    }

    /// Opens a log on another file system.
    pub fn open_on(fs: impl FileSystem, folder: impl AsRef<Path>) -> Result<Self> {
        Self::read(Snapshot::take(&Folder::new(Arc::new(fs), folder.as_ref()))?, |_, _| {})
    }

    fn read(snapshot: Snapshot, progress: impl FnMut(u64, u64)) -> Result<Self> {
        let mut log =
            Self { snapshot, fold: Fold::with_streams(), runs: BTreeMap::new(), is_spoiled: false };
        log.read_from(1, progress).map(|()| log)
    }

    fn read_from(&mut self, first: Seq, mut progress: impl FnMut(u64, u64)) -> Result<()> {
        let (Self { fold, runs, snapshot: Snapshot { view, .. }, .. }, mut from) = (self, first);
        let end = view.next_seq();
        // A compacted log may have far more positions than records.
        let stride = (end / 1000).max(RECORDS_BETWEEN_REPORTS);
        while from < end {
            let until = end.min(from.saturating_add(stride));
            fold.read_on(view, from..until, |key, fate| match fate {
                Fate::Closed(head, at, closing) => {
                    runs.insert(key, Some(Box::new(Finished::new(key, head, at, *closing))));
                }
                Fate::Deleted => drop(runs.remove(&key)),
            })?;
            from = until;
            progress(from - 1, end - 1);
        }
        runs.extend(fold.runs.range(first..).map(|(key, _)| (*key, None)));
        if view.shape().rewrites > 0 {
            // A compaction has overtaken the reading, which may have seen only half of a deleted run.
            let mut reader = view.reader();
            for key in runs.keys().copied().collect::<Vec<_>>() {
                if !reader.holds(key)? {
                    runs.remove(&key);
                }
            }
        }
        Ok(())
    }

    /// Catches up with what has been written since. After a compaction, or an error, that means
    /// reading all of the log again.
    pub fn refresh(&mut self) -> Result<()> {
        if self.snapshot.is_current() && !self.is_spoiled {
            return Ok(());
        }
        let newer = Snapshot::take(self.view().folder())?;
        if self.is_spoiled || !newer.extends(&self.snapshot) {
            return Self::read(newer, |_, _| {}).map(|log| *self = log);
        }
        let from = std::mem::replace(&mut self.snapshot, newer).view.next_seq();
        self.read_from(from, |_, _| {}).inspect_err(|_| self.is_spoiled = true)
    }

    /// A position after all that it has read.
    pub fn end(&self) -> Cursor {
        Cursor { seq: self.view().next_seq() - 1, ..Cursor::END }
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
    #[doc(hidden)]
    pub fn is_run_confirmed(&self, run: &RunInfo) -> bool {
        self.stored(run).is_ok_and(|run| run.head() < self.snapshot.first_unconfirmed)
    }

    /// All runs, oldest first.
    pub fn runs(&self) -> impl DoubleEndedIterator<Item = RunInfo> {
        self.stored_in(..).map(StoredRun::info)
    }

    /// The latest run with this id.
    pub fn find(&self, run_id: &str) -> Result<RunInfo> {
        self.locate(&RunRef::latest(run_id)).map(StoredRun::info)
    }

    /// The run in detail, without its waits for signals and conditions, which only its code knows.
    pub fn describe(&self, run: &RunInfo) -> Result<RunDescription> {
        match self.stored(run)? {
            StoredRun::Open(key, state) => Ok(RunDescription::of_open(key, state)),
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

    pub(super) fn view(&self) -> &View {
        &self.snapshot.view
    }

    pub(super) fn last_deletion(&self) -> Seq {
        self.fold.last_deletion
    }

    /// The event of a named stream at this position, or its last.
    pub(super) fn stream_event(&self, stream: &str, at: Option<Seq>) -> Result<Option<LogEvent>> {
        let positions = self.fold.streams.as_ref().and_then(|streams| streams.get(stream));
        let positions = positions.map_or(&[][..], Vec::as_slice);
        let seq = match at {
            Some(seq) => positions.binary_search(&seq).is_ok().then_some(seq),
            None => positions.last().copied(),
        };
        let Some(seq) = seq else { return Ok(None) };
        let record = Record::read(&mut self.view().reader(), seq)?;
        let Body::Stream { stream, event } = record.body else { return Ok(None) };
        let content = Content::published(event, None);
        Ok(Some(LogEvent::new(Cursor::new(seq, 0), record.at, Source::Stream(stream), content)))
    }

    pub(super) fn stored_in(
        &self,
        keys: impl RangeBounds<RunKey>,
    ) -> impl DoubleEndedIterator<Item = StoredRun<'_>> {
        self.runs.range(keys).filter_map(|(&key, finished)| match finished {
            Some(run) => Some(StoredRun::Finished(run)),
            None => self.fold.runs.get(&key).map(|state| StoredRun::Open(key, state)),
        })
    }

    pub(super) fn locate(&self, run: &RunRef) -> Result<StoredRun<'_>> {
        let keys = run.instance.map_or(0..=RunKey::MAX, |instance| instance.key()..=instance.key());
        let found = self.stored_in(keys).rfind(|stored| *stored.id() == run.run_id);
        found.ok_or_else(|| Error::not_found(Subject::Run, &run.run_id))
    }

    fn stored(&self, run: &RunInfo) -> Result<StoredRun<'_>> {
        self.locate(&RunRef::exactly(run.run_id.clone(), run.instance))
    }
}

impl std::fmt::Debug for LogReader {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("LogReader")
            .field("folder", &self.snapshot.view.folder().path)
            .finish_non_exhaustive()
    }
}
