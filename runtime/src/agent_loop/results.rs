//! A call's result, as the transcript has it.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::version::Rules;
use crate::json::is_small;
use crate::template::truncate;
use crate::tool::ToolResult;

const PREVIEW_CHARS: u64 = 2000;

/// Why a result is made up. It fits the tool's type, for planners, and the model is told in words.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum StandIn {
    ForDenial,
    ForLostResult,
}

pub(super) fn for_the_model(
    result: &ToolResult,
    stand_in: Option<StandIn>,
    longest_bytes: u64,
    rules: Rules,
) -> Value {
    match (&result.outcome, stand_in) {
        (Err(error), _) => {
            let mut content = json!({"error": error.message});
            if let Some(hint) = &error.retry_hint {
                content["retry_hint"] = json!(hint);
            }
            if let Some(code) = error.code.as_ref().filter(|_| rules.names_tool_errors) {
                content["code"] = json!(code);
            }
            content
        }
        (Ok(_), Some(StandIn::ForDenial)) => {
            json!({"denied": true, "message": "A person denied this call, so it did not run."})
        }
        (Ok(_), Some(StandIn::ForLostResult)) => {
            let message = "The call had its effect, but its result was lost. Do not make it again.";
            json!({"happened": true, "message": message})
        }
        (Ok(value), None) if is_small(value, longest_bytes) => value.clone(),
        (Ok(value), None) => match value.to_string() {
            text if text.len() as u64 > longest_bytes => {
                let note = format!(
                    "The result comes to {} bytes, which is too long to show. Ask for less.",
                    text.len()
                );
                json!({"truncated": true, "preview": preview(&text, longest_bytes, rules), "note": note})
            }
            _ => value.clone(),
        },
    }
}

fn preview(text: &str, longest_bytes: u64, rules: Rules) -> String {
    let mut chars = PREVIEW_CHARS.min(longest_bytes) as usize;
    if rules.shows_results_up_to_the_limit {
        let fitting = text.char_indices().take_while(|(at, _)| (*at as u64) < longest_bytes);
        chars = chars.max(fitting.count());
    }
    truncate(text, chars)
}
