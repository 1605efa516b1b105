//! Inspects, replays, backs up and repairs a Cairnflow log. Only `compact` changes the log; all else
//! takes no lock, and works while its worker is writing.
//!
//! The stock binary replays agent runs. To replay workflows of your own, build it with them:
//!
//! ```no_run
//! use cairnflow_engine::{Context, Failure, Workflows};
//! use cairnflow_replay_tool::ReplayTool;
//!
//! async fn order(ctx: Context, cents: u32) -> Result<String, Failure> {
//!     ctx.activity("charge", &cents).await
//! }
//!
//! fn main() -> std::process::ExitCode {
//!     ReplayTool::new().workflows(Workflows::new().workflow("order", order)).main()
//! }
//! ```

mod describe;
mod list;
mod output;
mod replay;
mod show;
mod storage;
mod verify;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use cairnflow_engine::inspect::{self, LogReader};
use cairnflow_engine::{Error, Workflows};
use clap::{Parser, Subcommand};
use serde_json::json;

use output::Output;

/// What a command found. Its number is the exit code.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Exit {
    /// All is sound. A torn tail is reported, but is no damage.
    Sound = 0,
    /// The log is damaged, or a run does not match its code.
    Unsound = 1,
    /// The command was used wrongly, or the folder is not a log that can be read.
    WrongUse = 2,
    /// Nothing is wrong, but there is no code for some run.
    NotChecked = 3,
}

#[derive(Parser)]
#[command(
    name = "replay-tool",
    version,
    about = "Inspects, replays, backs up and repairs a Cairnflow log",
    after_help = "Exit codes: 0 sound, 1 damage or mismatch, 2 wrong use or not a log, 3 some run was not checked"
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// Print one JSON object
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// List the runs, oldest first
    List {
        /// The log's folder
        log: PathBuf,
    },
    /// Show a run and its history
    Show {
        /// The log's folder
        log: PathBuf,
        /// The run's id
        run: String,
    },
    /// Run workflow code against history, with no side effects
    Replay {
        /// The log's folder
        log: PathBuf,
        /// The run's id; every run if absent
        run: Option<String>,
    },
    /// Check every checksum and sequence number
    Verify {
        /// The log's folder
        log: PathBuf,
    },
    /// Count the runs, and say what the log's room goes to
    Stats {
        /// The log's folder
        log: PathBuf,
    },
    /// Copy the log, also while its worker is writing; the copy opens as a log
    Backup {
        /// The log's folder
        log: PathBuf,
        /// A new or empty folder
        to: PathBuf,
    },
    /// Take what has been deleted out of a log that no worker holds
    Compact {
        /// The log's folder
        log: PathBuf,
    },
    /// Copy all that is intact out of a damaged log, and list the affected runs
    Salvage {
        /// The log's folder, which is left as it is
        log: PathBuf,
        /// A new or empty folder
        to: PathBuf,
    },
}

/// The `replay-tool` commands, over the agent loop and any workflows that you add.
#[derive(Debug, Clone)]
#[must_use = "the tool does nothing until it is run"]
pub struct ReplayTool {
    workflows: Workflows,
}

impl Default for ReplayTool {
    fn default() -> Self {
        Self { workflows: cairnflow_runtime::workflows() }
    }
}

impl ReplayTool {
    /// A tool that can replay agent runs.
    pub fn new() -> Self {
        Self::default()
    }

    /// Lets it replay these workflows too.
    pub fn workflows(self, workflows: Workflows) -> Self {
        Self { workflows: self.workflows.merge(workflows) }
    }

    /// Runs the command that the process was started with.
    pub fn main(&self) -> ExitCode {
        let exit = self.run(
            std::env::args_os(),
            &mut io::BufWriter::new(io::stdout().lock()),
            &mut io::stderr(),
        );
        ExitCode::from(exit as u8)
    }

    /// Runs a command. The first argument is the program's name.
    pub fn run<A: Into<OsString> + Clone>(
        &self,
        arguments: impl IntoIterator<Item = A>,
        out: &mut dyn Write,
        err: &mut dyn Write,
    ) -> Exit {
        let arguments: Vec<OsString> = arguments.into_iter().map(Into::into).collect();
        let wants_json = arguments.iter().any(|argument| argument == "--json");
        let (mut output, arguments) = (Output::new(out, err), Arguments::try_parse_from(arguments));
        let exit = match arguments {
            Ok(Arguments { command, json }) => {
                output.is_json = json;
                self.execute(command, &mut output)
                    .unwrap_or_else(|error| report(&error, &mut output))
            }
            Err(usage) if usage.use_stderr() => {
                usage.to_string().lines().for_each(|line| output.remark(line));
                if wants_json {
                    output.json(&json!({"error": usage.to_string(), "damage": null}));
                }
                Exit::WrongUse
            }
            Err(help) => {
                help.to_string().lines().for_each(|line| output.line(line));
                Exit::Sound
            }
        };
        if output.finish() { exit } else { Exit::WrongUse }
    }

    fn execute(&self, command: Command, output: &mut Output<'_>) -> Result<Exit, Error> {
        if let Command::Backup { log, .. }
        | Command::Compact { log }
        | Command::Salvage { log, .. } = &command
        {
            output.torn_tail = inspect::torn_tail(log).unwrap_or_default();
        }
        let mut open = |folder| {
            LogReader::open(folder).inspect(|log| output.torn_tail = log.torn_tail().cloned())
        };
        match command {
            Command::List { log } => Ok(list::run(&open(log)?, output)),
            Command::Show { log, run } => show::run(&open(log)?, &run, output),
            Command::Replay { log, run } => {
                replay::run(&open(log)?, run.as_deref(), &self.workflows, output)
            }
            Command::Verify { log } => verify::run(&open(log)?, output),
            Command::Stats { log } => storage::stats(&open(log.clone())?, &log, output),
            Command::Backup { log, to } => storage::backup(&log, &to, output),
            Command::Compact { log } => storage::compact(&log, output),
            Command::Salvage { log, to } => storage::salvage(&log, &to, output),
        }
    }
}

fn report(error: &Error, output: &mut Output<'_>) -> Exit {
    output.remark(format_args!("replay-tool: {error}"));
    match error {
        Error::Locked { .. } => {
            output.remark("Stop the worker first, or have it call `Engine::compact`.")
        }
        Error::Damaged { .. } => output
            .remark("Restore a backup, or copy what is intact with `replay-tool salvage LOG TO`."),
        _ => {}
    }
    let (exit, damage) = match error {
        Error::Damaged { file, offset, .. } => {
            (Exit::Unsound, Some(json!({"file": file.to_string_lossy(), "offset": offset})))
        }
        _ => (Exit::WrongUse, None),
    };
    if output.is_json {
        output.json(&json!({"error": error.to_string(), "damage": damage}));
    }
    exit
}
