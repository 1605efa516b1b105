//! Keeps calls of a model within a budget of tokens a minute, and finds that budget by itself.
//!
//! Calls go in the order in which they came. Each success raises the budget a little, and being
//! throttled halves it.

mod bucket;
mod budget;
mod estimate;
mod middleware;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use cairnflow_runtime::model::ModelClient;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

pub use bucket::Bucket;
use bucket::{Bounds, Outcome};
use budget::LocalBudget;
pub use budget::{Budget, Change};
pub use estimate::estimate_tokens;
pub use middleware::Limited;

use crate::SetupError;

/// A shared budget that takes longer is passed over, like one that fails.
const BUDGET_TIMEOUT: Duration = Duration::from_secs(2);
/// How long it is then left alone.
const BUDGET_REST: Duration = Duration::from_secs(10);

/// One budget, for all the clients that it [wraps](RateLimiter::wrap). Clones share it.
#[derive(Clone)]
pub struct RateLimiter(Arc<Shared>);

struct Shared {
    bounds: Bounds,
    budget: Option<Box<dyn Budget>>,
    /// Follows a shared budget, and stands in while that is out of reach.
    local: LocalBudget,
    failed_at: parking_lot::Mutex<Option<Instant>>,
    /// Tells the call whose turn it is that its wait may have changed.
    settled: Notify,
    /// Held by the call whose turn it is. Tokio's mutex is fair.
    line: tokio::sync::Mutex<()>,
    /// Taken for calls that gave up waiting, and not given back yet.
    unused_tokens: AtomicU64,
}

/// A call that has been let through.
#[derive(Debug, Clone, Copy)]
struct Ticket {
    tokens: u64,
    /// How often the budget had been cut by then.
    cuts: u64,
}

impl RateLimiter {
    /// Begins setting up a limiter whose budget starts at so many tokens a minute.
    pub fn builder(tokens_per_minute: u64) -> RateLimiterBuilder {
        RateLimiterBuilder { initial: tokens_per_minute, floor: None, maximum: None, budget: None }
    }

    /// A client that makes its calls through `model`, within this budget.
    pub fn wrap<M: ModelClient>(&self, model: M) -> Limited<M> {
        Limited { limiter: self.clone(), model }
    }

    /// The budget, as this process last saw it.
    pub fn tokens_per_minute(&self) -> u64 {
        self.0.local.last().map_or(self.0.bounds.initial, |bucket| bucket.tokens_per_minute())
    }

    async fn admit(&self, estimate: u64) -> Ticket {
        let _turn = self.0.line.lock().await;
        let unused = self.0.unused_tokens.swap(0, Ordering::Relaxed);
        let mut settled = self.0.settled.notified();
        let taken = self.change(|bucket| bucket.take(estimate, unused)).await;
        let mut refund = Refund { to: &self.0.unused_tokens, tokens: taken.charge_for(estimate) };
        let mut bucket = taken;
        while !bucket.wait_of(&taken).is_zero() {
            drop(timeout(bucket.wait_of(&taken), settled).await);
            settled = self.0.settled.notified();
            bucket = self.change(|bucket| bucket).await;
        }
        Ticket { tokens: std::mem::take(&mut refund.tokens), cuts: bucket.cuts() }
    }

    async fn settle(&self, ticket: Ticket, outcome: Outcome) {
        self.change(|bucket| bucket.settle(ticket.tokens, ticket.cuts, outcome, self.0.bounds))
            .await;
        self.0.settled.notify_waiters();
    }

    async fn change(&self, change: impl Fn(Bucket) -> Bucket + Sync) -> Bucket {
        let change = |stored, now| change(Bucket::at(stored, now, self.0.bounds));
        let is_resting = self.0.failed_at.lock().is_some_and(|at| at.elapsed() < BUDGET_REST);
        let Some(budget) = self.0.budget.as_ref().filter(|_| !is_resting) else {
            return self.0.local.update(&change);
        };
        let reason = match timeout(BUDGET_TIMEOUT, budget.update(&change)).await {
            Ok(Ok(bucket)) => return self.0.local.follow(bucket),
            Ok(Err(failure)) => failure.to_string(),
            Err(elapsed) => elapsed.to_string(),
        };
        tracing::warn!(reason, "the shared budget is out of reach, so this process keeps its own");
        *self.0.failed_at.lock() = Some(Instant::now());
        self.0.local.update(&change)
    }
}

struct Refund<'a> {
    to: &'a AtomicU64,
    tokens: u64,
}

impl Drop for Refund<'_> {
    fn drop(&mut self) {
        self.to.fetch_add(self.tokens, Ordering::Relaxed);
    }
}

impl std::fmt::Debug for RateLimiter {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut out = f.debug_struct("RateLimiter");
        out.field("tokens_per_minute", &self.tokens_per_minute()).finish_non_exhaustive()
    }
}

/// Sets up a [`RateLimiter`].
#[must_use = "a builder does nothing until it is built"]
pub struct RateLimiterBuilder {
    initial: u64,
    floor: Option<u64>,
    maximum: Option<u64>,
    budget: Option<Box<dyn Budget>>,
}

impl RateLimiterBuilder {
    /// The most that the budget grows to. By default it is where it starts.
    pub fn maximum(self, tokens_per_minute: u64) -> Self {
        Self { maximum: Some(tokens_per_minute), ..self }
    }

    /// The least that the budget is cut to. By default it is a tenth of where it starts.
    pub fn floor(self, tokens_per_minute: u64) -> Self {
        Self { floor: Some(tokens_per_minute), ..self }
    }

    /// Keeps the budget where other processes share it. By default it is this limiter's alone.
    pub fn budget(self, budget: impl Budget) -> Self {
        Self { budget: Some(Box::new(budget)), ..self }
    }

    /// Builds the limiter.
    pub fn build(self) -> Result<RateLimiter, SetupError> {
        let (initial, floor) = (self.initial, self.floor.unwrap_or(self.initial.div_ceil(10)));
        let maximum = self.maximum.unwrap_or(initial);
        if floor == 0 || !(floor..=maximum).contains(&initial) {
            let reason = format_args!(
                "the floor ({floor}), the start ({initial}) and the maximum ({maximum}) must be \
                 above zero, and in that order"
            );
            return Err(SetupError::invalid("token budget", reason));
        }
        Ok(RateLimiter(Arc::new(Shared {
            bounds: Bounds { floor, initial, maximum },
            budget: self.budget,
            local: LocalBudget::default(),
            failed_at: None.into(),
            settled: Notify::new(),
            line: tokio::sync::Mutex::default(),
            unused_tokens: AtomicU64::new(0),
        })))
    }
}

impl std::fmt::Debug for RateLimiterBuilder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("RateLimiterBuilder").field("initial", &self.initial).finish_non_exhaustive()
    }
}
