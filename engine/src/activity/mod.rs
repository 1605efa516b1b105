//! Activity code, apart from any engine that runs it.
//!
//! Users meet [`ActivityContext`]. [`Activities::run`] and [`ActivityHost`] are for those who run
//! activities themselves, such as an adapter to another engine.

mod context;
mod definition;
mod host;

pub use context::ActivityContext;
pub use definition::Activities;
pub(crate) use definition::Body;
pub use host::ActivityHost;
