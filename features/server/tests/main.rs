//! The API over real sockets, and the console in headless Chromium.

#![allow(clippy::unwrap_used, reason = "a test that cannot go on should stop")]

mod api;
mod console;
mod fork;
mod guard;
mod limits;
mod recovery;
mod released;
mod remote;
mod requests;
mod stores;
mod streams;
mod support;
