//! Tells a full context window from a limit on output, where a server has one word for both.

use cairnflow_runtime::model::Usage;

/// No model has a smaller window, so lower counts say nothing.
const MIN_WINDOW_TOKENS: u64 = 256;
/// Some servers stop, or stop counting, a few tokens before the limit.
const LIMIT_SLACK_TOKENS: u64 = 8;

/// Whether a response that was cut for its length ended before the `limit` that was sent, if any,
/// at a total that windows have. llama.cpp rounds its window to a multiple of 256.
pub(crate) fn is_surely_full(usage: &Usage, limit: Option<u64>) -> bool {
    let total = usage.total_tokens;
    has_counts(usage)
        && limit.is_none_or(|limit| written(usage) < limit)
        && (total.is_multiple_of(256) || total.is_multiple_of(1000))
}

/// As [`is_surely_full`], or else no limit on output explains where the response ended.
pub(crate) fn is_likely_full(usage: &Usage, limit: Option<u64>) -> bool {
    if is_surely_full(usage, limit) {
        return true;
    }
    let written = written(usage);
    let met_limit = limit.is_some_and(|limit| written.saturating_add(LIMIT_SLACK_TOKENS) >= limit);
    has_counts(usage) && !met_limit && !is_usual_cap(written)
}

fn has_counts(usage: &Usage) -> bool {
    usage.input_tokens > 0 && written(usage) > 0 && usage.total_tokens >= MIN_WINDOW_TOKENS
}

/// Gemini counts its reasoning against the limit, and reports it only in the total.
fn written(usage: &Usage) -> u64 {
    usage.output_tokens.max(usage.total_tokens.saturating_sub(usage.input_tokens))
}

/// A provider's own cap is a round number, such as 4,096 or 1,000, or one less, such as 65,535.
fn is_usual_cap(tokens: u64) -> bool {
    let is_round = |tokens: u64| tokens.is_multiple_of(128) || tokens.is_multiple_of(100);
    is_round(tokens) || is_round(tokens.saturating_add(1))
}
