//! Against a real Temporal server, which the tests share. Each has a task queue of its own.

#![allow(clippy::unwrap_used, reason = "a test that cannot go on should stop")]

mod conformance;
mod connections;
mod corpus;
mod differences;
mod fleet;
mod limits;
mod progress;
mod sessions;
mod support;
mod task_size;
mod versions;
