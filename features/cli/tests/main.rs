//! The `cairnflow` binary, with a model stand-in and the reference filesystem MCP server.

#![allow(clippy::unwrap_used, reason = "a test that cannot go on should stop")]

mod context;
#[cfg(target_os = "linux")]
mod limits;
mod outcomes;
mod released;
mod retrying;
mod running;
mod serving;
mod settings;
mod support;
