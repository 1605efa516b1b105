//! What runs tell the world. `docs/events.md` lists every event and field.
//!
//! [`HookEvent`]s are the full record, and are stored in the log. [`StreamEvent`]s are what one
//! audience gets to see of them, as its [`Profile`] says.

mod hook;
mod log_id;
mod payloads;
mod profile;
mod stored;
mod stream;
mod subscription;

use async_trait::async_trait;
use cairnflow_engine::Failure;

pub use hook::{Attempt, Hook, HookEvent};
use log_id::LogId;
pub use payloads::*;
pub use profile::{ChildPolicy, EventKind, Profile};
pub(crate) use stored::{HOOK_KIND, Origin, Publisher, RunNews, Stored};
pub use stream::{StreamEvent, StreamPayload};
pub use subscription::{EventStream, Events, HookStream};
pub(crate) use subscription::{events_of, hooks_of};

/// Gets every hook event of the log, in order and at least once.
///
/// It never holds up a run. After an error or a panic it gets the same event again, and after a
/// restart it goes on from about where it was; use the event's id, with its
/// [`log_id`](HookEvent::log_id), to drop repeats.
#[async_trait]
pub trait HookSubscriber: Send + Sync + 'static {
    /// Handles one event.
    async fn handle(&self, event: &HookEvent) -> Result<(), Failure>;

    /// Called when the runtime shuts down.
    async fn close(&self) {}
}

/// Gets the stream events of all runs, on the same terms as a [`HookSubscriber`]. Those of child runs
/// are left out if its profile has children [off](ChildPolicy::Off).
///
/// ```
/// use cairnflow_runtime::events::{StreamEvent, StreamPayload, StreamSink};
/// use cairnflow_runtime::{Failure, Profile, Runtime, async_trait};
///
/// struct Printer;
///
/// #[async_trait]
/// impl StreamSink for Printer {
///     async fn send(&self, event: &StreamEvent) -> Result<(), Failure> {
///         if let StreamPayload::AssistantReply { text, .. } = &event.payload {
///             println!("{}: {text:?}", event.run_id);
///         }
///         Ok(())
///     }
/// }
///
/// let builder = Runtime::builder().sink("printer", Profile::user_chat(), Printer);
/// ```
#[async_trait]
pub trait StreamSink: Send + Sync + 'static {
    /// Delivers one event.
    async fn send(&self, event: &StreamEvent) -> Result<(), Failure>;

    /// Called when the runtime shuts down.
    async fn close(&self) {}
}
