//! Turning Temporal's jobs into the machine's events.

use std::sync::Arc;

use cairnflow_engine::client::RunRef;
use cairnflow_engine::history::{Event, Message, Outcome};
use cairnflow_engine::{Error, Failure, FailureKind, Name, ParkReason, Subject, Timeout};

use super::deliveries::Deliveries;
use super::outbox::Purpose;
use super::{Job, Run, undecodable};
use crate::wire::coresdk::activity_result::activity_resolution::Status as ActivityStatus;
use crate::wire::coresdk::child_workflow::child_workflow_result::Status as ChildStatus;
use crate::wire::coresdk::workflow_activation::resolve_child_workflow_execution_start::Status as StartStatus;
use crate::wire::coresdk::workflow_activation::{DoUpdate, SignalWorkflow};
use crate::wire::coresdk::workflow_commands::update_response::Response;
use crate::wire::protocol::{BATCH_SIGNAL, Batch};
use crate::wire::{self, failure, payload};

impl Run {
    /// All jobs are taken before any is decided, so that nothing that has ended is canceled.
    pub(super) fn take_job(&mut self, job: Job) -> Result<(), ParkReason> {
        let event = match job {
            Job::NotifyHasPatch(patch) => {
                Arc::make_mut(&mut self.history).patches.insert(patch.patch_id.into());
                None
            }
            Job::SignalWorkflow(signal) => self.take_signal(signal),
            Job::DoUpdate(update) => self.take_update(update),
            Job::CancelWorkflow(_) => {
                Some(Event::CancelRequested).filter(|_| !self.cancel_requested)
            }
            Job::FireTimer(timer) => match self.outbox.resolve(timer.seq) {
                Some(Purpose::Timer(op)) => Some(Event::TimerFired { op }),
                Some(Purpose::Split) => {
                    self.budget.next_task_has_come();
                    None
                }
                _ => None,
            },
            Job::ResolveActivity(ended) => {
                self.take_result(ended.seq, ended.result.and_then(|it| it.status))?
            }
            Job::ResolveChildWorkflowExecutionStart(start) => {
                self.take_child_start(start.seq, start.status)
            }
            Job::ResolveChildWorkflowExecution(ended) => {
                let outcome = match ended.result.and_then(|result| result.status) {
                    Some(ChildStatus::Completed(done)) => {
                        Ok(payload::decode(done.result.as_ref()).map_err(undecodable)?)
                    }
                    Some(ChildStatus::Failed(failed)) => {
                        Err(failure::from_wire(failed.failure.as_ref()))
                    }
                    Some(ChildStatus::Cancelled(_)) | None => Err(Failure::canceled()),
                };
                self.outbox
                    .resolve(ended.seq)
                    .and_then(|child| child.op())
                    .map(|op| Event::ChildEnded { op, outcome })
            }
            Job::ResolveSignalExternalWorkflow(sent) => match self.outbox.resolve(sent.seq) {
                Some(Purpose::Signal(op, to)) => {
                    let failure =
                        sent.failure.map(|_| Error::not_found(Subject::OpenRun, &to).into());
                    Some(Event::SignalSent { op, failure })
                }
                _ => None,
            },
            _ => None,
        };
        self.upcoming.extend(event);
        Ok(())
    }

    /// One that another client has sent in a form that is not JSON is dropped.
    fn take_signal(&mut self, signal: SignalWorkflow) -> Option<Event> {
        self.signals += 1;
        if signal.signal_name == BATCH_SIGNAL {
            let batch: Batch = payload::decode(signal.input.first()).ok()?;
            if !self.has_ended && self.outbox.is_latest_attempt(batch.op, batch.attempt) {
                let attempt = Some((batch.op, batch.attempt));
                batch
                    .events
                    .into_iter()
                    .for_each(|event| self.journal.add(self.now_nanos, attempt, event));
            }
            return None;
        }
        let key = payload::decode::<Option<Name>>(signal.input.get(1)).ok().flatten();
        if let Some(hash) = key.map(|key| wire::hash(&[key.as_str()])) {
            self.signal_keys.1.insert(hash).then(|| self.signal_keys.0.push(hash))?;
        }
        Some(Event::Signal(Message::new(
            signal.signal_name.into(),
            payload::decode(signal.input.first()).ok()?,
        )))
    }

    fn take_update(&mut self, update: DoUpdate) -> Option<Event> {
        // To accept or reject an update is to send its input back. Temporal rejects one that gets
        // neither, and our client then sends it again.
        let bytes = payload::size(update.input.iter().chain(update.headers.values()));
        if update.run_validator && !self.budget.spend(bytes) {
            return None;
        }
        match payload::decode(update.input.first()) {
            Ok(input) => {
                self.upcoming_updates
                    .push_back((update.protocol_instance_id, update.run_validator));
                Some(Event::Update { update: 0, message: Message::new(update.name.into(), input) })
            }
            Err(error) => {
                self.respond(
                    update.protocol_instance_id,
                    Response::Rejected(failure::refusal(&error)),
                );
                None
            }
        }
    }

    fn take_result(
        &mut self,
        seq: u32,
        status: Option<ActivityStatus>,
    ) -> Result<Option<Event>, ParkReason> {
        let outcome: Outcome = match status {
            Some(ActivityStatus::Completed(done)) => {
                Ok(payload::decode(done.result.as_ref()).map_err(undecodable)?)
            }
            Some(ActivityStatus::Failed(failed)) => {
                Err(failure::from_wire(failed.failure.as_ref()))
            }
            _ => Err(Failure::canceled()),
        };
        Ok(match self.outbox.resolve(seq) {
            Some(Purpose::Activity { op, options, .. }) => {
                let was_lost = |failure: &Failure| matches!(failure.kind(), FailureKind::Timeout(which) if which != Timeout::ScheduleToStart);
                let outcome =
                    outcome.map_err(|it| if was_lost(&it) { options.cut_off(it) } else { it });
                Some(Event::ActivityEnded { op, outcome })
            }
            Some(Purpose::SideEffect(op)) => {
                self.budget.side_effect_has_ended(seq);
                let echoed = outcome.and_then(|echoed| echoed.decode::<Outcome>()?);
                Some(Event::ActivityEnded { op, outcome: echoed })
            }
            Some(Purpose::Delivery) => {
                let reached = outcome.ok().and_then(|cursor| cursor.decode().ok());
                self.deliveries.iter_mut().for_each(|deliveries| deliveries.ended(reached));
                None
            }
            _ => None,
        })
    }

    fn take_child_start(&mut self, seq: u32, status: Option<StartStatus>) -> Option<Event> {
        let child = match &status {
            Some(StartStatus::Succeeded(_)) => self.outbox.child_has_started(seq),
            _ => self.outbox.resolve(seq),
        };
        let Purpose::Child { op, id, .. } = child? else {
            self.deliveries.iter_mut().for_each(Deliveries::courier_has_started);
            return None;
        };
        Some(match status {
            Some(StartStatus::Succeeded(started)) => {
                if let Some(recording) = &mut self.recording {
                    let child = RunRef::exactly(id.clone(), wire::uid(&started.run_id));
                    recording.children.insert(op, child);
                }
                self.journal.children.push((id.clone(), started.run_id));
                Event::ChildStarted { op, run_id: id, run_key: 0 }
            }
            Some(StartStatus::Failed(_)) => Event::ChildEnded {
                op,
                outcome: Err(Error::already_exists(Subject::Run, &id).into()),
            },
            _ => Event::ChildEnded { op, outcome: Err(Failure::canceled()) },
        })
    }
}
