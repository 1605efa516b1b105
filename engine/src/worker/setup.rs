//! What an engine was built with, and the checks that follow from it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::queue::Queue;
use crate::error::{Error, Result};
use crate::history::state::RunState;
use crate::history::{Message, ParkReason, RunOptions};
use crate::log::SEGMENT_BYTES;
use crate::options::Placement;
use crate::registry::Check;
use crate::time::{Clock, SystemClock};
use crate::{Activities, Limits, Name, Payload, Subject, Workflows};

/// What the test harness does after every step.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Stress {
    None,
    ReplayEveryStep,
    CrashEveryStep,
}

pub(super) struct Setup {
    pub workflows: Workflows,
    pub activities: Activities,
    /// By workflow, then by signal.
    pub signals: BTreeMap<Name, BTreeMap<Name, Check>>,
    pub queues: Vec<Queue>,
    pub limits: Limits,
    pub clock: Arc<dyn Clock>,
    pub segment_bytes: u64,
    pub checkpoint_bytes: u64,
    pub retention: Option<Duration>,
    /// The label by which an open run holds finished ones back from retention.
    pub retention_hold: Option<String>,
    pub compaction_interval: Duration,
    pub cache_bytes: usize,
    pub crash_limit: u32,
    pub shutdown_grace: Duration,
    pub stress: Stress,
}

impl Default for Setup {
    fn default() -> Self {
        Self {
            workflows: Workflows::new(),
            activities: Activities::new(),
            signals: BTreeMap::new(),
            queues: Vec::new(),
            limits: Limits::default(),
            clock: Arc::new(SystemClock),
            segment_bytes: SEGMENT_BYTES,
            checkpoint_bytes: 16 << 20,
            retention: None,
            retention_hold: None,
            compaction_interval: Duration::from_secs(3600),
            cache_bytes: 64 << 20,
            crash_limit: 5,
            shutdown_grace: Duration::from_secs(10),
            stress: Stress::None,
        }
    }
}

impl Setup {
    pub fn validate(&self) -> Result<()> {
        self.limits.validate()?;
        self.workflows.check()?;
        self.activities.check()?;
        self.workflows.names().try_for_each(|name| self.limits.check_id("workflow name", name))?;
        self.activities.names().try_for_each(|name| self.limits.check_id("activity name", name))?;
        if let Some(name) =
            self.signals.keys().find(|workflow| self.workflows.get(workflow).is_none())
        {
            return Err(Error::not_found(Subject::Workflow, name));
        }
        for (index, queue) in self.queues.iter().enumerate() {
            self.limits.check_id("queue name", &queue.name)?;
            queue.validate()?;
            if self.queues[..index].iter().any(|earlier| earlier.name == queue.name) {
                return Err(Error::already_exists(Subject::Queue, &queue.name));
            }
        }
        match (self.segment_bytes, self.crash_limit) {
            (..1024, _) => Err(Error::invalid("segment size", "it is below 1 KiB")),
            (_, 0) => Err(Error::invalid("crash limit", "it is zero")),
            _ => Ok(()),
        }
    }

    pub fn check_start(&self, workflow: &str, input: &Payload, options: &RunOptions) -> Result<()> {
        self.limits.check_id("workflow name", workflow)?;
        input.check(&self.limits, "the workflow's input")?;
        options.check(&self.limits)?;
        self.check_registered_for(workflow, input, options)
    }

    pub fn check_registered_for(
        &self,
        workflow: &str,
        input: &Payload,
        options: &RunOptions,
    ) -> Result<()> {
        self.check_input(workflow, input)?;
        self.undeclared_queue(&options.placement)
            .map_or(Ok(()), |queue| Err(Error::not_found(Subject::Queue, queue)))
    }

    pub fn check_input(&self, workflow: &str, input: &Payload) -> Result<()> {
        let definition = self
            .workflows
            .get(workflow)
            .ok_or_else(|| Error::not_found(Subject::Workflow, workflow))?;
        (definition.check_input)(input, "workflow input")
    }

    pub fn check_output(&self, activity: &str, output: &Payload) -> Result<()> {
        self.activities
            .0
            .get(activity)
            .map_or(Ok(()), |definition| (definition.check_output)(output, "activity output"))
    }

    /// A workflow with no declared signals takes any.
    pub fn check_signal(&self, workflow: &str, signal: &Message) -> Result<()> {
        let Some(declared) = self.signals.get(workflow) else { return Ok(()) };
        let check = declared
            .get(&signal.name)
            .ok_or_else(|| Error::not_found(Subject::Signal, &signal.name))?;
        check(&signal.payload, "signal")
    }

    pub fn check_workflow(&self, name: &Name, placement: &Placement) -> Result<(), ParkReason> {
        self.check_registered(
            Subject::Workflow,
            name,
            self.workflows.get(name).is_some(),
            placement,
        )
    }

    pub fn check_activity(&self, name: &Name, placement: &Placement) -> Result<(), ParkReason> {
        self.check_registered(
            Subject::Activity,
            name,
            self.activities.0.get(name).is_some(),
            placement,
        )
    }

    /// Checks that all that a recovered run still needs is registered.
    pub fn check_names(&self, state: &RunState) -> Result<(), ParkReason> {
        if !state.admitted {
            self.check_workflow(&state.workflow, &state.extra().placement)?;
        }
        state.activities().try_for_each(|(_, activity)| {
            self.check_activity(&activity.name, activity.options.placement())
        })
    }

    fn check_registered(
        &self,
        kind: Subject,
        name: &Name,
        is_known: bool,
        placement: &Placement,
    ) -> Result<(), ParkReason> {
        match self.undeclared_queue(placement) {
            _ if !is_known => Err(ParkReason::Unregistered { kind, name: name.clone() }),
            Some(queue) => {
                Err(ParkReason::Unregistered { kind: Subject::Queue, name: queue.clone() })
            }
            None => Ok(()),
        }
    }

    fn undeclared_queue<'a>(&self, placement: &'a Placement) -> Option<&'a Name> {
        placement.queue.as_ref().filter(|name| self.queues.iter().all(|queue| queue.name != **name))
    }
}
