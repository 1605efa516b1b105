//! Lists the tools of the MCP server at a URL, and makes each call that is given as
//! `TOOL=ARGUMENTS`. Forms are accepted with their defaults.
//!
//! ```sh
//! cargo run -p cairnflow-mcp --example call_tools -- 'echo={"message":"hi"}' http://localhost:3001/mcp
//! ```

use std::error::Error;

use cairnflow_mcp::{McpClient, Reply};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let mut calls: Vec<_> = std::env::args().skip(1).collect();
    let url = calls.pop().ok_or("usage: call_tools [TOOL=ARGUMENTS]... URL")?;
    let client = McpClient::http(url)
        .on_elicitation(async |_| Reply::Accept(Default::default()))
        .connect()
        .await?;
    for tool in client.tools().await? {
        println!("{:?}: {:?}", tool.name, tool.description);
    }
    for call in &calls {
        let (tool, arguments) = call.split_once('=').unwrap_or((call, "{}"));
        println!("{}", client.call(tool, serde_json::from_str(arguments)?).await?);
    }
    client.close().await;
    Ok(())
}
