//! Where the bucket is kept.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use cairnflow_runtime::Failure;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Bucket;

/// Makes the next bucket from the stored one, if there is one, and the time.
pub type Change<'a> = &'a (dyn Fn(Option<Bucket>, Duration) -> Bucket + Sync);

/// Keeps a [`Bucket`] that several limiters share.
#[async_trait]
pub trait Budget: Send + Sync + 'static {
    /// Applies `change`, stores the result and returns it, all as one atomic step. It may call
    /// `change` more than once. The time is counted from any origin, by one clock for all who share
    /// the budget.
    async fn update(&self, change: Change<'_>) -> Result<Bucket, Failure>;
}

#[async_trait]
impl<B: Budget + ?Sized> Budget for Arc<B> {
    async fn update(&self, change: Change<'_>) -> Result<Bucket, Failure> {
        (**self).update(change).await
    }
}

pub(super) struct LocalBudget {
    origin: Instant,
    bucket: Mutex<Option<Bucket>>,
}

impl Default for LocalBudget {
    fn default() -> Self {
        Self { origin: Instant::now(), bucket: Mutex::default() }
    }
}

impl LocalBudget {
    pub fn last(&self) -> Option<Bucket> {
        *self.bucket.lock()
    }

    pub fn update(&self, change: Change<'_>) -> Bucket {
        let mut stored = self.bucket.lock();
        let changed = change(*stored, self.origin.elapsed());
        *stored.insert(changed)
    }

    pub fn follow(&self, shared: Bucket) -> Bucket {
        self.update(&|_, now| shared.as_of(now))
    }
}
