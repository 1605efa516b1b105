//! Connections over pipes in memory, on a paused clock.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::middleware::from_fn;
use axum::response::IntoResponse;
use axum::routing::{get, post};
use futures_util::stream;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::connections::{Connections, MAX_SILENCE, MAX_STALL, MAX_STALL_UNDER_LOAD};
use crate::http::serve_connection;
use crate::uploads::MAX_HELD_BYTES;
use crate::*;

const HOUR: Duration = Duration::from_secs(3600);
const LARGE_BYTES: usize = 15 << 20;

struct TestServer {
    connections: Arc<Connections>,
    unsent: Budget,
    router: Router,
}

impl TestServer {
    fn new(max_connections: usize) -> Self {
        let uploads = Uploads::new(16 << 20);
        let upload = async move |body: Body| match uploads.read_json(body).await {
            Ok(_) => "taken".into_response(),
            Err(refusal) => refusal.status().into_response(),
        };
        let endless = stream::repeat(Ok::<_, Infallible>(Bytes::from_static(&[b'x'; 4096])));
        let router = Router::new()
            .route("/health", get(async || "fine"))
            .route("/slow", get(async || sleep(HOUR).await))
            .route("/endless", get(async move || Body::from_stream(endless)))
            .route("/upload", post(upload))
            .layer(from_fn(track_requests));
        Self { connections: Connections::new(max_connections), unsent: Budget::new(100), router }
    }

    async fn connect(&self, sent: &str) -> DuplexStream {
        let (mut client, stream) = tokio::io::duplex(128 << 10);
        let unsent = Some(self.unsent.clone());
        let terms = Terms { health_path: Some("/health"), keeps_idle: false, unsent };
        let place = self.connections.admit(([127, 0, 0, 1], 1).into(), terms).await;
        let socket = Socket::new(stream, place);
        tokio::spawn(serve_connection(socket, self.router.clone(), CancellationToken::new()));
        client.write_all(sent.as_bytes()).await.unwrap();
        client
    }

    async fn get(&self, path: &str) -> DuplexStream {
        self.connect(&format!("GET {path} HTTP/1.1\r\n\r\n")).await
    }
}

async fn status(client: &mut DuplexStream) -> u16 {
    let mut start = [0; 12];
    client.read_exact(&mut start).await.unwrap();
    String::from_utf8_lossy(&start[9..]).parse().unwrap()
}

/// Reads on, and says whether the server closes the connection before it has sent a megabyte.
async fn is_closed(client: &mut DuplexStream) -> bool {
    client.take(1 << 20).read_to_end(&mut Vec::new()).await.unwrap() < 1 << 20
}

#[tokio::test(start_paused = true)]
async fn a_client_that_falls_silent_is_closed() {
    let server = TestServer::new(8);
    for sent in [
        "",
        "GET /hea",
        "GET /health HTTP/1.1\r\nHost: a",
        "GET /health HTTP/1.1\r\n\r\n",
        "POST /upload HTTP/1.1\r\nContent-Length: 9\r\n\r\n[1,",
        "POST /upload HTTP/1.1\r\nContent-Length: 999999999\r\n\r\n[1,",
        "POST /upload HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n1\r\n[\r\n",
    ] {
        let (began, mut client) = (Instant::now(), server.connect(sent).await);
        assert!(tokio::time::timeout(HOUR, is_closed(&mut client)).await.unwrap());
        assert_eq!(began.elapsed().as_secs(), MAX_SILENCE.as_secs(), "{sent}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_byte_now_and_then_does_not_keep_a_connection() {
    let server = TestServer::new(8);
    for sent in
        ["GET /health HTTP/1.1\r\nA: ", "POST /upload HTTP/1.1\r\nContent-Length: 999\r\n\r\n"]
    {
        let (began, mut client) = (Instant::now(), server.connect(sent).await);
        while client.write_all(b"1").await.is_ok() && began.elapsed() < HOUR {
            sleep(Duration::from_secs(7)).await;
        }
        assert_eq!(began.elapsed().as_secs(), 35, "{sent}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_answer_and_a_slow_steady_upload_are_not_cut_off() {
    let server = TestServer::new(8);
    assert_eq!(status(&mut server.get("/slow").await).await, 200);
    let mut client =
        server.connect("POST /upload HTTP/1.1\r\nContent-Length: 2000000\r\n\r\n").await;
    for _ in 0..200 {
        sleep(Duration::from_secs(1)).await;
        client.write_all(&[b' '; 10_000]).await.unwrap();
    }
    assert_eq!(status(&mut client).await, 200);
}

#[tokio::test(start_paused = true)]
async fn a_client_that_stops_reading_is_closed_late_unless_others_need_its_memory() {
    let (server, margin) = (TestServer::new(8), Duration::from_secs(2));
    let mut client = server.get("/endless").await;
    for _ in 0..3 {
        sleep(MAX_STALL - margin).await;
        assert!(!is_closed(&mut client).await);
    }
    sleep(MAX_STALL + margin).await;
    assert!(is_closed(&mut client).await);

    let (mut client, _all) = (server.get("/endless").await, server.unsent.take(100).await);
    sleep(MAX_STALL_UNDER_LOAD + margin).await;
    assert!(is_closed(&mut client).await);
}

#[tokio::test(start_paused = true)]
async fn idle_connections_make_way_and_busy_ones_leave_room_for_health_checks() {
    let (server, began) = (TestServer::new(8), Instant::now());
    let mut idle = Vec::new();
    for _ in 0..50 {
        idle.push(server.connect("").await);
    }
    let mut waiting = Vec::new();
    for _ in 0..6 {
        waiting.push(server.get("/slow").await);
    }
    sleep(Duration::from_millis(1)).await;
    assert_eq!(status(&mut server.get("/slow").await).await, 429);
    // Reads leave a place for a change, and that leaves one for a health check.
    let upload = "POST /upload HTTP/1.1\r\nContent-Length: 1\r\n\r\n";
    let mut change = server.connect(upload).await;
    sleep(Duration::from_millis(1)).await;
    assert_eq!(status(&mut server.connect(upload).await).await, 429);
    assert_eq!(status(&mut server.get("/health").await).await, 200);
    for client in &mut idle {
        assert!(is_closed(client).await);
    }
    assert!(began.elapsed() < Duration::from_secs(2));
    change.write_all(b"1").await.unwrap();
    assert_eq!(status(&mut change).await, 200);
    for client in &mut waiting {
        assert_eq!(status(client).await, 200);
    }
}

#[tokio::test(start_paused = true)]
async fn large_bodies_wait_for_room_or_are_refused_and_small_ones_pass_them() {
    let (uploads, large) = (Uploads::new(16 << 20), Bytes::from(vec![b' '; LARGE_BYTES]));
    let read = || uploads.read(Body::from(large.clone()));
    let mut held = Vec::new();
    for _ in 0..MAX_HELD_BYTES as usize / LARGE_BYTES {
        held.push(read().await.unwrap());
    }
    let began = Instant::now();
    let small = async {
        assert!(uploads.read_json(Body::from("{}")).await.unwrap().is_small());
        began.elapsed()
    };
    let (refused, small_took) = tokio::join!(read(), small);
    assert!(matches!(refused, Err(Refusal::NoRoom)));
    assert_eq!(began.elapsed(), MAX_WAIT);
    assert_eq!(small_took, Duration::ZERO);

    let make_room = async {
        sleep(MAX_WAIT / 2).await;
        held.pop();
    };
    assert_eq!(tokio::join!(read(), make_room).0.unwrap().take_body().len(), LARGE_BYTES);
}

#[tokio::test(start_paused = true)]
async fn short_bodies_of_many_values_wait_for_room_to_be_parsed() {
    let (uploads, objects) = (Uploads::new(16 << 20), "{},".repeat(20_000));
    let mut held = Vec::new();
    while let Ok(upload) = uploads.read_json(Body::from(objects.clone())).await {
        held.push(upload);
        assert!(held.len() <= 4);
    }
    assert_eq!(held.len(), 4);
}
