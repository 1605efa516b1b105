//! The export, against an OTLP receiver on loopback.

#![allow(clippy::unwrap_used, reason = "a test helper that cannot go on should stop")]

mod collector;
mod metrics;
mod propagation;
mod settings;
mod traces;
