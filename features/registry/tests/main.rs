//! Each test has a real Redis of its own.

#![allow(clippy::unwrap_used, reason = "a test that cannot go on should stop")]

mod calls;
mod catalog;
mod deadlines;
mod failover;
#[cfg(unix)]
mod limits;
mod processes;
mod released;
mod support;
