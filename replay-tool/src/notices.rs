//! Retry waits, context edits and resolved outcomes in words, for this tool and for `cairnflow`.
//! The text is not escaped.

use std::time::Duration;

use cairnflow_runtime::events::{ContextEdited, EditReason, OutcomeResolved, RetryScheduled};

use crate::output::counted;

/// The cause comes last, since it may be long and be cut off.
pub fn retry_wait(retry: &RetryScheduled) -> String {
    let delay = Duration::from_millis(retry.delay_ms).as_secs_f64();
    let cause = retry.error.debug_error.as_ref().unwrap_or(&retry.error.message);
    format!("attempt {} failed, and the next is in {delay:.1}s: {cause}", retry.failures)
}

/// Why the model's view of the conversation was edited, and how.
pub fn context_edit(edit: &ContextEdited) -> String {
    let reason = match edit.reason {
        EditReason::Overflow => "the request was too long for the model",
        EditReason::WindowNearlyFull => "the context window was nearly full",
        EditReason::SummaryContinued => "the summary went on",
        EditReason::PrefixChanged => "the start of the request changed",
        EditReason::ThinkingRefused => "the model refused its earlier reasoning",
        EditReason::SummaryVoided => "the summary could no longer be used",
        _ => "the conversation was edited",
    };
    let mut changes = Vec::new();
    for (count, change) in [
        (edit.cleared_messages, "cleared or shortened the tool results of"),
        (edit.summarized_messages, "summarised"),
        (edit.dropped_messages, "left out"),
    ] {
        if count > 0 {
            changes.push(format!("{change} {}", counted(count, "message")));
        }
    }
    if matches!(edit.reason, EditReason::PrefixChanged | EditReason::ThinkingRefused) {
        changes.push("left out earlier reasoning".to_owned());
    }
    if let Some(error) = &edit.debug_error {
        changes.push(format!("the summary failed ({error})"));
    }
    if changes.is_empty() {
        return reason.to_owned();
    }
    format!("{reason}: {}", changes.join(", "))
}

/// What became of a call, and who said so.
pub fn resolution(resolved: &OutcomeResolved) -> String {
    let by = resolved.resolved_by.as_ref().map_or("the tool's check", |by| &by.requested_by);
    format!("{}, says {by}", finding(resolved))
}

pub(crate) fn finding(resolved: &OutcomeResolved) -> String {
    let verdict = if resolved.happened { "happened" } else { "did not happen" };
    format!("the call of {} {verdict}", resolved.tool_name)
}
