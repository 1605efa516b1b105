//! Working with other runs: starting children, and signalling.

use std::future::poll_fn;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context as Task, Poll};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Context;
use super::operation::Operation;
use super::shared::SlotKind;
use crate::history::{ChildRequest, Command, Message, RunOptions};
use crate::options::run_option_setters;
use crate::{Error, Failure, IdReuse, Name, ParentClose, Payload, Signal, Workflow};

impl Context {
    /// Runs another workflow as a child. Await the call for its output, or
    /// [start](ChildCall::start) it and go on.
    pub fn child<I: Serialize, O: DeserializeOwned>(
        &self,
        workflow: impl Into<Workflow<I, O>>,
        input: &I,
    ) -> ChildCall<O> {
        ChildCall {
            operation: Operation::new(self),
            workflow: workflow.into().name,
            input: Some(self.encode(input, "the child's input")),
            run_id: None,
            id_reuse: IdReuse::Reject,
            parent_close: ParentClose::default(),
            options: RunOptions::default(),
            output: PhantomData,
        }
    }

    /// Signals another run, exactly once. Fails if that run is unknown, has finished or has a full
    /// mailbox.
    pub fn signal_run<T: Serialize, S: Into<Signal<T>>>(
        &self,
        run_id: &str,
        signal: S,
        payload: &T,
    ) -> impl Future<Output = Result<(), Failure>> + Send + Unpin + use<T, S> {
        let mut operation = Operation::new(self);
        let request = self.encode(payload, "the signal").and_then(|payload| {
            let message = Box::new(Message::new(signal.into().name, payload));
            self.shared.limits.check_id("run id", run_id)?;
            self.shared.limits.check_id("signal name", &message.name)?;
            Ok((
                Command::SendSignal { op: operation.id, run_id: run_id.into(), message },
                SlotKind::Uncancelable,
            ))
        });
        let mut request = Some(request);
        poll_fn(move |task| {
            operation.send(|| request.take())?;
            operation.poll(task).map_ok(drop)
        })
    }
}

/// A call of a child workflow. It begins when it is first polled. Dropping it asks the child to
/// cancel, unless the child is to be [abandoned](ParentClose::Abandon).
#[must_use = "a child does not run unless it is awaited or started"]
pub struct ChildCall<O> {
    operation: Operation,
    workflow: Name,
    input: Option<Result<Payload, Failure>>,
    run_id: Option<Name>,
    id_reuse: IdReuse,
    parent_close: ParentClose,
    options: RunOptions,
    output: PhantomData<fn() -> O>,
}

impl<O> ChildCall<O> {
    /// Gives the child this id instead of a unique one.
    pub fn id(mut self, run_id: impl Into<Name>) -> Self {
        self.run_id = Some(run_id.into());
        self
    }

    /// What to do if the id is taken. A child has one parent, so where the policy says to use the
    /// existing run, the call fails as [`AlreadyExists`](crate::FailureKind::AlreadyExists).
    pub fn id_reuse(mut self, policy: IdReuse) -> Self {
        self.id_reuse = policy;
        self
    }

    /// What happens to the child if its parent ends first.
    pub fn parent_close(mut self, policy: ParentClose) -> Self {
        self.parent_close = policy;
        let abandoned = policy == ParentClose::Abandon;
        self.operation.cancel_on_drop = !abandoned;
        self.operation.shielded = abandoned || self.operation.ctx.shielded;
        self
    }

    run_option_setters!();

    fn run_options(&mut self) -> &mut RunOptions {
        &mut self.options
    }

    /// Starts the child, and returns once it exists.
    pub async fn start(mut self) -> Result<ChildHandle<O>, Failure> {
        self.send()?;
        let run_id = poll_fn(|task| self.operation.poll_child_id(task)).await?;
        self.operation.cancel_on_drop = false;
        Ok(ChildHandle { operation: self.operation, run_id, output: PhantomData })
    }

    fn send(&mut self) -> Result<(), Failure> {
        let (op, limits) = (self.operation.id, self.operation.ctx.shared.limits);
        self.operation.send(|| {
            Some(self.input.take()?.and_then(|input| {
                limits.check_id("workflow name", &self.workflow)?;
                self.run_id.iter().try_for_each(|id| limits.check_id("run id", id))?;
                self.options.check(&limits)?;
                if self.id_reuse == IdReuse::TerminateExisting {
                    return Err(Error::invalid(
                        "id reuse policy",
                        "a child cannot terminate a run",
                    )
                    .into());
                }
                let request = ChildRequest {
                    op,
                    workflow: self.workflow.clone(),
                    input,
                    run_id: self.run_id.take(),
                    id_reuse: self.id_reuse,
                    parent_close: self.parent_close,
                    options: std::mem::take(&mut self.options),
                };
                Ok((Command::StartChild(Box::new(request)), SlotKind::Child { run_id: None }))
            }))
        })
    }
}

impl<O: DeserializeOwned> Future for ChildCall<O> {
    type Output = Result<O, Failure>;

    fn poll(mut self: Pin<&mut Self>, task: &mut Task<'_>) -> Poll<Self::Output> {
        self.send()?;
        self.operation.poll_decoded(task)
    }
}

/// A child that has been started. Await it for its output; dropping it lets the child go on.
pub struct ChildHandle<O> {
    operation: Operation,
    run_id: Name,
    output: PhantomData<fn() -> O>,
}

impl<O> ChildHandle<O> {
    /// The child's run id.
    pub fn id(&self) -> &str {
        &self.run_id
    }

    /// Asks the child to cancel. Awaiting the handle then tells how it ended.
    pub fn cancel(&mut self) {
        self.operation.cancel();
    }
}

impl<O: DeserializeOwned> Future for ChildHandle<O> {
    type Output = Result<O, Failure>;

    fn poll(mut self: Pin<&mut Self>, task: &mut Task<'_>) -> Poll<Self::Output> {
        self.operation.poll_decoded(task)
    }
}
