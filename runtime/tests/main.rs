//! The runtime, through its public API.

#![allow(clippy::unwrap_used, reason = "a test helper that cannot go on should stop")]

mod crash_points;
mod definitions;
mod deletion;
mod engines;
mod inspection;
mod manifest;
mod models;
mod pauses;
mod people;
mod policy;
mod prompts;
mod scenario;
mod sessions;
mod stores;
mod streams;
mod support;
mod trees;
mod turns;
mod versions;
