//! Tools: what an agent can do.

mod call;
mod defaults;
mod definition;
mod meta;
mod registered;
mod schema;
mod terms;
mod toolbox;

pub use call::{RetryHint, RetryReason, ToolCall, ToolError, ToolResult};
pub use definition::{Confirmation, Tool, Toolset};
pub(crate) use definition::{DEFAULT_TIMEOUT, Kind};
pub(crate) use meta::CallSource;
pub use meta::ToolCallMeta;
pub(crate) use registered::RegisteredTool;
pub(crate) use terms::{Execution, Gate};
#[doc(hidden)]
pub use toolbox::{Accepted, Caller, GatedCall, OfferedTool, ReadyCall, Toolbox};
