//! Bedrock's two rules on the order of blocks, checked before anything is sent.

use cairnflow_runtime::model::Part;

use crate::provider::conversation::Turn;

/// The first rule that the turns break, with the number of the message as Bedrock would count it.
pub(super) fn broken_rule(turns: &[Turn<'_>]) -> Option<String> {
    let mut uses = Vec::new();
    for (turn, number) in turns.iter().zip(1..) {
        let results: Vec<_> = turn.parts.iter().filter_map(|part| result_id(part)).collect();
        let fault = if results.len() > uses.len() && !uses.is_empty() {
            Some("it has more tool results than the message before it has tool uses")
        } else if results.iter().any(|id| !uses.contains(id))
            || uses.iter().any(|id| !results.contains(id))
        {
            Some("tool results must come right after the assistant message with their tool uses")
        } else {
            None
        };
        uses = turn.parts.iter().filter_map(|part| use_id(part)).collect();
        if let Some(fault) = fault {
            return Some(format!("message {number}: {fault}"));
        }
    }
    (!uses.is_empty()).then(|| format!("message {}: its tool uses have no results", turns.len()))
}

fn use_id(part: &Part) -> Option<&str> {
    if let Part::ToolUse { id, .. } = part { Some(id) } else { None }
}

fn result_id(part: &Part) -> Option<&str> {
    if let Part::ToolResult { tool_use_id, .. } = part { Some(tool_use_id) } else { None }
}
