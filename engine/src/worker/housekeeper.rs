//! The task that applies retention and compacts the log, beside the core.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::mpsc;

use super::engine::Files;
use super::link::{Access, Link, Reply};
use super::retention;
use crate::Timestamp;
use crate::error::{Error, Result};
use crate::history::garbage::Garbage;
use crate::history::record::Record;
use crate::log::{Rewrite, Seq, Shape, Writer};
use crate::storage::Compacted;

const RETRY_AFTER: Duration = Duration::from_secs(60);
/// Each try at a compaction writes a checkpoint, which a disk that is nearly full can ill afford.
const LONGEST_REST: Duration = Duration::from_secs(24 * 3600);

pub(super) struct Housekeeper {
    link: Arc<Link>,
    files: Arc<Files>,
    next_sweep: Option<Timestamp>,
    /// When the last compaction began, or the log did. It is read when it is first needed.
    last_compaction: Option<Timestamp>,
    /// After a failure, no compaction begins by itself before this.
    resting_until: Timestamp,
    rest: Duration,
    /// The size of the checkpoint that the last compaction wrote.
    checkpoint_bytes: u64,
}

/// Each compaction leaves what was live. Growth by half of that pays for the next, and keeps the
/// folder below twice its live data.
fn has_outgrown(shape: Shape, checkpoint_bytes: u64, segment_bytes: u64) -> bool {
    let growth = shape.later_bytes.saturating_sub(checkpoint_bytes);
    growth > (shape.compacted_bytes / 2).saturating_add(segment_bytes)
}

impl Housekeeper {
    pub fn new(link: Arc<Link>, files: Arc<Files>) -> Self {
        let next_sweep = link.setup.retention.map(|_| Timestamp::default());
        Self {
            link,
            files,
            next_sweep,
            last_compaction: None,
            resting_until: Timestamp::default(),
            rest: Duration::ZERO,
            checkpoint_bytes: 0,
        }
    }

    pub async fn run(mut self, mut requests: mpsc::Receiver<Reply<Compacted>>) {
        let link = self.link.clone();
        while link.stop_reason.get().is_none() {
            let due = self.do_chores().await;
            let clock = &link.setup.clock;
            let wait = due.map(|due| due.since(clock.now()).min(clock.longest_sleep()));
            tokio::select! {
                biased;
                Some(reply) = requests.recv() => drop(reply.send(self.compact().await)),
                () = link.chores.notified() => {}
                () = tokio::time::sleep(wait.unwrap_or_default()), if wait.is_some() => {}
            }
        }
    }

    /// Does what is due, and says when more will be.
    async fn do_chores(&mut self) -> Option<Timestamp> {
        let now = self.link.setup.clock.now();
        if let Some(age) = self.link.setup.retention
            // A sweep that seems further off than the age was planned before the clock was set back.
            && self.next_sweep.is_some_and(|due| due <= now || due > now + age + RETRY_AFTER)
        {
            let next = retention::sweep(&self.link, age).await;
            self.next_sweep =
                Some(next.unwrap_or_else(|error| self.retry_at("retention", &error, RETRY_AFTER)));
        }
        if self.compaction_due().await.is_some_and(|due| due <= now)
            && let Err(error) = self.compact().await
        {
            self.rest = (self.rest * 2).clamp(RETRY_AFTER, LONGEST_REST);
            self.resting_until = self.retry_at("compaction", &error, self.rest);
        }
        self.compaction_due().await.into_iter().chain(self.next_sweep).min()
    }

    fn retry_at(&self, chore: &str, error: &Error, rest: Duration) -> Timestamp {
        if self.link.stop_reason.get().is_none() {
            tracing::error!(%error, "{chore} failed, and will be tried again");
        }
        self.link.setup.clock.now() + rest
    }

    /// Without a deletion there is too little to win.
    async fn compaction_due(&mut self) -> Option<Timestamp> {
        let (shape, setup) = (self.link.view.shape(), &self.link.setup);
        if self.link.last_deletion.load(Ordering::SeqCst) < shape.compacted_before.max(1) {
            return None;
        }
        if self.last_compaction.is_none() {
            let read = move |link: &Link| {
                Record::read(&mut link.view.reader(), shape.compacted_before.max(1))
            };
            let record = self.link.read(read).await.and_then(|record| record);
            self.last_compaction = Some(record.map_or(Timestamp::default(), |record| record.at));
        }
        let now = setup.clock.now();
        self.last_compaction = self.last_compaction.min(Some(now));
        self.resting_until = self.resting_until.min(now + self.rest);
        let due = if has_outgrown(shape, self.checkpoint_bytes, setup.segment_bytes) {
            now
        } else {
            self.last_compaction? + setup.compaction_interval
        };
        Some(due.max(self.resting_until))
    }

    async fn compact(&mut self) -> Result<Compacted> {
        let (link, began) = (self.link.clone(), self.link.setup.clock.now());
        let horizon = self.draw_horizon().await?;
        let garbage = link.read(move |link| Garbage::before(&link.view, horizon)).await??;
        let mut pass =
            (Rewrite::new(link.view.clone(), horizon, link.setup.segment_bytes), garbage);
        let compacted = loop {
            // An index that is being rebuilt needs the log to hold still.
            link.catalog.ready().await?;
            let files = self.files.clone();
            let step = move |_: &Link| {
                let _compacting = files.compacting.lock();
                files.writer.with(Writer::check)?;
                let has_more = pass.0.step(&pass.1, &mut |switch| files.writer.with(switch))?;
                Ok::<_, Error>((has_more, pass))
            };
            match link.read(step).await?? {
                (true, rest) => pass = rest,
                (false, (rewrite, _)) => break Compacted::of(&rewrite),
            }
            tokio::task::yield_now().await;
        };
        (self.last_compaction, self.rest) = (Some(began), Duration::ZERO);
        link.catalog.erased_before(horizon).await.map(|()| compacted)
    }

    /// Seals all that has been recorded, and has neither recovery nor the index depend on it.
    async fn draw_horizon(&mut self) -> Result<Seq> {
        let (link, files) = (&self.link, self.files.clone());
        link.ask(Access::Read, |_| Ok(())).await?;
        let horizon = link.read(move |_| files.writer.with(|writer| writer.seal())).await??;
        link.catalog.hurry(horizon + 1);
        self.checkpoint_bytes = link
            .call(Access::Read, move |core, reply| core.checkpointer.waiters.push((horizon, reply)))
            .await?;
        link.catalog.stored_before(horizon + 1).await.map(|()| horizon)
    }
}
