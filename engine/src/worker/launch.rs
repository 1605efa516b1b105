//! Running attempts of activities on tasks, away from the core.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::task::JoinSet;

use super::host::{LocalAttempt, LocalHost};
use super::link::{Input, Link};
use crate::activity::{ActivityContext, TimeLimits, supervise};
use crate::history::OpId;
use crate::history::record::RunKey;
use crate::prefetch::prefetch;
use crate::telemetry::{TraceParent, activity_span};
use crate::{Name, Payload};

/// Attempts share a task for their first poll only once each thread has this many tasks anyway.
const TASKS_PER_THREAD: usize = 8;
const MOST_ATTEMPTS_PER_TASK: usize = 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct AttemptId {
    pub run: RunKey,
    pub op: OpId,
    pub attempt: u32,
}

/// An attempt whose start is recorded, and which begins once that is durable.
pub(super) struct Launch {
    pub name: Name,
    /// The run's span.
    pub trace: TraceParent,
    pub attempt: LocalAttempt,
    pub input: Payload,
    pub limits: TimeLimits,
}

impl Launch {
    /// All that is shared between attempts is counted here, so the core never waits for that memory.
    async fn run(self, link: Arc<Link>) {
        let Self { name, trace, attempt, input, limits } = self;
        let (id, control) = (attempt.id, attempt.control.clone());
        let span = activity_span(&name, &attempt.run_id, id.attempt, trace);
        let host = ActivityContext::new(Arc::new(LocalHost { link: link.clone(), attempt }));
        let begin = || link.setup.activities.begin(&name, host, input);
        let ending = supervise(begin, &control, limits, span).await;
        control.supersede();
        drop(link.inbox.send(Input::AttemptEnded(id, ending)).await);
    }

    fn prefetch(&self) {
        prefetch(self.input.as_json());
        prefetch(&*self.attempt.control);
    }
}

/// The tasks of all attempts, and of chores that the core hands off. `None` once they have been aborted.
#[derive(Clone)]
pub(super) struct Tasks(Arc<Mutex<Option<JoinSet<()>>>>);

impl Default for Tasks {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Some(JoinSet::new()))))
    }
}

impl Tasks {
    /// A task costs more than a quick attempt does, so of a crowd only those that wait get one.
    pub fn launch(&self, launches: Vec<Launch>, link: &Arc<Link>) {
        let threads = Handle::current().metrics().num_workers();
        let size = (launches.len() / (threads * TASKS_PER_THREAD)).min(MOST_ATTEMPTS_PER_TASK);
        let mut launches = launches.into_iter();
        while let Some(first) = launches.next() {
            if size < 2 {
                self.spawn(first.run(link.clone()));
            } else {
                let group = std::iter::once(first).chain(launches.by_ref().take(size - 1));
                self.spawn(self.clone().begin_in_turn(group.collect(), link.clone()));
            }
        }
    }

    async fn begin_in_turn(self, group: Vec<Launch>, link: Arc<Link>) {
        let mut group = group.into_iter();
        while let Some(launch) = group.next() {
            group.as_slice().first().into_iter().for_each(Launch::prefetch);
            let mut attempt = Box::pin(launch.run(link.clone()));
            if poll_fn(|task| Poll::Ready(attempt.as_mut().poll(task))).await.is_pending() {
                self.spawn(attempt);
            }
        }
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Some(tasks) = &mut *self.0.lock() {
            while tasks.try_join_next().is_some() {}
            tasks.spawn(task);
        }
    }

    pub fn abort_all(&self) {
        let tasks = self.0.lock().take();
        drop(tasks);
    }
}
