//! The worker's task: it waits, and feeds the core.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, Sleep};

use super::committer::Committer;
use super::core::Core;
use super::journal::Effects;
use super::link::{Input, Link};
use super::loader::{self, Loaded};
use super::meters::Meters;
use crate::Timestamp;
use crate::error::{Error, Result};
use crate::index::Indexing;

/// Few enough that attempts and the log are kept busy while the core works.
const INPUTS_PER_TURN: usize = 128;
const LOADERS: usize = 2;

pub(super) struct Driver {
    link: Arc<Link>,
    core: Core,
    inbox: mpsc::Receiver<Input>,
    received: Vec<Input>,
    inputs: VecDeque<Input>,
    committer: Committer,
    meters: Meters,
    /// The effects of the batch being committed.
    committing: Option<Effects>,
    indexing: Arc<Mutex<Option<Indexing>>>,
    segments_written: u64,
    loaders: JoinSet<Vec<Loaded>>,
    alarm: Pin<Box<Sleep>>,
    alarm_set_for: Option<Timestamp>,
    /// When a shutdown stops waiting for activities.
    grace: Option<Pin<Box<Sleep>>>,
}

impl Driver {
    pub fn new(
        core: Core,
        inbox: mpsc::Receiver<Input>,
        committer: Committer,
        indexing: Arc<Mutex<Option<Indexing>>>,
    ) -> Self {
        Self {
            link: core.link.clone(),
            meters: Meters::new(&core.link.view.folder().path),
            core,
            inbox,
            received: Vec::new(),
            inputs: VecDeque::new(),
            committer,
            committing: None,
            indexing,
            segments_written: 0,
            loaders: JoinSet::new(),
            alarm: Box::pin(tokio::time::sleep_until(Instant::now())),
            alarm_set_for: None,
            grace: None,
        }
    }

    /// Runs until it is shut down or the log fails. Callers still waiting then learn why.
    pub async fn run(mut self) -> Result<()> {
        let outcome = self.serve().await;
        let reason = match &outcome {
            Ok(()) | Err(Error::ShutDown) => Error::ShutDown,
            Err(error) => {
                tracing::error!(%error, "the engine has stopped");
                Error::Stopped(Box::new(error.clone()))
            }
        };
        self.link.stop_reason.get_or_init(|| reason);
        outcome
    }

    async fn serve(&mut self) -> Result<()> {
        while !self.is_drained() {
            self.round().await?;
        }
        // Takes the steps that follow from the last attempts.
        self.turn().await;
        self.core.stopping = true;
        // Nothing is recorded: the next open finds these attempts lost.
        self.core.attempts.tasks.abort_all();
        self.inbox.close();
        while let Some(input) = self.inbox.recv().await {
            self.inputs.push_back(input);
        }
        self.core.begin_final_checkpoint();
        loop {
            self.turn().await;
            let is_busy = !self.inputs.is_empty() || self.core.checkpointer.is_writing();
            if self.committing.is_some() {
                poll_fn(|task| self.poll_commit(task)).await?;
            } else if !is_busy {
                return Ok(());
            }
        }
    }

    fn is_drained(&self) -> bool {
        self.grace.as_ref().is_some_and(|grace| grace.is_elapsed() || self.core.attempts.is_empty())
    }

    async fn round(&mut self) -> Result<()> {
        self.turn().await;
        let loaded_inline = self.start_loaders();
        let has_work = loaded_inline
            || self.core.has_work()
            || self.is_drained()
            || (self.core.journal.has_room() && !self.inputs.is_empty())
            || (self.committing.is_none() && !self.core.journal.is_empty());
        if has_work {
            tokio::task::yield_now().await;
        } else if self.only_the_log_is_at_work() {
            self.committer.linger();
        }
        poll_fn(|task| match self.poll_news(task) {
            Ok(false) if !has_work => Poll::Pending,
            outcome => Poll::Ready(outcome.map(drop)),
        })
        .await
    }

    /// Attempts that have been launched may be waiting for this very thread.
    fn only_the_log_is_at_work(&self) -> bool {
        self.committing
            .as_ref()
            .is_some_and(|effects| (1..=effects.launches.len()).contains(&self.core.attempts.len()))
    }

    async fn turn(&mut self) {
        let now = self.link.setup.clock.now();
        // tokio's budget would make its channels, used within a workflow, act differently on replay.
        unconstrained(async { self.core.turn(now, &mut self.inputs) }).await;
        if self.committing.is_none() {
            self.meters.report(&self.core.stats());
            self.core.callers.watchers.flush(&mut self.core.journal);
            match self.core.journal.seal() {
                (Some(batch), effects) => {
                    self.committer.submit(batch);
                    self.committing = Some(effects);
                }
                (None, effects) => self.core.release(effects),
            }
        }
    }

    /// Takes in all that has happened, and says whether anything had.
    fn poll_news(&mut self, task: &mut Context<'_>) -> Result<bool> {
        let mut news = self.poll_commit(task)?.is_ready();
        if self.inputs.is_empty()
            && self.inbox.poll_recv_many(task, &mut self.received, INPUTS_PER_TURN).is_ready()
        {
            self.inputs.extend(self.received.drain(..));
            news = true;
        }
        while !self.loaders.is_empty()
            && let Poll::Ready(Some(loaded)) = self.loaders.poll_join_next(task)
        {
            self.core.now = self.link.setup.clock.now();
            self.core.install(loaded.map_err(|error| Error::Internal(error.to_string()))?);
            news = true;
        }
        let bell = &self.link.bell;
        bell.driver.register(task.waker());
        news |= !bell.disturbed.lock().is_empty();
        if bell.is_shutdown_requested() && self.grace.is_none() {
            self.grace = Some(Box::pin(tokio::time::sleep(self.link.setup.shutdown_grace)));
            (self.core.draining, news) = (true, true);
        }
        news |= self.grace.as_mut().is_some_and(|grace| grace.as_mut().poll(task).is_ready());
        Ok(news | self.poll_alarm(task))
    }

    fn poll_commit(&mut self, task: &mut Context<'_>) -> Poll<Result<()>> {
        let Some(effects) = &mut self.committing else { return Poll::Pending };
        self.core.journal.committed(std::task::ready!(self.committer.poll(task))?);
        let effects = std::mem::take(effects);
        self.committing = None;
        self.core.release(effects);
        self.indexing.lock().iter_mut().for_each(Indexing::keep_up);
        let segments_written = self.core.journal.written_bytes() / self.link.setup.segment_bytes;
        if std::mem::replace(&mut self.segments_written, segments_written) != segments_written {
            self.link.chores.notify_one();
        }
        if self.core.crash_due {
            self.core.crash_and_recover()?;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_alarm(&mut self, task: &mut Context<'_>) -> bool {
        // With a full journal nothing can be done about an alarm until the commit ends.
        let Some(due) = self.core.next_due().filter(|_| self.core.journal.has_room()) else {
            return false;
        };
        // An alarm that rings too early costs one turn; setting it anew on every turn costs more.
        if self.alarm_set_for.is_none_or(|set_for| due < set_for) {
            let clock = &self.link.setup.clock;
            let wait = due.since(clock.now()).min(clock.longest_sleep());
            self.alarm.as_mut().reset(Instant::now() + wait);
            self.alarm_set_for = Some(due);
        }
        let rang = self.alarm.as_mut().poll(task).is_ready();
        self.alarm_set_for.take_if(|_| rang);
        rang
    }

    /// True if there is more to do at once, with no loader to wait for.
    fn start_loaders(&mut self) -> bool {
        while self.loaders.len() < LOADERS && !self.core.crash_due {
            let orders = self.core.next_loads(self.loaders.is_empty());
            if orders.is_empty() {
                return self.core.cache.has_more_to_load() && self.loaders.is_empty();
            }
            let link = self.link.clone();
            if !link.view.folder().fs.blocks() {
                let load = pin!(unconstrained(async { loader::load_all(&link, orders) }));
                self.core.install(load.now_or_never().unwrap_or_default());
                return true;
            }
            self.loaders.spawn_blocking(move || loader::load_all(&link, orders));
        }
        false
    }
}
