//! Reading the Messages API's responses and events.

use std::collections::BTreeMap;

use cairnflow_runtime::model::{ModelError, StopReason};
use serde_json::Value;

use crate::provider::assembly::{Assembly, Decoder, WINDOW_FULL, stop_reason, usage_beside_cache};
use crate::provider::http::{Event, items, text};
use crate::provider::window;

const COUNTS: [&str; 4] =
    ["input_tokens", "output_tokens", "cache_read_input_tokens", "cache_creation_input_tokens"];

#[derive(Default)]
pub(super) struct Decoding {
    counts: [u64; COUNTS.len()],
    /// The arguments that a call began with. They count only if no delta follows.
    first_arguments: BTreeMap<u64, String>,
    max_tokens: Option<u64>,
}

impl Decoder for Decoding {
    type Event = Event;

    const ORDERS_CALLS: bool = true;

    fn feed(&mut self, event: Event, out: &mut Assembly) -> Result<(), ModelError> {
        match event {
            Event::Piece(piece) => self.read_event(&piece, out),
            Event::Whole(message) => self.read_message(&message, out),
            Event::Done => out.is_over = true,
        }
        Ok(())
    }

    fn close(&mut self, out: &mut Assembly) {
        for (place, call) in out.calls.iter_mut().filter(|(_, call)| call.arguments.is_empty()) {
            call.arguments = self.first_arguments.remove(place).unwrap_or_default();
        }
        // llama.cpp says `max_tokens` for a full window too.
        if out.stop_reason == Some(StopReason::MaxTokens)
            && out.usage.as_ref().is_some_and(|it| window::is_surely_full(it, self.max_tokens))
        {
            out.stop_reason = Some(StopReason::Other(WINDOW_FULL.to_owned()));
        }
    }
}

impl Decoding {
    pub fn new(max_tokens: Option<u64>) -> Self {
        Self { max_tokens, ..Self::default() }
    }

    /// Events of a kind that is not known are passed over, as the API asks.
    fn read_event(&mut self, event: &Value, out: &mut Assembly) {
        let (place, delta) = (event["index"].as_u64().unwrap_or(0), &event["delta"]);
        match text(&event["type"]) {
            "message_start" => self.read_message(&event["message"], out),
            "content_block_start" => self.begin_block(place, &event["content_block"], out),
            "content_block_delta" => {
                read_text(delta, out);
                out.add_arguments(place, text(&delta["partial_json"]));
            }
            "content_block_stop" => out.end_thinking(),
            "message_delta" => self.read_ending(delta, &event["usage"], out),
            "message_stop" => out.is_over = true,
            _ => {}
        }
    }

    fn read_message(&mut self, message: &Value, out: &mut Assembly) {
        message["model"].as_str().into_iter().for_each(|model| model.clone_into(&mut out.model));
        for (place, block) in (0..).zip(items(&message["content"])) {
            self.begin_block(place, block, out);
        }
        self.read_ending(message, &message["usage"], out);
    }

    fn begin_block(&mut self, place: u64, block: &Value, out: &mut Assembly) {
        out.end_thinking();
        match text(&block["type"]) {
            "text" | "thinking" => read_text(block, out),
            "redacted_thinking" => out.add_redacted(text(&block["data"]).to_owned()),
            "tool_use" => {
                out.begin_call(place, text(&block["id"]), text(&block["name"]));
                if !block["input"].is_null() {
                    let arguments = block["input"].to_string();
                    out.count(arguments.len());
                    self.first_arguments.insert(place, arguments);
                }
            }
            _ => {}
        }
    }

    /// Counts are running totals, and each event may leave some out.
    fn read_ending(&mut self, ending: &Value, usage: &Value, out: &mut Assembly) {
        out.stop_reason =
            ending["stop_reason"].as_str().map(stop_reason).or(out.stop_reason.take());
        if usage.is_object() {
            for (count, name) in self.counts.iter_mut().zip(COUNTS) {
                *count = usage[name].as_u64().unwrap_or(*count);
            }
            let [input, output, read, written] = self.counts;
            out.usage = Some(usage_beside_cache(input, output, read, written));
        }
    }
}

fn read_text(piece: &Value, out: &mut Assembly) {
    out.add_thinking(text(&piece["thinking"]));
    out.add_signature(text(&piece["signature"]));
    out.add_text(text(&piece["text"]));
}
