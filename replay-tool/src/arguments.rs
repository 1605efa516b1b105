use std::path::PathBuf;

use cairnflow_engine::Timestamp;
use cairnflow_engine::time::{Clock, SystemClock};
use cairnflow_runtime::store::{RunFilter, RunStatus};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, Subcommand, ValueHint};

const STATUSES: [&str; 7] =
    ["pending", "running", "paused", "parked", "completed", "failed", "canceled"];

#[derive(Parser)]
#[command(
    name = "replay-tool",
    version,
    about = "Inspects, replays, forks, backs up and repairs a Cairnflow log",
    after_help = "A run is named by its id, or by a prefix that no other id has.\n\
        Exit codes: 0 sound, 1 damage, mismatch or difference, 2 wrong use or not a log, 3 some run was not checked"
)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(Args)]
pub(crate) struct Log {
    /// The log's folder
    #[arg(value_name = "LOG", value_hint = ValueHint::DirPath)]
    pub folder: PathBuf,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// List the runs, oldest first
    List {
        #[command(flatten)]
        log: Log,
        #[command(flatten)]
        filters: Filters,
        /// Only the newest so many
        #[arg(short = 'n', long)]
        limit: Option<usize>,
    },
    /// Show a run with its parents and children
    Tree {
        #[command(flatten)]
        log: Log,
        /// Any run of the tree
        run: String,
    },
    /// Show a run and its history, or how it stood at one step
    Show {
        #[command(flatten)]
        log: Log,
        /// The run
        run: String,
        /// Show its phase, transcript, pending work, planner input and model request after this step
        #[arg(long, value_name = "STEP")]
        at: Option<u64>,
        /// Show all that the model was sent at that step, in place of the transcript
        #[arg(long, requires = "at")]
        request: bool,
    },
    /// Show the latest events
    Tail {
        #[command(flatten)]
        log: Log,
        /// The run; every run if absent
        run: Option<String>,
        /// How many
        #[arg(short = 'n', long, default_value_t = 20)]
        lines: usize,
        /// Go on with new ones, until the run ends
        #[arg(short, long)]
        follow: bool,
    },
    /// Show where two runs differ, apart from their ids and times
    Diff {
        #[command(flatten)]
        log: Log,
        /// One run
        first: String,
        /// The other
        second: String,
    },
    /// Run workflow code against history, with no side effects
    Replay {
        #[command(flatten)]
        log: Log,
        /// The run; every run if absent
        run: Option<String>,
    },
    /// Print runs, with all runs below them, as JSON Lines
    Export {
        #[command(flatten)]
        log: Log,
        /// The runs; all that the filters admit if absent
        runs: Vec<String>,
        #[command(flatten)]
        filters: Filters,
    },
    /// Add exported runs to a new log, or to one that no worker holds
    Import {
        #[command(flatten)]
        log: Log,
        /// What `export` printed; - for standard input
        #[arg(value_hint = ValueHint::FilePath)]
        file: PathBuf,
    },
    /// Add a run that goes on from a copy of another's first steps, to a log that no worker holds
    Fork {
        #[command(flatten)]
        log: Log,
        /// The original
        run: String,
        /// The last step to copy; 0 to begin again
        #[arg(long, value_name = "STEP")]
        at: u64,
        /// The new run's id
        #[arg(long)]
        id: Option<String>,
    },
    /// Check every checksum and sequence number
    Verify(Log),
    /// Count the runs, and say what the log's room goes to
    Stats(Log),
    /// Copy the log, also while its worker is writing; the copy opens as a log
    Backup {
        #[command(flatten)]
        log: Log,
        /// A new or empty folder
        to: PathBuf,
    },
    /// Take what has been deleted out of a log that no worker holds
    Compact(Log),
    /// Copy all that is intact out of a damaged log, and list the affected runs
    Salvage {
        #[command(flatten)]
        log: Log,
        /// A new or empty folder
        to: PathBuf,
    },
    /// Print a script that completes this tool's commands
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(Args)]
#[command(next_help_heading = "Filters")]
pub(crate) struct Filters {
    /// Runs with this status
    #[arg(long, value_parser = PossibleValuesParser::new(STATUSES).try_map(|name| serde_json::from_value::<RunStatus>(name.into())))]
    status: Option<RunStatus>,
    /// Runs of this agent
    #[arg(long)]
    agent: Option<String>,
    /// Runs in this session
    #[arg(long)]
    session: Option<String>,
    /// Runs of this workflow
    #[arg(long)]
    workflow: Option<String>,
    /// Runs with this label; it can be given more than once
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_label)]
    label: Vec<(String, String)>,
    /// Runs with this text in their id, workflow, agent, session or a label's value
    #[arg(long)]
    text: Option<String>,
    /// Runs started at this time or later: 2030-01-31T12:00:00Z, or 90m for so long ago
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    started_from: Option<Timestamp>,
    /// Runs started before this time
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    started_before: Option<Timestamp>,
}

impl Filters {
    pub fn into_filter(self) -> RunFilter {
        let mut filter = RunFilter::new();
        (filter.statuses, filter.agent_id, filter.session_id) =
            (Vec::from_iter(self.status), self.agent, self.session);
        filter.labels.extend(self.label);
        (filter.workflow, filter.text) = (self.workflow, self.text);
        (filter.started_from, filter.started_before) = (self.started_from, self.started_before);
        filter
    }
}

fn parse_label(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("it is not of the form NAME=VALUE")?;
    Ok((name.to_owned(), value.to_owned()))
}

fn parse_time(text: &str) -> Result<Timestamp, &'static str> {
    let ago = || {
        let millis =
            humantime::parse_duration(text).ok()?.as_millis().try_into().unwrap_or(u64::MAX);
        Some(Timestamp::from_millis(SystemClock.now().as_millis().saturating_sub(millis)))
    };
    text.parse()
        .ok()
        .or_else(ago)
        .ok_or("it is not a time like 2030-01-31T12:00:00Z, or an age like 90m")
}
