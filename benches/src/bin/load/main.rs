//! Puts an engine under load, with syncing on, checks every result, and prints `key value` lines.

mod agent;
mod chain;
mod idle;
mod measure;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, value_parser};

type Fallible<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[derive(Parser)]
#[command(name = "load", about = "Puts a Cairnflow engine under load and prints what it measured")]
enum Workload {
    /// Runs of sequential activities, each echoing 100 bytes
    Chain {
        #[command(flatten)]
        common: Common,
        /// Activities in each run
        #[arg(long, value_parser = value_parser!(u64).range(1..))]
        steps: u64,
        /// Runs under way at once
        #[arg(long, value_parser = value_parser!(u64).range(1..))]
        in_flight: u64,
        /// Delete each run this long after its end, and compact as the log grows
        #[arg(long, value_name = "SECONDS", value_parser = value_parser!(u64).range(1..))]
        retention: Option<u64>,
    },
    /// Agent runs; a turn is one planner call and one tool call with a 1 KiB result
    Agent {
        #[command(flatten)]
        common: Common,
        /// Turns in each run
        #[arg(long, value_parser = value_parser!(u32).range(1..))]
        turns: u32,
        /// Runs under way at once
        #[arg(long, value_parser = value_parser!(u64).range(1..))]
        in_flight: u64,
    },
    /// Runs that wait on a signal and a long timer; then close, reopen and signal one
    Idle {
        #[command(flatten)]
        common: Common,
    },
}

#[derive(Args)]
struct Common {
    /// The log folder; put it on a real disk
    #[arg(long)]
    dir: PathBuf,
    /// How many runs
    #[arg(long, value_parser = value_parser!(u64).range(1..))]
    runs: u64,
}

#[tokio::main]
async fn main() -> ExitCode {
    let outcome = match Workload::parse() {
        Workload::Chain { common, steps, in_flight, retention } => {
            chain::run(common, steps, in_flight, retention).await
        }
        Workload::Agent { common, turns, in_flight } => agent::run(common, turns, in_flight).await,
        Workload::Idle { common } => idle::run(common).await,
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("load: {error}");
            ExitCode::FAILURE
        }
    }
}
