//! A real worker on a real folder, with sled and the commit thread, held against a ledger that is
//! kept outside it. A seed chooses the work and the faults. The timing is the machine's, so a seed
//! makes a failure likely again but not certain.

mod checks;
mod life;
mod protocol;
mod volume;
mod worker;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use cairnflow_simulation::{Dice, Ledger};
use clap::{Parser, Subcommand};

use life::Life;
use volume::Volume;

type Result<T, E = Box<dyn std::error::Error + Send + Sync>> = std::result::Result<T, E>;

/// How often each thing has happened.
#[derive(Default)]
struct Tally(BTreeMap<&'static str, u64>);

impl Tally {
    fn add(&mut self, what: &'static str, count: u64) {
        *self.0.entry(what).or_default() += count;
    }
}

#[derive(Parser)]
struct Options {
    /// The first seed. Each has a log of its own
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many seeds to try
    #[arg(long, default_value_t = 1)]
    seeds: u64,
    /// How often each log's worker is started and killed
    #[arg(long, default_value_t = 12)]
    lives: u64,
    /// A folder on a file system of at most 1 GiB, which gets filled. By default a tmpfs is mounted
    /// in a namespace of this command's own
    #[arg(long)]
    volume: Option<PathBuf>,
    #[command(subcommand)]
    role: Option<Role>,
}

#[derive(Subcommand)]
enum Role {
    #[command(hide = true)]
    Worker(worker::Options),
}

fn main() -> ExitCode {
    let options = Options::parse();
    let outcome = match (&options.role, &options.volume) {
        (Some(Role::Worker(options)), _) => worker::run(options),
        (None, Some(volume)) => soak_all(&options, volume),
        (None, None) => volume::run_again_on_tmpfs(),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}

fn soak_all(options: &Options, volume: &Path) -> Result<()> {
    let mut tally = Tally::default();
    for seed in (options.seed..).take(options.seeds as usize) {
        let volume = Volume::within(volume)?;
        if let Err(fault) = soak(seed, options.lives, &volume, &mut tally) {
            return Err(
                format!("seed {seed}: {fault}; the log is kept in {:?}", volume.rescue()?).into()
            );
        }
    }
    println!("{}", serde_json::to_string_pretty(&tally.0)?);
    Ok(())
}

fn soak(seed: u64, lives: u64, volume: &Volume, tally: &mut Tally) -> Result<()> {
    let mut ledger = Ledger::default();
    for number in 0..lives {
        let dice = Dice::new(&[seed, number]);
        Life::begin(volume, number, dice, &mut ledger, tally)
            .and_then(Life::suffer)
            .map_err(|fault| format!("life {number}: {fault}"))?;
    }
    Life::begin(volume, lives, Dice::new(&[seed, lives]), &mut ledger, tally)?.finish()?;
    checks::check_finished_log(&volume.log(), &ledger)?;
    tally.add("runs", ledger.runs() as u64);
    tally.add("deletions", ledger.deleted_runs().len() as u64);
    Ok(())
}
