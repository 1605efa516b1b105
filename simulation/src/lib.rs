//! Runs the real log, engine and agent loop against faults, and checks what they promise.
//!
//! Clients and activities tell a [`Witness`] of all that they are told or do. After each crash, its
//! [`Ledger`] is held against the log. [`Simulation`] does this on a simulated disk and clock, and
//! the `victim` binary on real files, in a process that can be killed.

#![allow(clippy::unwrap_used, reason = "these are checks, and fail by panicking")]

mod app;
mod conversation;
mod determinism;
mod dice;
mod faults;
mod jobs;
mod ledger;
mod program;
mod rot;
mod world;

pub use app::{App, workflows};
pub use conversation::{Defect, LongSession};
pub use determinism::Case;
pub use dice::Dice;
pub use faults::{Mishap, Sabotage};
pub use jobs::{Clients, finish_all};
pub use ledger::{Fact, Ledger, Witness, check_all_finished};
pub use world::{Report, Simulation, Violation};

/// Runs a future on one thread, with time that passes only while all is waiting.
pub fn on_a_paused_clock<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap()
        .block_on(future)
}
