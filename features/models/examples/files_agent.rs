//! An agent that answers questions about a folder, with a real model and the reference filesystem
//! MCP server. Kill it at any point and run the same command again: it goes on where it stopped.
//!
//! ```sh
//! cargo run -p cairnflow-models --example files_agent -- \
//!     --provider anthropic --model claude-sonnet-5-5 "What is in notes.txt?" \
//!     -- npx -y @modelcontextprotocol/server-filesystem ./folder
//! ```

use std::error::Error;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use cairnflow_mcp::McpClient;
use cairnflow_models::{Anthropic, Bedrock, OpenAi, RateLimiter};
use cairnflow_runtime::events::StreamPayload;
use cairnflow_runtime::model::ModelClient;
use cairnflow_runtime::{Agent, Cursor, ModelPlanner, Profile, Runtime};
use clap::{Parser, ValueEnum};
use sha2::{Digest, Sha256};

#[derive(Clone, Copy, ValueEnum)]
enum Provider {
    Openai,
    Anthropic,
    Bedrock,
}

/// Answers a question about a folder. Keys and addresses come from the provider's usual variables.
#[derive(Parser)]
struct Options {
    #[arg(long)]
    provider: Provider,
    #[arg(long)]
    model: String,
    /// The log's folder.
    #[arg(long, default_value = ".cairnflow-files-agent")]
    log: PathBuf,
    question: String,
    /// The MCP server's command.
    #[arg(last = true, required = true)]
    server: Vec<String>,
}

#[tokio::main]
async fn main() -> ExitCode {
    run(Options::parse()).await.map_or_else(
        |error| {
            eprintln!("files_agent: {}", printable(&error.to_string()));
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

async fn run(options: Options) -> Result<(), Box<dyn Error>> {
    let model: Arc<dyn ModelClient> = match options.provider {
        Provider::Openai => Arc::new(OpenAi::from_env(options.model)?),
        Provider::Anthropic => Arc::new(Anthropic::from_env(options.model)?),
        Provider::Bedrock => Arc::new(Bedrock::from_env(options.model).await?),
    };
    let model = RateLimiter::builder(60_000).maximum(1_000_000).build()?.wrap(model);
    let files = McpClient::stdio(&options.server[0]).args(&options.server[1..]).connect().await?;
    let tools = files
        .toolset("files.fs")
        .await?
        .filter(|tool| tool.tags().iter().any(|tag| tag == "read_only"));
    let planner = ModelPlanner::new(model).system("Answer from the files that you can read.");
    let runtime = Runtime::builder()
        .agent(Agent::new("files.chat", planner).toolset(tools))
        .open(&options.log)
        .await?;

    // The same question gives the same id, so a second start finds the first one's run.
    let run_id: String =
        Sha256::digest(&options.question)[..8].iter().map(|byte| format!("{byte:02x}")).collect();
    runtime.create_session("terminal").await?;
    let run = runtime.agent("files.chat").start("terminal", options.question).id(run_id).await?;
    let (mut events, mut out) =
        (run.events(Profile::user_chat(), Cursor::START).await?, std::io::stdout());
    while let Some(event) = events.next().await {
        match event?.payload {
            StreamPayload::AssistantReply { text, .. } => write!(out, "{}", printable(&text))?,
            StreamPayload::ToolStart(call) => writeln!(out, "[{}]", printable(&call.tool_name))?,
            StreamPayload::AttemptReset { .. } => writeln!(out, " [cut off]")?,
            StreamPayload::RunStreamEnd { .. } => writeln!(out)?,
            _ => {}
        }
        out.flush()?;
    }
    let outcome = run.result().await;
    runtime.shutdown().await?;
    files.close().await;
    Ok(outcome.map(drop)?)
}

/// A model's text must not steer the terminal.
fn printable(text: &str) -> String {
    text.replace(|character: char| character.is_control() && character != '\n', " ")
}
