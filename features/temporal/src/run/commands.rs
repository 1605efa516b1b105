//! Turning the machine's commands into Temporal's.

use std::time::Duration;

use cairnflow_engine::history::{
    ActivityRequest, ChildRequest, Closing, Command, Event, Message, OpId, Outcome, Placement, Uid,
};
use cairnflow_engine::{
    Error, Failure, IdReuse, Name, ParentClose, ParkReason, Payload, Status, Subject,
};

use super::outbox::Purpose;
use super::{Run, WireCommand, retry, undecodable};
use crate::wire::api::common::v1::{Memo, RetryPolicy};
use crate::wire::api::enums::v1::WorkflowIdReusePolicy;
use crate::wire::coresdk::child_workflow::{ChildWorkflowCancellationType, ParentClosePolicy};
use crate::wire::coresdk::common::NamespacedWorkflowExecution;
use crate::wire::coresdk::workflow_commands::signal_external_workflow_execution::Target;
use crate::wire::coresdk::workflow_commands::update_response::Response;
use crate::wire::coresdk::workflow_commands::{
    self as wire_commands, ActivityCancellationType, ScheduleActivity, StartChildWorkflowExecution,
};
use crate::wire::protocol::{ACTIVITY_HEADER, ActivityHeader, ECHO, Inheritance, Plan};
use crate::wire::{self, failure, labels, payload};

/// Attempts that may be lost with their workers, beyond those that the retry policy allows.
const LOST_ATTEMPTS: u32 = 20;
const MOST_LABELS: usize = 64;
const INHERITED_SIGNAL_KEYS: usize = 10_000;
const LONGEST_CHILD_ID_BYTES: usize = 900;

/// For a variant that the engine has gained and this adapter has not. Only its name is shown, since
/// its fields may hold users' values.
pub(super) fn unsupported(kind: &str, variant: &impl std::fmt::Debug) -> ParkReason {
    let name: String =
        format!("{variant:?}").chars().take_while(|it| it.is_alphanumeric()).collect();
    ParkReason::unreadable(format_args!("the Temporal adapter does not support the {kind} {name}"))
}

impl Run {
    pub(super) fn carry_out(&mut self, commands: Vec<Command>) -> Result<(), ParkReason> {
        // What is begun in the step that ends the function was never waited for.
        let is_last =
            matches!(commands.last(), Some(Command::Finish(_) | Command::ContinueAsNew { .. }));
        for command in commands {
            match command {
                Command::ScheduleActivity(request) => self.schedule(*request)?,
                Command::StartTimer { op, fire_at } => {
                    let start_to_fire_timeout = Some(wire::duration(fire_at.since(self.now())));
                    self.outbox.begin(Purpose::Timer(op), 0, |seq| wire_commands::StartTimer {
                        seq,
                        start_to_fire_timeout,
                    });
                }
                Command::StartChild(_) | Command::SendSignal { .. } if is_last => {}
                Command::StartChild(request) => self.start_child(*request, None)?,
                Command::SendSignal { op, run_id, message } => self.signal(op, run_id, *message),
                Command::Cancel { op } => self.upcoming.extend(self.outbox.cancel(op)),
                Command::RecordValue { op, outcome } => self.record(op, &outcome),
                // As deprecated, so that the check can be taken out in one step.
                Command::Patch { name } => self.outbox.send_now(wire_commands::SetPatchMarker {
                    patch_id: name.to_string(),
                    deprecated: true,
                }),
                Command::Publish(event) => self.journal.add(self.now_nanos, None, event),
                Command::SetLabel { name, value } => self.set_label(name, value)?,
                Command::Reply { update, outcome } => self.reply(update, &outcome),
                Command::Finish(outcome) => self.finish(outcome),
                Command::ContinueAsNew { input } => self.continue_as_new(&input),
                // A replay has the same events in each task, and so takes the same signals early.
                Command::TakeSignal(_) => {}
                unknown => return Err(unsupported("command", &unknown)),
            }
        }
        Ok(())
    }

    fn queue_of(&self, placement: &Placement) -> String {
        placement.queue.as_deref().unwrap_or(&self.setup.task_queue).to_owned()
    }

    fn schedule(&mut self, request: ActivityRequest) -> Result<(), ParkReason> {
        let ActivityRequest { op, name, input, options, .. } = request;
        let is_ours = options.placement().queue.is_none() && !self.history.is_replaying;
        if is_ours && !self.setup.activity_names.contains(&name) {
            return Err(ParkReason::unregistered(Subject::Activity, name));
        }
        if options.retry().parks_when_exhausted() {
            let failure =
                Failure::permanent(Error::unsupported("parking a run when its retries run out"));
            self.upcoming.push_back(Event::ActivityEnded { op, outcome: Err(failure) });
            return Ok(());
        }
        let attempts = match options.retry().most_attempts() {
            _ if options.is_at_most_once() => 1,
            Some(attempts) => attempts.saturating_add(LOST_ATTEMPTS).try_into().unwrap_or(0),
            None => 0,
        };
        let header = ActivityHeader {
            call: Some((op, options.clone())),
            has_derived_input: self.derived(op).is_some(),
            history_events: self.history_events,
            key_scope: self.key_scope.clone(),
        };
        let command = ScheduleActivity {
            activity_id: op.to_string(),
            task_queue: self.queue_of(options.placement()),
            schedule_to_start_timeout: options.schedule_to_start().map(wire::duration),
            schedule_to_close_timeout: options.schedule_to_close().map(wire::duration),
            priority: wire::priority(options.placement()),
            ..self.activity(&name, payload::of_value(&input), &header, attempts)
        };
        let purpose = Purpose::Activity { op, options: Box::new(options), attempt: 0 };
        self.outbox
            .begin(purpose, input.as_json().len(), |seq| ScheduleActivity { seq, ..command });
        Ok(())
    }

    /// The worker keeps an attempt's own timeouts, and says how long to wait after a failure. What is
    /// left to Temporal is to notice a worker that is lost.
    pub(super) fn activity(
        &self,
        name: &str,
        input: payload::Payload,
        header: &ActivityHeader,
        maximum_attempts: i32,
    ) -> ScheduleActivity {
        let mut headers = payload::trace_headers(Some(self.trace.own), &self.trace_extras);
        headers.insert(ACTIVITY_HEADER.to_owned(), payload::of(header));
        let initial_interval = Some(wire::duration(Duration::from_millis(100)));
        ScheduleActivity {
            activity_type: name.to_owned(),
            task_queue: self.setup.task_queue.clone(),
            headers,
            arguments: vec![input],
            start_to_close_timeout: Some(wire::duration(wire::FOR_EVER)),
            heartbeat_timeout: Some(wire::duration(self.setup.crash_timeout)),
            retry_policy: Some(RetryPolicy {
                initial_interval,
                backoff_coefficient: 1.0,
                maximum_attempts,
                ..Default::default()
            }),
            cancellation_type: ActivityCancellationType::WaitCancellationCompleted.into(),
            ..Default::default()
        }
    }

    fn record(&mut self, op: OpId, outcome: &Outcome) {
        let command = wire_commands::ScheduleLocalActivity {
            activity_id: op.to_string(),
            activity_type: ECHO.to_owned(),
            arguments: vec![payload::of(outcome)],
            start_to_close_timeout: Some(wire::duration(Duration::from_secs(60))),
            ..Default::default()
        };
        self.outbox.begin(Purpose::SideEffect(op), 0, |seq| wire_commands::ScheduleLocalActivity {
            seq,
            ..command
        });
    }

    /// With a plan, it starts the retry of a child that has failed.
    pub(super) fn start_child(
        &mut self,
        request: ChildRequest,
        plan: Option<Plan>,
    ) -> Result<(), ParkReason> {
        let ChildRequest { op, workflow, input, run_id, id_reuse, parent_close, options, .. } =
            request;
        let id = run_id.unwrap_or_else(|| self.child_id(op));
        let reuse = match id_reuse {
            IdReuse::IfFinished => WorkflowIdReusePolicy::AllowDuplicate,
            IdReuse::IfFailed => WorkflowIdReusePolicy::AllowDuplicateFailedOnly,
            IdReuse::UseExisting | IdReuse::Reject | IdReuse::TerminateExisting => {
                WorkflowIdReusePolicy::RejectDuplicate
            }
            unknown => return Err(unsupported("id reuse policy", &unknown)),
        };
        let parent_close = match parent_close {
            ParentClose::Terminate => ParentClosePolicy::Terminate,
            ParentClose::Abandon => ParentClosePolicy::Abandon,
            ParentClose::Cancel => ParentClosePolicy::RequestCancel,
            unknown => return Err(unsupported("parent close policy", &unknown)),
        };
        let mut command = StartChildWorkflowExecution {
            task_queue: self.queue_of(options.placement()),
            workflow_execution_timeout: options.timeout().map(wire::duration),
            parent_close_policy: parent_close.into(),
            workflow_id_reuse_policy: reuse.into(),
            memo: labels::memo(options.labels()),
            search_attributes: labels::search_attributes(&workflow, options.labels()),
            priority: wire::priority(options.placement()),
            ..self.child(&id, &workflow, payload::of_value(&input))
        };
        if let Some(plan) = &plan {
            retry::start_as_retry(&mut command, plan);
        }
        let id = command.workflow_id.as_str().into();
        let purpose = Purpose::Child { op, id, has_started: false };
        self.outbox.begin(purpose, payload::size(&command.input), |seq| {
            StartChildWorkflowExecution { seq, ..command }
        });
        Ok(())
    }

    /// The uid keeps it apart from the children of any other run with this one's id.
    pub(super) fn child_id(&self, suffix: impl std::fmt::Display) -> Name {
        let unique = format!("{}-{suffix}", Uid::from(self.info.instance));
        let readable = format!("{}/{unique}", self.info.run_id);
        if readable.len() <= LONGEST_CHILD_ID_BYTES { readable } else { unique }.into()
    }

    pub(super) fn child(
        &self,
        id: &str,
        workflow: &str,
        input: payload::Payload,
    ) -> StartChildWorkflowExecution {
        StartChildWorkflowExecution {
            namespace: self.setup.namespace.to_string(),
            workflow_id: id.to_owned(),
            workflow_type: workflow.to_owned(),
            task_queue: self.setup.task_queue.clone(),
            input: vec![input],
            headers: wire::version::start_headers(Some(self.trace.own), &self.trace_extras),
            parent_close_policy: ParentClosePolicy::RequestCancel.into(),
            cancellation_type: ChildWorkflowCancellationType::WaitCancellationCompleted.into(),
            ..Default::default()
        }
    }

    fn signal(&mut self, op: OpId, to: Name, message: Message) {
        let (namespace, workflow_id) = (self.setup.namespace.to_string(), to.to_string());
        let command = wire_commands::SignalExternalWorkflowExecution {
            target: Some(Target::WorkflowExecution(NamespacedWorkflowExecution {
                namespace,
                workflow_id,
                run_id: String::new(),
            })),
            signal_name: message.name.to_string(),
            args: vec![payload::of_value(&message.payload)],
            ..Default::default()
        };
        let bytes = message.payload.as_json().len();
        self.outbox.begin(Purpose::Signal(op, to), bytes, |seq| {
            wire_commands::SignalExternalWorkflowExecution { seq, ..command }
        });
    }

    fn set_label(&mut self, name: String, value: Option<String>) -> Result<(), ParkReason> {
        let before = match value.clone() {
            Some(value) => self.info.labels.insert(name, value),
            None => self.info.labels.remove(&name),
        };
        self.labels_have_changed |= before != value;
        let too_many = || {
            ParkReason::broken_rule(
                self.machine.steps(),
                format_args!("the run has more than {MOST_LABELS} labels"),
            )
        };
        (self.info.labels.len() <= MOST_LABELS).then_some(()).ok_or_else(too_many)
    }

    pub(super) fn send_labels(&mut self) {
        let search_attributes = labels::search_attributes(&self.info.workflow, &self.info.labels);
        self.outbox.send_now(wire_commands::UpsertWorkflowSearchAttributes { search_attributes });
        let upserted_memo = Some(Memo { fields: labels::memo(&self.info.labels) });
        self.outbox.send_now(wire_commands::ModifyWorkflowProperties { upserted_memo });
    }

    fn reply(&mut self, update: u64, outcome: &Outcome) {
        if let Some(id) = self.open_updates.remove(&update) {
            self.answer_update(id, outcome);
        }
    }

    pub(super) fn answer_update(&mut self, id: String, outcome: &Outcome) {
        let response = match outcome {
            Ok(reply) => Response::Completed(payload::of_value(reply)),
            Err(failure) => Response::Rejected(failure::to_wire(failure, None)),
        };
        self.respond(id, response);
    }

    fn end_with(&mut self, command: impl Into<WireCommand>) {
        let unanswered = Err(Failure::permanent(
            "the update was accepted, but the workflow function ended before its handler did",
        ));
        while let Some(&update) = self.open_updates.keys().next() {
            self.reply(update, &unanswered);
        }
        (self.ending, self.has_ended) = (Some(command.into()), true);
    }

    fn finish(&mut self, outcome: Outcome) {
        let mut info = self.info.clone();
        info.status = match &outcome {
            Ok(output) => {
                self.end_with(wire_commands::CompleteWorkflowExecution {
                    result: Some(payload::of_value(output)),
                });
                Status::Completed
            }
            Err(failure) if failure.is_canceled() && self.cancel_requested => {
                self.end_with(wire_commands::CancelWorkflowExecution::default());
                Status::Canceled
            }
            Err(failure) => {
                self.end_with(wire_commands::FailWorkflowExecution {
                    failure: Some(failure::to_wire(failure, None)),
                });
                Status::Failed
            }
        };
        if !self.history.is_replaying {
            let closing = Closing::of(info, None);
            self.setup.workflows.trace_run_with(&closing, &outcome, self.trace, &self.trace_extras);
        }
    }

    /// While a continuation waits for room, Temporal goes on taking signals for this execution.
    pub(super) fn hand_on_late_events(&mut self) -> Result<(), ParkReason> {
        if let Some(WireCommand::ContinueAsNewWorkflowExecution(next)) = &self.ending {
            let input = payload::decode(next.arguments.first()).map_err(undecodable)?;
            self.continue_as_new(&input);
        }
        Ok(())
    }

    fn continue_as_new(&mut self, input: &Payload) {
        self.cancel_requested |= self.upcoming.contains(&Event::CancelRequested);
        let (first_op, signals) = self.machine.hand_over(self.upcoming.iter().cloned());
        let keys = &self.signal_keys.0;
        let inheritance = Inheritance {
            first_op,
            signals,
            signal_keys: keys[keys.len().saturating_sub(INHERITED_SIGNAL_KEYS)..].to_vec(),
            cancel_requested: self.cancel_requested,
            started_at: self.info.started_at,
        };
        self.end_with(wire_commands::ContinueAsNewWorkflowExecution {
            arguments: vec![
                payload::of_value(input),
                payload::compressed(payload::of(&inheritance)),
            ],
            memo: labels::memo(&self.info.labels),
            search_attributes: labels::search_attributes(&self.info.workflow, &self.info.labels),
            headers: wire::version::start_headers(self.trace.parent, &self.trace_extras),
            ..Default::default()
        });
    }
}
