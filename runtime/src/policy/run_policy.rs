use std::time::Duration;

use cairnflow_engine::Retry;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::names::DEEPEST_TREE;

/// The caps and budgets of an agent's runs. A run keeps the policy that it began with.
///
/// Unless a method says otherwise, zero means "not set": no limit for the two caps and the time budget,
/// and the default for the rest.
///
/// ```
/// use cairnflow_runtime::RunPolicy;
/// use cairnflow_runtime::engine::time::minutes;
///
/// let policy = RunPolicy::new().max_tool_calls(8).time_budget(minutes(2)).interrupts_allowed(true);
/// ```
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[must_use = "a policy does nothing until it is given to an agent"]
pub struct RunPolicy {
    pub(crate) max_tool_calls: u32,
    pub(crate) max_consecutive_failed_tool_calls: u32,
    pub(crate) time_budget_ms: u64,
    pub(crate) finalizer_grace_ms: u64,
    pub(crate) interrupts_allowed: Option<bool>,
    pub(crate) on_missing_fields: Option<OnMissingFields>,
    pub(crate) planner_timeout_ms: u64,
    pub(crate) planner_retry: Option<Retry>,
    pub(crate) max_depth: Option<u32>,
    pub(crate) max_result_bytes: u64,
    // These are left out at their defaults, so that a policy which sets none is what 0.1.0 recorded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) outage_budget_ms: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) max_calls_per_response: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) max_identical_turns: Option<u32>,
}

/// What follows a tool call that lacked required fields.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum OnMissingFields {
    /// The planner sees the hint, and tries again. This is the default.
    Resume,
    /// The planner is asked for a final answer.
    Finalize,
    /// A person is asked for the fields, and the planner sees the answer.
    AwaitClarification,
}

fn millis(duration: Duration) -> u64 {
    duration.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX)
}

impl RunPolicy {
    /// A policy with nothing set.
    pub fn new() -> Self {
        Self::default()
    }

    /// The most tool calls in a run. Failed, refused and denied calls count too.
    pub fn max_tool_calls(self, max_tool_calls: u32) -> Self {
        Self { max_tool_calls, ..self }
    }

    /// The most batches in a row in which every call failed.
    pub fn max_consecutive_failed_tool_calls(self, max_consecutive_failed_tool_calls: u32) -> Self {
        Self { max_consecutive_failed_tool_calls, ..self }
    }

    /// The longest that a run may work. Downtime counts; waiting for people and pauses do not.
    pub fn time_budget(self, budget: Duration) -> Self {
        Self { time_budget_ms: millis(budget), ..self }
    }

    /// How long the last planner call may take after a limit is hit: 30 s by default.
    pub fn finalizer_grace(self, grace: Duration) -> Self {
        Self { finalizer_grace_ms: millis(grace), ..self }
    }

    /// Whether runs can be paused by hand. Awaits and confirmations always work.
    pub fn interrupts_allowed(self, interrupts_allowed: bool) -> Self {
        Self { interrupts_allowed: Some(interrupts_allowed), ..self }
    }

    /// What follows a tool call that lacked required fields.
    pub fn on_missing_fields(self, mode: OnMissingFields) -> Self {
        Self { on_missing_fields: Some(mode), ..self }
    }

    /// How long one attempt of a planner call may take: 5 minutes by default.
    pub fn planner_timeout(self, limit: Duration) -> Self {
        Self { planner_timeout_ms: millis(limit), ..self }
    }

    /// How planner calls are retried. Unless it is set, a call has 3 attempts, and more for as long
    /// as the [outage budget](RunPolicy::outage_budget) lasts if the model's error is transient.
    pub fn planner_retry(self, retry: Retry) -> Self {
        Self { planner_retry: Some(retry), ..self }
    }

    /// How many levels of child agents a run may have below it: 8 by default, 16 at most. With 0
    /// it may have none.
    pub fn max_depth(self, max_depth: u32) -> Self {
        Self { max_depth: Some(max_depth), ..self }
    }

    /// The longest tool result that goes into the transcript whole: 64 KiB by default. The model
    /// gets the beginning of a longer one; planners and events still get all of it.
    pub fn max_result_bytes(self, max_result_bytes: u64) -> Self {
        Self { max_result_bytes, ..self }
    }

    /// How long a planner call is retried while its model is busy, down or silent: 10 minutes by
    /// default. With zero it has only its 3 attempts. It does not apply if
    /// [`RunPolicy::planner_retry`] is set.
    pub fn outage_budget(self, budget: Duration) -> Self {
        Self { outage_budget_ms: Some(millis(budget)), ..self }
    }

    /// The most tool calls in one response of a model: 1,024 by default. A response with more fails
    /// the run, and none of its calls runs.
    pub fn max_calls_per_response(self, count: u32) -> Self {
        Self { max_calls_per_response: Some(count).filter(|count| *count > 0), ..self }
    }

    /// How many turns in a row a model may repeat recent calls and get the same results, before it is
    /// asked for its final answer: 100 by default. Zero turns this off.
    pub fn max_identical_turns(self, count: u32) -> Self {
        Self { max_identical_turns: Some(count), ..self }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        if let Some(depth) = self.max_depth.filter(|depth| *depth > DEEPEST_TREE) {
            return Err(Error::invalid(
                "max_depth",
                format_args!("it is {depth}, and the limit is {DEEPEST_TREE}"),
            ));
        }
        Ok(())
    }

    /// This policy, with `base` filling in what it does not set.
    pub(crate) fn over(self, base: &Self) -> Self {
        fn or<T: Default + PartialEq>(ours: T, base: T) -> T {
            if ours == T::default() { base } else { ours }
        }
        Self {
            max_tool_calls: or(self.max_tool_calls, base.max_tool_calls),
            max_consecutive_failed_tool_calls: or(
                self.max_consecutive_failed_tool_calls,
                base.max_consecutive_failed_tool_calls,
            ),
            time_budget_ms: or(self.time_budget_ms, base.time_budget_ms),
            finalizer_grace_ms: or(self.finalizer_grace_ms, base.finalizer_grace_ms),
            interrupts_allowed: or(self.interrupts_allowed, base.interrupts_allowed),
            on_missing_fields: or(self.on_missing_fields, base.on_missing_fields),
            planner_timeout_ms: or(self.planner_timeout_ms, base.planner_timeout_ms),
            planner_retry: or(self.planner_retry, base.planner_retry.clone()),
            max_depth: or(self.max_depth, base.max_depth),
            max_result_bytes: or(self.max_result_bytes, base.max_result_bytes),
            outage_budget_ms: or(self.outage_budget_ms, base.outage_budget_ms),
            max_calls_per_response: or(self.max_calls_per_response, base.max_calls_per_response),
            max_identical_turns: or(self.max_identical_turns, base.max_identical_turns),
        }
    }

    /// Runs record their policy with the defaults filled in, so that a default can change.
    pub(crate) fn with_defaults(self) -> Self {
        let defaults = Self::new()
            .finalizer_grace(Duration::from_secs(30))
            .planner_timeout(Duration::from_secs(300));
        self.over(&defaults.max_depth(8).max_result_bytes(64 << 10))
    }
}
