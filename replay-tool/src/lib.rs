//! Inspects, replays, forks, backs up and repairs a Cairnflow log. Only `import`, `fork` and `compact`
//! change it; all else takes no lock, and works while its worker is writing.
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

#[doc(hidden)]
pub mod text;

mod arguments;
mod describe;
mod diff;
mod fork;
mod list;
mod moment;
#[doc(hidden)]
pub mod notices;
mod output;
mod reading;
mod replay;
mod request;
mod show;
mod storage;
mod style;
mod tail;
mod transfer;
mod verify;

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

use anstream::{AutoStream, ColorChoice};
use cairnflow_engine::{Error, Workflows, inspect};
use clap::{CommandFactory, Parser};
use serde_json::json;

use arguments::{Arguments, Command, Log};
use output::{Output, Terminal};

/// What a command found. Its number is the exit code.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Exit {
    /// All is sound. A torn tail is reported, but is no damage.
    Sound = 0,
    /// The log is damaged, a run does not match its code, or two runs differ.
    Unsound = 1,
    /// The command was used wrongly, or the folder is not a log that can be read.
    WrongUse = 2,
    /// Nothing is wrong, but there is no code for some run.
    NotChecked = 3,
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
        let terminal = Terminal {
            has_colour: AutoStream::choice(&io::stdout()) != ColorChoice::Never,
            shows_progress: io::stderr().is_terminal(),
        };
        let (mut out, mut err) = (io::BufWriter::new(io::stdout().lock()), io::stderr());
        ExitCode::from(
            self.run_on(std::env::args_os(), Output::new(&mut out, &mut err, terminal)) as u8
        )
    }

    /// Runs a command, without colour or progress. The first argument is the program's name.
    pub fn run<A: Into<OsString>>(
        &self,
        arguments: impl IntoIterator<Item = A>,
        out: &mut dyn Write,
        err: &mut dyn Write,
    ) -> Exit {
        self.run_on(arguments, Output::new(out, err, Terminal::default()))
    }

    fn run_on(
        &self,
        arguments: impl IntoIterator<Item = impl Into<OsString>>,
        mut output: Output<'_>,
    ) -> Exit {
        let arguments: Vec<OsString> = arguments.into_iter().map(Into::into).collect();
        let wants_json = arguments.iter().any(|argument| argument == "--json");
        let exit = match Arguments::try_parse_from(arguments) {
            Ok(Arguments { command, json }) => {
                output.is_json = json;
                let instead = instead_of(&command);
                self.execute(command, &mut output)
                    .unwrap_or_else(|error| report(&error, instead, &mut output))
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
        if let Command::Backup { log, .. } | Command::Compact(log) | Command::Salvage { log, .. } =
            &command
        {
            output.torn_tail = inspect::torn_tail(&log.folder).unwrap_or_default();
        }
        let mut open = |log: &Log| reading::open(&log.folder, output);
        match command {
            Command::List { log, filters, limit } => {
                let log = open(&log)?;
                Ok(list::list(
                    &log,
                    &reading::with_full_agent_id(&log, filters.into_filter()),
                    limit,
                    output,
                ))
            }
            Command::Tree { log, run } => list::tree(open(&log)?, &run, output),
            Command::Show { log, run, at: None, .. } => show::run(&open(&log)?, &run, output),
            Command::Show { log, run, at: Some(step), request } => {
                moment::run(open(&log)?, &run, step, request, output)
            }
            Command::Tail { log, run, lines, follow } => {
                tail::run(open(&log)?, run.as_deref(), lines, follow, output)
            }
            Command::Diff { log, first, second } => {
                diff::run(&open(&log)?, [&first, &second], output)
            }
            Command::Replay { log, run } => {
                replay::run(&open(&log)?, run.as_deref(), &self.workflows, output)
            }
            Command::Export { log, runs, filters } => {
                let log = open(&log)?;
                transfer::export(
                    &log,
                    &runs,
                    &reading::with_full_agent_id(&log, filters.into_filter()),
                    output,
                )
            }
            Command::Import { log, file } => transfer::import(&log.folder, &file, output),
            Command::Fork { log, run, at, id } => fork::fork(&log.folder, &run, at, id, output),
            Command::Verify(log) => verify::run(&open(&log)?, output),
            Command::Stats(log) => storage::stats(&open(&log)?, &log.folder, output),
            Command::Backup { log, to } => storage::backup(&log.folder, &to, output),
            Command::Compact(log) => storage::compact(&log.folder, output),
            Command::Salvage { log, to } => storage::salvage(&log.folder, &to, output),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(
                    shell,
                    &mut Arguments::command(),
                    "replay-tool",
                    &mut script,
                );
                output.write(String::from_utf8_lossy(&script).trim_end());
                Ok(Exit::Sound)
            }
        }
    }
}

/// What to do while a worker holds the log.
fn instead_of(command: &Command) -> &'static str {
    match command {
        Command::Fork { .. } => {
            "have it fork the run: `engine.attach(id).fork(step, new_id)`, or `POST /v1/runs/{id}/fork`"
        }
        Command::Import { .. } => {
            "name a new folder, or have it call `storage::import` before it opens the log"
        }
        _ => "have it call `Engine::compact`",
    }
}

fn report(error: &Error, instead: &str, output: &mut Output<'_>) -> Exit {
    output.remark(format_args!("replay-tool: {error}"));
    match error {
        Error::Locked { .. } => {
            output.remark(format_args!("This command writes. Stop the worker first, or {instead}."))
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
