//! The ready queue of one machine, and the wakers that fill it.

use std::cell::Cell;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Wake, Waker};

use parking_lot::Mutex;

pub(super) type TaskId = u64;

thread_local! {
    /// The address of the scheduler whose machine this thread is running, or 0.
    static CURRENT: Cell<usize> = const { Cell::new(0) };
}

#[derive(Default)]
pub(super) struct Scheduler {
    ready: Mutex<Line>,
    /// Something outside the machine woke a task or used the context.
    disturbed: AtomicBool,
    pub on_disturbance: Mutex<Option<Waker>>,
}

/// First in, first out. It holds a lone task in place, since most steps wake only one.
#[derive(Default)]
struct Line {
    first: Option<TaskId>,
    rest: VecDeque<TaskId>,
}

impl Line {
    fn push_back(&mut self, task: TaskId) {
        match self.first {
            None if self.rest.is_empty() => self.first = Some(task),
            _ => self.rest.push_back(task),
        }
    }

    fn pop_front(&mut self) -> Option<TaskId> {
        self.first.take().or_else(|| self.rest.pop_front())
    }
}

/// Marks this thread as running a machine, until dropped.
pub(super) struct Entered(usize);

impl Drop for Entered {
    fn drop(&mut self) {
        CURRENT.set(self.0);
    }
}

impl Scheduler {
    pub fn enter(&self) -> Entered {
        Entered(CURRENT.replace(self.address()))
    }

    pub fn is_entered(&self) -> bool {
        CURRENT.get() == self.address()
    }

    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    pub fn disturb(&self) {
        self.disturbed.store(true, Ordering::Release);
        if let Some(waker) = self.on_disturbance.lock().take() {
            waker.wake();
        }
    }

    pub fn is_disturbed(&self) -> bool {
        self.disturbed.load(Ordering::Acquire)
    }

    pub fn next_ready(&self) -> Option<TaskId> {
        self.ready.lock().pop_front()
    }
}

pub(super) struct TaskWaker {
    pub id: TaskId,
    pub scheduler: Arc<Scheduler>,
    pub queued: AtomicBool,
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.scheduler.is_entered() {
            self.scheduler.disturb();
        } else if !self.queued.swap(true, Ordering::Relaxed) {
            self.scheduler.ready.lock().push_back(self.id);
        }
    }
}
