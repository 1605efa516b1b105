//! Running attempts of activities on tasks, away from the core.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::host::LocalHost;
use super::link::Input;
use crate::activity::{ActivityContext, Body, TimeLimits, supervise};
use crate::history::OpId;
use crate::history::record::RunKey;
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
    pub body: Arc<Body>,
    pub host: Arc<LocalHost>,
    pub input: Payload,
    pub limits: TimeLimits,
}

impl Launch {
    async fn run(self, inbox: Arc<mpsc::Sender<Input>>) {
        let (id, control) = (self.host.id, self.host.control.clone());
        let span = activity_span(&self.name, &self.host.run_id, id.attempt, self.trace);
        let begin = move || (self.body)(ActivityContext::new(self.host), self.input);
        let ending = supervise(begin, &control, self.limits, span).await;
        control.supersede();
        drop(inbox.send(Input::AttemptEnded(id, ending)).await);
    }
}

/// The tasks of all attempts. `None` once they have been aborted.
#[derive(Clone)]
pub(super) struct Tasks(Arc<Mutex<Option<JoinSet<()>>>>);

impl Default for Tasks {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Some(JoinSet::new()))))
    }
}

impl Tasks {
    /// A task costs more than a quick attempt does, so of a crowd only those that wait get one.
    pub fn launch(&self, launches: Vec<Launch>, inbox: &mpsc::Sender<Input>) {
        let threads = Handle::current().metrics().num_workers();
        let size = (launches.len() / (threads * TASKS_PER_THREAD)).min(MOST_ATTEMPTS_PER_TASK);
        let mut launches = launches.into_iter();
        while let Some(first) = launches.next() {
            let inbox = Arc::new(inbox.clone());
            if size < 2 {
                self.spawn(first.run(inbox));
            } else {
                let group = std::iter::once(first).chain(launches.by_ref().take(size - 1));
                self.spawn(self.clone().begin_in_turn(group.collect(), inbox));
            }
        }
    }

    async fn begin_in_turn(self, group: Vec<Launch>, inbox: Arc<mpsc::Sender<Input>>) {
        for launch in group {
            let mut attempt = Box::pin(launch.run(inbox.clone()));
            if poll_fn(|task| Poll::Ready(attempt.as_mut().poll(task))).await.is_pending() {
                self.spawn(attempt);
            }
        }
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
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
