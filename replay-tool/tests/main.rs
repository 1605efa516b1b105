//! The `replay-tool` binary on real logs, and the library over a user's workflows.

#![allow(clippy::unwrap_used, reason = "a test helper that cannot go on should stop")]

mod fork;
mod reading;
mod released;
mod requests;
mod storage;
mod support;
mod terminal;
mod time_travel;
mod transfer;
