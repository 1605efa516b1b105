//! Servers in other processes.

use std::path::PathBuf;
use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, AsyncRead, BufReader};
use tokio::process::{Child, Command};
use tokio::sync::mpsc;

/// The address of a server that all tests share, such as `LLAMA`.
pub fn service(name: &str) -> String {
    let variable = format!("CAIRNFLOW_TEST_{name}");
    std::env::var(&variable).unwrap_or_else(|_| panic!("{variable} is not set: run scripts/test"))
}

fn installed(path: &str) -> PathBuf {
    PathBuf::from(service("TOOLS")).join(path)
}

/// The Node binary.
pub fn node() -> PathBuf {
    installed("bin/node")
}

/// A file of an installed npm package.
pub fn node_package(path: &str) -> PathBuf {
    installed("node_modules").join(path)
}

/// A server of one test's own. Dropping it kills it.
pub struct Server {
    child: Child,
    /// What followed the marker in the line that said that it was ready.
    pub address: String,
}

impl Server {
    /// Node, with every socket that the script opens confined to loopback. Each is announced with
    /// the marker `bound to `.
    pub fn node(script: &str) -> Command {
        let mut command = Command::new(node());
        command.arg("--import").arg(installed("loopback.mjs")).arg(node_package(script));
        command
    }

    /// Starts the command, and waits until it prints a line with `marker`.
    pub async fn start(command: &mut Command, marker: &str) -> Self {
        let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = piped.kill_on_drop(true).spawn().unwrap();
        let (sender, mut lines) = mpsc::channel(16);
        tokio::spawn(forward(child.stdout.take().unwrap(), sender.clone()));
        tokio::spawn(forward(child.stderr.take().unwrap(), sender));
        let mut printed = String::new();
        while let Some(line) = lines.recv().await {
            if let Some((_, address)) = line.split_once(marker) {
                return Self { child, address: address.trim().to_owned() };
            }
            printed = format!("{printed}\n{line}");
        }
        panic!("{command:?} ended before it was ready:{printed}");
    }

    /// The port at the end of its address.
    pub fn port(&self) -> &str {
        self.address.rsplit(':').next().unwrap()
    }

    /// Kills it, and waits until it is gone.
    pub async fn kill(mut self) {
        self.child.kill().await.unwrap();
    }
}

/// Reads on when nobody listens any more, so that the server never blocks.
async fn forward(output: impl AsyncRead + Unpin, lines: mpsc::Sender<String>) {
    let mut output = BufReader::new(output).lines();
    while let Ok(Some(line)) = output.next_line().await {
        drop(lines.send(line).await);
    }
}
