//! Workflow code and the machine that runs it. Nothing here does I/O, reads a clock or starts a
//! thread.
//!
//! Users meet [`Context`] and the futures that it returns. [`Machine`] is for those who drive
//! workflows themselves, such as an adapter to another engine.

mod activity;
mod cell;
mod child;
mod combinators;
mod context;
mod definition;
mod foreign;
mod handlers;
mod machine;
mod mailbox;
mod operation;
mod replay;
mod scheduler;
mod shared;
mod timer;
mod waits;

pub use activity::ActivityCall;
pub use cell::State;
pub use child::{ChildCall, ChildHandle};
pub use combinators::Either;
pub use context::Context;
pub use definition::Workflows;
pub use foreign::ForeignHistory;
pub use machine::Machine;
#[doc(hidden)]
pub use machine::UpdateStatus;
pub(crate) use replay::Replay;
pub use timer::Sleep;
pub use waits::SignalWait;
