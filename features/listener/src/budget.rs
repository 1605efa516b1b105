use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A request that has waited this long for a share of a budget is refused.
pub const MAX_WAIT: Duration = Duration::from_secs(25);

/// An amount, such as bytes of memory, that requests share. Clones are the same budget.
#[derive(Debug, Clone)]
pub struct Budget {
    size: u32,
    free: Arc<Semaphore>,
}

/// A part of a [`Budget`], until it is dropped.
#[derive(Debug, Default)]
pub struct Share(Option<OwnedSemaphorePermit>);

impl Budget {
    /// A budget of this size.
    pub fn new(size: u32) -> Self {
        Self { size, free: Arc::new(Semaphore::new(size as usize)) }
    }

    /// Waits for a share, in the order of asking. More than there is takes the whole budget.
    pub async fn take(&self, amount: usize) -> Share {
        // The semaphore is never closed.
        Share(self.free.clone().acquire_many_owned(self.clamp(amount)).await.ok())
    }

    /// The same, but it gives up after [`MAX_WAIT`].
    pub async fn take_soon(&self, amount: usize) -> Option<Share> {
        tokio::time::timeout(MAX_WAIT, self.take(amount)).await.ok()
    }

    /// A share, if that takes no waiting.
    pub fn try_take(&self, amount: usize) -> Option<Share> {
        let permit = self.free.clone().try_acquire_many_owned(self.clamp(amount)).ok()?;
        Some(Share(Some(permit)))
    }

    /// Whether less than a quarter is free. That is so whenever someone waits.
    pub(crate) fn is_short(&self) -> bool {
        self.free.available_permits() < self.size as usize / 4
    }

    fn clamp(&self, amount: usize) -> u32 {
        u32::try_from(amount).unwrap_or(u32::MAX).min(self.size)
    }
}

impl Share {
    /// Gives back all but this amount.
    pub(crate) fn shrink_to(&mut self, amount: usize) {
        if let Some(permit) = &mut self.0 {
            drop(permit.split(permit.num_permits().saturating_sub(amount)));
        }
    }
}
