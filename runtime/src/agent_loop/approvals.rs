//! A call that runs only once a person has approved it.

use super::Route;
use super::calls::{Call, Outcome, Trail, plain};
use super::people::Asked;
use super::results::StandIn;
use super::run::Run;
use crate::awaits::{Answer, Await, AwaitConfirmation, Decision, Requester};
use crate::events::{Hook, ToolAuthorization};
use crate::tool::{Gate, ToolError, ToolErrorKind};

impl Call {
    pub fn gate(&self) -> Option<&Gate> {
        self.planned
            .gate
            .as_ref()
            .filter(|_| matches!(self.planned.route, Route::Native(_) | Route::Agent(_)))
    }

    pub fn confirmation(&self, gate: &Gate, forks: u32) -> Await {
        let id = if forks == 0 {
            format!("{}_confirm", self.id)
        } else {
            format!("{}_confirm_{forks}", self.id)
        };
        let (tool_name, tool_call_id, payload) =
            (self.planned.tool.clone(), self.id.clone(), self.planned.payload.clone());
        Await::Confirmation(AwaitConfirmation {
            id,
            title: gate.title.clone(),
            prompt: gate.prompt.clone(),
            tool_name,
            tool_call_id,
            payload,
            may_repeat: self.may_repeat,
        })
    }
}

impl Run {
    pub async fn confirm_and_perform(&self, call: &Call, trail: &mut Trail) -> Outcome {
        match call.gate() {
            // The rarer paths are boxed here and elsewhere, so that the common one's future stays small.
            Some(gate) => Box::pin(self.perform_once_approved(call, gate, trail)).await,
            None => self.perform(call, trail, std::future::pending()).await,
        }
    }

    async fn perform_once_approved(&self, call: &Call, gate: &Gate, trail: &mut Trail) -> Outcome {
        let mut asked = call.asked.clone();
        if asked.is_none() && !call.was_approved {
            return Err(self.cut_short());
        }
        // An approval that came with a retry holds only in that run, and not in a fork of it.
        let mut has_lapsed = asked.is_none() && self.ctx.forks() > 0;
        loop {
            if has_lapsed {
                self.note_progress(call, |progress| {
                    progress.is_approved = false;
                    progress.origin = None;
                });
                asked = Some(self.ask(call.confirmation(gate, self.ctx.forks())));
                self.announce_pause();
            }
            if let Some(asked) = &asked
                && !self.await_approval(call, gate, asked).await?
            {
                trail.denied = true;
                if call.has_only_warning {
                    let denied = "a person denied this call, so it did not run";
                    return Err(ToolError::new(ToolErrorKind::Refused, denied));
                }
                trail.stand_in = gate.explain_denial.then_some(StandIn::ForDenial);
                return plain(gate.denied_result.clone());
            }
            let fork = self.state.read(|state| state.fork.clone());
            self.hold_if_paused().await;
            if !fork.is_raised() {
                let outcome = self.perform(call, trail, fork.raised()).await;
                if !fork.is_raised() || self.cut.is_raised() {
                    return outcome;
                }
            }
            has_lapsed = true;
        }
    }

    /// False if the call is denied.
    async fn await_approval(
        &self,
        call: &Call,
        gate: &Gate,
        asked: &Asked,
    ) -> Result<bool, ToolError> {
        let answer = self.answer_to(asked).await;
        let Some(Answer::Confirmation(decision)) = answer.as_deref() else {
            self.announce_resume();
            return Err(self.cut_short());
        };
        self.emit(authorization(call, gate, decision));
        self.announce_resume();
        if decision.approved {
            self.note_progress(call, |progress| progress.is_approved = true);
            self.accept_repeat(call);
        }
        Ok(decision.approved)
    }
}

fn authorization(call: &Call, gate: &Gate, decision: &Decision) -> Hook {
    let Requester { requested_by: approved_by, labels, metadata } = decision.by.clone();
    let (tool_name, tool_call_id, summary) =
        (call.planned.tool.clone(), call.id.clone(), gate.prompt.clone());
    Hook::ToolAuthorization(ToolAuthorization {
        tool_name,
        tool_call_id,
        approved: decision.approved,
        summary,
        approved_by,
        labels,
        metadata,
    })
}
