//! All that a cluster's nodes share, in Redis. Times are Redis's own, so nodes need not agree on one.

use std::sync::LazyLock;
use std::time::Duration;

use cairnflow_redis::Redis;
use redis::{AsyncCommands, Script};
use serde_json::json;

use crate::wire::{Request, stream_key};
use crate::{RegistryError, ToolsetSpec};

pub(super) const DEFAULT_NAME: &str = "registry";

fn script(body: &str) -> Script {
    let prelude =
        "local time = redis.call('TIME') local now = time[1] * 1000 + math.floor(time[2] / 1000)";
    Script::new(&format!("{prelude} {body}"))
}

/// A restored toolset does not replace a newer one, and is unhealthy until its provider answers.
///
/// The toolset's stream is created, empty, since a provider cannot join one that does not exist.
static PUT: LazyLock<Script> = LazyLock::new(|| {
    script(
        "local name, spec, is_restored = ARGV[1], ARGV[2], ARGV[3] == '1'
        if redis.call('EXISTS', KEYS[5]) == 0 then redis.call('XADD', KEYS[5], 'MAXLEN', 0, '*', 'n', 'init') end
        local known = is_restored and redis.call('HGET', KEYS[1], name)
         if known and cjson.decode(known).summary.registered_at >= ARGV[4] then return end
        redis.call('HSET', KEYS[1], name, spec)
        redis.call('HSET', KEYS[2], name, redis.sha1hex(spec))
        if not is_restored then redis.call('HSET', KEYS[3], name, now) end
        redis.call('HINCRBY', KEYS[4], 'changes', 1)",
    )
});

static PONG: LazyLock<Script> = LazyLock::new(|| {
    script(
        "if redis.call('HEXISTS', KEYS[1], ARGV[1]) == 1 then redis.call('HSET', KEYS[3], ARGV[1], now) end",
    )
});

static STANDING: LazyLock<Script> = LazyLock::new(|| {
    script(
        "return {redis.call('HGET', KEYS[2], ARGV[1]), now - (redis.call('HGET', KEYS[3], ARGV[1]) or 0)}",
    )
});

/// Entries that nobody can still be waiting for are trimmed.
static SEND: LazyLock<Script> = LazyLock::new(|| {
    script(
        "if KEYS[2] then redis.call('SET', KEYS[2], ARGV[4], 'PX', ARGV[5]) end
        return redis.call('XADD', KEYS[1], 'MINID', now - ARGV[3], '*', 'n', ARGV[1], 'p', ARGV[2])",
    )
});

static ANSWER: LazyLock<Script> = LazyLock::new(|| {
    script(
        "local inbox = redis.call('GET', KEYS[1])
        if not inbox then return 0 end
        redis.call('XADD', inbox, '*', 'n', 'result', 'p', ARGV[1])
        redis.call('PEXPIRE', inbox, ARGV[2])
        return redis.call('DEL', KEYS[1])",
    )
});

/// Gives the time until the next ping is due, and whether this caller is to send the one due now.
static TAKE_TURN: LazyLock<Script> = LazyLock::new(|| {
    script(
        "local is_ours = redis.call('SET', KEYS[1], ARGV[1], 'NX', 'PX', ARGV[2]) return {redis.call('PTTL', KEYS[1]), is_ours and 1 or 0}",
    )
});

fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}

#[derive(Clone)]
pub(super) struct Cluster {
    pub redis: Redis,
    name: String,
    /// The toolsets, their digests, their last pongs, and the catalog's own state.
    catalog_keys: [String; 4],
}

impl Cluster {
    pub fn new(redis: Redis, name: &str) -> Self {
        let catalog_keys =
            ["toolsets", "digests", "health", "state"].map(|key| format!("registry:{name}:{key}"));
        Self { redis, name: name.to_owned(), catalog_keys }
    }

    /// The default cluster has the names that Goa-AI's providers know.
    pub fn stream_id(&self, toolset: &str) -> String {
        match self.name.as_str() {
            DEFAULT_NAME => format!("toolset:{toolset}:requests"),
            cluster => format!("cluster:{cluster}:toolset:{toolset}:requests"),
        }
    }

    fn mapping_key(&self, tool_use_id: &str) -> String {
        format!("registry:{}:result-stream:{tool_use_id}", self.name)
    }

    pub fn inbox_key(&self, node_id: &str) -> String {
        format!("registry:{}:results:{node_id}", self.name)
    }

    pub async fn put(&self, toolset: &ToolsetSpec, is_restored: bool) -> Result<(), RegistryError> {
        let mut put = PUT.key(&self.catalog_keys);
        put.key(stream_key(&self.stream_id(&toolset.summary.name)));
        put.arg(&toolset.summary.name).arg(json!(toolset).to_string()).arg(is_restored);
        put.arg(&toolset.summary.registered_at);
        Ok(put.invoke_async(&mut self.redis.connection()).await?)
    }

    /// False if there was no such toolset. Its stream stays.
    pub async fn delete(&self, name: &str) -> Result<bool, RegistryError> {
        let ([toolsets, digests, health, state], mut pipe) = (&self.catalog_keys, redis::pipe());
        pipe.atomic()
            .hdel(toolsets, name)
            .hdel(digests, name)
            .ignore()
            .hdel(health, name)
            .ignore()
            .hincr(state, "changes", 1)
            .ignore();
        Ok(pipe.query_async::<(bool,)>(&mut self.redis.connection()).await?.0)
    }

    pub async fn get(&self, name: &str) -> Result<Option<ToolsetSpec>, RegistryError> {
        let json: Option<String> =
            self.redis.connection().hget(&self.catalog_keys[0], name).await?;
        json.as_deref().map(parse).transpose()
    }

    /// By name.
    pub async fn all(&self) -> Result<Vec<ToolsetSpec>, RegistryError> {
        let all: Vec<String> = self.redis.connection().hvals(&self.catalog_keys[0]).await?;
        let mut all = all.iter().map(|json| parse(json)).collect::<Result<Vec<_>, _>>()?;
        all.sort_by(|a, b| a.summary.name.cmp(&b.summary.name));
        Ok(all)
    }

    pub async fn names(&self) -> Result<Vec<String>, RegistryError> {
        Ok(self.redis.connection().hkeys(&self.catalog_keys[0]).await?)
    }

    /// The catalog's epoch, and how often it has been changed. The epoch is new, with `fresh` in it, if
    /// Redis has lost all, and also after each restart, from which it may have come with a snapshot.
    pub async fn version(&self, fresh: &str) -> Result<(String, Option<u64>), RegistryError> {
        let (state, mut pipe) = (&self.catalog_keys[3], redis::pipe());
        pipe.atomic()
            .hset_nx(state, "epoch", fresh)
            .ignore()
            .hget(state, "epoch")
            .hget(state, "changes");
        let mut connection = self.redis.connection();
        let (epoch, changes): (String, _) = pipe.query_async(&mut connection).await?;
        // Some hosted servers refuse this.
        let server =
            redis::cmd("INFO").arg("server").query_async::<redis::InfoDict>(&mut connection).await;
        Ok((
            epoch + &server.ok().and_then(|info| info.get::<String>("run_id")).unwrap_or_default(),
            changes,
        ))
    }

    pub async fn pong(&self, toolset: &str) -> Result<(), RegistryError> {
        Ok(PONG
            .key(&self.catalog_keys)
            .arg(toolset)
            .invoke_async(&mut self.redis.connection())
            .await?)
    }

    /// The toolset's digest, and how long ago it last answered.
    pub async fn standing(
        &self,
        toolset: &str,
    ) -> Result<Option<(String, Duration)>, RegistryError> {
        let (digest, silence): (Option<String>, i64) = STANDING
            .key(&self.catalog_keys)
            .arg(toolset)
            .invoke_async(&mut self.redis.connection())
            .await?;
        Ok(digest.map(|digest| (digest, Duration::from_millis(silence.try_into().unwrap_or(0)))))
    }

    pub async fn take_turn(
        &self,
        node_id: &str,
        interval: Duration,
    ) -> Result<(Duration, bool), RegistryError> {
        let mut take = TAKE_TURN.key(format!("registry:{}:pinger", self.name));
        let (left, is_ours): (i64, bool) = take
            .arg(node_id)
            .arg(millis(interval))
            .invoke_async(&mut self.redis.connection())
            .await?;
        Ok((Duration::from_millis(left.try_into().unwrap_or(0)), is_ours))
    }

    /// Adds to the toolset's stream, and gives the entry's id. A call is first mapped to `inbox`, in the
    /// same step, so no answer can come too early.
    pub async fn send(
        &self,
        toolset: &str,
        request: &Request,
        inbox: &str,
        ttl: Duration,
    ) -> Result<String, redis::RedisError> {
        let (json, mut send) = (json!(request), SEND.key(stream_key(&self.stream_id(toolset))));
        if let Request::Call { tool_use_id, .. } = request {
            send.key(self.mapping_key(tool_use_id));
        }
        send.arg(json["type"].as_str())
            .arg(json.to_string())
            .arg(millis(ttl))
            .arg(inbox)
            .arg(millis(ttl));
        send.invoke_async(&mut self.redis.connection()).await
    }

    /// False if nobody waits for this call.
    pub async fn answer(
        &self,
        tool_use_id: &str,
        answer: &[u8],
        ttl: Duration,
    ) -> Result<bool, RegistryError> {
        Ok(ANSWER
            .key(self.mapping_key(tool_use_id))
            .arg(answer)
            .arg(millis(ttl))
            .invoke_async(&mut self.redis.connection())
            .await?)
    }

    /// Takes a call's mapping and its entry away, so that a provider that has not begun it never will.
    pub async fn withdraw(
        &self,
        toolset: &str,
        tool_use_id: &str,
        entry: &str,
    ) -> Result<(), RegistryError> {
        let mut pipe = redis::pipe();
        pipe.del(self.mapping_key(tool_use_id))
            .xdel(stream_key(&self.stream_id(toolset)), &[entry]);
        Ok(pipe.exec_async(&mut self.redis.connection()).await?)
    }
}

fn parse(json: &str) -> Result<ToolsetSpec, RegistryError> {
    serde_json::from_str(json).map_err(|error| {
        RegistryError::unreachable(format_args!("the catalog in Redis is damaged: {error}"))
    })
}
