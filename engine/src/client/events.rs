//! Subscriptions.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::{Stream, StreamExt};
use serde::{Deserialize, Serialize};

use super::{EventStream, LogEvent, RunRef};
use crate::Name;
use crate::error::Result;

/// Whose events a subscription delivers.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Scope {
    /// One run's. The subscription ends with the run.
    Run(RunRef),
    /// Those of all runs that have this label with this value. It is meant for labels that are
    /// given at the start and never changed.
    Label(String, String),
    /// Like [`Scope::Label`], where the value is a run's id and the label is on that run and all
    /// below it. An engine that cannot follow any label can still follow a run's children.
    Tree(String, String),
    /// A named stream's.
    Stream(Name),
    /// Every run's and every stream's.
    All,
}

/// Events in the order of the log. It reads at its own pace, and never holds up the engine.
///
/// An error ends it: subscribe again after the last cursor.
pub struct Subscription(pub(super) EventStream);

impl Subscription {
    /// The next event. Dropping this future loses none.
    pub async fn next(&mut self) -> Option<Result<LogEvent>> {
        self.0.next().await
    }
}

impl Stream for Subscription {
    type Item = Result<LogEvent>;

    fn poll_next(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.as_mut().poll_next(task)
    }
}

impl std::fmt::Debug for Subscription {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Subscription").finish_non_exhaustive()
    }
}
