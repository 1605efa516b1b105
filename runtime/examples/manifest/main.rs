//! An agent that writes a SHA-256 manifest of a folder, and survives being killed at any point.
//!
//!     cargo run --example manifest -- FOLDER
//!
//! Kill it and run the same command again: it goes on where it stopped, and hashes again only the
//! files that were under way. The planner is a few fixed rules, not a model, so it needs no key.
//!
//! `agent.rs` is the agent, `files.rs` is plain file handling, and this file runs them.

mod agent;
mod files;

use std::error::Error;
use std::io::{BufRead, IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use cairnflow_runtime::engine::ParkReason;
use cairnflow_runtime::store::RunFilter;
use cairnflow_runtime::{AgentRun, Await, Decision, Runtime, Stop};
use clap::Parser;

use agent::MANIFEST;
use files::Job;

/// Writes a manifest that `sha256sum -c` accepts inside FOLDER, with an agent whose planner is
/// rule-based. The same command continues an unfinished run.
#[derive(Parser)]
#[command(name = "manifest")]
struct Options {
    /// The folder to hash, without hidden entries and `target`
    folder: PathBuf,
    /// Where to keep the log
    #[arg(long, value_name = "DIR", default_value = ".cairnflow/manifest")]
    log: PathBuf,
    /// Where to write the manifest [default: FOLDER/manifest.sha256]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Approve writing it, without being asked
    #[arg(long)]
    yes: bool,
    /// Abort the process after N hashes, as a crash would
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    crash_after: Option<u64>,
}

#[tokio::main]
async fn main() -> ExitCode {
    run(Options::parse()).await.unwrap_or_else(|error| {
        eprintln!("manifest: {error}");
        ExitCode::FAILURE
    })
}

async fn run(options: Options) -> Result<ExitCode, Box<dyn Error>> {
    let job = Job::new(&options.folder, options.out.as_deref(), &options.log)?;

    // Opening the log is all that recovery takes: an unfinished run goes on by itself.
    let runtime =
        Runtime::builder().agent(agent::manifest(options.crash_after)).open(&options.log).await?;
    let run = continue_or_start(&runtime, &job).await?;

    let code = loop {
        match run.next_stop().await? {
            Stop::Finished(outcome) => {
                eprintln!("{}", outcome.text().unwrap_or("The run was canceled."));
                break ExitCode::SUCCESS;
            }
            Stop::Awaiting(pending) => {
                let Await::Confirmation(request) = &pending[0].request else { continue };
                let Some(decision) = decide(&request.prompt, options.yes)? else {
                    eprintln!("\nThe run is waiting. To approve, run the same command with --yes.");
                    break ExitCode::SUCCESS;
                };
                run.provide_confirmation(&request.id, decision).await?;
            }
            other => {
                eprintln!("The run cannot go on: {other:?}");
                break ExitCode::FAILURE;
            }
        }
    };
    runtime.shutdown().await?;
    Ok(code)
}

async fn continue_or_start(runtime: &Runtime, job: &Job) -> Result<AgentRun, Box<dyn Error>> {
    let session = &job.id();
    runtime.create_session(session).await?;
    let latest =
        runtime.stores().runs.list(&RunFilter::new().session(session), None, 1).await?.items.pop();
    match latest {
        Some(record) if !record.status.is_finished() => {
            eprintln!("Continuing the run {}.", record.run_id);
            let run = runtime.attach(&record.run_id);
            if let Some(ParkReason::CrashLoop { .. }) =
                runtime.engine().attach(run.id()).describe().await?.parked
            {
                // The engine parks a call that was running alone at crash after crash. Here the
                // crashes are on purpose.
                runtime.engine().attach(run.id()).unpark().await?;
            }
            Ok(run)
        }
        _ => {
            let run = runtime.agent(MANIFEST).start(session, serde_json::to_string(job)?).await?;
            eprintln!(
                "Started the run {}. Its planner is rule-based: no model is called.",
                run.id()
            );
            Ok(run)
        }
    }
}

/// `None` if there is nobody to ask.
fn decide(prompt: &str, yes: bool) -> std::io::Result<Option<Decision>> {
    if yes {
        return Ok(Some(Decision::approve("--yes")));
    }
    eprint!("{prompt}");
    if !std::io::stdin().is_terminal() {
        return Ok(None);
    }
    eprint!(" [y/N] ");
    std::io::stderr().flush()?;
    let line = std::io::stdin().lock().lines().next().transpose()?;
    Ok(line.map(|line| match line.trim().to_lowercase().as_str() {
        "y" | "yes" => Decision::approve("terminal"),
        _ => Decision::deny("terminal"),
    }))
}
