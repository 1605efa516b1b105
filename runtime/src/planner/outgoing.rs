//! What happens to a request of the conversation's view on its way to the model: it is checked
//! against the window and against the request before it, and it is recorded.

use std::sync::Arc;

use cairnflow_engine::Name;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::capture::Capturing;
use super::recording::spans_of;
use crate::conversation::{
    Budget, Conversation, Digest, LastRequest, Measure, REQUEST_KIND, RequestRecord,
    RequestSettings, drop_bound_thinking,
};
use crate::model::{
    Chunk, Message, ModelClass, ModelClient, ModelError, Request, Role, Target, ToolDefinition,
};
use crate::outcome::ErrorKind;

/// The requests that one planner call makes of its view.
pub(crate) struct Outgoing {
    pub conversation: Conversation,
    pub turn: u32,
    pub edit_count: usize,
    /// Whether a request that is nearly too long is held back for an edit.
    pub edits_ahead: bool,
    /// The agent's own setting, which wins over a client's.
    pub context_window: Option<u64>,
    pub registered_tools: Arc<[ToolDefinition]>,
    pub is_of_model_planner: bool,
    pub seen: Mutex<Seen>,
    pub held_back: Notify,
}

#[derive(Default)]
pub(crate) struct Seen {
    /// The length of the system prompt, if the planner has asked for a request.
    system_bytes: Option<usize>,
    registered_prompt: Option<Digest>,
    has_captured: bool,
    crowding: Option<Box<Crowding>>,
    sent: Option<Sent>,
}

/// A request that was too long, or would have been, or whose reasoning was refused.
pub(crate) struct Crowding {
    /// Absent if the planner called a client that it had not captured.
    pub model: Option<Arc<dyn ModelClient>>,
    pub model_name: Option<String>,
    pub model_class: ModelClass,
    pub budget: Budget,
    /// Absent if it was held back.
    pub refusal: Option<ModelError>,
}

/// A request that a model has answered.
#[derive(Clone)]
pub(crate) struct Sent {
    pub request: LastRequest,
    /// What the run's events now hold a copy of.
    pub copies: Vec<Digest>,
    /// The view's size before and after its bound reasoning was dropped, if it had to be.
    pub dropped_thinking: Option<(u64, u64)>,
}

/// Follows one request to its end.
pub(super) struct Ticket {
    outgoing: Arc<Outgoing>,
    crowding: Crowding,
    /// Absent for a request that is not part of the conversation, such as a router's.
    sent: Option<Sent>,
}

impl Ticket {
    pub fn see(&mut self, chunk: &Chunk) {
        let Some(sent) = &mut self.sent else { return };
        match chunk {
            Chunk::Usage(usage) => {
                sent.request.tokens = sent.request.tokens.saturating_add(usage.input_tokens)
            }
            Chunk::Stop(_) => {}
            _ => return,
        }
        self.outgoing.seen.lock().sent = Some(sent.clone());
    }

    pub fn fail(self, error: &ModelError) {
        let mut seen = self.outgoing.seen.lock();
        if self.sent.is_some() {
            seen.sent = None;
        }
        if calls_for_edit(error) {
            seen.crowding =
                Some(Box::new(Crowding { refusal: Some(error.clone()), ..self.crowding }));
        }
    }
}

fn calls_for_edit(error: &ModelError) -> bool {
    error.kind == ErrorKind::ContextOverflow || error.refuses_thinking
}

/// A request, taken apart.
struct Parts {
    /// Of its first message, if that is a system prompt and no part of the view.
    system: Option<Measure>,
    tools: Measure,
    messages: Vec<Measure>,
}

impl Parts {
    fn of(request: &Request, first_of_view: Option<Digest>) -> Self {
        let mut messages: Vec<_> = request.messages.iter().map(Measure::of_message).collect();
        let has_system = request.messages.first().is_some_and(|first| first.role == Role::System)
            && first_of_view != Some(messages[0].digest);
        let system = has_system.then(|| messages.remove(0));
        Self { system, tools: Measure::of_tools(&request.tools), messages }
    }

    fn bytes(&self) -> u64 {
        self.system.iter().chain(&self.messages).map(|it| it.bytes).sum::<u64>() + self.tools.bytes
    }

    fn head(&self, target: &Target) -> Digest {
        let model = Measure::of_text(target.model.as_deref().unwrap_or_default());
        Digest::of_all([model.digest, self.system.unwrap_or_default().digest, self.tools.digest])
    }

    fn digest_of_first(&self, count: usize) -> Digest {
        Digest::of_all(self.messages.iter().take(count).map(|message| message.digest))
    }

    fn extends(&self, last: &LastRequest, target: &Target) -> bool {
        last.head == self.head(target) && last.digest == self.digest_of_first(last.messages)
    }
}

impl Outgoing {
    pub fn note_request(&self, system_bytes: usize) {
        self.seen.lock().system_bytes = Some(system_bytes);
    }

    pub fn note_registered_prompt(&self, text: &str) {
        if self.is_of_model_planner {
            let digest = Measure::of_message(&Message::system(text)).digest;
            self.seen.lock().registered_prompt = Some(digest);
        }
    }

    pub(super) fn registered_prompt(&self) -> Option<Digest> {
        self.seen.lock().registered_prompt
    }

    pub fn take_sent(&self) -> Option<Sent> {
        self.seen.lock().sent.take()
    }

    /// The request of the view that is behind a planner's failure, if an edit could help it.
    /// `error` is the model's, if the failure is one.
    pub fn crowding_behind(
        &self,
        error: Option<ModelError>,
        tools: &[ToolDefinition],
    ) -> Option<Box<Crowding>> {
        if error.as_ref().is_some_and(|error| !calls_for_edit(error)) {
            return None;
        }
        let mut seen = self.seen.lock();
        if seen.has_captured {
            return seen.crowding.take();
        }
        let (system_bytes, error) = seen.system_bytes.zip(error)?;
        let view = self.conversation.view();
        let view_bytes = view.iter().map(|item| Measure::of_message(&item.message).bytes).sum();
        let fixed_bytes = system_bytes as u64 + Measure::of_tools(tools).bytes;
        Some(Box::new(Crowding {
            model: None,
            model_name: None,
            model_class: ModelClass::Default,
            budget: self.budget(Target::default(), None, fixed_bytes, view_bytes),
            refusal: Some(error),
        }))
    }

    fn budget(
        &self,
        mut target: Target,
        max_tokens: Option<u32>,
        fixed_bytes: u64,
        view_bytes: u64,
    ) -> Budget {
        target.context_window = self.context_window.or(target.context_window);
        let learned = self.conversation.edits.window.clone();
        let last_request = self.conversation.last_request();
        Budget { target, learned, last_request, max_tokens, fixed_bytes, view_bytes }
    }

    pub(super) async fn prepare(
        self: &Arc<Self>,
        client: &Capturing,
        request: &mut Request,
        target: Target,
    ) -> Result<Ticket, ModelError> {
        self.seen.lock().has_captured = true;
        let view = self.conversation.view();
        let first_of_view = view.first().map(|item| Measure::of_message(&item.message).digest);
        let mut parts = Parts::of(request, first_of_view);
        let own_messages = &request.messages[usize::from(parts.system.is_some())..];
        let (spans, view_bytes) = spans_of(own_messages, &parts.messages, &view);
        drop(view);

        let fixed_bytes = parts.bytes() - view_bytes;
        let mut crowding = Crowding {
            model: Some(client.model.clone()),
            model_name: request.model.clone(),
            model_class: request.model_class,
            budget: self.budget(target.clone(), request.max_tokens, fixed_bytes, view_bytes),
            refusal: None,
        };
        let has_goal = self.conversation.edits.has_goal();
        if has_goal || (self.edits_ahead && crowding.budget.is_crowded()) {
            return Err(self.hold_back(crowding).await);
        }

        let last = self.conversation.last_request();
        let breaks_prefix = last.is_some_and(|last| !parts.extends(&last, &target));
        let mut dropped_thinking = None;
        if breaks_prefix && drop_bound_thinking(&mut request.messages) {
            parts = Parts::of(request, first_of_view);
            dropped_thinking = Some((view_bytes, parts.bytes().saturating_sub(fixed_bytes)));
            crowding.budget.view_bytes = parts.bytes().saturating_sub(fixed_bytes);
        }
        if client.is_quiet {
            return Ok(Ticket { outgoing: self.clone(), crowding, sent: None });
        }

        let own = &self.conversation.own;
        let mut record = RequestRecord {
            turn: self.turn,
            settings: RequestSettings::of(request, target.provider.clone(), target.model.clone()),
            own: (own.messages.len(), own.asides.len(), self.edit_count),
            digest: parts.digest_of_first(usize::MAX),
            spans,
            breaks_prefix,
            ..RequestRecord::default()
        };
        let system = parts.system.map(|system| system.digest);
        let mut copies =
            self.add_head(&mut record, client, request, system, parts.tools.digest).await;
        let activity = &client.planner.publisher.activity;
        // The record is only for show, so one that is too large does not hold the request back.
        if let Err(failure) = activity.publish(Name::new(REQUEST_KIND), &record).await {
            tracing::warn!(%failure, "a model request was not recorded");
            copies.clear();
        }
        let request = LastRequest {
            head: parts.head(&target),
            messages: parts.messages.len(),
            digest: record.digest,
            bytes: parts.bytes(),
            tokens: 0,
        };
        let sent = Some(Sent { request, copies, dropped_thinking });
        Ok(Ticket { outgoing: self.clone(), crowding, sent })
    }

    /// The planner's activity drops the planner as soon as this yields. So only a planner that calls
    /// its model on another task gets the error.
    async fn hold_back(&self, crowding: Crowding) -> ModelError {
        self.seen.lock().crowding = Some(Box::new(crowding));
        self.held_back.notify_one();
        tokio::task::yield_now().await;
        ModelError::new(ErrorKind::ContextOverflow, "the conversation must be shortened first")
    }
}

// `PlanInput` holds one, and is released as unwind safe. No user's code runs under the lock.
impl std::panic::RefUnwindSafe for Outgoing {}

impl std::fmt::Debug for Outgoing {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Outgoing").finish_non_exhaustive()
    }
}
