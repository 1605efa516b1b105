//! Bedrock's three rules on the order of blocks, checked before anything is sent.

use cairnflow_runtime::model::Part;

use crate::provider::conversation::Turn;

/// The first rule that the turns break, with the number of the message as Bedrock would count it.
pub(super) fn broken_rule(turns: &[Turn<'_>], must_think: bool) -> Option<String> {
    let (mut uses, mut has_thought) = (Vec::new(), false);
    // Earlier exchanges may be from before thinking was switched on, and Bedrock takes them.
    let is_prompt =
        |turn: &Turn<'_>| !turn.is_assistant && turn.parts.iter().all(|it| result_id(it).is_none());
    let last_prompt = turns.iter().rposition(is_prompt).unwrap_or(0);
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
        // Without interleaving, a model thinks once and then makes call after call.
        has_thought = match turn.is_assistant {
            true => has_thought || matches!(turn.parts.first(), Some(Part::Thinking(_))),
            false => has_thought && !results.is_empty(),
        };
        let unthinking = (must_think && number > last_prompt && !uses.is_empty() && !has_thought)
            .then_some(
                "with thinking on, an assistant message with tool uses must begin with thinking",
            );
        if let Some(fault) = fault.or(unthinking) {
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
