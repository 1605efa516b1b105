//! The model clients and the rate limiter, against servers on loopback.

#![allow(clippy::unwrap_used, reason = "a test helper that cannot go on should stop")]

mod bounds;
mod compatible;
mod environment;
mod errors;
mod example;
mod limiter;
mod long_conversation;
mod overflow;
mod prefix;
mod real_servers;
mod requests;
mod streams;
mod support;
mod wire;
