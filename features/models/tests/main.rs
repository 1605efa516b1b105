//! The model clients and the rate limiter, against servers on loopback.

#![allow(clippy::unwrap_used, reason = "a test helper that cannot go on should stop")]

mod compatible;
mod environment;
mod errors;
mod example;
mod limiter;
mod real_servers;
mod requests;
mod streams;
mod support;
mod wire;
