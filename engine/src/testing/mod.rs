//! Testing workflows: a harness that skips time, a disk that can fail, and a replay check.

mod harness;
mod replay_check;
mod sim_disk;

pub use harness::Harness;
pub use replay_check::{ReplayError, check_history, check_log};
pub use sim_disk::{Fault, IoKind, SimDisk};
