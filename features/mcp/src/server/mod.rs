//! A toolset as an MCP server.

mod approvals;
mod handler;
mod http;
mod limits;

use std::sync::Arc;

use cairnflow_runtime::engine::history::Uid;
use cairnflow_runtime::tool::Toolbox;
use cairnflow_runtime::{Toolset, engine};
use futures_util::FutureExt;
use rmcp::ServiceExt;

use self::approvals::Approver;
use self::handler::Handler;
use crate::McpError;
pub use approvals::ConfirmationRequest;

/// Offers a toolset to MCP clients. Calls are validated and timed as in a run, but not recorded.
///
/// A call that needs confirmation runs only once a person has approved it. By default the client's
/// user is asked, by elicitation. A client that cannot ask is not shown such tools, and cannot
/// call them. Only a tool's own confirmation counts, not one that a runtime has been given for it.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), cairnflow_mcp::McpError> {
/// use cairnflow_mcp::McpServer;
/// use cairnflow_runtime::{Access, Tool, Toolset};
///
/// let tools = Toolset::new("shop.orders").tool(Tool::new("count", async |_, (): ()| Ok(3)));
/// let listening = McpServer::new(tools)?.listen(":0", Access::loopback()).await?;
/// assert!(listening.url().ends_with("/mcp"));
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use = "a server does nothing until it serves"]
pub struct McpServer(Handler);

impl McpServer {
    /// A server of these tools, under their names within the toolset. Each must run a function.
    pub fn new(toolset: Toolset) -> Result<Self, McpError> {
        let toolbox = Arc::new(Toolbox::new(toolset)?);
        Ok(Self(Handler { toolbox, instructions: None, approver: Approver::default() }))
    }

    /// Tells clients how to use the tools.
    pub fn instructions(self, text: impl Into<String>) -> Self {
        Self(Handler { instructions: Some(text.into()), ..self.0 })
    }

    /// Decides confirmations here, for clients that cannot be trusted to ask a person.
    pub fn confirm_with<F>(
        self,
        approves: impl Fn(ConfirmationRequest) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = bool> + Send + 'static,
    {
        let approver = Approver::Here(Arc::new(move |request| approves(request).boxed()));
        Self(Handler { approver, ..self.0 })
    }

    /// Serves one client on stdin and stdout, until it closes them. Nothing else may write to stdout.
    pub async fn serve_stdio(self) -> Result<(), McpError> {
        let failed = |error: &dyn std::fmt::Display| McpError::Serve(error.to_string());
        let service =
            self.0.serve(rmcp::transport::stdio()).await.map_err(|error| failed(&error))?;
        service.waiting().await.map(drop).map_err(|error| failed(&error))
    }
}

impl std::fmt::Debug for McpServer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("McpServer").field(&self.0.toolbox).finish()
    }
}

fn random_id() -> Result<String, rmcp::ErrorData> {
    let failed = |error: engine::Error| rmcp::ErrorData::internal_error(error.to_string(), None);
    Uid::random().map(|uid| uid.to_string()).map_err(failed)
}
