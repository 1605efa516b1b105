//! Calls that take options before they are awaited.

use std::marker::PhantomData;

use futures_util::future::BoxFuture;
use serde::Serialize;
use tracing::Instrument;

use super::{
    Client, RunHandle, RunRef, ScheduleHandle, Scope, StartRequest, SubscribeRequest, Subscription,
};
use crate::error::Result;
use crate::history::{Cursor, Message, RunOptions};
use crate::options::run_option_setters;
use crate::telemetry::start_span;
use crate::{CatchUp, IdReuse, Name, Overlap, Schedule, Signal};

/// A start. Awaiting it gives a handle once the run is durable.
#[must_use = "nothing starts unless the call is awaited"]
pub struct StartCall<O> {
    client: Client,
    request: Result<StartRequest>,
    options: RunOptions,
    output: PhantomData<fn() -> O>,
}

impl<O> StartCall<O> {
    pub(super) fn new(client: Client, request: Result<StartRequest>) -> Self {
        Self { client, request, options: RunOptions::default(), output: PhantomData }
    }

    /// Gives the run this id instead of a random one. Any text will do.
    pub fn id(mut self, run_id: impl Into<Name>) -> Self {
        self.request =
            self.request.map(|request| StartRequest { run_id: Some(run_id.into()), ..request });
        self
    }

    /// What to do if the id is taken.
    pub fn id_reuse(mut self, id_reuse: IdReuse) -> Self {
        self.request = self.request.map(|request| StartRequest { id_reuse, ..request });
        self
    }

    /// Delivers a signal in the same atomic step, to the new run or to the existing one. If that
    /// has finished, the call fails; [`IdReuse::IfFinished`] starts another instead.
    pub fn with_signal<T: Serialize>(self, signal: impl Into<Signal<T>>, payload: &T) -> Self {
        self.with_message(signal.into().name, payload, None)
    }

    /// Like [`StartCall::with_signal`], with a [de-duplication key](MessageCall::key).
    pub fn with_keyed_signal<T: Serialize>(
        self,
        signal: impl Into<Signal<T>>,
        payload: &T,
        key: impl Into<Name>,
    ) -> Self {
        self.with_message(signal.into().name, payload, Some(key.into()))
    }

    fn with_message<T: Serialize>(mut self, name: Name, payload: &T, key: Option<Name>) -> Self {
        self.request = self.request.and_then(|request| {
            let payload = self.client.encode(payload, "the signal")?;
            Ok(StartRequest { signal: Some(Message { name, payload, key }), ..request })
        });
        self
    }

    run_option_setters!();

    fn run_options(&mut self) -> &mut RunOptions {
        &mut self.options
    }
}

impl<O: 'static> IntoFuture for StartCall<O> {
    type Output = Result<RunHandle<O>>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let request = self.request?;
            let (span, trace) = start_span(&request.workflow);
            let request = StartRequest { options: RunOptions { trace, ..self.options }, ..request };
            let started = self.client.backend.start(request).instrument(span.clone()).await?;
            span.record("cairnflow.run.id", &*started.run.run_id);
            Ok(RunHandle::started(self.client, started))
        })
    }
}

pub(super) type Deliver<T> = fn(Client, RunRef, Message) -> BoxFuture<'static, Result<T>>;

/// A signal or an update, to be awaited.
#[must_use = "nothing is sent unless the call is awaited"]
pub struct MessageCall<T> {
    pub(super) client: Client,
    pub(super) run: RunRef,
    pub(super) message: Result<Message>,
    pub(super) deliver: Deliver<T>,
}

impl<T> MessageCall<T> {
    /// Makes the call safe to repeat: a second message with this key is not delivered, and gets
    /// the first one's answer.
    ///
    /// A run remembers its latest 10,000 signal keys, and its update keys until it continues as
    /// new.
    pub fn key(mut self, key: impl Into<Name>) -> Self {
        self.message = self.message.map(|message| Message { key: Some(key.into()), ..message });
        self
    }
}

impl<T: Send + 'static> IntoFuture for MessageCall<T> {
    type Output = Result<T>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        match self.message {
            Ok(message) => (self.deliver)(self.client, self.run, message),
            Err(error) => Box::pin(std::future::ready(Err(error))),
        }
    }
}

/// A schedule to set, to be awaited.
#[must_use = "nothing is set unless the call is awaited"]
pub struct ScheduleCall {
    client: Client,
    schedule: Result<Schedule>,
    options: RunOptions,
}

impl ScheduleCall {
    pub(super) fn new(client: Client, schedule: Result<Schedule>) -> Self {
        Self { client, schedule, options: RunOptions::default() }
    }

    /// What to do when the previous run is still open.
    pub fn overlap(mut self, overlap: Overlap) -> Self {
        self.schedule = self.schedule.map(|schedule| Schedule { overlap, ..schedule });
        self
    }

    /// What to do about occurrences that passed while no worker was up.
    pub fn catch_up(mut self, catch_up: CatchUp) -> Self {
        self.schedule = self.schedule.map(|schedule| Schedule { catch_up, ..schedule });
        self
    }

    run_option_setters!();

    fn run_options(&mut self) -> &mut RunOptions {
        &mut self.options
    }
}

impl IntoFuture for ScheduleCall {
    type Output = Result<ScheduleHandle>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let schedule = Schedule { options: self.options, ..self.schedule? };
            let handle = self.client.schedule(schedule.id.clone());
            self.client.backend.set_schedule(schedule).await.map(|()| handle)
        })
    }
}

/// A subscription to open, to be awaited.
#[must_use = "nothing is followed unless the call is awaited"]
pub struct SubscribeCall {
    client: Client,
    request: SubscribeRequest,
}

impl SubscribeCall {
    pub(super) fn new(client: Client, scope: Scope) -> Self {
        Self {
            client,
            request: SubscribeRequest {
                scope,
                after: Cursor::START,
                live_only: false,
                follow: true,
                published_only: false,
                skip_deleted: false,
            },
        }
    }

    /// Begins with the event after this one. If that one has been deleted, later ones may have been
    /// too, and the call fails with [`Error::Deleted`](crate::Error::Deleted).
    pub fn after(mut self, cursor: Cursor) -> Self {
        self.request.after = cursor;
        self
    }

    /// Goes on with what is left, even if the event at the cursor has been deleted.
    pub fn skip_deleted(mut self) -> Self {
        self.request.skip_deleted = true;
        self
    }

    /// Ends after the events that are stored now.
    pub fn stored_only(mut self) -> Self {
        self.request.follow = false;
        self
    }

    /// Begins with what is recorded from now on.
    pub fn live_only(mut self) -> Self {
        self.request.live_only = true;
        self
    }

    /// Leaves out all but application events.
    pub fn published_only(mut self) -> Self {
        self.request.published_only = true;
        self
    }
}

impl IntoFuture for SubscribeCall {
    type Output = Result<Subscription>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move { self.client.backend.subscribe(self.request).await.map(Subscription) })
    }
}
