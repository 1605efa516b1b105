//! Reading Converse's responses and events.

use aws_sdk_bedrockruntime::operation::converse::ConverseOutput;
use aws_sdk_bedrockruntime::types::{
    self as aws, ContentBlock, ContentBlockDelta, ContentBlockStart, ConverseStreamOutput,
    ReasoningContentBlock, ReasoningContentBlockDelta,
};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use cairnflow_runtime::model::{ModelError, Usage};

use super::document::to_json;
use crate::provider::assembly::{Assembly, Decoder, stop_reason, usage_beside_cache};
use crate::provider::faults::unavailable;

pub(super) enum Event {
    Piece(Box<ConverseStreamOutput>),
    Whole(Box<ConverseOutput>),
}

#[derive(Default)]
pub(super) struct Decoding {
    /// The open block's redacted reasoning, which may come in pieces.
    redacted: Option<Vec<u8>>,
    place: u64,
}

impl Decoder for Decoding {
    type Event = Event;

    const ORDERS_CALLS: bool = true;

    fn feed(&mut self, event: Event, out: &mut Assembly) -> Result<(), ModelError> {
        match event {
            Event::Piece(piece) => self.read_event(*piece, out),
            Event::Whole(whole) => {
                let message = whole.output().and_then(|output| output.as_message().ok());
                for (place, block) in (0..).zip(message.map_or(&[][..], aws::Message::content)) {
                    read_block(place, block, out);
                }
                out.usage = whole.usage().map(usage);
                stop(whole.stop_reason(), out)
            }
        }
    }

    fn close(&mut self, out: &mut Assembly) {
        self.end_block(out);
    }
}

impl Decoding {
    fn read_event(
        &mut self,
        event: ConverseStreamOutput,
        out: &mut Assembly,
    ) -> Result<(), ModelError> {
        match event {
            ConverseStreamOutput::ContentBlockStart(event) => {
                self.move_to(event.content_block_index, out);
                if let Some(ContentBlockStart::ToolUse(start)) = event.start {
                    out.begin_call(self.place, &start.tool_use_id, &start.name);
                }
            }
            ConverseStreamOutput::ContentBlockDelta(event) => {
                self.move_to(event.content_block_index, out);
                event.delta.into_iter().for_each(|delta| self.read_delta(delta, out));
            }
            ConverseStreamOutput::ContentBlockStop(_) => self.end_block(out),
            ConverseStreamOutput::MessageStop(event) => return stop(&event.stop_reason, out),
            ConverseStreamOutput::Metadata(event) => out.usage = event.usage().map(usage),
            _ => {}
        }
        Ok(())
    }

    /// Only a tool call has an event for its start.
    fn move_to(&mut self, index: i32, out: &mut Assembly) {
        let place = index.unsigned_abs().into();
        if std::mem::replace(&mut self.place, place) != place {
            self.end_block(out);
        }
    }

    fn read_delta(&mut self, delta: ContentBlockDelta, out: &mut Assembly) {
        match delta {
            ContentBlockDelta::Text(text) => out.add_text(&text),
            ContentBlockDelta::ToolUse(call) => out.add_arguments(self.place, &call.input),
            ContentBlockDelta::ReasoningContent(reasoning) => match reasoning {
                ReasoningContentBlockDelta::Text(text) => out.add_thinking(&text),
                ReasoningContentBlockDelta::Signature(piece) => out.add_signature(&piece),
                ReasoningContentBlockDelta::RedactedContent(bytes) => {
                    out.count(bytes.as_ref().len());
                    self.redacted.get_or_insert_default().extend(bytes.into_inner())
                }
                _ => {}
            },
            _ => {}
        }
    }

    fn end_block(&mut self, out: &mut Assembly) {
        out.end_thinking();
        self.redacted
            .take()
            .into_iter()
            .for_each(|it| out.add_redacted(BASE64_STANDARD.encode(it)));
    }
}

fn read_block(place: u64, block: &ContentBlock, out: &mut Assembly) {
    match block {
        ContentBlock::Text(text) => out.add_text(text),
        ContentBlock::CitationsContent(cited) => cited
            .content()
            .iter()
            .filter_map(|it| it.as_text().ok())
            .for_each(|it| out.add_text(it)),
        ContentBlock::ToolUse(used) => {
            let call = out.begin_call(place, &used.tool_use_id, &used.name);
            call.arguments = to_json(&used.input).to_string();
        }
        ContentBlock::ReasoningContent(ReasoningContentBlock::ReasoningText(reasoning)) => {
            out.add_thinking(reasoning.text());
            out.add_signature(reasoning.signature().unwrap_or_default());
            out.end_thinking();
        }
        ContentBlock::ReasoningContent(ReasoningContentBlock::RedactedContent(bytes)) => {
            out.add_redacted(BASE64_STANDARD.encode(bytes))
        }
        _ => {}
    }
}

fn stop(reason: &aws::StopReason, out: &mut Assembly) -> Result<(), ModelError> {
    if matches!(reason, aws::StopReason::MalformedModelOutput | aws::StopReason::MalformedToolUse) {
        return Err(unavailable(format_args!("the model's response is of no use: {reason}")));
    }
    out.stop_reason = Some(stop_reason(reason.as_str()));
    Ok(())
}

fn usage(counts: &aws::TokenUsage) -> Usage {
    let count = |tokens: Option<i32>| tokens.and_then(|it| it.try_into().ok()).unwrap_or(0);
    usage_beside_cache(
        count(Some(counts.input_tokens)),
        count(Some(counts.output_tokens)),
        count(counts.cache_read_input_tokens),
        count(counts.cache_write_input_tokens),
    )
}
