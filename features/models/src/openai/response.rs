//! Reading chat completions, with the ways in which compatible servers differ.

use std::collections::{BTreeMap, HashMap};

use cairnflow_runtime::model::{ModelError, StopReason, Usage};
use serde::de::IgnoredAny;
use serde_json::Value;

use crate::provider::assembly::{Assembly, Decoder, WINDOW_FULL};
use crate::provider::conversation::COMPATIBLE_MARK;
use crate::provider::faults::{error_in, unavailable};
use crate::provider::http::{Event, items, text};
use crate::provider::window;

#[derive(Default)]
pub(super) struct Decoding {
    /// The place of the call that the server's index now stands for.
    places: HashMap<u64, u64>,
    /// By place, what the server wants back with a call.
    extras: BTreeMap<u64, Value>,
    has_choice: bool,
    /// Mistral has a finish reason of its own for this.
    says_window_is_full: bool,
    max_tokens: Option<u64>,
}

impl Decoder for Decoding {
    type Event = Event;

    const ORDERS_CALLS: bool = false;

    fn feed(&mut self, event: Event, out: &mut Assembly) -> Result<(), ModelError> {
        let is_last = !matches!(event, Event::Piece(_));
        if let Event::Piece(body) | Event::Whole(body) = &event {
            self.read(body, out)?;
        }
        if is_last && self.has_choice {
            // Without a reason nothing says that a call is whole, but for its own arguments.
            let is_plain = out.calls.is_empty() || matches!(event, Event::Whole(_));
            let unsaid = || StopReason::Other("no reason given".to_owned());
            out.stop_reason
                .get_or_insert_with(|| if is_plain { StopReason::EndTurn } else { unsaid() });
        }
        out.is_over = is_last;
        Ok(())
    }

    fn close(&mut self, out: &mut Assembly) {
        let seems_full = out.stop_reason == Some(StopReason::MaxTokens)
            && out.usage.as_ref().is_some_and(|it| window::is_likely_full(it, self.max_tokens));
        if self.says_window_is_full || seems_full || self.has_call_cut_by_window(out) {
            out.stop_reason = Some(StopReason::Other(WINDOW_FULL.to_owned()));
            return;
        }
        // vLLM reports a call that the limit has cut as if it were whole.
        let written = out.usage.as_ref().map(|usage| usage.output_tokens);
        if !out.calls.is_empty() && self.max_tokens.is_some_and(|limit| written >= Some(limit)) {
            out.stop_reason = Some(StopReason::MaxTokens);
        }
        if !self.extras.is_empty() {
            let extras: Value = out.calls.keys().map(|place| self.extras.remove(place)).collect();
            out.add_redacted(format!("{COMPATIBLE_MARK}{extras}"));
        }
    }
}

impl Decoding {
    pub fn new(max_tokens: Option<u64>) -> Self {
        Self { max_tokens, ..Self::default() }
    }

    /// vLLM gives `tool_calls` as the reason even then.
    fn has_call_cut_by_window(&self, out: &Assembly) -> bool {
        let Some(last) = out.calls.values().next_back() else { return false };
        out.usage.as_ref().is_some_and(|usage| window::is_surely_full(usage, self.max_tokens))
            && serde_json::from_str::<IgnoredAny>(&last.arguments).is_err_and(|it| it.is_eof())
            && !last.arguments.trim().is_empty()
    }

    fn read(&mut self, body: &Value, out: &mut Assembly) -> Result<(), ModelError> {
        if let Some(model) = body["model"].as_str().filter(|model| !model.is_empty()) {
            model.clone_into(&mut out.model);
        }
        // Some servers repeat the running total on every piece.
        out.usage = usage(&body["usage"]).or(out.usage.take());
        let Some(choice) = body["choices"].get(0) else { return Ok(()) };
        error_in(choice, None).map_or(Ok(()), Err)?;
        self.has_choice = true;
        match choice.get("delta").filter(|delta| delta.is_object()) {
            Some(delta) => {
                read_text(delta, out);
                items(&delta["tool_calls"]).iter().for_each(|call| {
                    let place = self.place_of(call, out);
                    self.read_call(place, call, out);
                });
            }
            None => {
                read_text(&choice["message"], out);
                for (place, call) in (0..).zip(items(&choice["message"]["tool_calls"])) {
                    self.read_call(place, call, out);
                }
            }
        }
        let reason = match text(&choice["finish_reason"]) {
            "" => return Ok(()),
            "stop" => StopReason::EndTurn,
            "tool_calls" | "function_call" => StopReason::ToolUse,
            "length" => StopReason::MaxTokens,
            "model_length" | WINDOW_FULL => {
                self.says_window_is_full = true;
                StopReason::MaxTokens
            }
            "content_filter" => StopReason::Refused,
            reason @ ("error" | "abort" | "insufficient_system_resource") => {
                return Err(unavailable(format_args!(
                    "the server gave up on the response: {reason}"
                )));
            }
            other => StopReason::Other(other.to_owned()),
        };
        // A later, milder reason must not let out a call that was cut.
        if !matches!(out.stop_reason, Some(StopReason::MaxTokens | StopReason::Refused)) {
            out.stop_reason = Some(reason);
        }
        Ok(())
    }

    /// Servers leave the index out, give every call index 0, or leave the id out.
    fn place_of(&mut self, delta: &Value, out: &Assembly) -> u64 {
        let (id, index, next) =
            (text(&delta["id"]), delta["index"].as_u64(), out.calls.len() as u64);
        let current = match index {
            Some(index) => self.places.get(&index).copied(),
            None => next.checked_sub(1),
        };
        let goes_on = |place: &u64| {
            out.calls.get(place).is_some_and(|call| {
                let (name, arguments) =
                    (text(&delta["function"]["name"]), &delta["function"]["arguments"]);
                let is_whole = || serde_json::from_str::<IgnoredAny>(&call.arguments).is_ok();
                let begins_anew = match call.name == name || call.name.is_empty() {
                    true => {
                        (arguments.is_object() || text(arguments).starts_with('{')) && is_whole()
                    }
                    false => out.is_tool(&call.name) || is_whole(),
                };
                let has_other_id = !id.is_empty() && !call.id.is_empty() && call.id != id;
                name.is_empty() || !(begins_anew || has_other_id)
            })
        };
        let place = current.filter(goes_on).unwrap_or(next);
        self.places.extend(index.map(|index| (index, place)));
        place
    }

    fn read_call(&mut self, place: u64, delta: &Value, out: &mut Assembly) {
        let (call, name) = (out.call(place), text(&delta["function"]["name"]));
        let label_bytes = call.id.len() + call.name.len();
        if call.id.is_empty() {
            text(&delta["id"]).clone_into(&mut call.id);
        }
        if call.name != name {
            call.name += name;
        }
        let added_bytes = call.id.len() + call.name.len() - label_bytes;
        out.count(added_bytes);
        match &delta["function"]["arguments"] {
            Value::Null => {}
            Value::String(piece) => out.add_arguments(place, piece),
            whole => out.add_arguments(place, &whole.to_string()),
        }
        if delta["extra_content"].is_object() {
            out.count(delta["extra_content"].to_string().len());
            self.extras.insert(place, delta["extra_content"].clone());
        }
    }
}

fn read_text(message: &Value, out: &mut Assembly) {
    match text(&message["reasoning_content"]) {
        "" => out.add_thinking(text(&message["reasoning"])),
        // Servers that use this name want it back, and only signed reasoning is kept.
        reasoning => {
            out.add_thinking(reasoning);
            out.thinking()
                .signature
                .get_or_insert_with(|| format!("{COMPATIBLE_MARK}reasoning_content"));
        }
    }
    for block in items(&message["content"]) {
        items(&block["thinking"]).iter().for_each(|piece| out.add_thinking(text(&piece["text"])));
        out.add_text(text(&block["text"]));
    }
    out.add_text(text(&message["content"]));
    out.add_text(text(&message["refusal"]));
}

fn usage(counts: &Value) -> Option<Usage> {
    let (input, output) = (counts["prompt_tokens"].as_u64(), counts["completion_tokens"].as_u64());
    let mut usage =
        input.or(output).map(|_| Usage::new(input.unwrap_or(0), output.unwrap_or(0)))?;
    let details = &counts["prompt_tokens_details"];
    let read = details["cached_tokens"].as_u64().or(counts["prompt_cache_hit_tokens"].as_u64());
    usage.cache_read_tokens = read.unwrap_or(0);
    usage.cache_write_tokens = details["cache_write_tokens"].as_u64().unwrap_or(0);
    usage.total_tokens = usage.total_tokens.max(counts["total_tokens"].as_u64().unwrap_or(0));
    Some(usage)
}
