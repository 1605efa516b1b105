//! Tools: what an agent can do.

mod call;
mod defaults;
mod definition;
mod meaning;
mod meta;
mod registered;
mod schema;
mod terms;
mod toolbox;

pub use call::{RetryHint, RetryReason, ToolCall, ToolError, ToolErrorKind, ToolResult};
pub use definition::{Confirmation, Finding, Tool, Toolset};
pub(crate) use definition::{DEFAULT_TIMEOUT, Kind};
pub(crate) use meta::CallSource;
pub use meta::ToolCallMeta;
pub(crate) use registered::RegisteredTool;
pub(crate) use terms::{Execution, Gate, Terms};
#[doc(hidden)]
pub use toolbox::{Accepted, Caller, GatedCall, OfferedTool, ReadyCall, Toolbox};
