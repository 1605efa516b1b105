use std::collections::{BTreeMap, BTreeSet};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use serde_json::Value;

use super::{HookEvent, RunNews, StreamEvent, StreamPayload};

/// A group of stream events that a [`Profile`] shows or hides.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum EventKind {
    /// `workflow`, `context_edited` and `retry_scheduled`.
    Workflow,
    /// `assistant_reply`.
    AssistantReply,
    /// `planner_thought`.
    Thoughts,
    /// `prompt_rendered`.
    Prompts,
    /// `tool_start`, `tool_update`, `tool_end` and the two kinds of delta.
    Tools,
    /// The `await_` events, `tool_authorization` and `outcome_resolved`.
    Awaits,
    /// `usage`.
    Usage,
    /// `child_run_linked`.
    ChildLinks,
    /// The field `debug_error`, and the signatures and redacted data of reasoning.
    Internals,
}

/// How a stream shows child runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ChildPolicy {
    /// Not at all: only the parent's tool call and its result.
    Off,
    /// All their events, each under its own run id.
    Flatten,
    /// A link to each, for following it separately, and their awaits, which someone has to see.
    /// A sink cannot follow links, so it gets all their events.
    Linked,
}

type HintOverride = dyn Fn(&Value) -> Option<String> + Send + Sync;

/// What one audience sees. `run_stream_end` is always shown.
#[derive(Clone)]
#[must_use = "a profile does nothing until a subscription or sink uses it"]
pub struct Profile {
    kinds: BTreeSet<EventKind>,
    children: ChildPolicy,
    hints: BTreeMap<String, Arc<HintOverride>>,
}

impl Profile {
    /// A profile that shows these kinds.
    pub fn new(kinds: impl IntoIterator<Item = EventKind>, children: ChildPolicy) -> Self {
        Self { kinds: kinds.into_iter().collect(), children, hints: BTreeMap::new() }
    }

    /// For end users: all but usage and internals, with children linked.
    pub fn user_chat() -> Self {
        Self::agent_debug()
            .hide(EventKind::Usage)
            .hide(EventKind::Internals)
            .children(ChildPolicy::Linked)
    }

    /// For developers: everything, with children flattened.
    pub fn agent_debug() -> Self {
        use EventKind::*;
        Self::new(
            [
                Workflow,
                AssistantReply,
                Thoughts,
                Prompts,
                Tools,
                Awaits,
                Usage,
                ChildLinks,
                Internals,
            ],
            ChildPolicy::Flatten,
        )
    }

    /// For dashboards: `usage` and `workflow`, with children off. To count the tokens of children
    /// too, [flatten](ChildPolicy::Flatten) them.
    pub fn metrics() -> Self {
        Self::new([EventKind::Usage, EventKind::Workflow], ChildPolicy::Off)
    }

    /// Also shows this kind.
    pub fn show(mut self, kind: EventKind) -> Self {
        self.kinds.insert(kind);
        self
    }

    /// Hides this kind.
    pub fn hide(mut self, kind: EventKind) -> Self {
        self.kinds.remove(&kind);
        self
    }

    /// Shows child runs in this way.
    pub fn children(self, children: ChildPolicy) -> Self {
        Self { children, ..self }
    }

    /// Words a tool's display hint for this audience, from the call's payload, which may be invalid.
    /// `None` keeps the stored hint, which is never changed.
    pub fn display_hint(
        mut self,
        tool: impl Into<String>,
        hint: impl Fn(&Value) -> Option<String> + Send + Sync + 'static,
    ) -> Self {
        self.hints.insert(tool.into(), Arc::new(hint));
        self
    }

    pub(crate) fn shows_children(&self) -> bool {
        self.children != ChildPolicy::Off
    }

    /// `is_of_child` says that the news is of a run below the one that the stream is about.
    pub(crate) fn project(&self, news: RunNews, is_of_child: bool) -> Option<StreamEvent> {
        let is_end = matches!(news, RunNews::StreamEnd(_));
        let (RunNews::Hook(event) | RunNews::StreamEnd(event)) = news;
        let HookEvent {
            id,
            timestamp,
            run_id,
            agent_id,
            session_id,
            parent_run_id,
            attempt,
            hook,
            log_id,
            ..
        } = event;
        let mut payload =
            if is_end { StreamPayload::RunStreamEnd {} } else { StreamPayload::of(hook)? };
        let kinds = payload.kinds();
        let passes_child_policy = match self.children {
            ChildPolicy::Off => !is_of_child && kinds != [EventKind::ChildLinks],
            ChildPolicy::Linked => !is_of_child || kinds == [EventKind::Awaits],
            ChildPolicy::Flatten => true,
        };
        let is_shown = kinds.is_empty() || kinds.iter().any(|kind| self.kinds.contains(kind));
        if !(passes_child_policy && is_shown) {
            return None;
        }
        let hides_internals = !self.kinds.contains(&EventKind::Internals);
        match &mut payload {
            StreamPayload::Workflow(progress) if hides_internals => {
                progress.error.iter_mut().for_each(|error| error.debug_error = None)
            }
            StreamPayload::RetryScheduled(retry) if hides_internals => {
                retry.error.debug_error = None
            }
            StreamPayload::ContextEdited(edit) if hides_internals => edit.debug_error = None,
            StreamPayload::PlannerThought(thought) if hides_internals => {
                (thought.signature, thought.redacted) = (None, None);
                thought.text.as_ref().or(thought.note.as_ref())?;
            }
            StreamPayload::ToolStart(start) => {
                // The arguments may be anything that a model made up, and a hint is only for show.
                let reworded = self.hints.get(&start.tool_name).and_then(|hint| {
                    catch_unwind(AssertUnwindSafe(|| hint(&start.payload))).ok()?
                });
                start.display_hint = reworded.or(start.display_hint.take());
            }
            _ => {}
        }
        Some(StreamEvent {
            log_id,
            id,
            timestamp,
            run_id,
            agent_id,
            session_id,
            parent_run_id,
            attempt,
            payload,
        })
    }
}

impl Default for Profile {
    fn default() -> Self {
        Self::user_chat()
    }
}

impl std::fmt::Debug for Profile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Profile")
            .field("kinds", &self.kinds)
            .field("children", &self.children)
            .finish_non_exhaustive()
    }
}
