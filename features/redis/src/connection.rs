use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::{
    AsyncConnectionConfig, Client, Cmd, Pipeline, RedisFuture, RedisResult, ServerError, Value,
};

const TIMEOUT: Duration = Duration::from_secs(5);

/// A connection that is made again by the next command, whenever it has broken, gone silent,
/// been refused or come to lead to a replica. The `redis` crate's own manager stays broken after a
/// silence or a refusal.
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

    fn disconnect(&self) {
        self.current.lock().take();
    }

    fn watch<T>(&self, outcome: RedisResult<T>) -> RedisResult<T> {
        if let Err(error) = &outcome {
            // A transaction's refusals come as its error.
            let refusals = error.clone().into_server_errors().unwrap_or_default();
            let is_demoted = refusals.iter().any(|(_, refusal)| is_from_replica(refusal));
            if is_demoted || error.is_io_error() || error.is_unrecoverable_error() {
                self.disconnect();
            }
        }
        outcome
    }

    /// Whether the answer says that the server is a replica, which is then left.
    fn leaves_replica(&self, answer: &Value) -> bool {
        let is_demoted = matches!(answer, Value::ServerError(refusal) if is_from_replica(refusal));
        if is_demoted {
            self.disconnect();
        }
        is_demoted
    }

    async fn send(&self, command: &Cmd) -> RedisResult<Value> {
        self.watch(self.current().await?.req_packed_command(command).await)
    }
}

/// A failover can leave connections open to the old primary, while its address leads to the new one.
fn is_from_replica(refusal: &ServerError) -> bool {
    // Redis 6 wraps a script's error in one of its own.
    let is_in_script = refusal.details().is_some_and(|details| details.contains("-READONLY "));
    is_in_script || matches!(refusal.code(), "READONLY" | "MASTERDOWN")
}

/// Whether a connection that only reads has come to lead to a replica. It gets no refusal then, and
/// if that replica is cut off from the new primary, no news either.
pub async fn leads_to_replica(connection: &mut MultiplexedConnection) -> bool {
    // Some hosted servers refuse this.
    let role = redis::cmd("ROLE").query_async::<Vec<Value>>(connection).await.unwrap_or_default();
    matches!(role.first(), Some(Value::BulkString(role)) if role == b"slave")
}

impl ConnectionLike for Shared {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        Box::pin(async {
            let mut answer = self.send(command).await?;
            // A replica has changed nothing, so the command can be sent again.
            if self.leaves_replica(&answer) {
                answer = self.send(command).await?;
                self.leaves_replica(&answer);
            }
            Ok(answer)
        })
    }

    /// A pipeline is not sent again, since its first commands may have come before the failover.
    fn req_packed_commands<'a>(
        &'a mut self,
        commands: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        Box::pin(async move {
            let sent = self.current().await?.req_packed_commands(commands, offset, count).await;
            let answers = self.watch(sent)?;
            for answer in &answers {
                self.leaves_replica(answer);
            }
            Ok(answers)
        })
    }

    fn get_db(&self) -> i64 {
        self.client.get_connection_info().redis_settings().db()
    }
}
