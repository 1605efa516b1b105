//! Settling all that the registrations say about a plan's calls, so that the loop needs none of them.

use std::collections::BTreeSet;

use cairnflow_engine::{Failure, Limits, Payload};
use serde_json::{Value, json};

use super::Services;
use crate::agent::RegisteredAgent;
use crate::agent_loop::{Delegation, PlannedCall, Route};
use crate::awaits::Question;
use crate::conversation::Measure;
use crate::model::ToolDefinition;
use crate::planner::Wish;
use crate::policy::ToolFilter;
use crate::template::truncate;
use crate::tool::{Kind, RegisteredTool, RetryHint, RetryReason, ToolCall, ToolError};

/// What a model makes up for a name or an id is cut to this length.
const LONGEST_NAME_CHARS: usize = 256;
const MOST_TOOLS_NAMED: usize = 50;

pub(super) struct Router<'a> {
    pub services: &'a Services,
    pub agent: &'a RegisteredAgent,
    pub filter: &'a ToolFilter,
    pub offered: &'a [ToolDefinition],
    pub limits: Limits,
}

impl Router<'_> {
    /// Templates can make much of each call, so their sum is bounded as it grows.
    pub fn route_all(&self, wishes: Vec<Wish>) -> Result<Vec<PlannedCall>, Failure> {
        let max_bytes = self.limits.most_payload_bytes();
        let mut calls = Vec::with_capacity(wishes.len());
        let mut bytes = 0;
        for wish in wishes {
            let call = self.route(wish)?;
            if let Some(gate) = &call.gate {
                bytes += gate.prompt.len() as u64 + Measure::of_value(&gate.denied_result).bytes;
            }
            if let Route::Agent(delegation) = &call.route {
                bytes += delegation.message.len() as u64;
            }
            if bytes > max_bytes {
                return Err(Failure::permanent(format_args!(
                    "the confirmations and child messages of the plan's calls come to more than \
                     {max_bytes} bytes, which is the most that can be recorded"
                )));
            }
            calls.push(call);
        }
        Ok(calls)
    }

    fn route(&self, wish: Wish) -> Result<PlannedCall, Failure> {
        Ok(match wish {
            Wish::Call(call) => self.route_call(call, false),
            Wish::External(call) => self.route_call(call, true),
            Wish::Questions { tool_name, title, questions } => {
                check_questions(&questions)?;
                let (payload, route) = (
                    json!({"title": title, "questions": questions}),
                    Route::Questions { title, questions },
                );
                PlannedCall {
                    tool: tool_name,
                    payload,
                    planner_id: None,
                    display_hint: None,
                    gate: None,
                    schema: None,
                    route,
                }
            }
        })
    }

    /// Whatever is wrong with a call becomes its result, and the run lives.
    fn route_call(&self, call: ToolCall, is_external: bool) -> PlannedCall {
        let short = |text: &str| truncate(text, LONGEST_NAME_CHARS);
        let (tool, planner_id) = (short(&call.name), call.id.as_deref().map(short));
        let mut planned = PlannedCall {
            tool,
            payload: call.payload,
            planner_id,
            display_hint: call.display_hint,
            gate: None,
            schema: None,
            route: Route::External,
        };
        if planned.payload.is_null() {
            planned.payload = json!({});
        }
        let registered = self.agent.tools.get(&call.name);
        let unregistered = || ToolDefinition::new(&call.name, "", true.into());
        let is_allowed = registered.map_or_else(
            || self.filter.allows(&unregistered()),
            |tool| self.filter.allows(&tool.definition),
        );
        let routed = match (
            // Not every value reads back: serde_json gives one object key a meaning of its own.
            Payload::encode_within(&planned.payload, &self.limits, "the call's input")
                .and_then(|stored| stored.decode::<Value>()),
            registered,
        ) {
            (Err(error), _) => {
                planned.payload = json!({});
                Err(ToolError::hinted(
                    error,
                    RetryHint::new(RetryReason::InvalidArguments).for_tool(&planned.tool),
                ))
            }
            (_, None) if !is_external => Err(self.unknown_tool(&planned.tool)),
            _ if !is_allowed => Ok(Route::Refused(ToolError::unavailable(
                &planned.tool,
                "this run may not use this tool",
            ))),
            (_, Some(tool)) if is_external && !matches!(tool.kind, Kind::External) => {
                Err(ToolError::invalid("this tool is registered to run here, not outside"))
            }
            (_, Some(tool)) => self.route_to(tool, &mut planned),
            (_, None) => Ok(Route::External),
        };
        PlannedCall { route: routed.unwrap_or_else(Route::Invalid), ..planned }
    }

    fn route_to(
        &self,
        tool: &RegisteredTool,
        planned: &mut PlannedCall,
    ) -> Result<Route, ToolError> {
        planned.gate = tool.vet(&mut planned.payload)?;
        planned.schema = Some(tool.schema_digest);
        planned.display_hint = planned
            .display_hint
            .take()
            .filter(|hint| !hint.is_empty())
            .or_else(|| tool.call_hint(&planned.payload));
        Ok(match &tool.kind {
            Kind::Native(_) => Route::Native(tool.execution.clone()),
            Kind::External => Route::External,
            Kind::Agent { agent, .. } => Route::Agent(Box::new(Delegation {
                agent: agent.clone(),
                message: tool.child_message(&planned.payload).map_err(ToolError::invalid)?,
                policy: self.services.agents.get(agent.id()).map(|agent| agent.policy()),
                timeout: tool.execution.timeout,
            })),
        })
    }

    fn unknown_tool(&self, name: &str) -> ToolError {
        let known: Vec<_> =
            self.offered.iter().take(MOST_TOOLS_NAMED).map(|tool| tool.name.as_str()).collect();
        let message = Some(format!(
            "The tools are: {}.",
            if known.is_empty() { "none".to_owned() } else { known.join(", ") }
        ));
        ToolError::hinted(
            format_args!("there is no tool {name:?}"),
            RetryHint { message, ..RetryHint::new(RetryReason::ToolUnavailable).for_tool(name) },
        )
    }
}

/// Questions that nobody could answer would leave the run waiting for ever.
fn check_questions(questions: &[Question]) -> Result<(), Failure> {
    let ids: BTreeSet<_> = questions.iter().map(|question| &question.id).collect();
    if ids.is_empty()
        || ids.len() < questions.len()
        || questions.iter().any(|question| question.options.is_empty())
    {
        return Err(Failure::permanent(
            "a plan's questions need at least one question, ids that differ, and an option each",
        ));
    }
    Ok(())
}
