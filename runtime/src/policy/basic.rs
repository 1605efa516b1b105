use async_trait::async_trait;
use cairnflow_engine::Failure;

use super::{PolicyDecision, PolicyEngine, PolicyInput, ToolFilter};
use crate::tool::{RetryHint, RetryReason};

/// A policy engine of allow and block lists.
///
/// It also follows retry hints for one turn: a restricting hint leaves only its tool, and
/// `tool_unavailable` takes its tool away. A hint never allows what the lists do not.
#[derive(Debug, Clone)]
pub struct BasicPolicy {
    filter: ToolFilter,
    follows_hints: bool,
}

impl BasicPolicy {
    /// A policy of these lists.
    pub fn new(filter: ToolFilter) -> Self {
        Self { filter, follows_hints: true }
    }

    /// Ignores retry hints.
    #[must_use]
    pub fn ignore_hints(self) -> Self {
        Self { follows_hints: false, ..self }
    }
}

#[async_trait]
impl PolicyEngine for BasicPolicy {
    async fn decide(&self, input: &PolicyInput) -> Result<PolicyDecision, Failure> {
        let allowed = input.tools.iter().filter(|tool| self.filter.allows(tool));
        let mut decision = PolicyDecision::allow(allowed.map(|tool| &tool.name));
        decision.labels.insert("policy_engine".to_owned(), "basic".to_owned());
        let followed = match input.retry_hint.as_ref().filter(|_| self.follows_hints) {
            Some(RetryHint { tool: Some(tool), restrict_to_tool: true, .. }) => {
                decision.allowed_tools.retain(|allowed| allowed == tool);
                Some("restrict_to_tool")
            }
            Some(RetryHint { tool: Some(tool), reason: RetryReason::ToolUnavailable, .. }) => {
                decision.allowed_tools.remove(tool).then_some("tool_unavailable")
            }
            _ => None,
        };
        decision.labels.extend(followed.map(|hint| ("policy_hint".to_owned(), hint.to_owned())));
        Ok(decision)
    }
}
