//! The words in which providers refuse a request that is too long, or its reasoning.
//!
//! Few have a code for either. The wordings come from these sources:
//!
//! - Responses recorded in `crmne/ruby_llm`'s cassettes: Anthropic, DeepSeek, Gemini, Ollama,
//!   OpenAI, OpenRouter and Perplexity.
//! - llama.cpp's server itself.
//! - pi's `packages/ai/src/utils/overflow.ts`: Bedrock, Copilot, Groq, Kimi, LM Studio, MiniMax
//!   and xAI. Letta's `llm_api/error_utils.py`: OpenAI's configured limit.
//! - Issues 10627 and 63284 of `anthropics/claude-code`: refused reasoning.
//! - The rest are errors as other public clients quote them, in their tests and documents.

use super::ModelError;
use crate::outcome::ErrorKind;

/// Providers give the reason first. What follows may be a long quotation of the request.
const MAX_READ_CHARS: usize = 4096;

const OVERFLOW_CODES: &[&str] = &[
    "context_length_exceeded",         // OpenAI, Groq
    "exceed_context_size_error",       // llama.cpp
    "invalid_request_prompt_too_long", // Mistral
    "model_context_window_exceeded",   // Anthropic's stop reason, should a gateway pass it on
    "request_too_large",               // Anthropic's limit in bytes
    "too_many_prompt_tokens",          // Perplexity
];

// In a pattern, `#` stands for any number and `@` for the number that is wanted.

const OVERFLOW_PATTERNS: &[&str] = &[
    "prompt is too long",                           // Anthropic
    "exceed context limit",                         // Anthropic, with max_tokens
    "input is too long",                            // Bedrock
    "too many total text bytes",                    // Bedrock
    "number of input tokens exceeds maximum",       // Bedrock
    "too many input tokens",                        // Bedrock
    "maximum context length",                       // OpenAI, DeepSeek, OpenRouter, vLLM, Mistral
    "exceeds the context window",                   // OpenAI
    "input tokens exceed the configured limit",     // OpenAI
    "exceeds the maximum number of tokens allowed", // Gemini
    "prompt too long",                              // Ollama
    "exceeds the context length",                   // Ollama
    "total length of all messages is too long",     // Perplexity
    "exceeds the available context size",           // llama.cpp
    "larger than the max context size",             // llama.cpp
    "context size has been exceeded",               // llama.cpp, while it generates
    "longer than the maximum model length",         // vLLM
    "inputs tokens + max_new_tokens must be <=",    // TGI, Together
    "inputs must have less than # tokens",          // TGI
    "longer than the models context length",        // Together
    "tokens) exceeds the maximum allowed length",   // SGLang
    "greater than the context length",              // LM Studio
    "trying to keep the first # tokens",            // LM Studio
    "reduce the length of the messages",            // Groq
    "maximum prompt length is",                     // xAI
    "too many tokens: total number of tokens",      // Cohere
    "prompt token count of # exceeds",              // Copilot
    "exceeded model token limit",                   // Kimi
    "context window exceeds limit",                 // MiniMax
    "prompt exceeds max length",                    // Zhipu
    "context length exceeded",
    "context window exceeded",
    "exceeds the models context",
];

const WINDOW_PATTERNS: &[&str] = &[
    "tokens > @",
    "# + # > @",
    "context length is @",
    "context length is only @",
    "context length of only @",
    "context length of @",
    "context length (@",
    "context size (@",
    "with @ maximum context length",
    "maximum prompt length is @",
    "maximum model length of @",
    "maximum allowed length (@",
    "number of tokens allowed (@",
    "number of tokens allowed @",
    "max_new_tokens must be <= @",
    "must have less than @",
    "cannot exceed @",
    "limit of @",
    "token limit: @",
    "max input tokens: @",
    "n_ctx: @",
];

/// These count the room for the response too.
const TOTAL_PATTERNS: &[&str] =
    &["you requested @ tokens", "you requested about @", "requested: @"];

const INPUT_PATTERNS: &[&str] = &[
    "too long: @ tokens",
    "context limit: @ +",
    "@ input tokens",
    "resulted in @",
    "contains @ tokens",
    "token count (@",
    "token count of @",
    "token count: @",
    "request (@ tokens",
    "input (@ tokens",
    "input length (@",
    "prompt (length @",
    "given: @",
    "keep the first @",
    "received @",
];

/// The room that the request keeps for the response.
const OUTPUT_PATTERNS: &[&str] = &[
    "# + @ > #",
    "tokens is too large: @",
    "@ in the completion",
    "@ for the completion",
    "@ in the output",
    "@ output tokens",
    "@ max_new_tokens",
];

/// Each counts only in a message that also speaks of thinking.
const THINKING_PATTERNS: &[&str] = &[
    "signature",
    "different conversation",
    "not created in this conversation",
    "prefix",
    "block is bound",
    "cannot be modified",
    "must remain as they were",
    "invalid data in redacted_thinking",
    "start with a thinking block",
    "expected thinking or redacted_thinking",
    "cannot contain thinking",
    "must contain thinking",
    "first block must be thinking",
    "cannot be thinking",
];

pub(super) fn recognize(mut error: ModelError) -> ModelError {
    let words = Words::of(&error.message);
    if let Some(overflow) = overflow_in(&error, &words) {
        error.kind = ErrorKind::ContextOverflow;
        error.context_window = error.context_window.or(overflow.window);
        error.requested_tokens = error.requested_tokens.or(overflow.requested);
        // No wait helps, and the shorter request can go at once.
        error.retry_after = None;
    } else if refuses_thinking(error.kind, &words) {
        error.refuses_thinking = true;
        // In mid-stream, or behind a gateway, a refusal looks like an outage.
        error.kind = ErrorKind::InvalidRequest;
    }
    error
}

fn may_be_refusal(kind: ErrorKind) -> bool {
    matches!(kind, ErrorKind::InvalidRequest | ErrorKind::Unavailable | ErrorKind::Unknown)
}

fn refuses_thinking(kind: ErrorKind, words: &Words) -> bool {
    // A real outage may name a model such as `qwen3-thinking`, and must still be retried.
    let subject = if kind == ErrorKind::InvalidRequest { "thinking" } else { "thinking block" };
    may_be_refusal(kind) && words.has(subject) && words.any(THINKING_PATTERNS)
}

struct Overflow {
    window: Option<u64>,
    requested: Option<u64>,
}

fn overflow_in(error: &ModelError, words: &Words) -> Option<Overflow> {
    let is_declared = error.kind == ErrorKind::ContextOverflow;
    let is_throttled = error.kind == ErrorKind::RateLimited;
    if !is_declared && !is_throttled && !may_be_refusal(error.kind) {
        return None;
    }
    if !is_declared && (is_throttled || words.has("tokens per min")) {
        return beyond_any_wait(words);
    }
    let has_code = |code: &&str| error.code.as_deref() == Some(*code) || words.has(code);
    let is_overflow = is_declared
        || error.http_status == Some(413)
        || OVERFLOW_CODES.iter().any(has_code)
        || words.any(OVERFLOW_PATTERNS);
    if !is_overflow {
        return None;
    }
    let window = words.number(WINDOW_PATTERNS).filter(|tokens| *tokens > 0);
    let output = words.number(OUTPUT_PATTERNS).unwrap_or(0);
    // Not even an empty conversation would fit: it is `max_tokens` that must change.
    if !is_declared && window.is_some_and(|window| output >= window) {
        return None;
    }
    let sum = words.number(INPUT_PATTERNS).map(|input| input.saturating_add(output));
    Some(Overflow { window, requested: words.number(TOTAL_PATTERNS).or(sum) })
}

/// Groq (413) and OpenAI (429) refuse, as a rate limit, one request that is larger than a whole
/// minute's allowance. Only a shorter request can pass, so the allowance serves as the window.
fn beyond_any_wait(words: &Words) -> Option<Overflow> {
    if !words.has("request too large") || words.has("output tokens per") {
        return None;
    }
    let limit = words.number(&["limit @"])?;
    let requested = words.number(&["requested @"])?;
    if limit == 0 || requested <= limit {
        return None;
    }
    Some(Overflow { window: Some(limit), requested: Some(requested) })
}

/// A message in lower case, with single spaces and without quotation marks.
struct Words(String);

impl Words {
    fn of(message: &str) -> Self {
        let unquoted: String = message
            .chars()
            .take(MAX_READ_CHARS)
            .filter(|character| !matches!(character, '`' | '\'' | '’' | '"'))
            .collect();
        Self(unquoted.to_lowercase().split_whitespace().collect::<Vec<_>>().join(" "))
    }

    fn has(&self, text: &str) -> bool {
        self.0.contains(text)
    }

    fn any(&self, patterns: &[&str]) -> bool {
        patterns.iter().any(|pattern| self.find(pattern).is_some())
    }

    /// The wanted number of the first pattern that matches.
    fn number(&self, patterns: &[&str]) -> Option<u64> {
        patterns.iter().find_map(|pattern| self.find(pattern)?.wanted)
    }

    fn find(&self, pattern: &str) -> Option<Match> {
        let text = self.0.as_bytes();
        (0..text.len()).find_map(|start| match_start(&text[start..], pattern))
    }
}

struct Match {
    wanted: Option<u64>,
}

fn match_start(mut text: &[u8], pattern: &str) -> Option<Match> {
    let mut wanted = None;
    for expected in pattern.bytes() {
        match expected {
            b'#' => text = split_number(text)?.1,
            b'@' => {
                let (number, rest) = split_number(text)?;
                wanted = Some(number);
                text = rest;
            }
            _ => text = text.strip_prefix(&[expected])?,
        }
    }
    Some(Match { wanted })
}

/// The number that the text begins with, which may have commas between thousands, and the rest.
fn split_number(mut text: &[u8]) -> Option<(u64, &[u8])> {
    if !text.first()?.is_ascii_digit() {
        return None;
    }
    let mut number = 0u64;
    loop {
        match text {
            [digit @ b'0'..=b'9', ..] => {
                number = number.saturating_mul(10).saturating_add(u64::from(digit - b'0'));
            }
            [b',', b'0'..=b'9', b'0'..=b'9', b'0'..=b'9', ..] => {}
            _ => return Some((number, text)),
        }
        text = &text[1..];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refused(status: u16, message: &str) -> ModelError {
        let error = ModelError::http(status, message).recognized();
        assert_eq!(error.clone().recognized(), error, "recognizing twice changes nothing");
        error
    }

    #[test]
    fn the_window_and_the_request_are_read_from_each_wording() {
        for message in [
            "prompt is too long: 9000 tokens > 8192 maximum",
            "input length and `max_tokens` exceed context limit: 8000 + 1000 > 8192, decrease it",
            "This model's maximum context length is 8192 tokens. However, you requested 9000 tokens (8000 in the messages, 1000 in the completion).",
            "This model's maximum context length is 8,192 tokens. However, your messages resulted in 9,000 tokens.",
            "This endpoint's maximum context length is 8192 tokens. However, you requested about 9000 tokens (9000 of text input).",
            "'max_tokens' or 'max_completion_tokens' is too large: 1000. This model's maximum context length is 8192 tokens and your request has 8000 input tokens (1000 > 8192 - 8000).",
            "This model's maximum context length is 8192 tokens. However, you requested 1000 output tokens and your prompt contains at least 8000 input tokens",
            "The decoder prompt (length 9000) is longer than the maximum model length of 8192.",
            "The input token count (9000) exceeds the maximum number of tokens allowed (8192).",
            "request (9000 tokens) exceeds the available context size (8192 tokens), try increasing it",
            "Input validation error: `inputs` tokens + `max_new_tokens` must be <= 8192. Given: 8000 `inputs` tokens and 1000 `max_new_tokens`",
            "Input validation error: `inputs` must have less than 8192 tokens. Given: 9000",
            "The input (9000 tokens) is longer than the model's context length (8192 tokens).",
            "Trying to keep the first 9000 tokens when context the overflows. However, the model is loaded with context length of only 8192 tokens",
            "Prompt contains 9000 tokens and 0 draft tokens, too large for model with 8192 maximum context length",
            "This model's maximum prompt length is 8192 but the request contains 9000 tokens.",
            "too many tokens: total number of tokens in the prompt cannot exceed 8192 - received 9000.",
            "prompt token count of 9000 exceeds the limit of 8192",
            "Your request exceeded model token limit: 8192 (requested: 9000)",
        ] {
            let error = refused(400, message);
            assert_eq!(error.kind, ErrorKind::ContextOverflow, "{message}");
            assert_eq!(error.context_window, Some(8192), "{message}");
            assert_eq!(error.requested_tokens, Some(9000), "{message}");
        }
    }

    #[test]
    fn an_overflow_without_figures_gets_none() {
        for (status, message) in [
            (400, "prompt too long; exceeded max context length by 808 tokens (ref: 12-34)"),
            (400, "Your input exceeds the context window of this model."),
            (400, "The total length of all messages is too long."),
            (400, "Input is too long for requested model."),
            (400, "Please reduce the length of the messages or completion."),
            (400, "invalid params, context window exceeds limit (2013)"),
            (413, "<h1>Request Entity Too Large</h1>"),
            (500, "Context size has been exceeded."),
        ] {
            let error = refused(status, message);
            assert_eq!(error.kind, ErrorKind::ContextOverflow, "{message}");
            assert_eq!(error.context_window, None, "{message}");
            assert_eq!(error.requested_tokens, None, "{message}");
        }
    }

    #[test]
    fn rate_limits_settings_and_long_fields_are_left_as_they_are() {
        for (status, message) in [
            (429, "Too many tokens, please wait before trying again."),
            (400, "too many tokens per minute"),
            (
                429,
                "Over your limit of 8000 input tokens per minute. Reduce the length of the messages.",
            ),
            (
                429,
                "Rate limit reached on tokens per minute (TPM): Limit 8000, Used 7000, Requested 2000.",
            ),
            (429, "Request too large on output tokens per minute: Limit 1000, Requested 2000"),
            (
                400,
                "max_tokens: 90000 > 64000, which is the maximum allowed number of output tokens",
            ),
            (
                400,
                "'max_tokens' or 'max_completion_tokens' is too large: 9000. This model's maximum context length is 8192 tokens and your request has 12 input tokens",
            ),
            (
                422,
                "`inputs` tokens + `max_new_tokens` must be <= 8192. Given: 12 `inputs` tokens and 8192 `max_new_tokens`",
            ),
            (
                400,
                "Invalid 'tools[0].function.name': string too long. Expected a string with maximum length 64",
            ),
            (400, "image exceeds 5 MB maximum: 6000000 bytes > 5242880 bytes"),
            (400, "`max_tokens` must be greater than `thinking.budget_tokens`"),
            (403, "The request signature does not match. Canonical request: thinking"),
            (500, "qwen3-thinking: the prefix cache has failed"),
            (401, "prompt is too long"),
        ] {
            assert_eq!(refused(status, message), ModelError::http(status, message));
        }
    }

    #[test]
    fn a_request_larger_than_a_minutes_allowance_is_an_overflow() {
        let message = "Request too large for model `m` on tokens per minute (TPM): Limit 6000, Requested 7100, please reduce your message size";
        for status in [413, 429] {
            let error = refused(status, message);
            assert_eq!(error.kind, ErrorKind::ContextOverflow);
            assert_eq!(error.context_window, Some(6000));
            assert_eq!(error.requested_tokens, Some(7100));
        }
    }

    #[test]
    fn a_users_own_error_is_recognized_and_its_own_figures_win() {
        let message = "Prompt is too long: 12 tokens > 10 maximum";
        let plain = ModelError::new(ErrorKind::InvalidRequest, message).recognized();
        assert_eq!(plain.context_window, Some(10));
        let declared = ModelError::context_overflow(message).with_context_window(11).recognized();
        assert_eq!(declared.kind, ErrorKind::ContextOverflow);
        assert_eq!(declared.context_window, Some(11));
        assert_eq!(declared.requested_tokens, Some(12));
    }

    #[test]
    fn refused_reasoning_is_marked() {
        for message in [
            "messages.1.content.0: Invalid `signature` in \n `thinking` block",
            "messages.3.content.0: The `thinking` block is bound to a different conversation.",
            "`thinking` or `redacted_thinking` blocks in the latest assistant message cannot be modified.",
            "The model returned the following errors: Invalid `data` in `redacted_thinking` block",
            "Expected `thinking` or `redacted_thinking`, but found `tool_use`.",
            "When thinking is disabled, an `assistant` message in the final position cannot contain `thinking`.",
        ] {
            let error = refused(400, message);
            assert!(error.refuses_thinking, "{message}");
            assert_eq!(error.kind, ErrorKind::InvalidRequest);
        }
    }
}
