//! An event of the log, as its readers get it.

use serde::{Deserialize, Serialize};

use super::info::RunRef;
use super::{Cursor, Entry, OpId, Published};
use crate::{Name, Timestamp};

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
