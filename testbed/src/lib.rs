//! The real servers and the stand-ins that tests run against. All of them are on loopback.
//!
//! A server that is missing fails its test: `scripts/test` installs and starts them.

#![allow(clippy::unwrap_used, reason = "a test helper that cannot go on should stop")]

mod logs;
mod servers;
mod stand_in;

use std::path::PathBuf;

pub use logs::Logs;
pub use servers::{Server, node, node_package, service};
pub use stand_in::{Ending, Received, Reply, StandIn};

/// The binary of one of the workspace's examples, which `cargo test` builds.
pub fn example(name: &str) -> PathBuf {
    let tests = std::env::current_exe().unwrap();
    let path = tests.parent().unwrap().with_file_name("examples").join(name);
    assert!(path.exists(), "build the examples first, as `cargo test` without a target does");
    path
}
