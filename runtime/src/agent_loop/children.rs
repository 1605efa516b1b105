//! A tool call that is answered by another agent's run.

use std::time::Duration;

use cairnflow_engine::{Either, Failure, FailureKind, Timeout};

use super::calls::{Call, Outcome, Trail, plain};
use super::run::Run;
use super::{AGENT_WORKFLOW, Delegation, Lineage, RunInput, ToolRequest};
use crate::context::{ParentCall, RunLink};
use crate::events::{ChildRunLinked, Hook};
use crate::model::Message;
use crate::tool::ToolError;

/// How long a canceled child is waited for. One that is parked would never end.
const CHILD_GRACE: Duration = Duration::from_secs(60);

impl Run {
    pub async fn delegate(
        &self,
        call: &Call,
        delegation: &Delegation,
        trail: &mut Trail,
    ) -> Outcome {
        self.check_terms_after_wait(call).await?;
        let parent =
            ParentCall { run_id: self.ctx.run_id().to_string(), tool_call_id: call.id.clone() };
        let (run_id, agent_id) =
            (format!("{}/{}", parent.run_id, call.id), delegation.agent.id().to_owned());
        let input = self.child_input(call, delegation, parent.clone())?;
        let mut start = self.ctx.child(AGENT_WORKFLOW, &input).id(run_id.as_str());
        start = input
            .engine_labels(&run_id)
            .into_iter()
            .fold(start, |start, (name, value)| start.label(name, value));
        // A child takes no key, and no slot in an ancestor's queue: it could wait behind it for ever.
        let queue =
            delegation.agent.queue.clone().filter(|queue| !self.input.queues.contains(queue));
        start = queue.into_iter().fold(start, |start, queue| start.queue(queue));

        // In the step that starts the child, so that the link comes before the child's own events.
        let (tool_name, tool_call_id) = (call.planned.tool.clone(), call.id.clone());
        self.emit(Hook::ChildRunLinked(ChildRunLinked {
            tool_name,
            tool_call_id,
            child_run_id: run_id.clone(),
            child_agent_id: agent_id.clone(),
        }));
        let mut child = start.start().await.map_err(|failure| self.error_of(call, &failure))?;
        self.note_progress(call, |progress| progress.has_child = true);
        trail.run_link = Some(RunLink { run_id, agent_id, parent });
        self.state.update(|state| state.set_child(&call.id, Some(false)));
        let too_long = async {
            match delegation.timeout {
                Some(limit) => self.child_has_worked(&call.id, limit).await,
                None => std::future::pending().await,
            }
        };
        let outcome =
            match self.ctx.race(&mut child, self.ctx.race(self.cut.raised(), too_long)).await {
                Either::First(outcome) => outcome,
                Either::Second(cause) => {
                    child.cancel();
                    let outcome = self
                        .ctx
                        .timeout(CHILD_GRACE, child)
                        .await
                        .ok()
                        .flatten()
                        .unwrap_or(Err(Failure::canceled()));
                    let timed_out = || {
                        Failure::of(FailureKind::Timeout(Timeout::Run), "the agent took too long")
                    };
                    outcome.map_err(
                        |failure| if cause == Either::Second(()) { timed_out() } else { failure },
                    )
                }
            };
        self.state.update(|state| state.set_child(&call.id, None));
        let outcome = outcome.map_err(|failure| self.error_of(call, &failure))?;
        self.settle_effects_of(&call.id);
        plain(outcome.text().into())
    }

    /// A deploy may have come since the plan, and a child has no activity of its tool that would notice.
    async fn check_terms_after_wait(&self, call: &Call) -> Result<(), ToolError> {
        let has_waited = self.state.read(|state| state.people.has_held_plan);
        let Some(terms) = self.terms_of(call).filter(|_| has_waited) else { return Ok(()) };
        let request = ToolRequest { terms: Some(terms), ..self.tool_request(call) };
        match self.check(call, request, false).await {
            Ok(_) => Ok(()),
            Err(failure) => Err(self.error_of(call, &failure)),
        }
    }

    fn child_input(
        &self,
        call: &Call,
        delegation: &Delegation,
        parent: ParentCall,
    ) -> Result<RunInput, ToolError> {
        let lineage = self.input.lineage.as_ref().filter(|_| self.parent().is_some());
        let levels = lineage
            .map_or(u32::MAX, |lineage| lineage.levels_left)
            .min(self.policy(|policy| policy.max_depth.unwrap_or(0)));
        let too_deep = || {
            ToolError::unavailable(
                &call.planned.tool,
                "agents are nested as deeply as the policy allows",
            )
        };
        let levels_left = levels.checked_sub(1).ok_or_else(too_deep)?;
        let ancestors = lineage
            .iter()
            .flat_map(|lineage| &lineage.ancestors)
            .chain([&parent.run_id])
            .cloned()
            .collect();
        Ok(RunInput {
            loop_version: self.input.loop_version,
            agent_id: delegation.agent.id().to_owned(),
            session_id: self.input.session_id.clone(),
            turn_id: self.input.turn_id.clone(),
            labels: self.state.read(|state| state.labels.clone()),
            messages: vec![Message::user(&delegation.message)],
            policy: delegation.policy.clone(),
            tools: self.input.tools.blocks_only(),
            continues: None,
            continues_session: false,
            own_agent_only: false,
            retries: None,
            caution: self.caution_for_child(),
            queues: self.input.queues.iter().chain(&delegation.agent.queue).cloned().collect(),
            lineage: Some(Lineage { parent, ancestors, levels_left }),
        })
    }

    /// Returns once the child has been at work for `left`. Waiting for people does not count.
    async fn child_has_worked(&self, call_id: &str, mut left: Duration) {
        let is_idle = || self.state.read(|state| state.children.get(call_id) == Some(&true));
        loop {
            let deadline = self.ctx.now() + left;
            let rested =
                self.ctx.race(self.ctx.sleep_until(deadline), self.ctx.wait_until(is_idle));
            if let Either::First(_) = rested.await {
                return;
            }
            left = deadline.since(self.ctx.now());
            drop(self.ctx.wait_until(|| !is_idle()).await);
        }
    }
}
