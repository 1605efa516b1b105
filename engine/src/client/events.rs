//! What subscriptions deliver.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::{Stream, StreamExt};
use serde::{Deserialize, Serialize};

use super::{EventStream, RunRef};
use crate::error::Result;
use crate::history::{Cursor, Entry, OpId, Published};
use crate::{Name, Timestamp};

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
    #[doc(hidden)]
    Tree(String, String),
    /// A named stream's.
    Stream(Name),
    /// Every run's and every stream's.
    All,
}

/// Something that the log holds.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LogEvent {
    /// Its stable id. Subscribe after it to go on from here.
    pub cursor: Cursor,
    /// When it was recorded.
    pub at: Timestamp,
    /// Whose it is.
    pub source: Source,
    /// What it says.
    pub content: Content,
}

impl LogEvent {
    /// An event of these parts.
    pub fn new(cursor: Cursor, at: Timestamp, source: Source, content: Content) -> Self {
        Self { cursor, at, source, content }
    }
}

/// Whose an event is.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Source {
    /// A run's.
    Run(RunRef),
    /// A named stream's.
    Stream(Name),
}

/// What an event says.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Content {
    /// An entry of a run's history. Application events in a decision follow it as well.
    Entry(Entry),
    /// An application event.
    #[non_exhaustive]
    Published {
        /// The event.
        event: Published,
        /// The operation and attempt, if an activity published it.
        attempt: Option<(OpId, u32)>,
    },
}

impl Content {
    /// An application event, with the operation and attempt if an activity published it.
    pub fn published(event: Published, attempt: Option<(OpId, u32)>) -> Self {
        Self::Published { event, attempt }
    }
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
