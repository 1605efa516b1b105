use std::sync::Arc;

use parking_lot::RwLock;

use super::Context;

impl Context {
    /// A value that the workflow shares with its query and update handlers. It is not stored:
    /// replay rebuilds it.
    pub fn state<T>(&self, initial: T) -> State<T> {
        State { ctx: self.clone(), value: Arc::new(RwLock::new(initial)) }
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
        drop(self.ctx.shared.change());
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
