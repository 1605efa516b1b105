use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::{AsyncConnectionConfig, Client, Cmd, Pipeline, RedisFuture, RedisResult, Value};

const TIMEOUT: Duration = Duration::from_secs(5);

/// A connection that is made again by the next command, whenever it has broken, gone silent or
/// been refused. The `redis` crate's own manager stays broken after the last two.
#[derive(Clone)]
pub(crate) struct Shared {
    client: Client,
    current: Arc<Mutex<Option<MultiplexedConnection>>>,
}

impl Shared {
    pub async fn open(client: Client) -> RedisResult<Self> {
        let shared = Self { client, current: Arc::default() };
        shared.current().await.map(|_| shared)
    }

    /// A connection apart, on which a command may block for up to `longest`.
    pub async fn another(&self, longest: Duration) -> RedisResult<MultiplexedConnection> {
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(TIMEOUT))
            .set_response_timeout(Some(longest.saturating_add(TIMEOUT)));
        self.client.get_multiplexed_async_connection_with_config(&config).await
    }

    async fn current(&self) -> RedisResult<MultiplexedConnection> {
        if let Some(connection) = self.current.lock().clone() {
            return Ok(connection);
        }
        let fresh = self.another(Duration::ZERO).await?;
        Ok(self.current.lock().get_or_insert(fresh).clone())
    }

    fn watch<T>(&self, outcome: RedisResult<T>) -> RedisResult<T> {
        if outcome
            .as_ref()
            .is_err_and(|error| error.is_io_error() || error.is_unrecoverable_error())
        {
            self.current.lock().take();
        }
        outcome
    }
}

impl ConnectionLike for Shared {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        Box::pin(async { self.watch(self.current().await?.req_packed_command(command).await) })
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        commands: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        Box::pin(async move {
            self.watch(self.current().await?.req_packed_commands(commands, offset, count).await)
        })
    }

    fn get_db(&self) -> i64 {
        self.client.get_connection_info().redis_settings().db()
    }
}
