//! Puts a provider's deltas together as chunks. Tool calls are held back until the model has
//! stopped of its own accord, so one that was cut short never gets out.

use std::collections::{BTreeMap, VecDeque};

use cairnflow_runtime::ToolCall;
use cairnflow_runtime::model::{
    Chunk, ChunkStream, ModelClass, ModelError, Request, StopReason, Thinking, Usage,
};
use futures_util::{Stream, StreamExt, stream};
use serde::de::IgnoredAny;

use super::bounds::{MAX_CALLS, MAX_CONTENT_BYTES, too_large};
use super::faults::unavailable;
use super::names::RealNames;

/// The stop reason of a response that has filled the context window.
pub(crate) const WINDOW_FULL: &str = "model_context_window_exceeded";
/// A call's id and name are copied into each of its deltas. Up to this size, that is not counted.
const USUAL_LABEL_BYTES: usize = 256;

/// Turns one provider's events into calls of an [`Assembly`].
pub(crate) trait Decoder: Send + 'static {
    type Event: Send;

    /// Whether calls have a place among the text and the reasoning. What follows a call then
    /// waits with it, to keep that order.
    const ORDERS_CALLS: bool;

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
    /// Text and reasoning that wait behind calls, each with the number of calls before it.
    held: VecDeque<(usize, Chunk)>,
    orders_calls: bool,
    content_bytes: usize,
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
            held: VecDeque::new(),
            orders_calls: false,
            content_bytes: 0,
            thinking: None,
            calls: BTreeMap::new(),
            model: model.to_owned(),
            usage: None,
            stop_reason: None,
            is_over: false,
        })
    }

    /// Counts bytes that are kept or passed on. The `add_` methods count their own.
    pub fn count(&mut self, bytes: usize) {
        self.content_bytes = self.content_bytes.saturating_add(bytes);
    }

    fn check_size(&self) -> Result<(), ModelError> {
        if self.content_bytes > MAX_CONTENT_BYTES {
            return Err(too_large(MAX_CONTENT_BYTES, "bytes"));
        }
        if self.calls.len() > MAX_CALLS {
            return Err(too_large(MAX_CALLS, "tool calls"));
        }
        Ok(())
    }

    fn add_block(&mut self, chunk: Chunk) {
        if self.orders_calls && !self.calls.is_empty() {
            self.count(size_of::<Chunk>());
            self.held.push_back((self.calls.len(), chunk));
        } else {
            self.ready.push_back(chunk);
        }
    }

    /// Lets out what waited behind at most so many calls.
    fn release(&mut self, calls: usize) {
        let free = self.held.partition_point(|(calls_before, _)| *calls_before <= calls);
        self.ready.extend(self.held.drain(..free).map(|(_, chunk)| chunk));
    }

    pub fn add_text(&mut self, text: &str) {
        if !text.is_empty() {
            self.end_thinking();
            self.count(text.len());
            self.add_block(Chunk::Text(text.to_owned()));
        }
    }

    /// The block of reasoning that is open, or a new one.
    pub fn thinking(&mut self) -> &mut Thinking {
        self.thinking.get_or_insert_default()
    }

    pub fn add_thinking(&mut self, text: &str) {
        if !text.is_empty() {
            self.count(text.len());
            self.thinking().text += text;
            self.ready.push_back(Chunk::ThinkingDelta(text.to_owned()));
        }
    }

    pub fn add_signature(&mut self, piece: &str) {
        if !piece.is_empty() {
            self.count(piece.len());
            self.thinking().signature.get_or_insert_default().push_str(piece);
        }
    }

    pub fn add_redacted(&mut self, data: String) {
        self.end_thinking();
        self.count(data.len());
        self.add_block(Chunk::Thinking(Thinking::redacted(data)));
    }

    pub fn end_thinking(&mut self) {
        if let Some(thinking) = self.thinking.take() {
            self.add_block(Chunk::Thinking(thinking));
        }
    }

    /// The call at this place, or a new one.
    pub fn call(&mut self, place: u64) -> &mut PartialCall {
        self.end_thinking();
        self.calls.entry(place).or_default()
    }

    /// The call at this place, with its id and name.
    pub fn begin_call(&mut self, place: u64, id: &str, name: &str) -> &mut PartialCall {
        self.count(id.len() + name.len());
        let call = self.call(place);
        id.clone_into(&mut call.id);
        name.clone_into(&mut call.name);
        call
    }

    pub fn is_tool(&self, wire_name: &str) -> bool {
        self.names.has(wire_name)
    }

    pub fn add_arguments(&mut self, place: u64, delta: &str) {
        // One event may have many deltas, and the size is otherwise checked only after it.
        if delta.is_empty() || self.content_bytes > MAX_CONTENT_BYTES {
            return;
        }
        let Some(call) = self.calls.get_mut(&place) else { return };
        call.arguments += delta;
        let id = call.id.clone();
        let name = self.names.get(&call.name);
        self.count(delta.len() + (id.len() + name.len()).saturating_sub(USUAL_LABEL_BYTES));
        self.ready.push_back(Chunk::tool_call_delta(id, name, delta.to_owned()));
    }

    fn add_usage(&mut self) {
        if let Some(mut usage) = self.usage.take() {
            usage.model = Some(self.model.clone());
            usage.model_class = Some(self.class);
            self.ready.push_back(Chunk::Usage(usage));
        }
    }

    fn overflow(&self) -> ModelError {
        let mut error =
            ModelError::context_overflow("the context window filled up during the response");
        error.code = Some(WINDOW_FULL.to_owned());
        let total = self.usage.as_ref().map(|usage| usage.total_tokens);
        error.context_window = total.filter(|tokens| *tokens > 0);
        error
    }

    fn finish(&mut self) -> Result<(), ModelError> {
        let cut_short = || unavailable("the response ended before the model had stopped");
        let reason = self.stop_reason.take().ok_or_else(cut_short)?;
        if matches!(&reason, StopReason::Other(name) if name == WINDOW_FULL) {
            let overflow = self.overflow();
            // The tokens are paid for, though the response is of no use.
            self.add_usage();
            return Err(overflow);
        }
        self.end_thinking();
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
        for (calls_before, PartialCall { id, name, arguments }) in calls.into_values().enumerate() {
            self.release(calls_before);
            let mut call = ToolCall::from_json_text(self.names.get(&name), &arguments);
            call.id = Some(id).filter(|id| !id.is_empty());
            self.ready.push_back(Chunk::ToolCall(call));
        }
        self.release(usize::MAX);
        self.add_usage();
        self.ready.push_back(Chunk::Stop(reason));
        Ok(())
    }

    /// The chunks of these events. They end with a stop or with an error.
    pub fn chunks<D: Decoder>(
        mut self,
        decoder: D,
        events: impl Stream<Item = Result<D::Event, ModelError>> + Send + 'static,
    ) -> ChunkStream {
        self.orders_calls = D::ORDERS_CALLS;
        let batches = stream::unfold(Some((self, decoder, Box::pin(events))), async |state| {
            let (mut out, mut decoder, mut events) = state?;
            let fed = match events.next().await {
                Some(event) => event.and_then(|event| decoder.feed(event, &mut out)),
                None => {
                    out.is_over = true;
                    Ok(())
                }
            };
            let error = match fed.and_then(|()| out.check_size()) {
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
        "max_tokens" => StopReason::MaxTokens,
        "refusal" | "content_filtered" | "guardrail_intervened" => StopReason::Refused,
        other => StopReason::Other(other.to_owned()),
    }
}
