//! Tools: what an agent can do.

mod call;
mod definition;
mod meta;
mod registered;
mod schema;

pub use call::{RetryHint, RetryReason, ToolCall, ToolError, ToolResult};
pub(crate) use definition::Kind;
pub use definition::{Confirmation, Tool, Toolset};
pub use meta::ToolCallMeta;
pub(crate) use registered::RegisteredTool;
