//! What clients can do to the files and the memory of a real `serve`.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use cairnflow_mcp::McpServer;
use cairnflow_runtime::{Access, Tool, Toolset, open_files};
use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::Command;
use tokio::sync::watch;

use crate::support::*;

const MIB: usize = 1 << 20;

/// A server that has run out of files fails a test, and does not hang it.
fn http() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().timeout(Duration::from_secs(120)).build().unwrap()
}

/// A server with the agent `a` and the session `s`.
struct Served {
    server: Server,
    http: reqwest::Client,
    /// The peak before any load, most of which is the code of an unoptimized binary.
    idle_kib: usize,
    _folder: tempfile::TempDir,
}

impl Served {
    /// `more` is the rest of the agent's table, and what follows it.
    async fn start(ulimit: &str, model_url: &str, more: &str) -> Self {
        open_files::raise_limit();
        let folder = tempfile::tempdir().unwrap();
        let model = format!(r#"provider = "openai", model = "m", base_url = "{model_url}""#);
        let settings = format!("models.m = {{ {model} }}\n[agents.a]\nmodel = \"m\"\n{more}");
        fs::write(folder.path().join("agents.toml"), settings).unwrap();
        let script = format!(r#"ulimit {ulimit} && echo $$ >&2 && exec "$0" serve --addr :0"#);
        let mut command = Command::new("/bin/sh");
        command.args(["-c", &script, env!("CARGO_BIN_EXE_cairnflow")]);
        let server = Server::start(command.env_clear().current_dir(&folder), "are at ").await;
        let mut served = Self { server, http: http(), idle_kib: 0, _folder: folder };
        assert_eq!(served.post("/v1/sessions", json!({"id": "s"}).to_string()).await, 200);
        served.idle_kib = served.numbers_after("status", "VmHWM:")[0];
        served
    }

    async fn post(&self, path: &str, body: impl Into<reqwest::Body>) -> u16 {
        let request = self.http.post(format!("{}{path}", self.server.address));
        let request = request.header("content-type", "application/json").body(body);
        request.send().await.unwrap().status().as_u16()
    }

    /// On a new connection.
    async fn get(&self, path: &str) -> Value {
        let response = http().get(format!("{}{path}", self.server.address)).send().await.unwrap();
        response.text().await.unwrap().parse().unwrap()
    }

    async fn start_run(&self, id: usize) {
        let run =
            json!({"run_id": id.to_string(), "agent_id": "a", "session_id": "s", "message": "Hi"});
        assert_eq!(self.post("/v1/runs", run.to_string()).await, 201);
    }

    async fn finish_runs(&self, count: usize) {
        for id in 0..count {
            let request = self.http.get(format!("{}/v1/runs/{id}?wait=60", self.server.address));
            let run: Value = request.send().await.unwrap().text().await.unwrap().parse().unwrap();
            assert_eq!(run["status"], "completed");
        }
    }

    async fn connect(&self, sent: &str) -> TcpStream {
        let address = self.server.address.trim_start_matches("http://");
        let mut client = TcpStream::connect(address).await.unwrap();
        client.write_all(sent.as_bytes()).await.unwrap();
        client
    }

    fn about_process(&self, name: &str) -> PathBuf {
        PathBuf::from(format!("/proc/{}/{name}", self.server.printed.lines().next().unwrap()))
    }

    fn numbers_after(&self, file: &str, label: &str) -> Vec<usize> {
        let text = fs::read_to_string(self.about_process(file)).unwrap();
        let line = text.lines().find_map(|line| line.strip_prefix(label)).unwrap();
        line.split_whitespace().filter_map(|word| word.parse().ok()).collect()
    }

    /// How far the peak of its resident memory has risen.
    fn peak_mib(&self) -> usize {
        (self.numbers_after("status", "VmHWM:")[0] - self.idle_kib) / 1024
    }

    fn open_files(&self) -> usize {
        fs::read_dir(self.about_process("fd")).unwrap().count()
    }
}

/// Holds up calls until it is opened, and counts them.
#[derive(Clone, Default)]
struct Gate {
    arrived: watch::Sender<usize>,
    is_open: watch::Sender<bool>,
}

impl Gate {
    async fn pass(&self) {
        self.arrived.send_modify(|count| *count += 1);
        self.is_open.subscribe().wait_for(|is_open| *is_open).await.unwrap();
    }

    async fn wait_for(&self, count: usize) {
        self.arrived.subscribe().wait_for(|arrived| *arrived >= count).await.unwrap();
    }
}

#[tokio::test]
async fn the_soft_limit_on_open_files_is_raised() {
    let served = Served::start("-S -n 128", "http://127.0.0.1:1", "").await;
    let limits = served.numbers_after("limits", "Max open files");
    assert_eq!(limits[0], limits[1].min(65_536));
}

#[tokio::test]
async fn idle_connections_and_streams_leave_files_for_the_log_and_room_for_health_checks() {
    let model = StandIn::replying([says("Hello.")]).await;
    let served = Served::start("-n 1024", &model.url, "").await;
    let mut clients = Vec::new();
    for _ in 0..2000 {
        clients.push(served.connect("").await);
    }
    assert_eq!(served.get("/health").await["status"], "ok");
    assert!(served.open_files() < 512);
    let run = json!({"run_id": "0", "agent_id": "a", "session_id": "s", "message": "Hi"});
    let served = Served { http: http(), ..served };
    assert_eq!(served.post("/v1/runs", run.to_string()).await, 201);
    served.finish_runs(1).await;

    clients.clear();
    let mut streams = 0;
    for _ in 0..400 {
        let request = "GET /v1/sessions/s/events HTTP/1.1\r\nHost: localhost\r\n\r\n";
        let (mut client, mut start) = (served.connect(request).await, [0; 12]);
        client.read_exact(&mut start).await.unwrap();
        streams += usize::from(start.ends_with(b"200"));
        clients.push(client);
    }
    assert_eq!(streams, 288);
    assert_eq!(served.get("/v1/runs").await["code"], "overloaded");
    assert_eq!(served.get("/health").await["status"], "ok");
}

#[tokio::test]
async fn slow_model_calls_wait_for_a_socket_and_all_finish() {
    let (gate, listener) = (Gate::default(), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let served =
        Served::start("-n 128", &format!("http://{}", listener.local_addr().unwrap()), "").await;
    let held = gate.clone();
    tokio::spawn(async move {
        loop {
            let (gate, (mut call, _)) = (held.clone(), listener.accept().await.unwrap());
            tokio::spawn(async move {
                call.read_u8().await.unwrap();
                let head = "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n";
                call.write_all(head.as_bytes()).await.unwrap();
                gate.pass().await;
                call.write_all(&says("Hello.").pieces.concat()).await.unwrap();
                drop(call.read_to_end(&mut Vec::new()).await);
            });
        }
    });
    for id in 0..200 {
        served.start_run(id).await;
    }
    gate.wait_for(24).await;
    assert_eq!(served.get("/health").await["status"], "ok");
    assert_eq!(*gate.arrived.borrow(), 24);
    gate.is_open.send_replace(true);
    served.finish_runs(200).await;
    assert_eq!(*gate.arrived.borrow(), 200);
}

#[tokio::test]
async fn slow_mcp_calls_wait_for_a_socket_and_all_finish() {
    let (gate, results) = (Gate::default(), Arc::new(AtomicUsize::new(0)));
    let (held, counted) = (gate.clone(), results.clone());
    let slow = Tool::dynamic("slow", json!({"type": "object"}), move |_, _| {
        let gate = held.clone();
        async move {
            gate.pass().await;
            Ok(json!("at last"))
        }
    });
    let tools = McpServer::new(Toolset::new("far.away").tool(slow)).unwrap();
    let tools = tools.listen(":0", Access::loopback()).await.unwrap();
    let model = StandIn::start(move |request, _| {
        if !request.json().to_string().contains("at last") {
            return calls("mcp__far__slow", json!({}));
        }
        counted.fetch_add(1, Ordering::Relaxed);
        says("Done.")
    });
    let (model, more) =
        (model.await, format!("tools = [\"far\"]\n[mcp.far]\nurl = {:?}", tools.url()));
    let served = Served::start("-n 128", &model.url, &more).await;
    for id in 0..150 {
        served.start_run(id).await;
    }
    gate.wait_for(12).await;
    assert_eq!(served.get("/health").await["status"], "ok");
    assert_eq!(*gate.arrived.borrow(), 12);
    gate.is_open.send_replace(true);
    served.finish_runs(150).await;
    assert_eq!(results.load(Ordering::Relaxed), 150);
}

#[tokio::test]
async fn a_hundred_large_uploads_at_once_take_under_512_mib() {
    let served = Served::start("-n 1024", "http://127.0.0.1:1", "").await;
    // Wrong from its first byte on, so that the time goes into sending it.
    let body = vec![b'x'; 15 * MIB].leak();
    let statuses = join_all((0..100).map(|_| served.post("/v1/runs", &body[..]))).await;
    assert!(statuses.iter().all(|status| matches!(status, 400 | 429)), "{statuses:?}");
    assert!(served.peak_mib() < 512, "{} MiB", served.peak_mib());
}

#[tokio::test]
async fn a_message_that_is_a_long_list_of_numbers_is_refused_within_100_mib() {
    let served = Served::start("-n 1024", "http://127.0.0.1:1", "").await;
    let numbers = "0,".repeat(7 * MIB);
    let body = format!(r#"{{"agent_id": "a", "session_id": "s", "message": [{numbers}0]}}"#);
    assert_eq!(served.post("/v1/runs", body).await, 400);
    assert!(served.peak_mib() < 100, "{} MiB", served.peak_mib());
}

#[tokio::test]
async fn a_hundred_subscribers_that_never_read_take_under_300_mib() {
    let model = StandIn::replying([says(&format!("{} ", "x".repeat(1999)).repeat(1000))]).await;
    let served = Served::start("-n 1024", &model.url, "").await;
    served.start_run(0).await;
    served.finish_runs(1).await;
    let mut clients = Vec::new();
    for _ in 0..100 {
        clients.push(
            served.connect("GET /v1/sessions/s/events HTTP/1.1\r\nHost: localhost\r\n\r\n").await,
        );
    }
    for client in &clients {
        let mut start = [0; 4096];
        while client.peek(&mut start).await.unwrap() < start.len() {
            tokio::task::yield_now().await;
        }
    }
    let events = served.http.get(format!("{}/v1/runs/0/events", served.server.address));
    assert!(events.send().await.unwrap().text().await.unwrap().len() > 2_000_000);
    assert!(served.peak_mib() < 300, "{} MiB", served.peak_mib());
}
