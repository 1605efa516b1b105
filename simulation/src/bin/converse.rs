//! Runs one long session, and prints what it went through.

use std::process::ExitCode;

use cairnflow_simulation::LongSession;
use clap::Parser;

/// Holds one session with a strict stand-in model, through kills, outages, deploys and deletions
#[derive(Parser)]
struct Options {
    /// Chooses the provider's dialect and window, the work and the faults
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many turns
    #[arg(long, default_value_t = 10_000)]
    turns: u64,
}

fn main() -> ExitCode {
    let Options { seed, turns } = Options::parse();
    match LongSession::new(seed, turns).run() {
        Ok(report) => {
            for (what, count) in &report.counts {
                println!("{what}: {count}");
            }
            ExitCode::SUCCESS
        }
        Err(fault) => {
            eprintln!("seed {seed}: {fault}");
            ExitCode::FAILURE
        }
    }
}
