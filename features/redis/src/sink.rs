use std::sync::LazyLock;
use std::time::Duration;

use async_trait::async_trait;
use cairnflow_runtime::Failure;
use cairnflow_runtime::events::{StreamEvent, StreamSink};
use redis::Script;

use crate::{Redis, RedisError, stream_key};

/// Each entry names the one before, so that a reader can tell when some are gone. The second key
/// remembers that, the logs that have written, and how far each run has got in which log.
///
/// Positions compare only within one log. Even there a backup that is restored twice repeats them, and
/// the first release noted no log, so an event that is newer than all of its run is never a repeat.
static APPEND: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        r"
        local run, position, kind, event, most, lifetime, log, at = unpack(ARGV)
        local last = redis.call('HGET', KEYS[2], 'last') or '0-0'
        local reached, owner, newest =
            unpack(redis.call('HMGET', KEYS[2], 'run:' .. run, 'log-of:' .. run, 'at:' .. run))
        local is_repeat = reached and reached >= position
        if is_repeat and log ~= '' then
            local is_same_log = not owner or owner == log
            is_repeat = is_same_log and tonumber(at) <= tonumber(newest or last:match('%d+'))
        end
        if is_repeat then return end

        if log ~= '' then
            local is_new_log = redis.call('HSETNX', KEYS[2], 'log:' .. log, 1) == 1
            local reuses_unowned_run = reached and reached >= position and not owner
            if is_new_log and (redis.call('HINCRBY', KEYS[2], 'logs', 1) > 1 or reuses_unowned_run) then
                -- The session of that name in the earlier log was another conversation.
                redis.call('XTRIM', KEYS[1], 'MAXLEN', 0)
            end
            if owner == log and tonumber(newest) > tonumber(at) then at = newest end
            redis.call('HSET', KEYS[2], 'log-of:' .. run, log, 'at:' .. run, at)
        end
        local id = redis.call('XADD', KEYS[1], 'MAXLEN', most, '*', 'n', kind, 'p', event, 'after', last)
        redis.call('HSET', KEYS[2], 'last', id, 'run:' .. run, position)
        redis.call('PEXPIRE', KEYS[1], lifetime)
        redis.call('PEXPIRE', KEYS[2], lifetime)
        ",
    )
});

fn state_key(session_id: &str) -> String {
    format!("cairnflow:session/{session_id}")
}

/// Adds each event to the stream `session/<id>` of its session, once, however often it is given.
///
/// While Redis is down the runtime keeps the events, and the sink catches up afterwards.
#[derive(Debug, Clone)]
#[must_use = "a sink does nothing until a runtime is given it"]
pub struct RedisSink {
    redis: Redis,
    max_events: u64,
    lifetime: Duration,
}

impl Redis {
    /// A sink for [`RuntimeBuilder::sink`](cairnflow_runtime::RuntimeBuilder::sink).
    pub fn sink(&self) -> RedisSink {
        RedisSink {
            redis: self.clone(),
            max_events: 10_000,
            lifetime: Duration::from_secs(7 * 24 * 3600),
        }
    }

    /// Deletes a session's stream. Deleting the session from a runtime does not.
    pub async fn delete_stream(&self, session_id: &str) -> Result<(), RedisError> {
        Ok(redis::cmd("DEL")
            .arg(stream_key(session_id))
            .arg(state_key(session_id))
            .exec_async(&mut self.connection())
            .await?)
    }
}

impl RedisSink {
    /// How many of a session's latest events are kept. The default is 10,000, and the least is 1.
    pub fn max_events(self, count: u64) -> Self {
        Self { max_events: count.clamp(1, u32::MAX.into()), ..self }
    }

    /// How long after its last event a stream expires. The default is 7 days, and the least is 1 s.
    pub fn lifetime(self, lifetime: Duration) -> Self {
        Self {
            lifetime: lifetime.clamp(Duration::from_secs(1), Duration::from_secs(u32::MAX.into())),
            ..self
        }
    }
}

#[async_trait]
impl StreamSink for RedisSink {
    async fn send(&self, event: &StreamEvent) -> Result<(), Failure> {
        let json = serde_json::to_value(event)?;
        let mut append = APPEND.key(stream_key(&event.session_id));
        append.key(state_key(&event.session_id)).arg(&event.run_id).arg(event.id.sort_key());
        append.arg(json["type"].as_str().unwrap_or_default()).arg(json.to_string());
        append.arg(self.max_events).arg(self.lifetime.as_millis() as u64);
        append.arg(event.log_id().map(|id| id.to_string()).unwrap_or_default());
        append.arg(event.timestamp.as_millis());
        Ok(append.invoke_async(&mut self.redis.connection()).await?)
    }
}
