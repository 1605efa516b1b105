//! Agents that survive `kill -9`: a runtime for AI agents on Cairnflow's embedded workflow engine.
//!
//! An agent is a planner and some tools. Every planner call, tool call and answer from a person is
//! recorded, so a run goes on where it stopped, and can wait a week for an approval.
//!
//! ```
//! use cairnflow_runtime::testing::ScriptedModel;
//! use cairnflow_runtime::{Agent, Failure, ModelPlanner, Runtime, Tool, ToolCallMeta};
//!
//! /// Tells the weather in a city.
//! #[derive(serde::Deserialize, schemars::JsonSchema)]
//! struct Forecast {
//!     city: String,
//! }
//!
//! async fn forecast(_: ToolCallMeta, payload: Forecast) -> Result<String, Failure> {
//!     Ok(format!("Sunny in {}", payload.city))
//! }
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! // Any `ModelClient` will do. This one follows a script.
//! let model = ScriptedModel::new()
//!     .call("weather.api.forecast", serde_json::json!({"city": "Oslo"}))
//!     .answer("It is sunny.");
//! let agent = Agent::new("weather.chat", ModelPlanner::new(model).system("Be brief."))
//!     .tool(Tool::new("weather.api.forecast", forecast));
//!
//! let runtime = Runtime::builder().agent(agent).open(&folder).await?;
//! runtime.create_session("ada").await?;
//! let outcome = runtime.agent("weather.chat").run("ada", "How is it in Oslo?").await?;
//! assert_eq!(outcome.text(), Some("It is sunny."));
//! runtime.shutdown().await?;
//! # Ok(())
//! # }
//! ```

pub mod awaits;
pub mod client;
pub mod conversation;
pub mod events;
pub mod host;
pub mod inspect;
pub mod model;
#[doc(hidden)]
pub mod open_files;
pub mod planner;
pub mod policy;
pub mod prompt;
pub mod store;
pub mod testing;
pub mod tool;

mod access;
mod agent;
mod agent_loop;
mod context;
mod error;
mod hidden_text;
mod json;
mod listening;
mod names;
mod outage;
mod outcome;
mod retention;
mod runtime;
mod telemetry;
mod template;
mod worker;

pub use access::Access;
pub use agent::Agent;
pub use agent_loop::workflows;
pub use async_trait::async_trait;
pub use awaits::{Await, Decision, Resolution};
pub use cairnflow_engine as engine;
pub use cairnflow_engine::{Cursor, Failure, Retry};
pub use client::{AgentRun, RuntimeClient, Stop};
pub use context::{Caps, ParentCall, RunContext, RunLink};
pub use conversation::ContextPolicy;
pub use error::{Error, Refusal, Result};
pub use events::Profile;
#[doc(hidden)]
pub use hidden_text::spell_out_hidden;
pub use listening::Listening;
pub use names::AgentRef;
pub use outcome::{ErrorKind, Limit, RunError, RunOutcome, RunOutput};
pub use planner::{ModelPlanner, Plan, PlanInput, Planner, PlannerContext};
pub use policy::RunPolicy;
pub use runtime::{Runtime, RuntimeBuilder};
pub use tool::{Confirmation, Finding, Tool, ToolCall, ToolCallMeta, Toolset};
