//! What a crash, a faulty disk or an upgrade must not take away.

#![allow(clippy::unwrap_used, reason = "a test helper that cannot go on should stop")]

mod compatibility;
mod determinism;
mod long_session;
mod processes;
mod simulated;
