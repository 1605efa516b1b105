//! The listening code that Cairnflow's servers share, and the limits that keep a client from using up
//! the process's files or memory. It is for the crates of that workspace, and may change in any release.

#![doc(hidden)]

mod budget;
mod connections;
mod http;
mod json_values;
mod requests;
mod socket;
#[cfg(test)]
mod tests;
mod uploads;

pub use budget::{Budget, MAX_WAIT, Share};
pub use connections::Connection;
pub use http::serve_http;
pub use json_values::{MAX_JSON_VALUES, count_json_values};
pub use requests::{hold_until_sent, track_requests};
pub use socket::{Listener, Socket, Terms};
pub use uploads::{GRPC_HEADER_BYTES, Refusal, Upload, Uploads};
