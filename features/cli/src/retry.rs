//! `retry`: taking a failed run on.

use std::path::Path;

use cairnflow_runtime::Runtime;

use crate::config::{Config, USUAL_FILE};
use crate::problem::{Exit, Result};
use crate::terminal::remark;
use crate::{following, unshown};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The id of the failed run
    run: String,
    /// Approve tool calls without asking, unless they may repeat an effect
    #[arg(short, long)]
    yes: bool,
}

pub(crate) async fn retry(path: &Path, options: Options) -> Result<Exit> {
    let config = Config::read(path)?;
    // Any other id would have to be encoded for a URL.
    let in_url = if is_plain(&options.run, "-_") { options.run.as_str() } else { "ID" };
    let over_http = format!("retry the run in its console, or with POST /v1/runs/{in_url}/retry");
    let find = async |runtime: &Runtime, _| {
        let retry = runtime.attach(&options.run).retry().await?;
        if retry.is_new() {
            unshown::set(runtime.engine(), retry.id(), true).await?;
            remark(format_args!("Retrying as the run {}.", retry.id()));
        } else {
            remark(format_args!("Going on with the run {}.", retry.id()));
        }
        Ok(retry)
    };
    following::attend(&config, &over_http, options.yes, find).await
}

/// The command that retries this run, for a POSIX shell.
pub(crate) fn command(config: &Path, run_id: &str, approves_all: bool) -> String {
    let mut command = "cairnflow retry".to_owned();
    if config != Path::new(USUAL_FILE) {
        command += &format!(" --config={}", quoted(&config.to_string_lossy()));
    }
    if approves_all {
        command += " --yes";
    }
    if run_id.starts_with('-') {
        command += " --";
    }
    format!("{command} {}", quoted(run_id))
}

fn quoted(word: &str) -> String {
    if is_plain(word, "-_./") {
        return word.to_owned();
    }
    format!("'{}'", word.replace('\'', r"'\''"))
}

fn is_plain(word: &str, punctuation: &str) -> bool {
    word.chars()
        .all(|character| character.is_ascii_alphanumeric() || punctuation.contains(character))
}
