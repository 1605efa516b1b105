//! Subscriptions as server-sent events. A large event is sent only once there is room for it, and its
//! stream holds nothing while it waits.

use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::http::HeaderName;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use cairnflow_engine::Cursor;
use cairnflow_listener::Share;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt};
use serde::Serialize;

use super::App;
use super::pieces::{Origin, PIECE_BYTES, in_pieces};
use crate::calls::FAILURE_EVENT;
use crate::error::ApiError;

const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(15);
const KEEP_ALIVE: Bytes = Bytes::from_static(b":\n\n");

/// One event, as it is sent.
pub(super) struct Frame {
    /// Where it is in the log, if it is from there.
    cursor: Option<Cursor>,
    bytes: Vec<u8>,
}

impl Frame {
    /// An event of the log, whose cursor is its `id` too.
    pub fn with_id(cursor: Cursor, data: &impl Serialize) -> Self {
        Self { cursor: Some(cursor), bytes: encode("", data, &format!("id: {cursor}\n")) }
    }

    pub fn without_id(cursor: Cursor, data: &impl Serialize) -> Self {
        Self { cursor: Some(cursor), bytes: encode("", data, "") }
    }

    /// An event about the stream itself.
    pub fn named(name: &str, data: &impl Serialize) -> Self {
        Self { cursor: None, bytes: encode(&format!("event: {name}\n"), data, "") }
    }

    pub fn failure(error: impl Into<ApiError>) -> Self {
        Self::named(FAILURE_EVENT, &error.into().1)
    }
}

fn encode(before: &str, data: &impl Serialize, after: &str) -> Vec<u8> {
    let mut bytes = format!("{before}data: ").into_bytes();
    let start = bytes.len();
    // Our types cannot fail to encode.
    drop(serde_json::to_writer(&mut bytes, data));
    // Another engine's raw JSON may have line ends between its values.
    for byte in &mut bytes[start..] {
        if matches!(byte, b'\n' | b'\r') {
            *byte = b' ';
        }
    }
    bytes.extend_from_slice(format!("\n{after}\n").as_bytes());
    bytes.shrink_to_fit();
    bytes
}

pub(super) type Frames = BoxStream<'static, Frame>;

/// Where a subscription that was given up must go on.
#[derive(Clone, Copy)]
pub(super) struct Resumption {
    pub last_sent: Option<Cursor>,
    pub first_unsent: Cursor,
}

type Reopen = Box<dyn Fn(Resumption) -> BoxFuture<'static, Result<Frames, ApiError>> + Send + Sync>;

struct Sender {
    app: App,
    frames: Frames,
    reopen: Reopen,
    last_sent: Option<Cursor>,
}

impl Sender {
    async fn next(&mut self) -> Option<(Frame, Share)> {
        let mut reserved = None;
        loop {
            let frame = self.frames.next().await?;
            let length = frame.bytes.len();
            let Some(cursor) = frame.cursor else { return Some((frame, Share::default())) };
            let share = match reserved.take() {
                _ if length <= PIECE_BYTES => Some(Share::default()),
                Some((share, room)) if room >= length => Some(share),
                _ => self.app.responses.unsent.try_take(length),
            };
            if let Some(share) = share {
                self.last_sent = Some(cursor);
                return Some((frame, share));
            }
            drop(frame);
            self.frames = stream::empty().boxed();
            reserved = Some((self.app.responses.unsent.take(length).await, length));
            let resumption = Resumption { last_sent: self.last_sent, first_unsent: cursor };
            match (self.reopen)(resumption).await {
                Ok(frames) => self.frames = frames,
                Err(error) => return Some((Frame::failure(error), Share::default())),
            }
            // The event may have been deleted meanwhile, and no other may come for long.
            let mut frames = std::mem::replace(&mut self.frames, stream::empty().boxed());
            self.frames = match tokio::time::timeout(KEEP_ALIVE_INTERVAL, frames.next()).await {
                Ok(first) => stream::iter([first?]).chain(frames).boxed(),
                Err(_) => {
                    reserved = None;
                    frames
                }
            };
        }
    }
}

/// Streams `frames`. `reopen` gives those that are left, if the first subscription has to be given up.
pub(super) fn respond<F: Future<Output = Result<Frames, ApiError>> + Send + 'static>(
    app: &App,
    frames: Frames,
    reopen: impl Fn(Resumption) -> F + Send + Sync + 'static,
) -> Response {
    let reopen: Reopen = Box::new(move |resumption| Box::pin(reopen(resumption)));
    let sender = Sender { app: app.clone(), frames, reopen, last_sent: None };
    let frames = stream::unfold(sender, async |mut sender| Some((sender.next().await?, sender)));
    let engine = app.client.engine().clone();
    let frames = with_keep_alive(frames).take_until(app.stop.clone().cancelled_owned());
    let pieces = frames.flat_map(move |frame| match frame {
        None => stream::iter([Ok(KEEP_ALIVE)]).left_stream(),
        Some((Frame { bytes, .. }, _)) if bytes.len() <= PIECE_BYTES => {
            stream::iter([Ok(bytes.into())]).left_stream()
        }
        Some((Frame { cursor, bytes }, share)) => {
            in_pieces(engine.clone(), cursor.map(Origin::Event), bytes.into(), share).right_stream()
        }
    });
    // The second header keeps nginx from holding events back.
    let headers =
        [(CONTENT_TYPE, "text/event-stream"), (HeaderName::from_static("x-accel-buffering"), "no")];
    (headers, Body::from_stream(pieces)).into_response()
}

/// The items, with a `None` wherever none has come for a while.
fn with_keep_alive<T>(items: impl Stream<Item = T>) -> impl Stream<Item = Option<T>> {
    stream::unfold(Box::pin(items), async |mut items| {
        match tokio::time::timeout(KEEP_ALIVE_INTERVAL, items.next()).await {
            Ok(item) => Some((Some(item?), items)),
            Err(_) => Some((None, items)),
        }
    })
}
