//! A server in a child process.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::process::Stdio;
use std::time::Duration;

use rmcp::RoleClient;
use rmcp::model::{ClientJsonRpcMessage, ServerJsonRpcMessage};
use rmcp::transport::Transport;
use rmcp::transport::async_rw::AsyncRwTransport;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::process::{Child, ChildStderr, ChildStdin, ChildStdout, Command};
use tokio::task::JoinHandle;
use tokio::time::timeout;

use crate::McpError;
use crate::client::builder::{Secrets, Settings};

/// What programs need in order to run, on Unix and on Windows.
const INHERITED: &str = "HOME LANG LC_ALL LOGNAME PATH SHELL TERM TMPDIR TZ USER \
    APPDATA HOMEDRIVE HOMEPATH LOCALAPPDATA PATHEXT PROGRAMFILES SYSTEMDRIVE SYSTEMROOT TEMP \
    USERNAME USERPROFILE";
const LONGEST_STDERR_LINE_BYTES: u64 = 64 << 10;
const KEPT_STDERR_CHARS: usize = 2048;
/// For each step of stopping, and for the last words of a server that has exited.
const PATIENCE: Duration = Duration::from_secs(2);

/// The server and all that it starts. Dropping it kills them.
pub struct Process {
    child: Child,
    /// The id of their process group, until that has been killed.
    group: Option<u32>,
    pipes: AsyncRwTransport<RoleClient, ChildStdout, ChildStdin>,
}

pub fn spawn(program: &OsStr, settings: &Settings) -> Result<(Process, Stderr), McpError> {
    let mut command = Command::new(program);
    if !settings.inherits_env {
        let inherited =
            INHERITED.split(' ').filter_map(|name| Some((name, std::env::var_os(name)?)));
        command.env_clear().envs(inherited);
    }
    command.args(&settings.args).envs(settings.env.iter().cloned()).kill_on_drop(true);
    settings.current_dir.iter().for_each(|folder| _ = command.current_dir(folder));
    #[cfg(unix)]
    command.process_group(0);
    let cannot_run =
        |reason: String| McpError::Unreachable(format!("cannot run {program:?}: {reason}"));
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.spawn().map_err(|error| cannot_run(error.to_string()))?;
    let (Some(stdin), Some(stdout), Some(stderr)) =
        (child.stdin.take(), child.stdout.take(), child.stderr.take())
    else {
        return Err(cannot_run("it has no pipes".to_owned()));
    };
    let pipes = AsyncRwTransport::new_client(stdout, stdin)
        .with_max_line_length(super::LONGEST_MESSAGE_BYTES);
    let stderr = Stderr(tokio::spawn(drain(stderr, settings.secrets())));
    Ok((Process { group: child.id(), child, pipes }, stderr))
}

impl Process {
    #[cfg(unix)]
    fn stop(&mut self, by_force: bool) {
        use rustix::process::{Pid, Signal, kill_process_group};
        let group = self.group.take_if(|_| by_force).or(self.group);
        if let Some(group) = group.and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
            // It fails if they have all gone already.
            _ = kill_process_group(group, if by_force { Signal::KILL } else { Signal::TERM });
        }
    }

    #[cfg(not(unix))]
    fn stop(&mut self, _by_force: bool) {
        self.group = None;
        drop(self.child.start_kill());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.stop(true);
    }
}

impl Transport<RoleClient> for Process {
    type Error = std::io::Error;

    fn send(
        &mut self,
        message: ClientJsonRpcMessage,
    ) -> impl Future<Output = std::io::Result<()>> + Send + 'static {
        self.pipes.send(message)
    }

    /// A process that the server has started may hold the pipe open after the server has exited.
    async fn receive(&mut self) -> Option<ServerJsonRpcMessage> {
        tokio::select! {
            biased;
            message = self.pipes.receive() => return message,
            _ = self.child.wait() => self.stop(true),
        }
        timeout(PATIENCE, self.pipes.receive()).await.ok()?
    }

    async fn close(&mut self) -> std::io::Result<()> {
        drop(timeout(PATIENCE, self.pipes.close()).await);
        for by_force in [false, true] {
            drop(timeout(PATIENCE, self.child.wait()).await);
            self.stop(by_force);
        }
        self.child.wait().await.map(drop)
    }
}

/// The task that reads the server's stderr, so that the server never blocks on it.
pub struct Stderr(JoinHandle<String>);

impl Stderr {
    /// Adds the last words of a server that has exited.
    pub async fn explain(self, reason: String) -> String {
        match timeout(PATIENCE, self.0).await.ok().and_then(Result::ok).unwrap_or_default().trim() {
            "" => reason,
            words => format!("{reason}; its stderr ends with {words:?}"),
        }
    }
}

async fn drain(stderr: ChildStderr, secrets: Secrets) -> String {
    let (mut stderr, mut line, mut kept) = (BufReader::new(stderr), Vec::new(), VecDeque::new());
    while let Ok(1..) =
        (&mut stderr).take(LONGEST_STDERR_LINE_BYTES).read_until(b'\n', &mut line).await
    {
        let text = secrets.scrub(&String::from_utf8_lossy(&line));
        tracing::debug!(target: "cairnflow_mcp::stderr", ?text);
        kept.extend(text.chars().take(KEPT_STDERR_CHARS));
        kept.drain(..kept.len().saturating_sub(KEPT_STDERR_CHARS));
        line.clear();
    }
    kept.into_iter().collect()
}
