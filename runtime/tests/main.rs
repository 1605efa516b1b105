//! The runtime, through its public API.

#![allow(clippy::unwrap_used, reason = "a test helper that cannot go on should stop")]

mod bounds;
mod context;
mod context_deletion;
mod crash_points;
mod definitions;
mod deletion;
mod effects;
mod engines;
mod inspection;
mod manifest;
mod models;
mod outages;
mod pauses;
mod people;
mod policy;
mod prompts;
mod requests;
mod retry;
mod scenario;
mod sessions;
mod stores;
mod streams;
mod strict_model;
mod support;
mod terms;
mod trees;
mod turns;
mod versions;
