//! Native tools as an MCP server on stdio. Add `cargo run -p cairnflow-mcp --example serve_tools`
//! to any MCP client as a server's command.

use cairnflow_mcp::{McpError, McpServer};
use cairnflow_runtime::{Failure, Tool, ToolCallMeta, Toolset};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Counts the words in a text.
#[derive(Deserialize, JsonSchema)]
struct Count {
    text: String,
}

#[derive(Serialize, JsonSchema)]
struct Counted {
    words: usize,
}

async fn count(_: ToolCallMeta, input: Count) -> Result<Counted, Failure> {
    Ok(Counted { words: input.text.split_whitespace().count() })
}

async fn process_id(_: ToolCallMeta, (): ()) -> Result<u32, Failure> {
    Ok(std::process::id())
}

#[tokio::main]
async fn main() -> Result<(), McpError> {
    let process_id = Tool::new("process_id", process_id)
        .description("Tells the server's process id.")
        .confirm("Tell the process id?");
    let tools =
        Toolset::new("demo.text").tool(Tool::new("count", count).tag("read_only")).tool(process_id);
    McpServer::new(tools)?.serve_stdio().await
}
