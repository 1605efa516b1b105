//! Running a machine on an engine that keeps histories of its own, and so has no recorded
//! decisions to hand back.

use std::collections::BTreeSet;
use std::future::poll_fn;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Context;
use super::operation::Operation;
use super::shared::SlotKind;
use crate::history::{Command, OpId};
use crate::{Failure, FailureKind, Name};

/// What another engine knows about the steps that a [`Machine`](super::Machine) takes next.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ForeignHistory {
    /// They have been taken before.
    pub is_replaying: bool,
    /// The patches that the history has up to them, and in them.
    pub patches: BTreeSet<Name>,
    /// What [`Context::history_is_nearly_full`] answers.
    pub is_nearly_full: bool,
}

impl Context {
    /// The value goes to the engine, and comes back as the operation's result.
    pub(super) async fn foreign_side_effect<T: Serialize + DeserializeOwned>(
        &self,
        op: OpId,
        effect: impl FnOnce() -> T,
    ) -> Result<T, Failure> {
        let (mut operation, mut effect) = (Operation::with_id(&self.shielded(), op), Some(effect));
        loop {
            let outcome = match effect.take_if(|_| !self.is_replaying()) {
                Some(effect) => self.encode_side_effect(&effect()),
                None => Err(Failure::of(FailureKind::Deferred, "the value is in the history")),
            };
            let command = Command::RecordValue { op: operation.id, outcome };
            operation.send(|| Some(Ok((command, SlotKind::Uncancelable))))?;
            match poll_fn(|task| operation.poll_decoded(task)).await {
                // It was not: the worker that had it died before it was recorded.
                Err(failure) if failure.kind() == FailureKind::Deferred => {
                    operation = Operation::new(&self.shielded())
                }
                outcome => return outcome,
            }
        }
    }
}
