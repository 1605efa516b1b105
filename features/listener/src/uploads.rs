//! Reading request bodies within a bound on their memory.

use std::time::Duration;

use axum::body::{Body, BodyDataStream, Bytes, HttpBody};
use axum::http::StatusCode;
use futures_util::StreamExt;
use tokio::time::{Instant, timeout_at};

use crate::connections::MAX_SILENCE;
use crate::{Budget, MAX_JSON_VALUES, Share, count_json_values};

/// For all large bodies of one server. A request takes several times its body while it is handled.
pub(crate) const MAX_HELD_BYTES: u32 = 64 << 20;
/// A body within both of these waits for no other, so uploads cannot hold up ordinary requests.
const MAX_SMALL_BYTES: usize = 64 << 10;
const MAX_SMALL_VALUES: usize = 2048;
/// What comes before each message of a gRPC call.
pub const GRPC_HEADER_BYTES: usize = 5;
/// A body that comes more slowly would keep its share for too long.
const MIN_BYTES_PER_SECOND: f64 = 8192.0;

/// The bodies that one server holds. Clones share the bound.
#[derive(Debug, Clone)]
pub struct Uploads {
    max_body_bytes: usize,
    bytes: Budget,
    values: Budget,
}

/// A whole body. Keep it for as long as anything made from it is in memory.
#[derive(Debug)]
pub struct Upload {
    body: Bytes,
    is_small: bool,
    _bytes: Share,
    _values: Share,
}

/// Why a body was not taken.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    /// It is over the limit.
    #[error("the body is larger than this server's limit of {0} bytes")]
    TooLarge(usize),
    /// Its client has stopped sending, or nearly.
    #[error("the body came too slowly")]
    TooSlow,
    /// No room came free in time.
    #[error("the server holds as many large bodies as it takes")]
    NoRoom,
    /// The connection broke, or the body's framing is wrong.
    #[error("the body cannot be read: {0}")]
    Broken(axum::Error),
}

impl Refusal {
    /// The status to answer with.
    pub fn status(&self) -> StatusCode {
        match self {
            Self::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::TooSlow => StatusCode::REQUEST_TIMEOUT,
            Self::NoRoom => StatusCode::TOO_MANY_REQUESTS,
            Self::Broken(_) => StatusCode::BAD_REQUEST,
        }
    }
}

impl Upload {
    /// Takes out the body, and goes on counting it.
    pub fn take_body(&mut self) -> Bytes {
        std::mem::take(&mut self.body)
    }

    /// Whether it is too small to count against the bound.
    pub fn is_small(&self) -> bool {
        self.is_small
    }
}

impl Uploads {
    /// For bodies of up to this size.
    pub fn new(max_body_bytes: usize) -> Self {
        let values = Budget::new(2 * MAX_JSON_VALUES as u32);
        Self { max_body_bytes, bytes: Budget::new(MAX_HELD_BYTES), values }
    }

    /// Reads a body. A large one first waits for room.
    pub async fn read(&self, body: Body) -> Result<Upload, Refusal> {
        let declared = body.size_hint().exact().map(|it| usize::try_from(it).unwrap_or(usize::MAX));
        let mut source = Source::new(body, self.max_body_bytes);
        if declared.is_some_and(|length| length > self.max_body_bytes) {
            source.discard().await?;
        }
        let (mut body, mut share) = (Vec::new(), None);
        while let Some(piece) = source.next().await? {
            if share.is_none() && body.len() + piece.len() > MAX_SMALL_BYTES {
                // All at once, or bodies that each have a part would wait for each other.
                share = self.bytes.take_soon(declared.unwrap_or(self.max_body_bytes)).await;
                source.restart_clock();
                if share.is_none() {
                    return source.discard().await.and(Err(Refusal::NoRoom));
                }
                body.reserve_exact(declared.unwrap_or(0).saturating_sub(body.len()));
            }
            body.extend_from_slice(&piece);
        }
        let is_small = share.is_none();
        let mut share = share.unwrap_or_default();
        share.shrink_to(body.len());
        Ok(Upload { body: body.into(), is_small, _bytes: share, _values: Share::default() })
    }

    /// Reads the one message of a gRPC call. A large one is refused at once if there is no room: while
    /// it waited, its unread bytes would hold up every other call of its connection.
    pub async fn read_grpc(&self, body: Body) -> Result<Upload, Refusal> {
        let mut source = Source::new(body, self.max_body_bytes);
        let mut body = Vec::new();
        let mut share = None;
        while let Some(piece) = source.next().await? {
            body.extend_from_slice(&piece);
            if share.is_none() && body.len() > MAX_SMALL_BYTES {
                // A flag and a length come before the message.
                let length = u32::from_be_bytes([body[1], body[2], body[3], body[4]]) as usize;
                let declared = length.saturating_add(GRPC_HEADER_BYTES).max(body.len());
                if declared > self.max_body_bytes {
                    return Err(Refusal::TooLarge(self.max_body_bytes));
                }
                source.max_bytes = declared;
                share = Some(self.bytes.try_take(declared).ok_or(Refusal::NoRoom)?);
            }
        }
        let is_small = share.is_none();
        let share = share.unwrap_or_default();
        Ok(Upload { body: body.into(), is_small, _bytes: share, _values: Share::default() })
    }

    /// Reads a body of JSON, and also waits for room to parse it.
    pub async fn read_json(&self, body: Body) -> Result<Upload, Refusal> {
        let upload = self.read(body).await?;
        let values = count_json_values(&upload.body);
        if values <= MAX_SMALL_VALUES {
            return Ok(upload);
        }
        let share = self.values.take_soon(values).await.ok_or(Refusal::NoRoom)?;
        Ok(Upload { is_small: false, _values: share, ..upload })
    }
}

/// A body as it comes, within the limits on its size and its pace.
struct Source {
    pieces: BodyDataStream,
    max_bytes: usize,
    bytes: usize,
    /// Each piece puts it off by the time that it may take, but never beyond the longest silence.
    deadline: Instant,
}

impl Source {
    fn new(body: Body, max_bytes: usize) -> Self {
        let deadline = Instant::now() + MAX_SILENCE;
        Self { pieces: body.into_data_stream(), max_bytes, bytes: 0, deadline }
    }

    /// After a wait that was not the client's doing.
    fn restart_clock(&mut self) {
        self.deadline = Instant::now() + MAX_SILENCE;
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Refusal> {
        let next = timeout_at(self.deadline, self.pieces.next()).await;
        let Some(piece) = next.map_err(|_| Refusal::TooSlow)? else { return Ok(None) };
        let piece = piece.map_err(Refusal::Broken)?;
        self.bytes = self.bytes.saturating_add(piece.len());
        if self.bytes > self.max_bytes {
            return Err(Refusal::TooLarge(self.max_bytes));
        }
        let earned = Duration::from_secs_f64(piece.len() as f64 / MIN_BYTES_PER_SECOND);
        self.deadline = (self.deadline + earned).min(Instant::now() + MAX_SILENCE);
        Ok(Some(piece))
    }

    /// Most clients read no answer until they have sent all, and would see only a broken connection.
    async fn discard(&mut self) -> Result<(), Refusal> {
        while self.next().await?.is_some() {}
        Ok(())
    }
}
