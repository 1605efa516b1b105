//! Activity code, apart from any engine that runs it.
//!
//! Users meet [`ActivityContext`]. [`Activities::run`] and [`ActivityHost`] are for those who run
//! activities themselves, such as an adapter to another engine.

mod context;
mod definition;
mod derived;
mod host;
pub(crate) mod options;
mod output;
mod supervision;

pub use context::ActivityContext;
pub use definition::Activities;
pub use derived::Derived;
pub use host::ActivityHost;
pub(crate) use output::{Decoded, Output};
pub use supervision::{AttemptControl, off_the_clock};
pub(crate) use supervision::{Ending, TimeLimits, supervise};
