//! What a run may do: fixed caps and budgets, and a policy engine that decides turn by turn.

mod basic;
mod engine;
mod filter;
mod run_policy;

pub use basic::BasicPolicy;
pub use engine::{PolicyDecision, PolicyEngine, PolicyInput};
pub use filter::ToolFilter;
pub use run_policy::{OnMissingFields, RunPolicy};
