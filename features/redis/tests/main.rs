//! Each test has a real Redis of its own.

#![allow(clippy::unwrap_used, reason = "a test that cannot go on should stop")]

mod budget;
mod failover;
mod streams;
