//! The planner's activity. It also settles all that the registrations say about the plan's calls,
//! so that the loop needs none of them.

use std::collections::BTreeSet;
use std::sync::Arc;

use cairnflow_engine::{ActivityContext, Failure, Limits, Payload};
use serde_json::{Value, json};
use tracing::Instrument;

use super::Services;
use crate::agent::RegisteredAgent;
use crate::agent_loop::{Delegation, PlanOutput, PlanRequest, PlannedCall, Route, plan_call};
use crate::awaits::Question;
use crate::error::Error;
use crate::events::Publisher;
use crate::model::{ToolDefinition, Transcript};
use crate::names::with_headroom;
use crate::outage::outlast_outage;
use crate::planner::{PlanInput, PlanView, PlannerContext, Wish};
use crate::policy::ToolFilter;
use crate::telemetry::{planner_span, record_planner_failure};
use crate::template::truncate;
use crate::tool::{Kind, RegisteredTool, RetryHint, RetryReason, ToolCall, ToolError};

/// What a model makes up for a name or an id is cut to this length.
const LONGEST_NAME_CHARS: usize = 256;
const MOST_TOOLS_NAMED: usize = 50;

pub(super) async fn plan(
    services: Arc<Services>,
    agent: Arc<RegisteredAgent>,
    ctx: ActivityContext,
    request: PlanRequest,
) -> Result<Box<PlanOutput>, Failure> {
    let PlanRequest { run, turn, finalizing, tools: filter, continues } = request;
    let run = Arc::new(run.restore(ctx.run_id(), &agent.id));
    let view = ctx
        .derived::<PlanView>()
        .ok_or_else(|| Failure::permanent("the engine did not hand over the planner's input"))?;
    let earlier_runs = match continues {
        Some(run_id) => {
            let client = ctx.client();
            let read = || services.conversations.through(&client, &run.session_id, &run_id);
            outlast_outage(read).await.map_err(Error::into_failure)?
        }
        None => Arc::default(),
    };
    let tools = match filter == ToolFilter::new() {
        true => agent.definitions.clone(),
        false => agent.definitions.iter().filter(|tool| filter.allows(tool)).cloned().collect(),
    };
    let limits = with_headroom(ctx.limits());
    let transcript = Transcript { earlier_runs, this_run: view.messages.clone() };
    let input =
        PlanInput { run: run.clone(), turn, finalizing, transcript, tools: tools.clone(), view };
    let publisher = Publisher::begin(ctx, &run, &plan_call(turn)).await?;
    let context = PlannerContext {
        resources: services.resources.clone(),
        run,
        publisher,
        captured: Arc::default(),
        reminder_changes: Arc::default(),
    };

    let (planner, span) = (&agent.planner, planner_span(&context.run, turn));
    let plan = if turn == 1 {
        planner.start(context.clone(), input)
    } else {
        planner.resume(context.clone(), input)
    }
    .instrument(span.clone())
    .await
    .inspect_err(|failure| record_planner_failure(&span, failure))?;

    let (captured, reminders) = (
        std::mem::take(&mut *context.captured.lock()),
        std::mem::take(&mut *context.reminder_changes.lock()),
    );
    let router =
        Router { services: &services, agent: &agent, filter: &filter, offered: &tools, limits };
    Ok(Box::new(PlanOutput {
        thinking_was_streamed: captured.thinking_blocks > 0,
        thinking: plan.thinking,
        text_was_streamed: !plan.text.is_empty() && captured.text.ends_with(&plan.text),
        text: plan.text,
        calls: plan.wishes.into_iter().map(|wish| router.route(wish)).collect::<Result<_, _>>()?,
        clarifications: plan.clarifications,
        notes: plan.notes,
        retry_hint: plan.retry_hint,
        reminders,
        usage: captured.usage,
        needs_policy: services.policy_engine.is_some(),
    }))
}

struct Router<'a> {
    services: &'a Services,
    agent: &'a RegisteredAgent,
    filter: &'a ToolFilter,
    offered: &'a [ToolDefinition],
    limits: Limits,
}

impl Router<'_> {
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
                Err(ToolError::new("this tool is registered to run here, not outside"))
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
                message: tool.child_message(&planned.payload).map_err(ToolError::new)?,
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
