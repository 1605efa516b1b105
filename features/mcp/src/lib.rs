//! The Model Context Protocol for Cairnflow: a server's tools as an agent's toolset, and a toolset
//! as a server.
//!
//! ```no_run
//! use cairnflow_mcp::McpClient;
//! # use cairnflow_runtime::{Agent, ModelPlanner, testing::ScriptedModel};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! # let planner = ModelPlanner::new(ScriptedModel::new());
//! let files = McpClient::stdio("mcp-server-filesystem").arg("./notes").connect().await?;
//! let toolset = files.toolset("notes.files").await?;
//! let toolset = toolset.configure("write_file", |tool| tool.confirm("Write {{ path }}?"))?;
//! let agent = Agent::new("notes.chat", planner).toolset(toolset);
//! # Ok(())
//! # }
//! ```

mod client;
mod error;
#[cfg(feature = "server")]
mod server;

/// The version whose `Router` this crate hands out.
#[cfg(feature = "server")]
pub use axum;
pub use client::{Elicitation, McpClient, McpClientBuilder, Reply, ToolInfo};
pub use error::McpError;
#[cfg(feature = "server")]
pub use server::{ConfirmationRequest, McpServer};

/// The key in a call's `_meta` whose value is the same for every attempt of that call.
pub const IDEMPOTENCY_KEY: &str = "cairnflow/idempotencyKey";

fn implementation(name: &str) -> rmcp::model::Implementation {
    rmcp::model::Implementation::new(name, env!("CARGO_PKG_VERSION"))
}
