use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;

/// Something that happens once, for the branches of one run to wait on.
///
/// A condition would be checked again for every branch on every step. This wakes them only when it
/// is raised, and always in the same order.
#[derive(Clone, Default)]
pub(super) struct Flag(Arc<Mutex<Inner>>);

#[derive(Default)]
struct Inner {
    is_raised: bool,
    /// One of the waiters, which is usually all.
    lone: Option<(u64, Waker)>,
    waiters: BTreeMap<u64, Waker>,
    next_waiter: u64,
}

impl Flag {
    pub fn raise(&self) {
        let mut inner = self.0.lock();
        inner.is_raised = true;
        let mut waiters = std::mem::take(&mut inner.waiters);
        waiters.extend(inner.lone.take());
        waiters.into_values().for_each(Waker::wake);
    }

    pub fn memory(&self) -> &impl Sized {
        &*self.0
    }

    pub fn is_raised(&self) -> bool {
        self.0.lock().is_raised
    }

    pub fn raised(&self) -> Raised {
        let mut inner = self.0.lock();
        inner.next_waiter += 1;
        Raised { flag: self.clone(), id: inner.next_waiter }
    }
}

pub(super) struct Raised {
    flag: Flag,
    id: u64,
}

impl Future for Raised {
    type Output = ();

    fn poll(self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<()> {
        let mut inner = self.flag.0.lock();
        if inner.is_raised {
            return Poll::Ready(());
        }
        let Inner { lone, waiters, .. } = &mut *inner;
        match lone {
            Some((id, known)) if *id == self.id => known.clone_from(task.waker()),
            None if waiters.is_empty() => *lone = Some((self.id, task.waker().clone())),
            _ => drop(waiters.insert(self.id, task.waker().clone())),
        }
        Poll::Pending
    }
}

impl Drop for Raised {
    fn drop(&mut self) {
        let mut inner = self.flag.0.lock();
        inner.lone.take_if(|(id, _)| *id == self.id);
        inner.waiters.remove(&self.id);
    }
}
