use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::calls::Deliver;
use super::{
    Client, ForkRequest, MessageCall, Repeats, RunDescription, RunRef, ScheduleAction,
    ScheduleInfo, Scope, Started, SubscribeCall,
};
use crate::error::{Error, Result};
use crate::history::{History, Message};
use crate::{Name, Query, Signal, Subject, Update};

/// A run whose output is an `O`. Dropping the handle does nothing to the run.
///
/// One that a start returned stays with that run even if its id is used again.
///
/// ```
/// # #[tokio::main] async fn main() -> cairnflow_engine::Result<()> {
/// use cairnflow_engine::{Context, Engine, Signal, Workflow};
/// const WAIT: Workflow<(), u32> = Workflow::new("wait");
/// const NUMBER: Signal<u32> = Signal::new("number");
///
/// let wait = async |ctx: Context, ()| ctx.signal(NUMBER).await;
/// let engine = Engine::builder().workflow(WAIT, wait).in_memory().await?;
/// let run = engine.start(WAIT, &()).id("first").await?;
/// engine.attach("first").signal(NUMBER, &7).await?;
/// assert_eq!(run.result().await?, 7);
/// # engine.shutdown().await }
/// ```
pub struct RunHandle<O = serde_json::Value> {
    client: Client,
    run: RunRef,
    is_new: bool,
    output: PhantomData<fn() -> O>,
}

impl<O> RunHandle<O> {
    pub(super) fn new(client: Client, run: RunRef) -> Self {
        Self { client, run, is_new: false, output: PhantomData }
    }

    pub(super) fn started(client: Client, started: Started) -> Self {
        Self { is_new: started.is_new, ..Self::new(client, started.run) }
    }

    /// The run's id.
    pub fn id(&self) -> &str {
        &self.run.run_id
    }

    /// The run, as a value that can be stored or sent.
    pub fn reference(&self) -> &RunRef {
        &self.run
    }

    /// Whether the call that returned this handle created the run.
    pub fn is_new(&self) -> bool {
        self.is_new
    }

    /// The same handle, with the output decoded as a `T`.
    pub fn returning<T>(self) -> RunHandle<T> {
        RunHandle { client: self.client, run: self.run, is_new: self.is_new, output: PhantomData }
    }

    /// Waits until the run has finished. Any end but completion is [`Error::Failed`]. A parked run
    /// has not finished, so the wait goes on.
    pub async fn result(&self) -> Result<O>
    where
        O: DeserializeOwned,
    {
        self.client
            .backend
            .result(&self.run)
            .await?
            .map_err(Error::Failed)?
            .decode_as("type for the run's output")
    }

    /// Sends a signal. Once the call returns, the signal is in the run's mailbox for good.
    pub fn signal<T: Serialize>(
        &self,
        signal: impl Into<Signal<T>>,
        payload: &T,
    ) -> MessageCall<()> {
        self.message(signal.into().name, payload, |client, run, signal| {
            Box::pin(async move { client.backend.signal(&run, signal).await })
        })
    }

    /// Sends an update and waits for its reply. The validator's failure is [`Error::Refused`], and
    /// the handler's is [`Error::Failed`].
    pub fn update<I: Serialize, R: DeserializeOwned>(
        &self,
        update: impl Into<Update<I, R>>,
        input: &I,
    ) -> MessageCall<R> {
        self.message(update.into().name, input, |client, run, update| {
            Box::pin(async move {
                client
                    .backend
                    .update(&run, update)
                    .await?
                    .map_err(Error::Failed)?
                    .decode_as("type for the reply")
            })
        })
    }

    fn message<I: Serialize, T>(
        &self,
        name: Name,
        input: &I,
        deliver: Deliver<T>,
    ) -> MessageCall<T> {
        let message =
            self.client.encode(input, "the message").map(|payload| Message::new(name, payload));
        MessageCall { client: self.client.clone(), run: self.run.clone(), message, deliver }
    }

    /// Asks a read-only question of an open or finished run.
    pub async fn query<I: Serialize, R: DeserializeOwned>(
        &self,
        query: impl Into<Query<I, R>>,
        input: &I,
    ) -> Result<R> {
        let query = Message::new(query.into().name, self.client.encode(input, "the query")?);
        self.client.backend.query(&self.run, query).await?.decode_as("type for the answer")
    }

    /// Asks the run to cancel. It may compensate first, or even complete. Does nothing to a
    /// finished run.
    pub async fn cancel(&self) -> Result<()> {
        self.client.backend.cancel(&self.run).await
    }

    /// Ends the run at once, without running any more of its code. Does nothing to a finished run.
    pub async fn terminate(&self, reason: &str) -> Result<()> {
        self.client.backend.terminate(&self.run, reason).await
    }

    /// Lets a parked run try again. Does nothing to an open run that is not parked.
    pub async fn unpark(&self) -> Result<()> {
        self.client.backend.unpark(&self.run).await
    }

    /// Starts a new run from a copy of this one up to `step`, counted from when it last continued as
    /// new. With 0 it begins again.
    ///
    /// Activities that were pending then run again under new idempotency keys, and signals that
    /// were waiting are not copied. A point with an open child, an at-most-once activity or a
    /// signal on its way out is refused.
    pub async fn fork(&self, step: u64, new_id: impl Into<Name>) -> Result<Self> {
        let request = ForkRequest { run: self.run.clone(), step, run_id: new_id.into() };
        let run = self.client.backend.fork(request).await?;
        Ok(Self::started(self.client.clone(), Started::new(run, true)))
    }

    /// The at-most-once activities that the run began after `step`, itself or through the children
    /// that it started after `step`. A [fork](RunHandle::fork) from there may run each again.
    pub async fn repeats_after(&self, step: u64) -> Result<Repeats> {
        Repeats::read(&*self.client.backend, &self.run, step).await
    }

    /// Takes a failed run on from its failed steps, in a new run with the same id.
    ///
    /// The activities that failed or were cut off run again, with their idempotency keys and a full
    /// retry budget, and a failed child is retried in the same way. All else that the run had done or
    /// been sent is kept. Where that is not safe, the call is [`Error::NotRetryable`].
    ///
    /// If the run has a retry that is open or has completed, the call returns that one, and
    /// [`is_new`](RunHandle::is_new) is false. If its latest retry has failed, that one is retried.
    pub async fn retry(&self) -> Result<Self> {
        let started = self.client.backend.retry(&self.run).await?;
        Ok(Self::started(self.client.clone(), started))
    }

    /// Deletes a finished run for good, and frees its id. Its bytes go at the next compaction.
    ///
    /// Its children and forks are runs of their own, and its parent keeps what it got from it.
    pub async fn delete(&self) -> Result<()> {
        self.client.backend.delete(&self.run).await
    }

    /// Where the run stands, what it waits for, and its last failure.
    pub async fn describe(&self) -> Result<RunDescription> {
        self.client.backend.describe(&self.run).await
    }

    /// All that has been recorded of the run.
    pub async fn history(&self) -> Result<History> {
        self.client.backend.history(&self.run).await
    }

    /// Follows the run's events until it has finished.
    pub fn subscribe(&self) -> SubscribeCall {
        self.client.subscribe(Scope::Run(self.run.clone()))
    }
}

impl<O> Clone for RunHandle<O> {
    fn clone(&self) -> Self {
        Self { is_new: self.is_new, ..Self::new(self.client.clone(), self.run.clone()) }
    }
}

impl<O> std::fmt::Debug for RunHandle<O> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("RunHandle").field(&self.run.run_id).finish()
    }
}

/// A schedule.
#[derive(Debug, Clone)]
pub struct ScheduleHandle {
    pub(super) client: Client,
    pub(super) id: Name,
}

impl ScheduleHandle {
    /// Stops it coming due. Occurrences during the pause are never caught up.
    pub async fn pause(&self) -> Result<()> {
        self.client.backend.steer_schedule(&self.id, ScheduleAction::Pause).await
    }

    /// Ends a pause.
    pub async fn resume(&self) -> Result<()> {
        self.client.backend.steer_schedule(&self.id, ScheduleAction::Resume).await
    }

    /// Makes it due now, even if it is paused. Its overlap policy applies.
    pub async fn trigger(&self) -> Result<()> {
        self.client.backend.steer_schedule(&self.id, ScheduleAction::Trigger).await
    }

    /// Deletes it. Runs that it has started go on.
    pub async fn delete(&self) -> Result<()> {
        self.client.backend.steer_schedule(&self.id, ScheduleAction::Delete).await
    }

    /// Its settings, and how far it has got.
    pub async fn describe(&self) -> Result<ScheduleInfo> {
        let found = self.client.backend.schedules(Some(&self.id)).await?.pop();
        found.ok_or_else(|| Error::not_found(Subject::Schedule, &self.id))
    }
}
