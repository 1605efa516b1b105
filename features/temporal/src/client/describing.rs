//! Finding a run among Temporal's executions, and telling how it stands.

use cairnflow_engine::client::{
    ActivityPhase, PendingActivity, RunDescription, RunInfo, RunRef, Waiting,
};
use cairnflow_engine::history::Outcome;
use cairnflow_engine::{Error, Failure, ParkReason, Result, Status, Subject, Timeout};

use super::status::has_expired;
use super::{Link, call, error_of, execution};
use crate::wire::api::common::v1::WorkflowExecution;
use crate::wire::api::enums::v1::{
    HistoryEventFilterType, PendingActivityState, WorkflowExecutionStatus as WireStatus,
};
use crate::wire::api::history::v1::WorkflowExecutionStartedEventAttributes;
use crate::wire::api::history::v1::history_event::Attributes;
use crate::wire::api::workflow::v1::{PendingActivityInfo, WorkflowExecutionInfo};
use crate::wire::api::workflowservice::v1::DescribeWorkflowExecutionResponse;
use crate::wire::protocol::{COURIER, Heartbeat};
use crate::wire::{self, failure, labels, payload};

/// One execution, as it stands.
pub(crate) struct Found {
    pub info: RunInfo,
    pub execution: WorkflowExecution,
    pub parked: Option<ParkReason>,
    /// Another execution has taken the run on.
    pub has_continued: bool,
    pub closed_at_nanos: u64,
    /// It changes whenever the run can have done something. It is absent while the run is at work.
    pub version: Option<i64>,
    details: DescribeWorkflowExecutionResponse,
}

pub(super) fn info_of(listed: &WorkflowExecutionInfo) -> RunInfo {
    let status = match listed.status() {
        WireStatus::Completed => Status::Completed,
        WireStatus::Failed => Status::Failed,
        WireStatus::Canceled => Status::Canceled,
        WireStatus::Terminated => Status::Terminated,
        WireStatus::TimedOut => Status::TimedOut,
        _ => Status::Running,
    };
    let WorkflowExecution { workflow_id, run_id } = listed.execution.clone().unwrap_or_default();
    let first =
        wire::uid(if listed.first_run_id.is_empty() { &run_id } else { &listed.first_run_id });
    let workflow = listed.r#type.clone().unwrap_or_default().name;
    let mut info = RunInfo::new(
        workflow_id.into(),
        first.into(),
        workflow.into(),
        status,
        wire::timestamp(listed.start_time),
    );
    info.labels = labels::of_memo(&listed.memo);
    info.parent_run_id =
        listed.parent_execution.as_ref().map(|parent| parent.workflow_id.as_str().into());
    info.updated_at = wire::timestamp(listed.close_time.or(listed.start_time));
    info
}

impl Link {
    pub(super) async fn look_at(&self, target: &WorkflowExecution) -> Result<Found> {
        let described = call!(
            self,
            describe_workflow_execution,
            DescribeWorkflowExecutionRequest { execution: Some(target.clone()) }
        );
        let mut details =
            described.await.map_err(|status| error_of(status, &target.workflow_id))?;
        let listed = details.workflow_execution_info.take().unwrap_or_default();
        let (mut info, execution) =
            (info_of(&listed), listed.execution.clone().unwrap_or_default());
        let is_open = listed.status() == WireStatus::Running;
        let parked = match &details.pending_workflow_task {
            Some(task) if is_open && task.attempt > 1 => self.park_reason(&execution).await?,
            _ => None,
        };
        info.status = if parked.is_some() { Status::Parked } else { info.status };
        Ok(Found {
            info,
            execution,
            parked,
            has_continued: listed.status() == WireStatus::ContinuedAsNew,
            closed_at_nanos: wire::nanos(listed.close_time),
            version: (!is_open || details.pending_workflow_task.is_none())
                .then_some(listed.history_length),
            details,
        })
    }

    /// A task that timed out, or that a signal overtook, is tried again too, and is no cause for alarm.
    async fn park_reason(&self, target: &WorkflowExecution) -> Result<Option<ParkReason>> {
        use crate::wire::api::enums::v1::WorkflowTaskFailedCause::{
            ForceCloseCommand, ResetWorkflow, UnhandledCommand,
        };
        let read = call!(
            self,
            get_workflow_execution_history_reverse,
            GetWorkflowExecutionHistoryReverseRequest {
                execution: Some(target.clone()),
                maximum_page_size: 100,
            }
        );
        let history = read
            .await
            .map_err(|status| error_of(status, &target.workflow_id))?
            .history
            .unwrap_or_default();
        let verdict = history.events.into_iter().find_map(|event| match event.attributes? {
            Attributes::WorkflowTaskFailedEventAttributes(failed) => Some(match failed.cause() {
                UnhandledCommand | ResetWorkflow | ForceCloseCommand => None,
                _ => Some(failure::parking_in(&failed.failure.unwrap_or_default())),
            }),
            Attributes::WorkflowTaskCompletedEventAttributes(_) => Some(None),
            _ => None,
        });
        Ok(verdict.flatten())
    }

    /// The run's last execution.
    pub(super) async fn find(&self, run: &RunRef) -> Result<Found> {
        if run.run_id.is_empty() {
            return Err(Error::invalid("run id", "it is empty"));
        }
        let mut found = self.look_at(&execution(&run.run_id, "")).await?;
        if let Some(instance) = run.instance.filter(|instance| *instance != found.info.instance) {
            found = self.look_at(&execution(&run.run_id, &wire::uuid(instance))).await?;
        }
        while found.has_continued {
            found = self.look_at(&self.successor(&found.execution).await?).await?;
        }
        Ok(found)
    }

    /// Where to send a message. That of an open run follows it if it continues as new meanwhile.
    pub(crate) async fn target(&self, run: &RunRef) -> Result<WorkflowExecution> {
        let found = match run.instance {
            None if !run.run_id.is_empty() => None,
            _ => Some(self.find(run).await?).filter(|found| found.info.status.is_finished()),
        };
        Ok(found.map_or_else(|| execution(&run.run_id, ""), |found| found.execution))
    }

    pub(super) async fn successor(&self, of: &WorkflowExecution) -> Result<WorkflowExecution> {
        match self.last_event(of).await? {
            Attributes::WorkflowExecutionContinuedAsNewEventAttributes(next) => {
                Ok(execution(&of.workflow_id, &next.new_execution_run_id))
            }
            _ => Err(Error::not_found(Subject::Run, &of.workflow_id)),
        }
    }

    /// The execution's first event.
    pub(super) async fn start_of(
        &self,
        of: &WorkflowExecution,
    ) -> Result<WorkflowExecutionStartedEventAttributes> {
        let read = call!(
            self,
            get_workflow_execution_history,
            GetWorkflowExecutionHistoryRequest {
                execution: Some(of.clone()),
                maximum_page_size: 1
            }
        );
        let page = read.await.map_err(|status| error_of(status, &of.workflow_id))?;
        let first = page.history.unwrap_or_default().events.into_iter().next();
        match first.and_then(|event| event.attributes) {
            Some(Attributes::WorkflowExecutionStartedEventAttributes(start)) => Ok(start),
            _ => Err(Error::Unreachable("Temporal gave a history without its start".to_owned())),
        }
    }

    /// Waits for the execution's end.
    async fn last_event(&self, of: &WorkflowExecution) -> Result<Attributes> {
        let mut token = Vec::new();
        loop {
            let read = call!(
                self,
                get_workflow_execution_history,
                GetWorkflowExecutionHistoryRequest {
                    execution: Some(of.clone()),
                    next_page_token: token.clone(),
                    wait_new_event: true,
                    history_event_filter_type: HistoryEventFilterType::CloseEvent.into(),
                }
            );
            match read.await {
                Ok(page) => {
                    match page.history.and_then(|mut history| history.events.pop()?.attributes) {
                        Some(event) => return Ok(event),
                        None => token = page.next_page_token,
                    }
                }
                Err(status) if has_expired(&status) => {}
                Err(status) => return Err(error_of(status, &of.workflow_id)),
            }
        }
    }

    pub(super) async fn outcome_of(&self, mut target: WorkflowExecution) -> Result<Outcome> {
        loop {
            return Ok(match self.last_event(&target).await? {
                Attributes::WorkflowExecutionContinuedAsNewEventAttributes(next) => {
                    target.run_id = next.new_execution_run_id;
                    continue;
                }
                Attributes::WorkflowExecutionCompletedEventAttributes(done) => {
                    Ok(payload::decode(payload::first(&done.result))?)
                }
                Attributes::WorkflowExecutionFailedEventAttributes(failed) => {
                    Err(failure::from_wire(failed.failure.as_ref()))
                }
                Attributes::WorkflowExecutionTerminatedEventAttributes(ended) => {
                    Err(failure::terminated(&ended.reason))
                }
                Attributes::WorkflowExecutionTimedOutEventAttributes(_) => {
                    Err(failure::timed_out(Timeout::Run))
                }
                _ => Err(Failure::canceled()),
            });
        }
    }

    pub(super) async fn description(&self, found: Found) -> Result<RunDescription> {
        let Found { info, execution, parked, details, .. } = found;
        match info.status {
            Status::Completed => return Ok(RunDescription::new(info, None)),
            status if status.is_finished() => {
                return Ok(RunDescription::new(info, self.outcome_of(execution).await?.err()));
            }
            _ => {}
        }
        let activities: Vec<_> = details.pending_activities.iter().filter_map(pending).collect();
        let children = details
            .pending_children
            .into_iter()
            .filter(|child| child.workflow_type_name != COURIER.name());
        let children = children.map(|child| {
            let run_id = (!child.run_id.is_empty()).then(|| child.workflow_id.into());
            Waiting::child(
                child.initiated_id.unsigned_abs(),
                child.workflow_type_name.into(),
                run_id,
            )
        });
        let mut description =
            RunDescription::new(info, activities.iter().find_map(|it| it.last_failure.clone()));
        description.waiting =
            activities.into_iter().map(Waiting::Activity).chain(children).collect();
        description.cancel_requested =
            details.workflow_extended_info.is_some_and(|it| it.cancel_requested);
        description.parked = parked;
        Ok(description)
    }
}

/// `None` for a delivery, which is not the workflow's own.
fn pending(activity: &PendingActivityInfo) -> Option<PendingActivity> {
    let attempt = activity.attempt.unsigned_abs();
    let (phase, attempts) = match (activity.state(), activity.next_attempt_schedule_time) {
        (PendingActivityState::Scheduled, Some(at)) => {
            (ActivityPhase::RetryAt(wire::timestamp(Some(at))), attempt.saturating_sub(1))
        }
        (PendingActivityState::Scheduled, None) => {
            (ActivityPhase::Queued, attempt.saturating_sub(1))
        }
        _ => (ActivityPhase::Running, attempt),
    };
    let name = activity.activity_type.as_ref()?.name.as_str().into();
    let mut pending =
        PendingActivity::new(activity.activity_id.parse().ok()?, name, phase, attempts);
    pending.last_failure = activity.last_failure.as_ref().map(|it| failure::from_wire(Some(it)));
    pending.progress = payload::decode::<Heartbeat>(payload::first(&activity.heartbeat_details))
        .ok()
        .and_then(|it| it.progress);
    Some(pending)
}
