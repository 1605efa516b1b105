//! The worker: it drives workflows against the log.
//!
//! One task owns a [`core::Core`], which makes every decision and does no waiting. Whatever must
//! not happen before a record is durable (a reply, an attempt, news for a subscriber) is left with
//! the [`journal::Journal`] as an effect of the batch. [`driver`] moves batches to the log, and
//! inputs and time to the core.

mod activities;
mod agenda;
mod attempts;
mod builder;
mod checkpoint;
mod committer;
mod core;
mod crashes;
mod deletion;
mod driver;
mod engine;
mod fork;
mod host;
mod housekeeper;
mod journal;
mod labelled;
mod launch;
mod lifecycle;
mod link;
mod listing;
mod loader;
mod local;
mod look_ahead;
mod messages;
mod meters;
mod queue;
mod recent_deletions;
mod recovery;
mod residence;
mod retention;
mod retry;
mod runs;
mod schedules;
mod setup;
mod short_streams;
mod steps;
mod subscription;
mod unclaimed;
mod watchers;

pub use builder::Builder;
pub use engine::{Engine, Stats};
pub use queue::Queue;
pub(crate) use setup::Stress;
