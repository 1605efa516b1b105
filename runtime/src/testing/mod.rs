//! Testing agents and stores.

mod conformance;
mod scripted;

pub use conformance::check_stores;
pub use scripted::ScriptedModel;
