use std::sync::Arc;

use parking_lot::RwLock;

use super::Context;
use crate::prefetch::Region;

pub(super) const MOST_LASTING_REGIONS: usize = 8;

impl Context {
    /// A value that the workflow shares with its query and update handlers. It is not stored:
    /// replay rebuilds it.
    pub fn state<T>(&self, initial: T) -> State<T> {
        let value = Arc::new(RwLock::new(initial));
        self.expect_use_of(&*value);
        State { ctx: self.clone(), value }
    }

    /// A hint that every step will use `value`, where it lies now. It changes nothing but speed.
    #[doc(hidden)]
    pub fn expect_use_of<T: ?Sized>(&self, value: &T) {
        let regions = &mut self.shared.lock().lasting_memory;
        // A query takes no step, so nothing would ever empty the list.
        if regions.len() < MOST_LASTING_REGIONS {
            regions.push(Region::of(value));
        }
    }
}

/// A value shared within one run. Clones refer to the same value.
///
/// As with a `RefCell`, changing the value inside one of its own closures panics, which parks the
/// run.
pub struct State<T> {
    ctx: Context,
    value: Arc<RwLock<T>>,
}

impl<T> State<T> {
    /// Looks at the value.
    pub fn read<R>(&self, look: impl FnOnce(&T) -> R) -> R {
        look(&self.value.try_read().expect("a State was read inside its own `update`"))
    }

    /// Changes the value. A query or a validator that does so is refused, and leaves no trace.
    pub fn update<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        self.ctx.shared.note_change();
        change(&mut self.value.try_write().expect("a State was changed inside its own closure"))
    }

    /// A copy of the value.
    pub fn get(&self) -> T
    where
        T: Clone,
    {
        self.read(T::clone)
    }

    /// Replaces the value.
    pub fn set(&self, value: T) {
        self.update(|current| *current = value);
    }
}

impl<T> Clone for State<T> {
    fn clone(&self) -> Self {
        Self { ctx: self.ctx.clone(), value: self.value.clone() }
    }
}
