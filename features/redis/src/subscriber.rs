use std::collections::VecDeque;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use cairnflow_runtime::events::StreamEvent;
use futures_util::Stream;
use redis::AsyncCommands;
use redis::aio::MultiplexedConnection;
use redis::streams::{StreamId, StreamReadOptions, StreamReadReply};

use crate::{Redis, RedisError, leads_to_replica, stream_key};

const EVENTS_AT_ONCE: usize = 256;
const BLOCK: Duration = Duration::from_secs(10);
const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const LONGEST_BACKOFF: Duration = Duration::from_secs(2);

/// A place on a session's stream. It displays and parses as short text, so it can be stored or sent
/// as an event id.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position {
    millis: u64,
    number: u64,
}

impl Position {
    /// Before the oldest event that the stream still has.
    pub const START: Self = Self { millis: 0, number: 0 };
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.millis, self.number)
    }
}

impl FromStr for Position {
    type Err = RedisError;

    fn from_str(text: &str) -> Result<Self, RedisError> {
        let parse = |(millis, number): (&str, &str)| {
            Some(Self { millis: millis.parse().ok()?, number: number.parse().ok()? })
        };
        text.split_once('-')
            .and_then(parse)
            .ok_or(RedisError::Invalid("position: it is not of the form 12-3"))
    }
}

/// Follows a session's stream, on a connection of its own. It waits out an outage, and then goes on
/// from where it was.
pub struct Subscriber {
    redis: Redis,
    key: String,
    connection: Option<MultiplexedConnection>,
    position: Position,
    fetched: VecDeque<StreamId>,
    has_told_of_gap: bool,
    /// How long to wait before the next read.
    backoff: Duration,
}

impl Redis {
    /// The session's events after this position: stored ones first, then live ones.
    pub fn subscribe(&self, session_id: &str, after: Position) -> Subscriber {
        Subscriber {
            redis: self.clone(),
            key: stream_key(session_id),
            connection: None,
            position: after,
            fetched: VecDeque::new(),
            has_told_of_gap: false,
            backoff: Duration::ZERO,
        }
    }
}

impl Subscriber {
    /// The next event, and the position to go on from. It can be called again after an error, and
    /// dropping this future loses nothing.
    pub async fn next(&mut self) -> Result<(Position, StreamEvent), RedisError> {
        loop {
            if let Some(entry) = self.fetched.pop_front() {
                match self.take(entry)? {
                    Some(taken) => return Ok(taken),
                    None => continue,
                }
            }
            if !self.backoff.is_zero() {
                tokio::time::sleep(self.backoff).await;
            }
            let Err(error) = self.fetch().await else {
                self.backoff = Duration::ZERO;
                continue;
            };
            self.backoff = (self.backoff * 2).clamp(FIRST_BACKOFF, LONGEST_BACKOFF);
            // A server that becomes a replica ends blocked reads with UNBLOCKED.
            let will_pass = matches!(error.code(), Some("LOADING" | "UNBLOCKED" | "MASTERDOWN"));
            if !(error.is_io_error() || will_pass) {
                return Err(error.into());
            }
            tracing::warn!(%error, "a stream cannot be followed just now");
        }
    }

    /// The same as a stream, which never ends.
    pub fn into_stream(
        self,
    ) -> impl Stream<Item = Result<(Position, StreamEvent), RedisError>> + Send {
        futures_util::stream::unfold(self, async |mut subscriber| {
            Some((subscriber.next().await, subscriber))
        })
    }

    /// `None` for an event of a kind that a later release has added.
    fn take(&mut self, entry: StreamId) -> Result<Option<(Position, StreamEvent)>, RedisError> {
        let position: Position = entry.id.parse()?;
        let follows =
            entry.get::<String>("after").is_none_or(|after| after.parse() == Ok(self.position));
        if !(follows
            || self.position == Position::START
            || std::mem::take(&mut self.has_told_of_gap))
        {
            self.has_told_of_gap = true;
            self.fetched.push_front(entry);
            return Err(RedisError::Gap);
        }
        self.position = position;
        let json = entry.get::<String>("p").unwrap_or_default();
        match serde_json::from_str(&json) {
            Ok(event) => Ok(Some((position, event))),
            Err(error) if has_envelope(&json) => {
                tracing::warn!(%position, %error, "skipping an event that this release does not know");
                Ok(None)
            }
            Err(error) => Err(RedisError::Malformed(error.to_string())),
        }
    }

    async fn fetch(&mut self) -> redis::RedisResult<()> {
        // Taken, since a read that is dropped leaves its connection blocked.
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.redis.0.another(BLOCK).await?,
        };
        let options =
            StreamReadOptions::default().count(EVENTS_AT_ONCE).block(BLOCK.as_millis() as usize);
        let read: Option<StreamReadReply> =
            connection.xread_options(&[&self.key], &[self.position.to_string()], &options).await?;
        if read.is_none() && leads_to_replica(&mut connection).await {
            return Ok(());
        }
        self.fetched.extend(read.into_iter().flat_map(|reply| reply.keys).flat_map(|key| key.ids));
        self.connection = Some(connection);
        Ok(())
    }
}

fn has_envelope(json: &str) -> bool {
    let event: serde_json::Value = serde_json::from_str(json).unwrap_or_default();
    ["id", "run_id", "type"].iter().all(|field| event[field].is_string())
}

impl fmt::Debug for Subscriber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscriber").field("position", &self.position).finish_non_exhaustive()
    }
}
