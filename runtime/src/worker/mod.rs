//! The worker's side: the activities in which users' code runs, and the pumps that feed sinks.

mod conversations;
mod delivery;
mod doubts;
mod feeds;
mod fitting;
mod parts;
mod planning;
mod pump;
mod routing;
mod summaries;
mod summarizer;
mod tools;
mod turns;
mod views;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cairnflow_engine::{Activities, ActivityContext, Failure, Name};

pub(crate) use conversations::{Conversations, Reach, Successor, lies_before};
pub(crate) use delivery::Delivery;
pub(crate) use feeds::{Consumer, HookFeed, SinkFeed, changes_status, store_feeds};
pub(crate) use parts::read_part;
pub(crate) use pump::{Feeds, Pumps};
pub(crate) use summaries::{Voiding, delete_summaries, expire_summaries};
pub(crate) use turns::{can_be_continued, is_turn};
pub(crate) use views::Viewer;

use crate::agent::RegisteredAgent;
use crate::agent_loop::{
    LATEST_TURN, LATEST_TURN_OF_AGENT, PolicyRequest, check_activity, plan_activity,
    policy_activity, prepare_activity, tool_activity,
};
use crate::error::Error;
use crate::model::ToolDefinition;
use crate::names::{MOST_LABELS_WITH_POLICY, check_labels};
use crate::outage::outlast_outage;
use crate::planner::Resources;
use crate::policy::{PolicyDecision, PolicyEngine, PolicyInput};

/// All that was registered with a runtime.
pub(crate) struct Services {
    pub agents: BTreeMap<String, Arc<RegisteredAgent>>,
    pub resources: Arc<Resources>,
    pub policy_engine: Option<Arc<dyn PolicyEngine>>,
    pub conversations: Conversations,
    pub retention: Option<Duration>,
}

impl Services {
    pub fn activities(self: &Arc<Self>) -> Activities {
        let shared = Activities::new()
            .activity(LATEST_TURN, latest_turn)
            .activity(LATEST_TURN_OF_AGENT, latest_turn_of_agent);
        self.agents.values().fold(shared, |all, agent| all.merge(self.activities_of(agent)))
    }

    fn activities_of(self: &Arc<Self>, agent: &Arc<RegisteredAgent>) -> Activities {
        let (for_prepare, for_plan, services) = (agent.clone(), agent.clone(), self.clone());
        let for_check = agent.clone();
        let mut activities = Activities::new()
            .activity(check_activity(&agent.id), move |ctx, request| {
                tools::check(for_check.clone(), ctx, request)
            })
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
                tools::execute(agent_id.clone(), tool.clone(), ctx, request, trace_content)
            })
        })
    }
}

async fn latest_turn(ctx: ActivityContext, session_id: String) -> Result<Option<String>, Failure> {
    let client = ctx.client();
    let read = || turns::latest_turn(&client, &session_id, ctx.run_id());
    outlast_outage(read).await.map_err(Error::into_failure)
}

async fn latest_turn_of_agent(
    ctx: ActivityContext,
    (session_id, agent_id): (String, String),
) -> Result<Option<String>, Failure> {
    let client = ctx.client();
    let read = || turns::latest_turn_of_agent(&client, &session_id, &agent_id);
    outlast_outage(read).await.map_err(Error::into_failure)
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
