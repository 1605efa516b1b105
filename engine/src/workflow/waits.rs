//! Waiting without a command: for a signal, a condition or a request to cancel.

use std::future::poll_fn;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context as Task, Poll};

use serde::de::DeserializeOwned;

use super::Context;
use super::shared::Wait;
use crate::history::Message;
use crate::{Failure, Name, Signal};

impl Context {
    /// Takes the oldest signal of this name, waiting for one if there is none. Signals are kept
    /// from the moment the run exists, and a wait that is dropped takes none.
    ///
    /// Fails if the run is canceled, or if the signal is not a `T`;
    /// [`Builder::signal`](crate::Builder::signal) refuses such signals at the door.
    pub fn signal<T: DeserializeOwned>(&self, signal: impl Into<Signal<T>>) -> SignalWait<T> {
        SignalWait { waiter: Waiter::new(self), name: signal.into().name, payload: PhantomData }
    }

    /// Takes the oldest signal of this name, if one has arrived. A workflow that takes all there
    /// are just before it returns leaves no acknowledged signal unread.
    pub fn try_signal<T: DeserializeOwned>(
        &self,
        signal: impl Into<Signal<T>>,
    ) -> Result<Option<T>, Failure> {
        let name = signal.into().name;
        let signal = self.shared.change().try_take_signal(&name);
        signal.as_ref().map(decode_signal).transpose()
    }

    /// Waits until `condition` holds. It is checked again after everything that the run does.
    /// Fails if the run is canceled first.
    pub fn wait_until<F: FnMut() -> bool>(
        &self,
        mut condition: F,
    ) -> impl Future<Output = Result<(), Failure>> + use<F> {
        let mut waiter = Waiter::new(self);
        poll_fn(move |task| {
            if condition() {
                waiter.ctx.shared.change().condition_met = true;
                waiter.leave();
                return Poll::Ready(Ok(()));
            }
            waiter.fail_if_canceled()?;
            waiter.wait(None, task)
        })
    }

    /// Waits until the run is asked to cancel.
    pub fn cancel_requested(&self) -> impl Future<Output = ()> + Send + use<> {
        let ctx = self.clone();
        let wait = self.shielded().wait_until(move || ctx.is_cancel_requested());
        async move { wait.await.unwrap_or(()) }
    }
}

fn decode_signal<T: DeserializeOwned>(signal: &Message) -> Result<T, Failure> {
    Ok(signal.payload.decode_as(&format!("signal {:?}", signal.name))?)
}

struct Waiter {
    ctx: Context,
    id: Option<u64>,
}

impl Waiter {
    fn new(ctx: &Context) -> Self {
        Self { ctx: ctx.clone(), id: None }
    }

    fn fail_if_canceled(&mut self) -> Result<(), Failure> {
        if !self.ctx.shielded && self.ctx.is_cancel_requested() {
            self.leave();
            return Err(Failure::canceled());
        }
        Ok(())
    }

    fn wait<T>(&mut self, signal: Option<&Name>, task: &mut Task<'_>) -> Poll<T> {
        let mut inner = self.ctx.shared.change();
        let id = *self.id.get_or_insert_with(|| {
            inner.next_wait += 1;
            inner.next_wait
        });
        if !inner.waits.get(id).is_some_and(|wait| wait.waker.will_wake(task.waker())) {
            inner.waits.insert(id, Wait { signal: signal.cloned(), waker: task.waker().clone() });
        }
        Poll::Pending
    }

    fn leave(&mut self) {
        if let Some(id) = self.id.take() {
            self.ctx.shared.lock().waits.remove(id);
        }
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        self.leave();
    }
}

/// A wait for a signal.
#[must_use = "a signal is not taken unless it is awaited"]
pub struct SignalWait<T> {
    waiter: Waiter,
    name: Name,
    payload: PhantomData<fn() -> T>,
}

impl<T: DeserializeOwned> Future for SignalWait<T> {
    type Output = Result<T, Failure>;

    fn poll(self: Pin<&mut Self>, task: &mut Task<'_>) -> Poll<Self::Output> {
        let Self { waiter, name, .. } = self.get_mut();
        waiter.fail_if_canceled()?;
        let signal = waiter.ctx.shared.change().mailbox.take(name);
        let Some(signal) = signal else { return waiter.wait(Some(name), task) };
        waiter.leave();
        Poll::Ready(decode_signal(&signal))
    }
}
