//! Asking the processor for memory ahead of its use.
//!
//! With a thousand runs in flight, a run has left the caches by the time of its next step, and
//! following its pointers one miss at a time would take longer than the step.

const CACHE_LINE_BYTES: usize = 64;
const MOST_BYTES: usize = 4096;
/// An `Arc` has its counts just before its value.
const COUNTS_BYTES: usize = 16;

/// Where a value lies. It is only ever a hint, so it may outlive the value.
#[derive(Clone, Copy, Default)]
pub(crate) struct Region {
    start: usize,
    end: usize,
}

impl Region {
    #[inline]
    pub fn of<T: ?Sized>(value: &T) -> Self {
        let address = std::ptr::from_ref(value).addr();
        let start = address.saturating_sub(COUNTS_BYTES) & !(CACHE_LINE_BYTES - 1);
        Self { start, end: address + size_of_val(value).min(MOST_BYTES) }
    }

    #[inline]
    pub fn prefetch(&self) {
        for line in (self.start..self.end).step_by(CACHE_LINE_BYTES) {
            branches::prefetch_read_data::<u8, 0>(std::ptr::without_provenance(line));
        }
    }
}

#[inline]
pub(crate) fn prefetch<T: ?Sized>(value: &T) {
    Region::of(value).prefetch();
}
