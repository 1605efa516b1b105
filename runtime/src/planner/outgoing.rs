//! What happens to a request of the conversation's view on its way to the model: it is checked
//! against the window and against the request before it, and it is recorded.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use cairnflow_engine::{Client, Name};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::Notify;

use super::capture::Capturing;
use crate::conversation::{
    Budget, Conversation, Digest, Item, LastRequest, Measure, REQUEST_KIND, RequestRecord,
    RequestSettings, Source, Span, drop_bound_thinking, shared_stream,
};
use crate::model::{
    Chunk, Message, ModelClass, ModelClient, ModelError, Request, Role, Target, ToolDefinition,
};
use crate::outcome::ErrorKind;

/// A record holds at most this much of messages that the planner has added or changed.
const MAX_OWN_MESSAGE_BYTES: u64 = 64 << 10;
const MAX_KNOWN_HEADS: usize = 4096;

/// The registered system prompts and tool lists that the log is known to hold.
#[derive(Default)]
pub(crate) struct SharedHeads(Mutex<HashSet<Digest>>);

impl SharedHeads {
    /// False if the engine has no such streams, or cannot be asked now.
    async fn store(&self, client: &Client, digest: Digest, head: &(impl Serialize + Sync)) -> bool {
        if self.0.lock().contains(&digest) {
            return true;
        }
        if !client.backend().keeps_log() {
            return false;
        }
        let stream = shared_stream(digest);
        let is_stored = match client.latest(&stream).await {
            Ok(Some(_)) => true,
            Ok(None) => client.publish(&stream, "head", head).await.is_ok(),
            Err(_) => false,
        };
        if is_stored {
            let mut known = self.0.lock();
            if known.len() == MAX_KNOWN_HEADS {
                known.clear();
            }
            known.insert(digest);
        }
        is_stored
    }
}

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
    crowding: Option<Crowding>,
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
            seen.crowding = Some(Crowding { refusal: Some(error.clone()), ..self.crowding });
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

    pub fn take_sent(&self) -> Option<Sent> {
        self.seen.lock().sent.take()
    }

    /// The request of the view that is behind a planner's failure, if an edit could help it.
    /// `error` is the model's, if the failure is one.
    pub fn crowding_behind(
        &self,
        error: Option<ModelError>,
        tools: &[ToolDefinition],
    ) -> Option<Crowding> {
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
        Some(Crowding {
            model: None,
            model_name: None,
            model_class: ModelClass::Default,
            budget: self.budget(Target::default(), None, fixed_bytes, view_bytes),
            refusal: Some(error),
        })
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
        let has_goal = self.conversation.edits.cut.as_ref().is_some_and(|cut| cut.goal.is_some());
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
        let mut copies = self.add_head(&mut record, client, request, &parts).await;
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
        self.seen.lock().crowding = Some(crowding);
        self.held_back.notify_one();
        tokio::task::yield_now().await;
        ModelError::new(ErrorKind::ContextOverflow, "the conversation must be shortened first")
    }

    /// What is registered is stored once for all runs. Anything else may be about a person, so it is
    /// stored with a run, and goes when that is deleted. Returns what the record has a copy of.
    async fn add_head(
        &self,
        record: &mut RequestRecord,
        client: &Capturing,
        request: &Request,
        parts: &Parts,
    ) -> Vec<Digest> {
        let shared = &client.planner.resources.shared_heads;
        let engine = client.planner.publisher.activity.client();
        let is_copied =
            |digest| self.conversation.parts().any(|part| part.notes.copies.contains(&digest));
        let mut copies = Vec::new();
        if let Some(Measure { digest, .. }) = parts.system {
            record.system = Some(digest);
            let is_registered = self.seen.lock().registered_prompt == Some(digest);
            let is_shared =
                is_registered && shared.store(&engine, digest, &request.messages[0]).await;
            if !is_shared && !is_copied(digest) {
                record.system_copy = Some(request.messages[0].clone());
                copies.push(digest);
            }
        }
        if !request.tools.is_empty() {
            let digest = parts.tools.digest;
            record.tools = Some(digest);
            let is_shared = shared.0.lock().contains(&digest);
            let is_shared = is_shared
                || (self.are_registered(&request.tools)
                    && shared.store(&engine, digest, &request.tools).await);
            if !is_shared && !is_copied(digest) {
                record.tools_copy = Some(request.tools.clone());
                copies.push(digest);
            }
        }
        copies
    }

    fn are_registered(&self, tools: &[ToolDefinition]) -> bool {
        let mut registered = self.registered_tools.iter();
        tools.iter().all(|tool| registered.any(|known| known == tool))
    }
}

impl std::fmt::Debug for Outgoing {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Outgoing").finish_non_exhaustive()
    }
}

/// How the messages are made of the view, unless they are just that, and the size of the view's share.
fn spans_of(messages: &[Message], measures: &[Measure], view: &[Item]) -> (Option<Vec<Span>>, u64) {
    let is_the_view = messages.iter().eq(view.iter().map(|item| &*item.message));
    if is_the_view && view.iter().all(|item| item.source != Source::DueAside) {
        return (None, measures.iter().map(|measure| measure.bytes).sum());
    }
    // A failed turn's asides are not kept, so they are recorded as the planner's own messages are.
    let lasting = view.iter().filter(|item| item.source != Source::DueAside);
    let digests: Vec<_> = lasting.map(|item| Measure::of_message(&item.message).digest).collect();
    let places: HashMap<_, _> =
        digests.iter().copied().enumerate().rev().map(|(place, digest)| (digest, place)).collect();
    let (mut spans, mut view_bytes, mut own_bytes) = (Vec::new(), 0, 0);
    for (message, measure) in messages.iter().zip(measures) {
        if let Some(Span::View(first, count)) = spans.last_mut()
            && digests.get(*first + *count) == Some(&measure.digest)
        {
            *count += 1;
            view_bytes += measure.bytes;
        } else if let Some(&place) = places.get(&measure.digest) {
            spans.push(Span::View(place, 1));
            view_bytes += measure.bytes;
        } else {
            own_bytes += measure.bytes;
            if own_bytes <= MAX_OWN_MESSAGE_BYTES {
                spans.push(Span::Message(message.clone()));
            }
        }
    }
    (Some(spans), view_bytes)
}
