//! An HTTP API and a web console for a Cairnflow worker, and a Rust client of that API.
//!
//! ```no_run
//! use cairnflow_runtime::{Access, Runtime, RuntimeClient};
//! use cairnflow_server::{Remote, Server};
//!
//! # async fn example(runtime: Runtime) -> cairnflow_runtime::Result<()> {
//! // In the worker. `router` gives the same routes, to mount in a server of your own.
//! let server = Server::new(runtime.client()).listen(":8080", Access::loopback()).await?;
//!
//! // In any other process: the calls of the embedded client.
//! let client: RuntimeClient = Remote::new("http://localhost:8080").connect().await?;
//! client.create_session("ada").await?;
//! let outcome = client.agent("support.chat").run("ada", "Hello.").await?;
//! # Ok(())
//! # }
//! ```

mod api;
mod calls;
mod console;
mod error;
mod guard;
mod prometheus;
#[cfg(feature = "client")]
mod remote;
mod server;

/// The version whose `Router` this crate hands out.
pub use axum;
pub use prometheus::Prometheus;
#[cfg(feature = "client")]
pub use remote::Remote;
pub use server::Server;
