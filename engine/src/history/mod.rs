//! What the log says about a run.
//!
//! A run's history is a list of [`Entry`]s. [`Event`]s are all that its workflow ever learns. Each
//! is answered, in order, by one [`Decision`] that holds the workflow's [`Command`]s; an event and
//! its decision make a *step*. [`Note`]s are the worker's bookkeeping, which workflows never see.
//!
//! These types are the log's format: variants are only ever added at the end, and their fields never
//! change.

pub(crate) mod backlog;
mod chain;
pub(crate) mod checkpoint;
pub(crate) mod codec;
mod command;
mod entry;
mod event;
mod export;
pub(crate) mod filter;
pub(crate) mod fold;
pub(crate) mod garbage;
pub(crate) mod info;
pub(crate) mod log_event;
pub(crate) mod ops;
mod park;
mod prefix;
pub(crate) mod read_ahead;
pub(crate) mod record;
mod retry_obstacle;
pub(crate) mod state;
pub(crate) mod step_positions;
mod steps;
mod words;

pub(crate) use chain::{Chain, Waymarks, outcome_in, read_outcome};
pub use command::{ActivityRequest, ChildRequest, Command};
pub use entry::{Closing, Decision, Entry, ForkOrigin, Note, Opening, Parent, Published, Status};
pub use event::{Beginning, Event, Message, RULES_VERSION};
pub use export::{Cursor, History, HistoryEntry};
pub use park::{Difference, ParkReason};
pub(crate) use prefix::Prefix;
pub use retry_obstacle::RetryObstacle;

pub use crate::activity::options::ActivityOptions;
pub use crate::options::{Placement, RunOptions};
pub use crate::random::Uid;
use crate::{Failure, Payload};

/// Numbers the operations of a run (activities, timers, children and so on) in call order. The
/// numbering carries on when a run continues as new.
pub type OpId = u64;

/// How a piece of work ended.
pub type Outcome = Result<Payload, Failure>;

pub(crate) fn outcome_size(outcome: &Outcome) -> usize {
    outcome.as_ref().map_or_else(Failure::size, Payload::size)
}

/// Writes an [`Outcome`] in JSON with the snake_case keys used everywhere else.
#[derive(serde::Serialize, serde::Deserialize)]
#[serde(remote = "Result", rename_all = "snake_case")]
enum OutcomeFormat<T, E> {
    Ok(T),
    Err(E),
}
