//! What users choose or write: how a view that has grown too large is made smaller.

use std::sync::Arc;

use async_trait::async_trait;
use cairnflow_engine::Failure;

use super::standard::Standard;
use crate::error::{Error, Result};
use crate::model::{Message, ModelClient};

/// How an agent keeps its conversations within the model's context window.
///
/// ```
/// # let small_model = cairnflow_runtime::testing::ScriptedModel::new();
/// use cairnflow_runtime::ContextPolicy;
///
/// let context = ContextPolicy::summarize().context_window(200_000).summary_model(small_model);
/// ```
#[derive(Clone)]
#[must_use = "a policy does nothing until it is given to an agent"]
pub struct ContextPolicy {
    pub(crate) strategy: Option<Arc<dyn ContextStrategy>>,
    pub(crate) context_window: Option<u64>,
    pub(crate) summary_model: Option<Arc<dyn ModelClient>>,
    pub(crate) summary_prompt: Option<String>,
}

impl ContextPolicy {
    /// Clears old tool results, and if that is not enough, summarises the oldest messages. This is
    /// the default.
    pub fn summarize() -> Self {
        Self::custom(Standard { summarizes: true })
    }

    /// Clears old tool results, and if that is not enough, leaves the oldest messages out. It calls
    /// no model.
    pub fn truncate() -> Self {
        Self::custom(Standard { summarizes: false })
    }

    /// Shortens nothing, so a request that is too long fails its run.
    pub fn off() -> Self {
        Self { strategy: None, context_window: None, summary_model: None, summary_prompt: None }
    }

    /// Leaves each edit to your own strategy.
    pub fn custom(strategy: impl ContextStrategy) -> Self {
        Self { strategy: Some(Arc::new(strategy)), ..Self::off() }
    }

    /// Edits before a request passes so many tokens, whatever the model's client says of its window.
    pub fn context_window(self, tokens: u64) -> Self {
        Self { context_window: Some(tokens), ..self }
    }

    /// Has this model write summaries, in place of the one that the planner calls.
    pub fn summary_model(self, model: impl ModelClient) -> Self {
        Self { summary_model: Some(Arc::new(model)), ..self }
    }

    /// Replaces the instructions for writing a summary.
    pub fn summary_prompt(self, instructions: impl Into<String>) -> Self {
        Self { summary_prompt: Some(instructions.into()), ..self }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        if self.context_window == Some(0) {
            return Err(Error::invalid("context_window", "it is zero"));
        }
        if self.summary_prompt.as_ref().is_some_and(|prompt| prompt.trim().is_empty()) {
            return Err(Error::invalid("summary_prompt", "it is empty or blank"));
        }
        Ok(())
    }
}

impl Default for ContextPolicy {
    fn default() -> Self {
        Self::summarize()
    }
}

impl std::fmt::Debug for ContextPolicy {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ContextPolicy")
            .field("is_on", &self.strategy.is_some())
            .field("context_window", &self.context_window)
            .finish_non_exhaustive()
    }
}

/// Decides how to make a view smaller. Its edit is recorded, so it may do I/O, and replay does not
/// call it.
///
/// Whatever it asks for, no call is parted from its result, and the run's prompt stays word for word.
///
/// ```
/// use cairnflow_runtime::conversation::{ContextEdit, ContextStrategy, Overflow};
/// use cairnflow_runtime::{ContextPolicy, Failure, async_trait};
///
/// struct NewerHalf;
///
/// #[async_trait]
/// impl ContextStrategy for NewerHalf {
///     async fn edit(&self, overflow: &Overflow) -> Result<ContextEdit, Failure> {
///         Ok(ContextEdit::new().drop_before(overflow.messages().len() / 2))
///     }
/// }
///
/// let context = ContextPolicy::custom(NewerHalf);
/// ```
#[async_trait]
pub trait ContextStrategy: Send + Sync + 'static {
    /// After a refusal the edit must change the view, or the run fails.
    async fn edit(&self, overflow: &Overflow) -> Result<ContextEdit, Failure>;
}

/// A view that does not fit, or soon will not. Sizes are in bytes of text.
#[derive(Debug)]
pub struct Overflow {
    pub(super) messages: Vec<Message>,
    pub(super) entries: Vec<Entry>,
    /// Where the messages begin that the model has yet to respond to, with the call that they answer.
    pub(super) newest: usize,
    pub(super) room: u64,
    pub(super) was_refused: bool,
    pub(super) has_summary: bool,
    /// The size of the view's messages as they are stored, with their results.
    pub(super) stored_bytes: u64,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Entry {
    pub bytes: u64,
    pub bytes_if_cleared: u64,
    /// No cut takes it out.
    pub is_pinned: bool,
    /// It stands in for what earlier cuts took out.
    pub is_summary: bool,
    /// An earlier edit has cleared or shortened its results.
    pub is_stub: bool,
    pub can_cut_before: bool,
}

impl Overflow {
    /// The view, without the system prompt. An edit counts in these.
    pub fn messages(&self) -> &[Message] {
        &self.messages
    }

    /// The size of each message.
    pub fn sizes(&self) -> impl DoubleEndedIterator<Item = u64> + ExactSizeIterator {
        self.entries.iter().map(|entry| entry.bytes)
    }

    /// About how much fits. Aim well below it, since each edit costs the provider's prompt cache.
    pub fn room(&self) -> u64 {
        self.room
    }

    /// Whether the provider has refused the request. Otherwise it has not been sent yet.
    pub fn was_refused(&self) -> bool {
        self.was_refused
    }

    /// The longest summary that the runtime has a model write.
    pub(crate) fn summary_bytes(room: u64) -> u64 {
        (room / 8).clamp(128, 16 << 10)
    }
}

/// A change to the view. Indexes are those of [`Overflow::messages`], and may be past their end.
#[derive(Debug, Clone, Default)]
#[must_use = "an edit does nothing unless the strategy returns it"]
pub struct ContextEdit {
    pub(super) clear_before: usize,
    pub(super) newest_results_bytes: Option<u64>,
    pub(super) cut: Option<(usize, Replacement)>,
}

#[derive(Debug, Clone)]
pub(crate) enum Replacement {
    Summary,
    Nothing,
    Text(String),
}

impl ContextEdit {
    /// An edit that changes nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Replaces the tool results before this message by short stubs.
    pub fn clear_results_before(self, index: usize) -> Self {
        Self { clear_before: index, ..self }
    }

    /// Cuts the results of the latest calls to about so many bytes in all.
    pub fn shorten_newest_results(self, bytes: u64) -> Self {
        Self { newest_results_bytes: Some(bytes), ..self }
    }

    /// Has a model summarise the messages before this one, with any earlier summary.
    pub fn summarize_before(self, index: usize) -> Self {
        Self { cut: Some((index, Replacement::Summary)), ..self }
    }

    /// Leaves out the messages before this one, and tells the model so. An earlier summary stays.
    pub fn drop_before(self, index: usize) -> Self {
        Self { cut: Some((index, Replacement::Nothing)), ..self }
    }

    /// Puts your own summary in place of the messages before this one, and of any earlier summary.
    pub fn replace_before(self, index: usize, summary: impl Into<String>) -> Self {
        Self { cut: Some((index, Replacement::Text(summary.into()))), ..self }
    }
}
