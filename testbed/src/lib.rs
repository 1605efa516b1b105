//! The real servers and the stand-ins that tests run against. All of them are on loopback.
//!
//! A server that is missing fails its test: `scripts/test` installs and starts them.

#![allow(clippy::unwrap_used, reason = "a test helper that cannot go on should stop")]

mod browser;
mod logs;
mod redis;
mod servers;
mod stand_in;

use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

pub use browser::Browser;
pub use logs::Logs;
pub use redis::{RedisPair, RedisServer};
pub use servers::{Server, installed, node, node_package, service};
pub use stand_in::{Ending, Received, Reply, StandIn};

/// The binary of one of the workspace's examples, which `cargo test` builds.
pub fn example(name: &str) -> PathBuf {
    let tests = std::env::current_exe().unwrap();
    let path = tests.parent().unwrap().with_file_name("examples").join(name);
    assert!(path.exists(), "build the examples first, as `cargo test` without a target does");
    path
}

/// A name that no other test has, for use on a server that tests share.
pub fn unique_name() -> String {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    let millis = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis();
    format!("t{millis:x}-{}-{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed))
}

/// A port on loopback that was free just now, for a server that cannot choose one itself.
pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}
