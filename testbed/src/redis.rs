use tempfile::TempDir;
use tokio::process::Command;

use crate::{Server, free_port, installed};

/// A Redis of one test's own, which can go down and come back on the same port.
pub struct RedisServer {
    /// `HOST:PORT`.
    pub address: String,
    port: u16,
    options: Vec<String>,
    folder: TempDir,
    process: Option<Server>,
}

impl RedisServer {
    /// One that loses all its data when it goes down.
    pub async fn start() -> Self {
        Self::with(&[]).await
    }

    /// One with further options, such as `--appendonly yes`.
    pub async fn with(options: &[&str]) -> Self {
        let (port, folder) = (free_port(), tempfile::tempdir().unwrap());
        let options = options.iter().map(|option| option.to_string()).collect();
        let mut server =
            Self { address: format!("127.0.0.1:{port}"), port, options, folder, process: None };
        server.come_back().await;
        server
    }

    /// Kills it.
    pub async fn go_down(&mut self) {
        self.process.take().unwrap().kill().await;
    }

    /// Starts it again.
    pub async fn come_back(&mut self) {
        let mut command = Command::new(installed("bin/redis-server"));
        command.args(["--bind", "127.0.0.1", "--save", "", "--port", &self.port.to_string()]);
        command.arg("--dir").arg(self.folder.path()).args(&self.options);
        self.process = Some(Server::start(&mut command, "Ready to accept connections").await);
    }
}
