//! Redis for Cairnflow: each session's events on a stream that any process can follow, and one rate
//! limiter's budget for many processes.
//!
//! ```no_run
//! use cairnflow_redis::{Position, Redis, RedisError};
//! use cairnflow_runtime::{Profile, RuntimeBuilder};
//!
//! # async fn example(agents: RuntimeBuilder) -> Result<(), Box<dyn std::error::Error>> {
//! let redis = Redis::connect("localhost:6379").await?;
//! // In a worker:
//! let runtime = agents.sink("redis", Profile::user_chat(), redis.sink()).open("./data").await?;
//! // Anywhere:
//! let mut events = redis.subscribe("ada", Position::START);
//! loop {
//!     match events.next().await {
//!         Ok((position, event)) => println!("{position}: {:?}", event.payload),
//!         Err(RedisError::Gap) => println!("some events are gone"),
//!         Err(error) => return Err(error.into()),
//!     }
//! }
//! # }
//! ```

mod budget;
mod connection;
mod sink;
mod subscriber;

use std::time::Duration;

pub use budget::RedisBudget;
#[doc(hidden)]
pub use connection::leads_to_replica;
#[doc(hidden)]
pub use redis;
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::{Client, ConnectionInfo, IntoConnectionInfo};
pub use sink::RedisSink;
pub use subscriber::{Position, Subscriber};

/// What went wrong with Redis. It never quotes a password.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RedisError {
    /// An address or a position cannot be used.
    #[error("invalid {0}")]
    Invalid(&'static str),
    /// Redis could not be reached, or did not answer in time.
    #[error("Redis: {0}")]
    Unreachable(String),
    /// Redis refused the password or a command.
    #[error("Redis: {0}")]
    Refused(String),
    /// Events after the subscriber's position were trimmed, expired or lost before it read them. It
    /// goes on with the oldest that is left.
    #[error("some events are no longer on the stream")]
    Gap,
    /// An entry of the stream is not an event. The subscriber goes on after it.
    #[error("an entry of the stream is not an event: {0}")]
    Malformed(String),
}

#[doc(hidden)]
impl From<redis::RedisError> for RedisError {
    fn from(error: redis::RedisError) -> Self {
        let text = error.to_string();
        if error.is_io_error() { Self::Unreachable(text) } else { Self::Refused(text) }
    }
}

/// A connection to one Redis server, which is made again whenever it is lost. Clones share it.
#[derive(Clone)]
pub struct Redis(connection::Shared);

impl Redis {
    /// Connects to `HOST:PORT`, or to a `redis://` or `rediss://` URL.
    pub async fn connect(address: &str) -> Result<Self, RedisError> {
        Self::connect_to(parse(address)?).await
    }

    /// The same, with a password that is not in the address.
    pub async fn connect_with_password(address: &str, password: &str) -> Result<Self, RedisError> {
        let info = parse(address)?;
        let settings = info.redis_settings().clone().set_password(password);
        Self::connect_to(info.set_redis_settings(settings)).await
    }

    async fn connect_to(info: ConnectionInfo) -> Result<Self, RedisError> {
        Ok(Self(connection::Shared::open(Client::open(info)?).await?))
    }

    /// The shared connection, for commands that do not block. They fail at once while Redis is down.
    #[doc(hidden)]
    pub fn connection(&self) -> impl ConnectionLike + Clone + Send + Sync + use<> {
        self.0.clone()
    }

    /// A new connection, for commands that block for up to `longest`.
    #[doc(hidden)]
    pub async fn blocking_connection(
        &self,
        longest: Duration,
    ) -> Result<MultiplexedConnection, RedisError> {
        Ok(self.0.another(longest).await?)
    }
}

fn parse(address: &str) -> Result<ConnectionInfo, RedisError> {
    let address = address.trim();
    let url =
        if address.contains("://") { address.to_owned() } else { format!("redis://{address}") };
    url.into_connection_info()
        .map_err(|_| RedisError::Invalid("Redis address: it is not HOST:PORT or a redis:// URL"))
}

impl std::fmt::Debug for Redis {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Redis").finish_non_exhaustive()
    }
}

/// Where Pulse keeps the stream `session/<id>`.
fn stream_key(session_id: &str) -> String {
    format!("pulse:stream:session/{session_id}")
}
