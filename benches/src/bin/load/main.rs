//! Puts an engine under load, with syncing on, checks every result, and prints `key value` lines.

/// Prints a line. Nobody may be reading any more, which is no reason to panic.
macro_rules! say {
    ($($text:tt)*) => {{
        use std::io::Write;
        _ = writeln!(std::io::stdout(), $($text)*);
    }};
}

mod agent;
mod chain;
mod fan_out;
mod idle;
mod measure;
mod reopen;
mod replay;
mod session;
mod session_worker;
mod steady;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::RangedU64ValueParser;
use clap::{Args, Parser, value_parser};

#[cfg(feature = "jemalloc")]
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

type Fallible<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[derive(Parser)]
#[command(name = "load", about = "Puts a Cairnflow engine under load and prints what it measured")]
enum Workload {
    /// Runs of sequential activities, each echoing 100 bytes
    Chain {
        #[command(flatten)]
        common: Common,
        /// Activities in each run
        #[arg(long, value_parser = positive())]
        steps: u64,
        /// Runs under way at once
        #[arg(long, value_parser = positive())]
        in_flight: u64,
    },
    /// Agent runs; a turn is one planner call and one tool call with a 1 KiB result
    Agent {
        #[command(flatten)]
        common: Common,
        /// Turns in each run
        #[arg(long, value_parser = value_parser!(u32).range(1..))]
        turns: u32,
        /// Runs under way at once
        #[arg(long, value_parser = positive())]
        in_flight: u64,
    },
    /// Runs that wait on a signal and a long timer; then close, reopen and signal one
    Idle {
        #[command(flatten)]
        common: Common,
    },
    /// Runs of parallel activities, one run at a time
    FanOut {
        #[command(flatten)]
        common: Common,
        /// Activities in each run
        #[arg(long, value_parser = positive())]
        width: u64,
    },
    /// Records chain runs, then replays them all from the log on one thread
    Replay {
        #[command(flatten)]
        common: Common,
        /// Activities in each run
        #[arg(long, value_parser = positive())]
        steps: u64,
    },
    /// Fills a log, then times its opening until a waiting run has taken a signal and finished
    Reopen {
        /// The log folder, which must be empty
        #[arg(long)]
        dir: PathBuf,
        /// How many finished runs
        #[arg(long)]
        finished: u64,
        /// How many waiting runs
        #[arg(long, value_parser = positive())]
        open: u64,
        /// End the filling with SIGKILL instead of a shutdown
        #[arg(long)]
        kill: bool,
    },
    #[command(hide = true)]
    Fill { dir: PathBuf, finished: u64, open: u64, prefix: u64 },
    /// Compares a late turn of a conversation with an early one, warm and after a restart
    Session(session::Options),
    #[command(hide = true)]
    SessionWorker { dir: PathBuf, window: u64 },
    /// Chains of 10 steps at a fixed rate, with retention; reports peaks and p99 ten times
    Steady {
        /// The log folder; put it on a real disk
        #[arg(long)]
        dir: PathBuf,
        /// For how long
        #[arg(long, default_value_t = 600, value_parser = positive())]
        seconds: u64,
        /// Runs to start each second
        #[arg(long, default_value_t = 2000, value_parser = positive())]
        rate: u64,
        /// Delete each run this long after its end
        #[arg(long, value_name = "SECONDS", default_value_t = 10, value_parser = positive())]
        retention: u64,
    },
}

fn positive() -> RangedU64ValueParser {
    value_parser!(u64).range(1..)
}

#[derive(Args)]
struct Common {
    /// The log folder; put it on a real disk
    #[arg(long)]
    dir: PathBuf,
    /// How many runs
    #[arg(long, value_parser = positive())]
    runs: u64,
}

#[tokio::main]
async fn main() -> ExitCode {
    let outcome = match Workload::parse() {
        Workload::Chain { common, steps, in_flight } => chain::run(common, steps, in_flight).await,
        Workload::Agent { common, turns, in_flight } => agent::run(common, turns, in_flight).await,
        Workload::Idle { common } => idle::run(common).await,
        Workload::FanOut { common, width } => fan_out::run(common, width).await,
        Workload::Replay { common, steps } => replay::run(common, steps),
        Workload::Reopen { dir, finished, open, kill } => {
            reopen::run(&dir, finished, open, kill).await
        }
        Workload::Fill { dir, finished, open, prefix } => {
            reopen::fill_and_wait(&dir, finished, open, prefix).await
        }
        Workload::Session(options) => session::run(&options),
        Workload::SessionWorker { dir, window } => session_worker::serve(&dir, window).await,
        Workload::Steady { dir, seconds, rate, retention } => {
            steady::run(&dir, seconds, rate, retention).await
        }
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("load: {error}");
            ExitCode::FAILURE
        }
    }
}
