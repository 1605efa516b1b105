//! Histories that releases wrote, and the checks that they still replay and finish.
//!
//! A release plays each [`Scenario`] of the [`catalog`] up to its *cut*, and its storage is kept as
//! it is then. It goes on to finish a copy, and what every run gave is kept as an [`Expectation`].
//! Later code finishes another copy, and must give the same. See `docs/compatibility.md`.
#![allow(clippy::unwrap_used, reason = "these are checks, and fail by panicking")]

pub mod catalog;
pub mod coverage;
pub mod embedded;
pub mod files;
pub mod surface;

mod app;
mod expectation;
mod observation;
mod player;
mod scenario;

pub use app::{App, Code, LONG, QUEUES};
pub use expectation::Expectation;
pub use player::Player;
pub use scenario::Scenario;
