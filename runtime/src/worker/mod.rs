//! The worker's side: the activities in which users' code runs, and the pumps that feed sinks.

mod conversations;
mod delivery;
mod feeds;
mod planning;
mod pump;

use std::collections::BTreeMap;
use std::sync::Arc;

use cairnflow_engine::{Activities, ActivityContext, Failure, Name, Payload};

pub(crate) use conversations::{Conversations, can_be_continued};
pub(crate) use delivery::Delivery;
pub(crate) use feeds::{Consumer, HookFeed, SinkFeed, changes_status, store_feeds};
pub(crate) use pump::{Feeds, Pumps};

use crate::agent::RegisteredAgent;
use crate::agent_loop::{
    LATEST_TURN, PolicyRequest, ToolOutput, ToolRequest, plan_activity, policy_activity,
    prepare_activity, tool_activity,
};
use crate::error::Error;
use crate::events::Publisher;
use crate::json::{SMALL_DEPTH, is_small};
use crate::model::ToolDefinition;
use crate::names::{MOST_LABELS_WITH_POLICY, check_labels, with_headroom};
use crate::outage::outlast_outage;
use crate::planner::Resources;
use crate::policy::{PolicyDecision, PolicyEngine, PolicyInput};
use crate::tool::{CallSource, DEFAULT_TIMEOUT, RegisteredTool, ToolCallMeta};

/// All that was registered with a runtime.
pub(crate) struct Services {
    pub agents: BTreeMap<String, Arc<RegisteredAgent>>,
    pub resources: Arc<Resources>,
    pub policy_engine: Option<Arc<dyn PolicyEngine>>,
    pub conversations: Conversations,
}

impl Services {
    pub fn activities(self: &Arc<Self>) -> Activities {
        let shared = Activities::new().activity(
            LATEST_TURN,
            async |ctx: ActivityContext, session_id: String| {
                let client = ctx.client();
                outlast_outage(|| conversations::latest_turn(&client, &session_id))
                    .await
                    .map_err(Error::into_failure)
            },
        );
        self.agents.values().fold(shared, |all, agent| all.merge(self.activities_of(agent)))
    }

    fn activities_of(self: &Arc<Self>, agent: &Arc<RegisteredAgent>) -> Activities {
        let (for_prepare, for_plan, services) = (agent.clone(), agent.clone(), self.clone());
        let mut activities = Activities::new()
            .activity(prepare_activity(&agent.id), move |_, ()| {
                std::future::ready(Ok(for_prepare.policy()))
            })
            .activity(plan_activity(&agent.id), move |ctx, request| {
                planning::plan(services.clone(), for_plan.clone(), ctx, request)
            });
        if let Some(engine) = self.policy_engine.clone() {
            let for_policy = agent.clone();
            activities = activities.activity(policy_activity(&agent.id), move |ctx, request| {
                decide(engine.clone(), for_policy.clone(), ctx, request)
            });
        }
        agent.tools.iter().fold(activities, |activities, (id, tool)| {
            let (tool, trace_content) = (tool.clone(), self.resources.trace_content);
            let agent_id = Name::from(&*agent.id);
            activities.activity(tool_activity(&agent.id, id), move |ctx, request| {
                execute(agent_id.clone(), tool.clone(), ctx, request, trace_content)
            })
        })
    }
}

async fn execute(
    agent_id: Name,
    tool: Arc<RegisteredTool>,
    ctx: ActivityContext,
    request: ToolRequest,
    trace_content: bool,
) -> Result<ToolOutput, Failure> {
    let run = Arc::new(request.run.restore(ctx.run_id(), &agent_id));
    let limits = with_headroom(ctx.limits());
    let publisher = Publisher::begin(ctx, &run, &request.tool_call_id).await?;
    let meta = ToolCallMeta {
        run,
        tool_call_id: request.tool_call_id,
        tool_name: tool.definition.name.clone(),
        timeout: tool.execution.timeout.unwrap_or(DEFAULT_TIMEOUT),
        source: CallSource::Run(publisher),
    };
    let result = tool.execute(meta, request.payload, trace_content).await?;
    if !is_small(&result, limits.most_payload_bytes()) || limits.most_json_depth() < SMALL_DEPTH {
        Payload::encode_within(&result, &limits, "the tool's result")?;
    }
    Ok(ToolOutput { preview: tool.preview(&result), result })
}

async fn decide(
    engine: Arc<dyn PolicyEngine>,
    agent: Arc<RegisteredAgent>,
    ctx: ActivityContext,
    request: PolicyRequest,
) -> Result<PolicyDecision, Failure> {
    let define = |id: String| {
        agent.tools.get(&id).map_or_else(
            || ToolDefinition::new(id, "", true.into()),
            |tool| tool.definition.clone(),
        )
    };
    let input = PolicyInput {
        run: request.run.restore(ctx.run_id(), &agent.id),
        tools: request.tools.into_iter().map(define).collect(),
        retry_hint: request.retry_hint,
    };
    let decision = engine.decide(&input).await?;
    check_labels(
        &input.run.labels.into_iter().chain(decision.labels.clone()).collect(),
        MOST_LABELS_WITH_POLICY,
    )
    .map_err(Error::into_failure)?;
    Ok(decision)
}
