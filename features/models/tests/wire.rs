//! One response, as each provider would put it on the wire.

use aws_smithy_types::event_stream::{Header, HeaderValue, Message as Frame};

use crate::support::*;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    OpenAi,
    Anthropic,
    Bedrock,
}

pub const FORMATS: [Format; 3] = [Format::OpenAi, Format::Anthropic, Format::Bedrock];
pub const CLAUDE_FORMATS: [Format; 2] = [Format::Anthropic, Format::Bedrock];

#[derive(Debug, Clone, Copy)]
pub enum Block<'a> {
    Text(&'a str),
    /// Text and signature.
    Thinking(&'a str, &'a str),
    /// In base64.
    Redacted(&'a str),
    /// The name on the wire, and the arguments' text.
    Call(&'a str, &'a str),
}

#[derive(Debug, Clone, Copy)]
pub enum Stop {
    End,
    Tools,
    Length,
    Filter,
    Window,
}

const WINDOW_FULL: &str = "model_context_window_exceeded";

fn halves(text: &str) -> [&str; 2] {
    let middle = text.char_indices().nth(text.chars().count() / 2).map_or(0, |(at, _)| at);
    text.split_at(middle).into()
}

pub fn sse(events: impl IntoIterator<Item = Value>) -> Reply {
    let line = |event: Value| match (event.as_str(), event["type"].as_str()) {
        (Some(raw), _) => format!("{raw}\r\n\r\n"),
        (_, Some(name)) => format!("event: {name}\ndata: {event}\n\n"),
        (_, None) => format!("data: {event}\r\n\r\n"),
    };
    Reply::pieces("text/event-stream", events.into_iter().map(|event| line(event).into()).collect())
}

pub fn delta(delta: Value) -> Value {
    json!({"model": "served", "choices": [{"index": 0, "delta": delta, "finish_reason": null}]})
}

pub fn finish(reason: &str) -> Value {
    json!({"choices": [{"index": 0, "delta": {}, "finish_reason": reason}]})
}

/// `kind` is `event` or `exception`.
pub fn frame(kind: &str, name: &str, payload: Value) -> Vec<u8> {
    let headers = [
        (":message-type".to_owned(), kind),
        (format!(":{kind}-type"), name),
        (":content-type".to_owned(), "application/json"),
    ];
    let header = |(name, value): (String, &str)| {
        Header::new(name, HeaderValue::String(value.to_owned().into()))
    };
    let (frame, mut bytes) =
        (Frame::new_from_parts(headers.map(header).into(), payload.to_string()), Vec::new());
    aws_smithy_eventstream::frame::write_message_to(&frame, &mut bytes).unwrap();
    bytes
}

impl Format {
    fn reason(self, stop: Stop) -> &'static str {
        let reasons = match self {
            Self::OpenAi => ["stop", "tool_calls", "length", "content_filter", "model_length"],
            Self::Anthropic => ["end_turn", "tool_use", "max_tokens", "refusal", WINDOW_FULL],
            Self::Bedrock => {
                ["end_turn", "tool_use", "max_tokens", "content_filtered", WINDOW_FULL]
            }
        };
        reasons[stop as usize]
    }

    /// 100 tokens in, of which 30 were read from the cache and 20 written to it, and 7 out.
    fn usage(self) -> Value {
        match self {
            Self::OpenAi => json!({
                "prompt_tokens": 100, "completion_tokens": 7, "total_tokens": 107,
                "prompt_tokens_details": {"cached_tokens": 30, "cache_write_tokens": 20},
            }),
            Self::Anthropic => json!({
                "input_tokens": 50, "output_tokens": 7, "cache_read_input_tokens": 30, "cache_creation_input_tokens": 20,
            }),
            Self::Bedrock => json!({
                "inputTokens": 50, "outputTokens": 7, "totalTokens": 107, "cacheReadInputTokens": 30, "cacheWriteInputTokens": 20,
            }),
        }
    }

    /// Each event is a piece of its own.
    pub fn stream(self, blocks: &[Block<'_>], stop: Stop) -> Reply {
        match self {
            Self::OpenAi => self.openai_stream(blocks, stop),
            Self::Anthropic => self.anthropic_stream(blocks, stop),
            Self::Bedrock => self.bedrock_stream(blocks, stop),
        }
    }

    pub fn says(self, text: &str) -> Reply {
        self.stream(&[Block::Text(text)], Stop::End)
    }

    fn openai_stream(self, blocks: &[Block<'_>], stop: Stop) -> Reply {
        let mut events = vec![delta(json!({"role": "assistant", "content": ""}))];
        for (index, block) in blocks.iter().enumerate() {
            let call = |call: Value| delta(json!({"tool_calls": [call]}));
            match block {
                Block::Text(text) => {
                    events.extend(halves(text).map(|it| delta(json!({"content": it}))))
                }
                Block::Thinking(text, _) => {
                    events.extend(halves(text).map(|it| delta(json!({"reasoning": it}))))
                }
                Block::Redacted(_) => {}
                Block::Call(name, arguments) => {
                    let function = json!({"name": name, "arguments": ""});
                    events.push(call(json!({"index": index, "id": format!("id{index}"), "type": "function", "function": function})));
                    events
                        .extend(halves(arguments).map(|it| {
                            call(json!({"index": index, "function": {"arguments": it}}))
                        }));
                }
            }
        }
        events.extend([
            finish(self.reason(stop)),
            json!({"choices": [], "usage": self.usage()}),
            "data: [DONE]".into(),
        ]);
        sse(events)
    }

    fn anthropic_stream(self, blocks: &[Block<'_>], stop: Stop) -> Reply {
        let mut usage = self.usage();
        usage["output_tokens"] = 1.into();
        let message = json!({"model": "served", "role": "assistant", "content": [], "stop_reason": null, "usage": usage});
        let mut events =
            vec![json!({"type": "message_start", "message": message}), json!({"type": "ping"})];
        for (index, block) in blocks.iter().enumerate() {
            let pieces = |kind: &str, field: &str, text| {
                halves(text).map(|it| json!({"type": kind, field: it})).to_vec()
            };
            let (start, deltas) = match *block {
                Block::Text(text) => {
                    (json!({"type": "text", "text": ""}), pieces("text_delta", "text", text))
                }
                Block::Thinking(text, signature) => (
                    json!({"type": "thinking", "thinking": "", "signature": ""}),
                    [
                        pieces("thinking_delta", "thinking", text),
                        vec![json!({"type": "signature_delta", "signature": signature})],
                    ]
                    .concat(),
                ),
                Block::Redacted(data) => {
                    (json!({"type": "redacted_thinking", "data": data}), Vec::new())
                }
                Block::Call(name, arguments) => (
                    json!({"type": "tool_use", "id": format!("id{index}"), "name": name, "input": {}}),
                    pieces("input_json_delta", "partial_json", arguments),
                ),
            };
            events.push(
                json!({"type": "content_block_start", "index": index, "content_block": start}),
            );
            events.extend(
                deltas
                    .iter()
                    .map(|it| json!({"type": "content_block_delta", "index": index, "delta": it})),
            );
            events.push(json!({"type": "content_block_stop", "index": index}));
        }
        let (ending, usage) = (
            json!({"stop_reason": self.reason(stop)}),
            json!({"output_tokens": 7, "input_tokens": null}),
        );
        events.extend([
            json!({"type": "message_delta", "delta": ending, "usage": usage}),
            json!({"type": "message_stop"}),
        ]);
        sse(events)
    }

    fn bedrock_stream(self, blocks: &[Block<'_>], stop: Stop) -> Reply {
        let mut events = vec![("messageStart", json!({"role": "assistant"}))];
        for (index, block) in blocks.iter().enumerate() {
            let reasoning = |field: &str, value: &str| json!({"reasoningContent": {field: value}});
            let deltas = match *block {
                Block::Text(text) => halves(text).map(|it| json!({"text": it})).to_vec(),
                Block::Thinking(text, signature) => [
                    &halves(text).map(|it| reasoning("text", it))[..],
                    &[reasoning("signature", signature)],
                ]
                .concat(),
                Block::Redacted(data) => vec![reasoning("redactedContent", data)],
                Block::Call(name, arguments) => {
                    let start =
                        json!({"toolUse": {"toolUseId": format!("id{index}"), "name": name}});
                    events.push((
                        "contentBlockStart",
                        json!({"contentBlockIndex": index, "start": start}),
                    ));
                    halves(arguments).map(|it| json!({"toolUse": {"input": it}})).to_vec()
                }
            };
            events.extend(
                deltas.iter().map(|it| {
                    ("contentBlockDelta", json!({"contentBlockIndex": index, "delta": it}))
                }),
            );
            events.push(("contentBlockStop", json!({"contentBlockIndex": index})));
        }
        events.push(("messageStop", json!({"stopReason": self.reason(stop)})));
        events.push(("metadata", json!({"usage": self.usage(), "metrics": {"latencyMs": 1}})));
        let frames = events.into_iter().map(|(name, payload)| frame("event", name, payload));
        Reply::pieces("application/vnd.amazon.eventstream", frames.collect())
    }

    /// The response that is not streamed.
    pub fn whole(self, blocks: &[Block<'_>], stop: Stop) -> Reply {
        let (mut message, mut content) =
            (json!({"role": "assistant", "content": null}), Vec::new());
        for (index, block) in blocks.iter().enumerate() {
            let (id, input) =
                (format!("id{index}"), |text| serde_json::from_str(text).unwrap_or(json!({})));
            match (self, *block) {
                (Self::OpenAi, Block::Text(text)) => message["content"] = text.into(),
                (Self::OpenAi, Block::Thinking(text, _)) => message["reasoning"] = text.into(),
                (Self::OpenAi, Block::Redacted(_)) => {}
                (Self::OpenAi, Block::Call(name, text)) => {
                    content.push(json!({"id": id, "type": "function", "function": {"name": name, "arguments": text}}))
                }
                (Self::Anthropic, Block::Call(name, text)) => {
                    content.push(json!({"type": "tool_use", "id": id, "name": name, "input": input(text)}))
                }
                (Self::Bedrock, Block::Call(name, text)) => {
                    content.push(json!({"toolUse": {"toolUseId": id, "name": name, "input": input(text)}}))
                }
                (_, other) => content.push(self.block(other)),
            }
        }
        let (reason, usage) = (self.reason(stop), self.usage());
        message[if self == Self::OpenAi { "tool_calls" } else { "content" }] = content.into();
        Reply::json(
            200,
            &match self {
                Self::OpenAi => {
                    json!({"model": "served", "choices": [{"message": message, "finish_reason": reason}], "usage": usage})
                }
                Self::Anthropic => {
                    json!({"model": "served", "content": message["content"], "stop_reason": reason, "usage": usage})
                }
                Self::Bedrock => {
                    json!({"output": {"message": message}, "stopReason": reason, "usage": usage, "metrics": {"latencyMs": 1}})
                }
            },
        )
    }

    /// Text or reasoning, in a message of Anthropic's or Bedrock's.
    pub fn block(self, block: Block<'_>) -> Value {
        match (self, block) {
            (Self::Anthropic, Block::Text(text)) => json!({"type": "text", "text": text}),
            (Self::Anthropic, Block::Thinking(text, signature)) => {
                json!({"type": "thinking", "thinking": text, "signature": signature})
            }
            (Self::Anthropic, Block::Redacted(data)) => {
                json!({"type": "redacted_thinking", "data": data})
            }
            (Self::Bedrock, Block::Text(text)) => json!({"text": text}),
            (Self::Bedrock, Block::Thinking(text, signature)) => {
                json!({"reasoningContent": {"reasoningText": {"text": text, "signature": signature}}})
            }
            (Self::Bedrock, Block::Redacted(data)) => {
                json!({"reasoningContent": {"redactedContent": data}})
            }
            other => panic!("{other:?}"),
        }
    }

    pub fn error(self, status: u16, code: &str, message: &str) -> Reply {
        match self {
            Self::OpenAi => Reply::json(
                status,
                &json!({"error": {"message": message, "type": "invalid_request_error", "code": code}}),
            ),
            Self::Anthropic => Reply::json(
                status,
                &json!({"type": "error", "error": {"type": code, "message": message}}),
            ),
            Self::Bedrock => {
                Reply::json(status, &json!({"message": message})).header("x-amzn-errortype", code)
            }
        }
    }

    pub fn throttles(self) -> Reply {
        self.error(
            429,
            ["rate_limit_exceeded", "rate_limit_error", "ThrottlingException"][self as usize],
            "slow down",
        )
    }

    /// A stream that begins well, and is then throttled.
    pub fn throttles_in_mid_stream(self, message: &str) -> Reply {
        let mut reply =
            self.says("Hello").cut(if self == Self::Anthropic { 4 } else { 2 }, Ending::Close);
        reply.pieces.push(match self {
            Self::OpenAi => {
                sse([json!({"error": {"message": message, "code": "rate_limit_exceeded"}})])
                    .pieces
                    .remove(0)
            }
            Self::Anthropic => sse([
                json!({"type": "error", "error": {"type": "rate_limit_error", "message": message}}),
            ])
            .pieces
            .remove(0),
            Self::Bedrock => frame("exception", "throttlingException", json!({"message": message})),
        });
        reply
    }
}
