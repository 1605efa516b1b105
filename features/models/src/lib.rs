//! Model clients for Cairnflow agents, and a rate limiter for any of them.
//!
//! | Cargo feature | Client |
//! |---|---|
//! | `openai` (default) | `OpenAi`: chat completions, at OpenAI or any compatible server |
//! | `anthropic` (default) | `Anthropic`: the Messages API |
//! | `bedrock` | `Bedrock`: AWS's Converse API |
//!
//! ```
//! use cairnflow_models::{OpenAi, RateLimiter};
//! use cairnflow_runtime::{Agent, ModelPlanner};
//!
//! let model = OpenAi::builder("qwen3").base_url("http://localhost:11434/v1").build()?;
//! let limiter = RateLimiter::builder(60_000).maximum(1_000_000).build()?;
//! let agent = Agent::new("support.chat", ModelPlanner::new(limiter.wrap(model)));
//! # Ok::<(), cairnflow_models::SetupError>(())
//! ```
//!
//! No client retries. A failed call fails its planner call, which the engine retries durably, after
//! the wait that the provider asked for.

pub mod limiter;

#[cfg(feature = "anthropic")]
mod anthropic;
#[cfg(feature = "bedrock")]
mod bedrock;
mod error;
#[cfg(feature = "openai")]
mod openai;
#[cfg(any(feature = "openai", feature = "anthropic", feature = "bedrock"))]
#[cfg_attr(
    not(all(feature = "openai", feature = "anthropic", feature = "bedrock")),
    allow(dead_code, reason = "each provider uses a part of what they share")
)]
mod provider;

#[cfg(feature = "anthropic")]
pub use anthropic::{Anthropic, AnthropicBuilder};
#[cfg(feature = "bedrock")]
pub use aws_config;
#[cfg(feature = "bedrock")]
pub use bedrock::{Bedrock, BedrockBuilder};
pub use error::SetupError;
pub use limiter::RateLimiter;
#[cfg(feature = "openai")]
pub use openai::{OpenAi, OpenAiBuilder};
