//! An HTTP server that says exactly what a test tells it to.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::Request;
use axum::http::HeaderMap;
use axum::response::Response;
use axum::serve::ListenerExt;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use serde_json::Value;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;

/// A request that the stand-in has had.
#[derive(Debug, Clone)]
#[allow(missing_docs, reason = "the fields are named for what they hold")]
pub struct Received {
    pub method: String,
    pub path_and_query: String,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Received {
    /// The body as JSON, or null.
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    /// A header's value.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }
}

/// What follows a reply's last piece.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    /// The body ends in good order.
    Close,
    /// The connection breaks.
    Break,
    /// Nothing, for ever.
    Hang,
    /// The last piece, again and again.
    Repeat,
}

/// What the stand-in answers.
#[derive(Debug, Clone)]
#[allow(missing_docs, reason = "the fields are named for what they hold")]
pub struct Reply {
    pub status: u16,
    pub headers: Vec<(&'static str, String)>,
    /// Each is an HTTP chunk of its own.
    pub pieces: Vec<Vec<u8>>,
    pub ending: Ending,
}

impl Reply {
    /// A successful reply of these pieces.
    pub fn pieces(media_type: &str, pieces: Vec<Vec<u8>>) -> Self {
        let headers = vec![("content-type", media_type.to_owned())];
        Self { status: 200, headers, pieces, ending: Ending::Close }
    }

    /// A reply of JSON.
    pub fn json(status: u16, body: &Value) -> Self {
        Self { status, ..Self::pieces("application/json", vec![body.to_string().into()]) }
    }

    /// Adds a header.
    pub fn header(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    /// Keeps only so many pieces, and then ends in this way.
    pub fn cut(mut self, pieces: usize, ending: Ending) -> Self {
        self.pieces.truncate(pieces);
        Self { ending, ..self }
    }

    fn into_response(self) -> Response {
        let repeated = match self.ending {
            Ending::Repeat => self.pieces.last().cloned(),
            _ => None,
        };
        let last = async move {
            match self.ending {
                Ending::Close | Ending::Repeat => Ok(Vec::new()),
                Ending::Break => {
                    // Lets what came before be written.
                    tokio::task::yield_now().await;
                    Err(std::io::Error::other("broken on purpose"))
                }
                Ending::Hang => std::future::pending().await,
            }
        };
        let pieces = self.pieces.into_iter().chain(repeated.into_iter().cycle());
        let body = stream::iter(pieces).map(Ok).chain(stream::once(last));
        let response = Response::builder().status(self.status);
        let response =
            self.headers.into_iter().fold(response, |it, (name, value)| it.header(name, value));
        response.body(Body::from_stream(body)).unwrap()
    }
}

/// It stops taking connections when it is dropped.
pub struct StandIn {
    /// Its origin, such as `http://127.0.0.1:4000`.
    pub url: String,
    received: watch::Receiver<Vec<Received>>,
    _task: JoinSet<std::io::Result<()>>,
}

impl StandIn {
    /// `answer` gets each request, and its number from 0.
    pub async fn start(answer: impl Fn(&Received, usize) -> Reply + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let ((record, received), answer) = (watch::channel(Vec::new()), Arc::new(answer));
        let handle = async move |request: Request| {
            let (head, body) = request.into_parts();
            let request = Received {
                method: head.method.to_string(),
                path_and_query: head.uri.to_string(),
                headers: head.headers,
                body: axum::body::to_bytes(body, usize::MAX).await.unwrap(),
            };
            let mut number = 0;
            record.send_modify(|all| {
                number = all.len();
                all.push(request.clone());
            });
            answer(&request, number).into_response()
        };
        let (listener, mut task) =
            (listener.tap_io(|it| it.set_nodelay(true).unwrap()), JoinSet::new());
        task.spawn(axum::serve(listener, axum::Router::new().fallback(handle)).into_future());
        Self { url, received, _task: task }
    }

    /// One that gives these replies in turn, and then the last again and again.
    pub async fn replying(replies: impl IntoIterator<Item = Reply>) -> Self {
        let replies: Vec<_> = replies.into_iter().collect();
        Self::start(move |_, number| replies[number.min(replies.len() - 1)].clone()).await
    }

    /// All that it has had, oldest first.
    pub fn received(&self) -> Vec<Received> {
        self.received.borrow().clone()
    }

    /// Waits for a request that meets the condition.
    pub async fn wait_for(&self, condition: impl Fn(&Received) -> bool) -> Received {
        let mut received = self.received.clone();
        let all = received.wait_for(|all| all.iter().any(&condition)).await.unwrap();
        all.iter().find(|request| condition(request)).unwrap().clone()
    }
}
