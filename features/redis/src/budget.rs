use std::sync::LazyLock;
use std::time::Duration;

use async_trait::async_trait;
use cairnflow_models::limiter::{Bucket, Budget, Change};
use cairnflow_runtime::Failure;
use redis::Script;
use tokio::sync::Mutex;

use crate::Redis;

/// Stores the new value if the old one is still there. Either way it gives the value and the time.
static SWAP: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        r"
        local stored, now = redis.call('GET', KEYS[1]) or '', redis.call('TIME')
        local is_swapped = ARGV[2] ~= '' and stored == ARGV[1]
        if is_swapped then redis.call('SET', KEYS[1], ARGV[2], 'EX', 86400) end
        return {is_swapped and 1 or 0, stored, now[1], now[2]}
        ",
    )
});

/// A rate limiter's budget that all processes with this name and this Redis share. It goes by Redis's
/// clock.
#[derive(Debug)]
pub struct RedisBudget {
    redis: Redis,
    key: String,
    /// Keeps this process's calls from spoiling each other's swaps.
    turn: Mutex<()>,
}

impl Redis {
    /// A budget for [`RateLimiterBuilder::budget`](cairnflow_models::limiter::RateLimiterBuilder::budget).
    pub fn budget(&self, name: &str) -> RedisBudget {
        RedisBudget {
            redis: self.clone(),
            key: format!("cairnflow:budget:{name}"),
            turn: Mutex::default(),
        }
    }
}

#[async_trait]
impl Budget for RedisBudget {
    async fn update(&self, change: Change<'_>) -> Result<Bucket, Failure> {
        let (_turn, mut connection) = (self.turn.lock().await, self.redis.connection());
        let (mut seen, mut changed) = (String::new(), None);
        loop {
            let new = changed.as_ref().map(serde_json::to_string).transpose()?.unwrap_or_default();
            let (is_swapped, stored, seconds, micros): (bool, String, u64, u64) =
                SWAP.key(&self.key).arg(&seen).arg(new).invoke_async(&mut connection).await?;
            if let Some(bucket) = changed.filter(|_| is_swapped) {
                return Ok(bucket);
            }
            let now = Duration::from_secs(seconds) + Duration::from_micros(micros);
            (changed, seen) = (Some(change(serde_json::from_str(&stored).ok(), now)), stored);
        }
    }
}
