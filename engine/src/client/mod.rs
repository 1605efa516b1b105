//! The calls that start, steer and look at runs.
//!
//! [`Client`] is typed and convenient. Beneath it, [`Backend`] takes plain requests that can cross
//! a network, so that another engine or a remote worker can offer the same calls.

mod backend;
mod calls;
mod events;
mod handle;
mod page;
mod repeats;
mod requests;

use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use serde::Serialize;

pub use backend::{Backend, EventStream};
pub use calls::{MessageCall, ScheduleCall, StartCall, SubscribeCall};
pub use events::{Scope, Subscription};
pub use handle::{RunHandle, ScheduleHandle};
pub use page::Page;
pub use repeats::{RepeatedEffect, Repeats};
pub use requests::{ForkRequest, ScheduleAction, StartRequest, Started, SubscribeRequest};

pub use crate::history::filter::Filter;
pub use crate::history::info::{
    ActivityPhase, Instance, PendingActivity, RunDescription, RunInfo, RunRef, ScheduleInfo,
    Waiting,
};
pub use crate::history::log_event::{Content, LogEvent, Source};

use crate::error::{Error, Result};
use crate::history::{Cursor, Published, RunOptions};
use crate::{CatchUp, Failure, IdReuse, Name, Overlap, Payload, Schedule, Timing, Workflow};

/// The most runs that one page of a list holds.
pub(crate) const LARGEST_PAGE: usize = 10_000;

/// Starts, steers and looks at runs. It is cheap to clone.
///
/// A call that changes something returns once the change is durable.
///
/// ```
/// # #[tokio::main] async fn main() -> cairnflow_engine::Result<()> {
/// use cairnflow_engine::{Engine, Filter, Workflow};
/// const DOUBLE: Workflow<u32, u32> = Workflow::new("double");
///
/// let engine = Engine::builder().workflow(DOUBLE, async |_, number| Ok(number * 2)).in_memory().await?;
/// let client = engine.client();
/// client.start(DOUBLE, &21).id("answer").label("team", "blue").await?;
/// assert_eq!(client.attach("answer").result().await?, 42);
/// assert_eq!(client.count(&Filter::new().label("team", "blue")).await?, 1);
/// # engine.shutdown().await }
/// ```
#[derive(Clone)]
pub struct Client {
    backend: Arc<dyn Backend>,
}

impl Client {
    /// A client of any engine.
    pub fn new(backend: Arc<dyn Backend>) -> Self {
        Self { backend }
    }

    /// The untyped calls.
    pub fn backend(&self) -> &Arc<dyn Backend> {
        &self.backend
    }

    /// Starts a run. Give it an [id](StartCall::id), and the call can safely be repeated.
    pub fn start<I: Serialize, O>(
        &self,
        workflow: impl Into<Workflow<I, O>>,
        input: &I,
    ) -> StartCall<O> {
        let request = self.encode(input, "the workflow's input").map(|input| StartRequest {
            workflow: workflow.into().name,
            input,
            run_id: None,
            id_reuse: IdReuse::default(),
            options: RunOptions::default(),
            signal: None,
        });
        StartCall::new(self.clone(), request)
    }

    /// A handle on the latest run with this id. Nothing is checked until it is used.
    pub fn attach(&self, run_id: impl Into<Name>) -> RunHandle {
        RunHandle::new(self.clone(), RunRef::latest(run_id))
    }

    /// A handle on the very run that a list showed, even if its id has been used again.
    pub fn attach_listed(&self, listed: &RunInfo) -> RunHandle {
        RunHandle::new(self.clone(), RunRef::exactly(listed.run_id.clone(), listed.instance))
    }

    /// Up to `limit` runs that the filter admits, newest first. Pass a page's `next` as `after` to
    /// get the one that follows.
    pub async fn list(
        &self,
        filter: &Filter,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<RunInfo>> {
        if !(1..=LARGEST_PAGE).contains(&limit) {
            return Err(Error::invalid(
                "page size",
                format_args!("{limit} is not between 1 and {LARGEST_PAGE}"),
            ));
        }
        self.backend.list(filter, after, limit).await
    }

    /// How many runs the filter admits.
    pub async fn count(&self, filter: &Filter) -> Result<u64> {
        self.backend.count(filter).await
    }

    /// Follows what is recorded in `scope`: stored events first, then live ones, each once.
    pub fn subscribe(&self, scope: Scope) -> SubscribeCall {
        SubscribeCall::new(self.clone(), scope)
    }

    /// Appends an application event to a named stream, which belongs to no run.
    pub async fn publish<T: Serialize + ?Sized>(
        &self,
        stream: &str,
        kind: &str,
        payload: &T,
    ) -> Result<Cursor> {
        let event = Published::new(kind.into(), self.encode(payload, "the event")?);
        self.backend.publish(stream, event).await
    }

    /// The last event of a named stream.
    pub async fn latest(&self, stream: &str) -> Result<Option<LogEvent>> {
        self.backend.latest(stream).await
    }

    /// Deletes the events of a named stream whose cursors lie in `range`, such as `..` or
    /// `..=cursor`, and says how many there were. Their bytes go at the next compaction.
    pub async fn delete_events(
        &self,
        stream: &str,
        range: impl RangeBounds<Cursor>,
    ) -> Result<u64> {
        let first = match range.start_bound() {
            Bound::Included(first) => *first,
            Bound::Excluded(before) => before.successor(),
            Bound::Unbounded => Cursor::START,
        };
        let last = match range.end_bound() {
            Bound::Included(last) => *last,
            Bound::Excluded(after) => after.predecessor(),
            Bound::Unbounded => Cursor::END,
        };
        self.backend.delete_events(stream, first, last).await
    }

    /// A position that changes whenever anything is deleted, so that a cache knows when to look again.
    #[doc(hidden)]
    pub async fn last_deletion(&self) -> Result<Cursor> {
        self.backend.last_deletion().await
    }

    /// Completes an activity from outside, given its [token](crate::ActivityContext::token).
    pub async fn complete_activity<T: Serialize + ?Sized>(
        &self,
        token: &str,
        output: &T,
    ) -> Result<()> {
        self.backend
            .complete_activity(token, Ok(self.encode(output, "the activity's output")?))
            .await
    }

    /// Fails an activity's attempt from outside. Its retry policy applies.
    pub async fn fail_activity(&self, token: &str, failure: Failure) -> Result<()> {
        self.backend.complete_activity(token, Err(failure)).await
    }

    /// Creates a schedule or changes it. Setting it to what it is changes nothing, so a worker can
    /// do this each time it starts.
    pub fn set_schedule<I: Serialize, O>(
        &self,
        id: impl Into<Name>,
        timing: Timing,
        workflow: impl Into<Workflow<I, O>>,
        input: &I,
    ) -> ScheduleCall {
        let schedule = self.encode(input, "the workflow's input").map(|input| Schedule {
            id: id.into(),
            timing,
            workflow: workflow.into().name,
            input,
            options: RunOptions::default(),
            overlap: Overlap::default(),
            catch_up: CatchUp::default(),
        });
        ScheduleCall::new(self.clone(), schedule)
    }

    /// A handle on a schedule. Nothing is checked until it is used.
    pub fn schedule(&self, id: impl Into<Name>) -> ScheduleHandle {
        ScheduleHandle { client: self.clone(), id: id.into() }
    }

    /// Fails if the engine has stopped, or if its index is down, as it is while the disk is full. Use
    /// it for a readiness probe.
    pub async fn check_health(&self) -> Result<()> {
        self.backend.check_health().await
    }

    /// All schedules, by id.
    pub async fn schedules(&self) -> Result<Vec<ScheduleInfo>> {
        self.backend.schedules(None).await
    }

    fn encode<T: Serialize + ?Sized>(&self, value: &T, what: &str) -> Result<Payload> {
        Payload::encode_within(value, &self.backend.limits(), what)
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}
