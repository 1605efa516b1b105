use std::time::Duration;

use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::Command;
use tokio::sync::watch;
use tokio::task::JoinSet;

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

    /// Sends commands, one a line, on a connection of their own, and gives the raw answers.
    pub async fn ask(&self, commands: &str) -> String {
        let mut socket = TcpStream::connect(&self.address).await.unwrap();
        socket.write_all(format!("{commands}\nQUIT\n").as_bytes()).await.unwrap();
        let mut answers = String::new();
        socket.read_to_string(&mut answers).await.unwrap();
        answers
    }

    /// Waits until `INFO` has this text.
    pub async fn wait_for_info(&self, text: &str) {
        while !self.ask("INFO").await.contains(text) {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    /// Starts it again.
    pub async fn come_back(&mut self) {
        let mut command = Command::new(installed("bin/redis-server"));
        command.args(["--bind", "127.0.0.1", "--save", "", "--port", &self.port.to_string()]);
        command.arg("--dir").arg(self.folder.path()).args(&self.options);
        self.process = Some(Server::start(&mut command, "Ready to accept connections").await);
    }
}

/// A primary and its replica behind one address, as a hosted Redis has them. The address leads new
/// connections to the primary, and a failover closes none.
pub struct RedisPair {
    /// `HOST:PORT`.
    pub address: String,
    /// The server that takes writes.
    pub primary: RedisServer,
    /// The one that follows it.
    pub replica: RedisServer,
    target: watch::Sender<String>,
    _relay: JoinSet<()>,
}

impl RedisPair {
    /// Returns once the replica follows the primary.
    pub async fn start() -> Self {
        let options = ["--repl-diskless-sync-delay", "0"];
        let primary = RedisServer::with(&options).await;
        let replica = RedisServer::with(&options).await;
        replica.ask(&format!("REPLICAOF 127.0.0.1 {}", primary.port)).await;
        replica.wait_for_info("master_link_status:up").await;

        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (target, current) = watch::channel(primary.address.clone());
        let mut relay = JoinSet::new();
        relay.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((mut near, _)) = listener.accept().await {
                let server = current.borrow().clone();
                connections.spawn(async move {
                    copy_bidirectional(&mut near, &mut TcpStream::connect(server).await?).await
                });
            }
        });
        Self { address, primary, replica, target, _relay: relay }
    }

    /// Promotes the replica, once it has all that was written, and makes the primary follow it.
    pub async fn fail_over(&mut self) {
        let answers = self.primary.ask("SET testbed:failover 1\nWAIT 1 0").await;
        assert!(answers.contains(":1"), "{answers}");
        self.replica.ask("REPLICAOF NO ONE").await;
        self.target.send_replace(self.replica.address.clone());
        self.primary.ask(&format!("REPLICAOF 127.0.0.1 {}", self.replica.port)).await;
        std::mem::swap(&mut self.primary, &mut self.replica);
    }
}
