//! Both ends of a retry: keeping the steps of a replay to plan one from, and beginning with a plan.
//!
//! Temporal's own reset cuts a history at one point, so it would repeat whatever finished in parallel
//! after the failure. A retry is a new execution instead, whose start holds the steps that are kept.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use cairnflow_engine::client::RunRef;
use cairnflow_engine::history::{Command, Decision, Event, OpId};
use cairnflow_engine::retrying::{FailedRun, Step};
use cairnflow_engine::workflow::{ForeignHistory, UpdateStatus};
use cairnflow_engine::{Error, Labels, ParkReason, Result};

use super::Run;
use crate::wire::api::enums::v1::WorkflowIdReusePolicy;
use crate::wire::coresdk::workflow_commands::StartChildWorkflowExecution;
use crate::wire::coresdk::workflow_commands::update_response::Response;
use crate::wire::protocol::{Inherited, NOT_REPLAYED, Plan};
use crate::wire::{labels, retry};

/// The steps of an execution that has only been replayed so far. Its first live task drops them, so a
/// run at work keeps no second copy of its history.
pub(super) struct Recording {
    /// Those before the first step.
    labels: Labels,
    steps: Vec<Step>,
    pub undecided: Vec<Event>,
    pub children: BTreeMap<OpId, RunRef>,
}

impl Recording {
    pub fn new(labels: Labels) -> Self {
        Self { labels, steps: Vec::new(), undecided: Vec::new(), children: BTreeMap::new() }
    }
}

impl Run {
    pub(super) fn record_step(&mut self, mut event: Event, decision: &Decision) {
        let at = self.now();
        let Some(recording) = &mut self.recording else { return };
        // Temporal knows a repeated update by its id, but only within one execution.
        if let Event::Update { update, message } = &mut event
            && let Some(id) = self.open_updates.get(update)
        {
            message.key = Some(id.as_str().into());
        }
        recording.steps.push(Step { at, event, decision: decision.clone() });
    }

    pub(super) fn plan_retry(&mut self) -> Result<Plan> {
        let Some(recording) = &self.recording else {
            // The next query then finds no run in the cache, and replays it.
            self.must_be_replayed = true;
            return Err(Error::Unreachable(NOT_REPLAYED.to_owned()));
        };
        let failed = FailedRun {
            run: RunRef::exactly(self.info.run_id.clone(), self.info.instance),
            workflow: self.info.workflow.clone(),
            labels: recording.labels.clone(),
            steps: recording.steps.clone(),
            undecided: recording.undecided.clone(),
            children: recording.children.clone(),
            // A history does not show whether a pending activity has begun.
            never_begun: BTreeSet::new(),
            is_foreign: true,
        };
        let inherited = Inherited {
            key_scope: self.key_scope.clone(),
            signal_keys: self.signal_keys.0.clone(),
        };
        failed.plan_retry(&self.setup.workflows, inherited)
    }

    /// Replays the plan's steps, and asks Temporal for the operations that they leave pending.
    pub(super) fn resume(&mut self, mut plan: Plan) -> Result<(), ParkReason> {
        let resumed = plan.resume_at(self.now());
        let mut replaying = ForeignHistory::default();
        replaying.is_replaying = true;
        self.machine.follow(Arc::new(replaying));
        for step in &plan.steps {
            self.machine.replay_step(&step.event, step.at, &step.decision)?;
            for command in &step.decision.commands {
                if let Command::Publish(event) = command {
                    self.journal.add(self.now_nanos, None, event.clone());
                }
            }
        }
        if let Some(recording) = &mut self.recording {
            recording.steps = plan.steps;
            recording.children = plan.children;
        }
        for command in resumed {
            match command {
                Command::StartChild(request) => {
                    let child_plan = plan.child_plans.remove(&request.op);
                    self.start_child(*request, child_plan)?;
                }
                other => self.carry_out(vec![other])?,
            }
        }
        Ok(())
    }

    /// Answers an update that the failed run has had already, and says whether this is one.
    pub(super) fn repeat_update(&mut self, id: &str) -> bool {
        let Some(status) = self.machine.update_status(id) else { return false };
        self.respond(id.to_owned(), Response::Accepted(()));
        match status {
            UpdateStatus::Pending(update) => {
                self.open_updates.insert(update, id.to_owned());
            }
            UpdateStatus::Answered(outcome) => self.answer_update(id.to_owned(), &outcome),
        }
        true
    }
}

/// Turns the start of a child into that of its retry.
pub(super) fn start_as_retry(start: &mut StartChildWorkflowExecution, plan: &Plan) {
    start.workflow_id = plan.failed.run_id.to_string();
    start.workflow_id_reuse_policy = WorkflowIdReusePolicy::AllowDuplicateFailedOnly.into();
    start.memo = labels::memo(&plan.labels);
    start.search_attributes = labels::search_attributes(&plan.workflow, &plan.labels);
    start.input = vec![retry::encode(plan)];
    retry::mark(&mut start.headers);
}
