//! What activities, timers, children and outgoing signals have in common.

use std::task::{Context as Task, Poll};

use serde::de::DeserializeOwned;

use super::Context;
use super::shared::{Slot, SlotKind};
use crate::activity::Decoded;
use crate::history::{Command, OpId, ParkReason};
use crate::{Failure, Name, Payload};

/// Gets its id when it is made, and issues its command when it is first polled.
pub(super) struct Operation {
    pub ctx: Context,
    pub id: OpId,
    stage: Stage,
    /// Whether dropping it unfinished cancels it.
    pub cancel_on_drop: bool,
    /// Whether a request to cancel the run passes it by once it is issued.
    pub shielded: bool,
}

#[derive(PartialEq)]
enum Stage {
    Unsent,
    CanceledUnsent,
    Sent,
    Done,
}

pub(super) type Request = Result<(Command, SlotKind), Failure>;

impl Operation {
    pub fn new(ctx: &Context) -> Self {
        let id = ctx.shared.change().new_op();
        Self::with_id(ctx, id)
    }

    pub fn with_id(ctx: &Context, id: OpId) -> Self {
        Self {
            ctx: ctx.clone(),
            id,
            stage: Stage::Unsent,
            cancel_on_drop: true,
            shielded: ctx.shielded,
        }
    }

    /// Issues the command unless that has been done. An error is the operation's result.
    pub fn send(&mut self, request: impl FnOnce() -> Option<Request>) -> Result<(), Failure> {
        if matches!(self.stage, Stage::Sent | Stage::Done) {
            return Ok(());
        }
        let canceled = std::mem::replace(&mut self.stage, Stage::Done) == Stage::CanceledUnsent;
        let Some(request) = request() else { return Ok(()) };
        let mut inner = self.ctx.shared.change();
        if canceled || (inner.cancel_requested && !self.ctx.shielded) {
            return Err(Failure::canceled());
        }
        let (command, kind) = request?;
        let shielded = self.shielded;
        let slot =
            Slot { kind, shielded, cancel_sent: false, detached: false, result: None, waker: None };
        inner.commands.push(command);
        inner.slots.insert(self.id, slot);
        inner.awaited += 1;
        self.stage = Stage::Sent;
        Ok(())
    }

    pub fn poll(&mut self, task: &mut Task<'_>) -> Poll<Result<Option<Payload>, Failure>> {
        self.poll_end(task).map(|(result, _)| result)
    }

    fn poll_end(
        &mut self,
        task: &mut Task<'_>,
    ) -> Poll<(Result<Option<Payload>, Failure>, Decoded)> {
        let mut inner = self.ctx.shared.change();
        let Some(slot) = inner.slots.get_mut(self.id) else {
            let message = format!("operation #{} was awaited again after it had ended", self.id);
            inner.park(|step| ParkReason::BrokenRule { step, message });
            return Poll::Pending;
        };
        let Some(result) = slot.result.take() else {
            if !slot.waker.as_ref().is_some_and(|known| known.will_wake(task.waker())) {
                slot.waker = Some(task.waker().clone());
            }
            return Poll::Pending;
        };
        let decoded = match &mut slot.kind {
            SlotKind::Activity { output, .. } => std::mem::take(output),
            _ => Decoded::default(),
        };
        inner.slots.remove(self.id);
        self.stage = Stage::Done;
        Poll::Ready((result, decoded))
    }

    /// Polls for a result and decodes it.
    pub fn poll_decoded<O: DeserializeOwned>(
        &mut self,
        task: &mut Task<'_>,
    ) -> Poll<Result<O, Failure>> {
        let payload = std::task::ready!(self.poll(task))?;
        self.ctx.decode_recorded(payload.as_ref(), self.id).map(Ok)
    }

    /// Like [`Operation::poll_decoded`], for an activity, whose attempt may have done the decoding.
    pub fn poll_output<O: DeserializeOwned + 'static>(
        &mut self,
        task: &mut Task<'_>,
    ) -> Poll<Result<O, Failure>> {
        let (result, decoded) = std::task::ready!(self.poll_end(task));
        let payload = result?;
        match decoded.take() {
            Some(output) => Poll::Ready(Ok(output)),
            None => self.ctx.decode_recorded(payload.as_ref(), self.id).map(Ok),
        }
    }

    /// Polls until a child has an id, or has failed without one.
    pub fn poll_child_id(&mut self, task: &mut Task<'_>) -> Poll<Result<Name, Failure>> {
        if let Some(SlotKind::Child { run_id: Some(run_id) }) =
            self.ctx.shared.lock().slots.get(self.id).map(|slot| &slot.kind)
        {
            return Poll::Ready(Ok(run_id.clone()));
        }
        std::task::ready!(self.poll(task))?;
        self.ctx.decode_recorded(None, self.id).map(Ok)
    }

    pub fn cancel(&mut self) {
        match self.stage {
            Stage::Unsent => self.stage = Stage::CanceledUnsent,
            Stage::Sent => {
                let mut inner = self.ctx.shared.change();
                inner.cancel(self.id);
                inner.lasting_cancels.extend((!self.cancel_on_drop).then_some(self.id));
            }
            Stage::CanceledUnsent | Stage::Done => {}
        }
    }
}

impl Drop for Operation {
    fn drop(&mut self) {
        // Outside a step, the whole machine is being dropped, which must record nothing.
        if self.stage != Stage::Sent || !self.ctx.shared.scheduler.is_entered() {
            return;
        }
        let mut inner = self.ctx.shared.change();
        if self.cancel_on_drop {
            inner.cancel(self.id);
        }
        let Some(slot) = inner.slots.get_mut(self.id) else { return };
        let unresolved = slot.result.is_none();
        // A child that was let go keeps its slot, so that cancelling the run still reaches it.
        slot.detached = unresolved && !self.cancel_on_drop;
        let removed = if slot.detached { None } else { inner.slots.remove(self.id) };
        inner.awaited -= usize::from(unresolved);
        drop(inner);
        drop(removed);
    }
}
