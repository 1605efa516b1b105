//! The MCP client and server, against the reference servers, the conformance suite and stand-ins.

#![allow(clippy::unwrap_used, reason = "a test helper that cannot go on should stop")]

mod agents;
mod conformance;
mod everything;
mod limits;
mod processes;
mod protocol;
mod serving;
mod support;
