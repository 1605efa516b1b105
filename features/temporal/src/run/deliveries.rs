//! Getting an agent run's events to the runtime's subscribers, sinks and stores. The run never waits
//! for them: one activity at a time brings what is new, and a child brings the rest after the end.

use cairnflow_engine::Cursor;
use cairnflow_engine::client::RunRef;
use cairnflow_runtime::host::{AGENT_WORKFLOW, DELIVER};

use super::Run;
use super::outbox::Purpose;
use crate::wire::coresdk::workflow_commands::{
    ScheduleActivity, SetPatchMarker, StartChildWorkflowExecution,
};
use crate::wire::payload;
use crate::wire::protocol::{ActivityHeader, COURIER};

/// Records that the run's first worker had something to deliver to.
const PATCH: &str = "cairnflow.deliveries";

#[derive(Default)]
pub(super) struct Deliveries {
    pub delivered: Cursor,
    is_under_way: bool,
    has_courier: bool,
}

impl Deliveries {
    pub fn ended(&mut self, reached: Option<Cursor>) {
        (self.delivered, self.is_under_way) = (reached.unwrap_or(self.delivered), false);
    }

    pub fn courier_has_started(&mut self) {
        self.has_courier = true;
    }

    /// Until then the run must not end, or the courier might never start.
    pub fn has_courier(&self) -> bool {
        self.has_courier
    }
}

impl Run {
    fn reference(&self) -> RunRef {
        RunRef::exactly(self.info.run_id.clone(), self.info.instance)
    }

    pub(super) fn begin_deliveries(&mut self) {
        let is_wanted = match self.history.is_replaying {
            true => self.history.patches.contains(PATCH),
            false => {
                self.info.workflow == AGENT_WORKFLOW
                    && self.setup.activity_names.contains(DELIVER.name())
            }
        };
        if is_wanted {
            self.deliveries = Some(Deliveries::default());
            self.outbox.send_now(SetPatchMarker { patch_id: PATCH.to_owned(), deprecated: false });
            let courier = self.child(
                &self.child_id("courier"),
                COURIER.name(),
                payload::of(&self.reference()),
            );
            self.outbox
                .begin(Purpose::Courier, 0, |seq| StartChildWorkflowExecution { seq, ..courier });
        }
    }

    pub(super) fn deliver_news(&mut self) {
        let is_due = |it: &&mut Deliveries| {
            !it.is_under_way && it.delivered < self.journal.last() && !self.has_ended
        };
        let Some(deliveries) = self.deliveries.as_mut().filter(is_due) else { return };
        deliveries.is_under_way = true;
        let after = deliveries.delivered;
        let command = self.activity(
            DELIVER.name(),
            payload::of(&(self.reference(), after)),
            &ActivityHeader::default(),
            0,
        );
        self.outbox.begin(Purpose::Delivery, 0, |seq| ScheduleActivity {
            seq,
            activity_id: format!("deliver-{seq}"),
            ..command
        });
    }
}
