//! Puts a provider's deltas together as chunks. Tool calls are held back until the model has
//! stopped of its own accord, so one that was cut short never gets out.

use std::collections::{BTreeMap, VecDeque};

use cairnflow_runtime::ToolCall;
use cairnflow_runtime::model::{
    Chunk, ChunkStream, ModelClass, ModelError, Request, StopReason, Thinking, Usage,
};
use futures_util::{Stream, StreamExt, stream};
use serde::de::IgnoredAny;

use super::faults::unavailable;
use super::names::RealNames;

/// Turns one provider's events into calls of an [`Assembly`].
pub(crate) trait Decoder: Send + 'static {
    type Event: Send;

    fn feed(&mut self, event: Self::Event, out: &mut Assembly) -> Result<(), ModelError>;

    /// The events have ended.
    fn close(&mut self, _out: &mut Assembly) {}
}

#[derive(Default)]
pub(crate) struct PartialCall {
    pub id: String,
    pub name: String,
    pub arguments: String,
}

pub(crate) struct Assembly {
    names: RealNames,
    class: ModelClass,
    ready: VecDeque<Chunk>,
    thinking: Option<Thinking>,
    /// By their place in the response.
    pub calls: BTreeMap<u64, PartialCall>,
    pub model: String,
    pub usage: Option<Usage>,
    pub stop_reason: Option<StopReason>,
    /// The provider has said that nothing follows.
    pub is_over: bool,
}

impl Assembly {
    pub fn new(request: &Request, model: &str) -> Result<Self, ModelError> {
        Ok(Self {
            names: RealNames::of(request)?,
            class: request.model_class,
            ready: VecDeque::new(),
            thinking: None,
            calls: BTreeMap::new(),
            model: model.to_owned(),
            usage: None,
            stop_reason: None,
            is_over: false,
        })
    }

    pub fn add_text(&mut self, text: &str) {
        if !text.is_empty() {
            self.end_thinking();
            self.ready.push_back(Chunk::Text(text.to_owned()));
        }
    }

    /// The block of reasoning that is open, or a new one.
    pub fn thinking(&mut self) -> &mut Thinking {
        self.thinking.get_or_insert_default()
    }

    pub fn add_thinking(&mut self, text: &str) {
        if !text.is_empty() {
            self.thinking().text += text;
            self.ready.push_back(Chunk::ThinkingDelta(text.to_owned()));
        }
    }

    pub fn add_signature(&mut self, piece: &str) {
        if !piece.is_empty() {
            self.thinking().signature.get_or_insert_default().push_str(piece);
        }
    }

    pub fn add_redacted(&mut self, data: String) {
        self.end_thinking();
        self.ready.push_back(Chunk::Thinking(Thinking::redacted(data)));
    }

    pub fn end_thinking(&mut self) {
        self.ready.extend(self.thinking.take().map(Chunk::Thinking));
    }

    /// The call at this place, or a new one.
    pub fn call(&mut self, place: u64) -> &mut PartialCall {
        self.end_thinking();
        self.calls.entry(place).or_default()
    }

    pub fn is_tool(&self, wire_name: &str) -> bool {
        self.names.has(wire_name)
    }

    pub fn add_arguments(&mut self, place: u64, delta: &str) {
        if let Some(call) = self.calls.get_mut(&place).filter(|_| !delta.is_empty()) {
            call.arguments += delta;
            let (id, name) = (call.id.clone(), self.names.get(&call.name));
            self.ready.push_back(Chunk::tool_call_delta(id, name, delta.to_owned()));
        }
    }

    fn finish(&mut self) -> Result<(), ModelError> {
        let cut_short = || unavailable("the response ended before the model had stopped");
        let reason = self.stop_reason.take().ok_or_else(cut_short)?;
        let mut calls = std::mem::take(&mut self.calls);
        let is_whole =
            |call: &PartialCall| serde_json::from_str::<IgnoredAny>(&call.arguments).is_ok();
        let reason = match reason {
            StopReason::MaxTokens | StopReason::Refused => {
                calls.clear();
                reason
            }
            StopReason::Other(reason) if !calls.values().all(is_whole) => {
                return Err(unavailable(format_args!(
                    "the model stopped in a tool call: {reason}"
                )));
            }
            StopReason::ToolUse if calls.is_empty() => StopReason::EndTurn,
            _ if calls.is_empty() => reason,
            _ => StopReason::ToolUse,
        };
        self.end_thinking();
        self.ready.extend(calls.into_values().map(|PartialCall { id, name, arguments }| {
            let mut call = ToolCall::from_json_text(self.names.get(&name), &arguments);
            call.id = Some(id).filter(|id| !id.is_empty());
            Chunk::ToolCall(call)
        }));
        if let Some(mut usage) = self.usage.take() {
            (usage.model, usage.model_class) = (Some(self.model.clone()), Some(self.class));
            self.ready.push_back(Chunk::Usage(usage));
        }
        self.ready.push_back(Chunk::Stop(reason));
        Ok(())
    }

    /// The chunks of these events. They end with a stop or with an error.
    pub fn chunks<D: Decoder>(
        self,
        decoder: D,
        events: impl Stream<Item = Result<D::Event, ModelError>> + Send + 'static,
    ) -> ChunkStream {
        let batches = stream::unfold(Some((self, decoder, Box::pin(events))), async |state| {
            let (mut out, mut decoder, mut events) = state?;
            let fed = match events.next().await {
                Some(event) => event.and_then(|event| decoder.feed(event, &mut out)),
                None => {
                    out.is_over = true;
                    Ok(())
                }
            };
            let error = match fed {
                Ok(()) if out.is_over => {
                    decoder.close(&mut out);
                    out.finish().err()
                }
                fed => fed.err(),
            };
            let goes_on = error.is_none() && !out.is_over;
            let batch: Vec<_> = out.ready.drain(..).map(Ok).chain(error.map(Err)).collect();
            Some((stream::iter(batch), goes_on.then_some((out, decoder, events))))
        });
        Box::pin(batches.flatten().fuse())
    }
}

/// `input` leaves out the tokens that were read from the cache or written to it.
pub(crate) fn usage_beside_cache(input: u64, output: u64, read: u64, written: u64) -> Usage {
    let mut usage = Usage::new(input.saturating_add(read).saturating_add(written), output);
    (usage.cache_read_tokens, usage.cache_write_tokens) = (read, written);
    usage
}

/// The stop reasons of Anthropic and Bedrock, which mostly share their names.
pub(crate) fn stop_reason(name: &str) -> StopReason {
    match name {
        "end_turn" | "stop_sequence" => StopReason::EndTurn,
        "tool_use" => StopReason::ToolUse,
        "max_tokens" | "model_context_window_exceeded" => StopReason::MaxTokens,
        "refusal" | "content_filtered" | "guardrail_intervened" => StopReason::Refused,
        other => StopReason::Other(other.to_owned()),
    }
}
