//! Servers in other processes.

use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};
use tokio::sync::mpsc;

use crate::free_port;

/// The address of a server that all tests share, such as `LLAMA`.
pub fn service(name: &str) -> String {
    let variable = format!("CAIRNFLOW_TEST_{name}");
    std::env::var(&variable).unwrap_or_else(|_| panic!("{variable} is not set: run scripts/test"))
}

/// A file in the folder of the installed tools.
pub fn installed(path: &str) -> PathBuf {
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
    lines: mpsc::UnboundedReceiver<String>,
    /// What has been read of its output.
    pub printed: String,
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

    /// Temporal's development server, with settings of the form `KEY=JSON`.
    pub async fn temporal(settings: &[&str]) -> Self {
        let port = free_port().to_string();
        let mut command = Command::new(installed("bin/temporal"));
        command.env("TEMPORAL_VERSION_CHECK_DISABLED", "1");
        command.args(["server", "start-dev", "--headless", "--ip", "127.0.0.1", "--port", &port]);
        for setting in settings {
            command.args(["--dynamic-config-value", setting]);
        }
        let mut server = Self::start(&mut command, "Server: ").await;
        server.address = format!("127.0.0.1:{port}");
        server
    }

    /// llama.cpp's server on one thread, with a small model and a window of so many tokens.
    pub async fn llama(folder: &Path, window_tokens: u32) -> Self {
        // This build is several times slower with 16-bit floats, in the weights or in attention.
        let model = folder.join("model.gguf");
        let mut quantize = Command::new(installed("conda/bin/llama-quantize"));
        quantize.arg(installed("model.gguf")).arg(&model).args(["Q8_0", "1"]);
        let output = quantize.output().await.unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));

        let port = free_port().to_string();
        let mut command = Command::new(installed("bin/llama-server"));
        command.arg("--model").arg(model);
        command.args(["--host", "127.0.0.1", "--port", &port, "--offline"]);
        command.args(["--ctx-size", &window_tokens.to_string()]);
        command.args(["--parallel", "1", "--threads", "1"]);
        command.args(["--flash-attn", "off", "--cache-type-k", "f32", "--cache-type-v", "f32"]);
        let mut server = Self::start(&mut command, "server is listening on").await;
        server.address = format!("http://127.0.0.1:{port}");
        server
    }

    /// A MongoDB that checks who connects. Its first user can be created without a password.
    pub async fn mongo_with_users(folder: &Path) -> Self {
        let port = free_port().to_string();
        let mut command = Command::new(installed("bin/mongod"));
        command.arg("--dbpath").arg(folder).args(["--auth", "--nounixsocket"]);
        command.args([
            "--bind_ip",
            "127.0.0.1",
            "--port",
            &port,
            "--wiredTigerCacheSizeGB",
            "0.25",
        ]);
        let mut server = Self::start(&mut command, "Waiting for connections").await;
        server.address = format!("127.0.0.1:{port}");
        server
    }

    /// Starts the command, and waits until it prints a line with `marker`.
    pub async fn start(command: &mut Command, marker: &str) -> Self {
        let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = piped.kill_on_drop(true).spawn().unwrap();
        let (sender, lines) = mpsc::unbounded_channel();
        tokio::spawn(forward(child.stdout.take().unwrap(), sender.clone()));
        tokio::spawn(forward(child.stderr.take().unwrap(), sender));
        let mut server = Self { child, lines, printed: String::new(), address: String::new() };
        server.address = server.wait_for(marker).await;
        server
    }

    /// Waits for its next line with `marker`, and gives what follows that.
    pub async fn wait_for(&mut self, marker: &str) -> String {
        while let Some(line) = self.lines.recv().await {
            self.printed += &format!("{line}\n");
            if let Some((_, rest)) = line.split_once(marker) {
                return rest.trim().to_owned();
            }
        }
        panic!("it ended without printing {marker:?}:\n{}", self.printed);
    }

    /// Writes a line to its standard input.
    pub async fn type_line(&mut self, line: &str) {
        let input = self.child.stdin.as_mut().unwrap();
        input.write_all(format!("{line}\n").as_bytes()).await.unwrap();
    }

    /// Sends it SIGTERM.
    pub fn ask_to_stop(&self) {
        let id = Pid::from_raw(self.child.id().unwrap().try_into().unwrap()).unwrap();
        kill_process(id, Signal::TERM).unwrap();
    }

    /// Waits for its end.
    pub async fn exit(&mut self) -> ExitStatus {
        self.child.wait().await.unwrap()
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

/// Reads on whether or not anyone listens, so that the server never blocks.
async fn forward(output: impl AsyncRead + Unpin, lines: mpsc::UnboundedSender<String>) {
    let mut output = BufReader::new(output).lines();
    while let Ok(Some(line)) = output.next_line().await {
        drop(lines.send(line));
    }
}
