//! The span and the measurements of one call of a model.

use std::time::Instant;

use metrics::{Label, Unit, describe_histogram, histogram};
use tracing::field::{Empty, display};
use tracing::{Span, info_span};

use super::{content, name_of, record_error};
use crate::model::{Chunk, ModelError, Request, Response, StopReason, Target};
use crate::outcome::ErrorKind;

const TOKENS: &str = "gen_ai.client.token.usage";
const DURATION: &str = "gen_ai.client.operation.duration";

/// It reports when it is dropped, so a call that is abandoned counts too.
pub(crate) struct ModelCall {
    pub span: Span,
    target: Target,
    began: Instant,
    with_content: bool,
    response: Response,
    has_stopped: bool,
    error: Option<ErrorKind>,
}

impl ModelCall {
    pub fn begin(target: Target, request: &Request, session_id: &str, with_content: bool) -> Self {
        let model = target.model.as_deref();
        let span = info_span!(
            "chat",
            otel.name = format!("chat {}", model.unwrap_or_default()).trim_end(),
            otel.kind = "client",
            otel.status_code = Empty,
            gen_ai.operation.name = "chat",
            gen_ai.provider.name = target.provider.as_deref(),
            gen_ai.conversation.id = session_id,
            gen_ai.request.model = model,
            gen_ai.request.max_tokens = request.max_tokens.map(i64::from),
            gen_ai.request.temperature = request.temperature,
            gen_ai.response.model = Empty,
            gen_ai.response.finish_reasons = Empty,
            gen_ai.usage.input_tokens = Empty,
            gen_ai.usage.output_tokens = Empty,
            gen_ai.usage.cache_read.input_tokens = Empty,
            gen_ai.usage.cache_creation.input_tokens = Empty,
            gen_ai.input.messages = Empty,
            gen_ai.output.messages = Empty,
            cairnflow.prompts = Empty,
            "error.type" = Empty,
        );
        if !request.prompt_refs.is_empty() && !span.is_disabled() {
            let prompts =
                request.prompt_refs.iter().map(|it| format!("{}@{}", it.prompt_id, it.version));
            span.record("cairnflow.prompts", prompts.collect::<Vec<_>>().join(" "));
        }
        let with_content = with_content && !span.is_disabled();
        if with_content {
            span.record("gen_ai.input.messages", display(content::input(&request.messages)));
        }
        let (began, response) = (Instant::now(), Response::default());
        Self { span, target, began, with_content, response, has_stopped: false, error: None }
    }

    pub fn see(&mut self, chunk: &Chunk) {
        self.has_stopped |= matches!(chunk, Chunk::Stop(_));
        if self.with_content || matches!(chunk, Chunk::Usage(_) | Chunk::Stop(_)) {
            self.response.absorb(chunk.clone());
        }
    }

    pub fn fail(&mut self, error: &ModelError) {
        self.error = Some(error.kind);
    }

    fn finish_span(&self) {
        let (span, usage) = (&self.span, &self.response.usage);
        let count = |tokens: u64| i64::try_from(tokens).ok().filter(|_| !usage.is_zero());
        span.record("gen_ai.response.model", usage.model.as_deref())
            .record("gen_ai.usage.input_tokens", count(usage.input_tokens))
            .record("gen_ai.usage.output_tokens", count(usage.output_tokens))
            .record("gen_ai.usage.cache_read.input_tokens", count(usage.cache_read_tokens))
            .record("gen_ai.usage.cache_creation.input_tokens", count(usage.cache_write_tokens));
        if let Some(kind) = self.error_type() {
            return record_error(span, &kind);
        }
        let reason = match &self.response.stop_reason {
            StopReason::EndTurn => "stop",
            StopReason::ToolUse => "tool_call",
            StopReason::MaxTokens => "length",
            StopReason::Refused => "content_filter",
            StopReason::Other(reason) => reason,
        };
        span.record("gen_ai.response.finish_reasons", reason);
        if self.with_content {
            span.record("gen_ai.output.messages", display(content::output(&self.response, reason)));
        }
    }

    fn error_type(&self) -> Option<String> {
        let unfinished = || (!self.has_stopped).then(|| "unfinished".to_owned());
        self.error.as_ref().map(name_of).or_else(unfinished)
    }

    fn measure(&self) {
        let labels = |last: (&'static str, Option<String>)| -> Vec<Label> {
            let Target { provider, model, .. } = self.target.clone();
            let known = [("gen_ai.provider.name", provider), ("gen_ai.request.model", model), last];
            let known = known.into_iter().filter_map(|(key, value)| Some(Label::new(key, value?)));
            known.chain([Label::new("gen_ai.operation.name", "chat")]).collect()
        };
        describe_histogram!(DURATION, Unit::Seconds, "Time that a call of a model takes");
        histogram!(DURATION, labels(("error.type", self.error_type())))
            .record(self.began.elapsed());
        let usage = &self.response.usage;
        if !usage.is_zero() {
            describe_histogram!(TOKENS, Unit::Count, "Tokens that a call of a model uses");
            for (kind, tokens) in [("input", usage.input_tokens), ("output", usage.output_tokens)] {
                let labels = labels(("gen_ai.token.type", Some(kind.to_owned())));
                histogram!(TOKENS, labels).record(tokens as f64);
            }
        }
    }
}

impl Drop for ModelCall {
    fn drop(&mut self) {
        if !self.span.is_disabled() {
            self.finish_span();
        }
        self.measure();
    }
}
