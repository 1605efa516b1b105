use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::model::ToolDefinition;

/// Allow and block lists over tools. The first rule that applies decides: a blocked id, a blocked
/// tag, the list of allowed ids, the list of allowed tags. With no rule, a tool is allowed.
///
/// An allow list that is given but empty allows nothing.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[must_use = "a filter does nothing until it is given to a run or a policy"]
pub struct ToolFilter {
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    blocked_tools: BTreeSet<String>,
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    blocked_tags: BTreeSet<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    allowed_tools: Option<BTreeSet<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    allowed_tags: Option<BTreeSet<String>>,
}

impl ToolFilter {
    /// A filter that allows every tool.
    pub fn new() -> Self {
        Self::default()
    }

    /// Blocks the tools with these ids.
    pub fn block_tools<'a>(mut self, ids: impl IntoIterator<Item = &'a str>) -> Self {
        self.blocked_tools.extend(ids.into_iter().map(str::to_owned));
        self
    }

    /// Blocks tools that have any of these tags.
    pub fn block_tags<'a>(mut self, tags: impl IntoIterator<Item = &'a str>) -> Self {
        self.blocked_tags.extend(tags.into_iter().map(str::to_owned));
        self
    }

    /// Allows only the tools with these ids.
    pub fn allow_tools<'a>(mut self, ids: impl IntoIterator<Item = &'a str>) -> Self {
        self.allowed_tools.get_or_insert_default().extend(ids.into_iter().map(str::to_owned));
        self
    }

    /// Allows only tools that have one of these tags.
    pub fn allow_tags<'a>(mut self, tags: impl IntoIterator<Item = &'a str>) -> Self {
        self.allowed_tags.get_or_insert_default().extend(tags.into_iter().map(str::to_owned));
        self
    }

    /// What a child run inherits. The allow lists speak of the parent's own tools.
    pub(crate) fn blocks_only(&self) -> Self {
        Self { allowed_tools: None, allowed_tags: None, ..self.clone() }
    }

    /// Whether the tool is allowed.
    pub fn allows(&self, tool: &ToolDefinition) -> bool {
        let has_any = |tags: &BTreeSet<String>| tool.tags.iter().any(|tag| tags.contains(tag));
        let is_blocked = self.blocked_tools.contains(&tool.name) || has_any(&self.blocked_tags);
        !is_blocked
            && self.allowed_tools.as_ref().map_or_else(
                || self.allowed_tags.as_ref().is_none_or(has_any),
                |ids| ids.contains(&tool.name),
            )
    }
}
