use std::pin::Pin;
use std::task::{Context as Task, Poll};
use std::time::Duration;

use super::Context;
use super::operation::Operation;
use super::shared::SlotKind;
use crate::history::Command;
use crate::{Failure, Timestamp};

impl Context {
    /// Waits until `duration` after [`Context::now`], whether or not the worker stays up.
    pub fn sleep(&self, duration: Duration) -> Sleep {
        self.sleep_until(self.now() + duration)
    }

    /// Waits until `deadline`, whether or not the worker stays up.
    pub fn sleep_until(&self, deadline: Timestamp) -> Sleep {
        Sleep { operation: Operation::new(self), deadline }
    }
}

/// A durable timer. It fails only by being canceled.
#[must_use = "a timer does not run unless it is awaited"]
pub struct Sleep {
    operation: Operation,
    deadline: Timestamp,
}

impl Future for Sleep {
    type Output = Result<(), Failure>;

    fn poll(mut self: Pin<&mut Self>, task: &mut Task<'_>) -> Poll<Self::Output> {
        let command = Command::StartTimer { op: self.operation.id, fire_at: self.deadline };
        self.operation.send(|| Some(Ok((command, SlotKind::Timer))))?;
        self.operation.poll(task).map_ok(drop)
    }
}
