//! Runs simulations, and prints what they went through.

use std::process::ExitCode;

use cairnflow_simulation::{Report, Simulation};
use clap::Parser;

const MOST_VIOLATIONS: u64 = 10;

/// Runs the log, the engine and the agent loop against simulated faults
#[derive(Parser)]
struct Options {
    /// The first seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Go on with further seeds until this many crashes have been simulated
    #[arg(long, default_value_t = 1)]
    crashes: u64,
}

fn main() -> ExitCode {
    let (Options { seed: first, crashes }, mut total) = (Options::parse(), Report::default());
    let mut violations = 0;
    for seed in first..=u64::MAX {
        match Simulation::of(seed).run() {
            Ok(report) => total.add(report),
            Err(violation) => {
                eprintln!("{violation:?}");
                violations += 1;
            }
        }
        if total.count("crashes") >= crashes || violations >= crashes.min(MOST_VIOLATIONS) {
            println!("seeds: {first} to {seed}");
            break;
        }
    }
    total.counts.iter().for_each(|(what, count)| println!("{what}: {count}"));
    println!("violations: {violations}");
    if violations == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
