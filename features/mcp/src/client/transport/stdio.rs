//! A server in a child process.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::process::Stdio;
use std::time::Duration;

use rmcp::transport::TokioChildProcess;
use tokio::io::AsyncReadExt;
use tokio::process::{ChildStderr, Command};
use tokio::task::JoinHandle;

use crate::McpError;
use crate::client::builder::Settings;

/// What programs need in order to run, on Unix and on Windows.
const INHERITED: &str = "HOME LANG LC_ALL LOGNAME PATH SHELL TERM TMPDIR TZ USER \
    APPDATA HOMEDRIVE HOMEPATH LOCALAPPDATA PATHEXT PROGRAMFILES SYSTEMDRIVE SYSTEMROOT TEMP \
    USERNAME USERPROFILE";
const KEPT_STDERR_BYTES: usize = 2048;
const LAST_WORDS_TIMEOUT: Duration = Duration::from_secs(1);

pub fn spawn(
    program: &OsStr,
    settings: &Settings,
) -> Result<(TokioChildProcess, Stderr), McpError> {
    let mut command = Command::new(program);
    if !settings.inherits_env {
        let inherited =
            INHERITED.split(' ').filter_map(|name| Some((name, std::env::var_os(name)?)));
        command.env_clear().envs(inherited);
    }
    command.args(&settings.args).envs(settings.env.iter().cloned()).kill_on_drop(true);
    settings.current_dir.iter().for_each(|folder| _ = command.current_dir(folder));
    let spawned = TokioChildProcess::builder(command).stderr(Stdio::piped()).spawn();
    let (child, stderr) = spawned
        .map_err(|error| McpError::Unreachable(format!("cannot run {program:?}: {error}")))?;
    Ok((child, Stderr(stderr.map(|stderr| tokio::spawn(drain(stderr))))))
}

/// The task that reads the server's stderr, so that the server never blocks on it.
pub struct Stderr(Option<JoinHandle<Vec<u8>>>);

impl Stderr {
    /// Adds the last words of a server that has exited.
    pub async fn explain(self, reason: String) -> String {
        let Some(task) = self.0 else { return reason };
        let words = tokio::time::timeout(LAST_WORDS_TIMEOUT, task).await.ok().and_then(Result::ok);
        match String::from_utf8_lossy(&words.unwrap_or_default()).trim() {
            "" => reason,
            words => format!("{reason}; its stderr ends with {words:?}"),
        }
    }
}

async fn drain(mut stderr: ChildStderr) -> Vec<u8> {
    let (mut kept, mut buffer) = (VecDeque::new(), vec![0; 16 << 10]);
    while let Ok(count @ 1..) = stderr.read(&mut buffer).await {
        let read = &buffer[..count];
        tracing::debug!(target: "cairnflow_mcp::stderr", text = ?String::from_utf8_lossy(read));
        kept.extend(&read[count.saturating_sub(KEPT_STDERR_BYTES)..]);
        kept.drain(..kept.len().saturating_sub(KEPT_STDERR_BYTES));
    }
    kept.into()
}
