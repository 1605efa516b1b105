//! A run's context, as each request to an activity records it.

use cairnflow_engine::{Labels, Name};
use serde::{Deserialize, Serialize};

use super::is_default;
use crate::context::{Caps, ParentCall, RunContext};

/// It is written twice a turn, so it leaves out zeros and what the activity knows by itself.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct RecordedContext {
    pub session: Name,
    pub turn: Name,
    /// The run's own id, and the call that started it, if it is a child.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub as_child: Option<(Name, ParentCall)>,
    #[serde(default, skip_serializing_if = "Labels::is_empty")]
    pub labels: Labels,
    #[serde(default, skip_serializing_if = "is_default", with = "RecordedCaps")]
    pub caps: Caps,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Caps")]
struct RecordedCaps {
    #[serde(default, skip_serializing_if = "is_default")]
    max_tool_calls: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    tool_calls: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    max_consecutive_failed_tool_calls: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    consecutive_failed_tool_calls: u32,
}

impl RecordedContext {
    /// A fork inherits the requests of the original, but is nobody's child.
    pub fn restore(self, run_id: &str, agent_id: &str) -> RunContext {
        RunContext {
            run_id: run_id.to_owned(),
            agent_id: agent_id.to_owned(),
            session_id: str::to_owned(&self.session),
            turn_id: str::to_owned(&self.turn),
            parent: self.as_child.filter(|(child, _)| child == run_id).map(|(_, call)| call),
            labels: self.labels,
            caps: self.caps,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json, to_value};

    use super::*;

    #[test]
    fn all_that_is_recorded_is_restored_and_a_fork_loses_its_parent() {
        let parent = json!({"run_id": "p", "tool_call_id": "c"});
        let caps = json!({
            "max_tool_calls": 4,
            "tool_calls": 3,
            "max_consecutive_failed_tool_calls": 2,
            "consecutive_failed_tool_calls": 1,
        });
        let labels = json!({"tier": "gold"});
        let stored = json!({
            "session": "s", "turn": "t", "as_child": ["r", parent], "labels": labels, "caps": caps,
        });
        let recorded = || from_value::<RecordedContext>(stored.clone()).unwrap();
        assert_eq!(to_value(recorded()).unwrap(), stored);
        assert_eq!(
            to_value(recorded().restore("r", "a")).unwrap(),
            json!({
                "run_id": "r", "agent_id": "a", "session_id": "s", "turn_id": "t",
                "parent": parent, "labels": labels, "caps": caps,
            })
        );
        let fork = recorded().restore("fork", "a");
        assert_eq!((&*fork.run_id, fork.parent), ("fork", None));
    }

    #[test]
    fn zeros_are_left_out() {
        for stored in [
            json!({"session": "s", "turn": "t"}),
            json!({"session": "s", "turn": "t", "caps": {"tool_calls": 1}}),
        ] {
            let recorded: RecordedContext = from_value(stored.clone()).unwrap();
            assert_eq!(to_value(recorded).unwrap(), stored);
        }
    }
}
