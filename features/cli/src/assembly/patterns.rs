//! Which tools a list of patterns means.

use cairnflow_runtime::{Tool, Toolset};
use wildmatch::WildMatch;

use crate::config::Source;
use crate::config::schema::Text;
use crate::problem::{Result, nearest};

/// In a list of tools, the other agents are as a server of this name.
pub(super) const AGENTS: &str = "agents";
const TAGS: [&str; 4] = ["read_only", "destructive", "idempotent", "open_world"];

/// A tool that any agent may be given.
pub(super) struct Offered {
    /// `server.tool`.
    pub name: String,
    /// An empty one, which gives the tool its id.
    pub toolset: Toolset,
    pub tool: Tool,
}

impl Offered {
    fn server(&self) -> &str {
        self.name.split('.').next().unwrap_or_default()
    }

    fn matches(&self, pattern: &str) -> bool {
        match pattern.strip_prefix("tag:") {
            Some(tag) => self.tool.tags().iter().any(|own| own == tag),
            None => self.server() == pattern || WildMatch::new(pattern).matches(&self.name),
        }
    }

    /// The last pattern that matches decides.
    pub fn is_among(&self, patterns: &[Text]) -> bool {
        patterns
            .iter()
            .map(split)
            .rfind(|(_, pattern)| self.matches(pattern))
            .is_some_and(|(includes, _)| includes)
    }
}

fn split(pattern: &Text) -> (bool, &str) {
    pattern.get_ref().strip_prefix('!').map_or((true, pattern.get_ref()), |rest| (false, rest))
}

/// A typing mistake could leave a dangerous tool in, or without its confirmation.
pub(super) fn check(source: &Source, patterns: &[Text], offered: &[Offered]) -> Result<()> {
    if let Some(first) = patterns.first().filter(|first| !split(first).0) {
        return Err(
            source.at(first, r#"a list cannot begin by leaving something out; put "*" first"#)
        );
    }
    patterns.iter().try_for_each(|text| {
        let pattern = split(text).1;
        let hint = match pattern.strip_prefix("tag:") {
            Some(tag) if TAGS.contains(&tag) => return Ok(()),
            Some(tag) => nearest(tag, TAGS),
            None if offered.iter().any(|tool| tool.matches(pattern)) => return Ok(()),
            None => nearest(
                pattern,
                offered
                    .iter()
                    .map(|tool| &*tool.name)
                    .chain(offered.iter().map(Offered::server))
                    .collect::<std::collections::BTreeSet<_>>(),
            ),
        };
        Err(source.at(text, format_args!("`{pattern}` matches no tool; {hint}")))
    })
}
