//! The `cairnflow` binary: durable agents from an `agents.toml`, with no Rust.

mod assembly;
mod config;
mod conversation;
mod following;
mod problem;
mod questions;
mod reply;
mod retry;
mod serving;
mod setup;
mod terminal;
mod unshown;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};

use problem::{Exit, Result};

/// Runs durable AI agents that an agents.toml declares.
#[derive(Parser)]
#[command(
    name = "cairnflow",
    version,
    after_help = "Exit codes: 0 done, 1 the run or the log has failed, 2 wrong use or settings, 3 the run waits for someone, 130 interrupted"
)]
struct Arguments {
    /// The file that declares the agents
    #[arg(short, long, global = true, value_name = "FILE", default_value = config::USUAL_FILE)]
    config: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write an agents.toml to start from
    Init,
    /// Check the file, its secrets and its MCP servers, and list each agent's tools; no model is called
    Check,
    /// Run an agent here in the terminal, or go on with its interrupted run
    Run(conversation::Options),
    /// Take a failed run on from its last good step, here in the terminal
    Retry(retry::Options),
    /// Run the agents behind the HTTP API and the web console
    Serve(Listen),
    /// Show a log folder in the web console, read-only, also while its worker runs
    Console {
        /// The log's folder
        log: PathBuf,
        #[command(flatten)]
        listen: Listen,
    },
}

#[derive(Args)]
struct Listen {
    /// Where to listen. It must be loopback, which is what :PORT then means, unless CAIRNFLOW_TOKEN or --open is set
    #[arg(long, default_value = ":8080")]
    addr: String,
    /// Let anyone in, on any address, without a token
    #[arg(long)]
    open: bool,
    /// Also answer to this host name, such as a proxy's
    #[arg(long, value_name = "NAME")]
    allow_host: Vec<String>,
}

#[tokio::main]
async fn main() -> ExitCode {
    cairnflow_runtime::open_files::raise_limit();
    let arguments = Arguments::parse();
    terminal::show_warnings();
    let exit = execute(arguments).await.unwrap_or_else(|problem| {
        terminal::remark(format_args!("cairnflow: {}", problem.message));
        if let Some(advice) = problem.advice {
            terminal::remark(advice);
        }
        problem.exit
    });
    ExitCode::from(exit as u8)
}

async fn execute(Arguments { config, command }: Arguments) -> Result<Exit> {
    match command {
        Command::Init => setup::init(&config),
        Command::Check => setup::check(&config).await,
        Command::Run(options) => conversation::run(&config, options).await,
        Command::Retry(options) => retry::retry(&config, options).await,
        Command::Serve(listen) => serving::serve(&config, listen).await,
        Command::Console { log, listen } => serving::console(&log, listen).await,
    }
}
