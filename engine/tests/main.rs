//! The engine, through its public API.

#![allow(clippy::unwrap_used, reason = "a test helper that cannot go on should stop")]

mod activities;
mod backup;
mod basics;
mod compaction;
mod crashes;
mod deletion;
mod files;
mod flow_control;
mod fork;
mod format;
mod harness;
mod hooks;
mod housekeeping;
mod later_formats;
mod limits;
mod messages;
mod operators;
mod outside;
mod privacy;
mod replay;
mod retry;
mod salvage;
mod scale;
mod schedules;
mod structure;
mod subscribers;
mod support;
mod visibility;
