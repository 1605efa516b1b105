//! Reading a failed run from the log, and recording its retry.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use async_trait::async_trait;

use super::core::Core;
use super::link::{Access, Link};
use super::local::Local;
use crate::client::{Backend, RunRef};
use crate::error::{Error, Result};
use crate::history::record::RunKey;
use crate::history::state::RunState;
use crate::history::{Command, Entry, Event, History, Note, OpId, Opening, Parent};
use crate::index::Unavailable;
use crate::limits::{LimitExceeded, STEP_BYTES};
use crate::retrying::{FailedRun, RetryPlan, Retrying, Step};

/// A retry keeps the opening's uid, and with it the idempotency keys.
type Plan = RetryPlan<Opening>;

#[async_trait]
impl Retrying for Local {
    type Inherited = Opening;

    async fn plan(&self, failed: &RunRef) -> Result<Plan> {
        let history = self.history(failed).await?;
        let failed = failed.clone();
        let plan = move |link: &Link| {
            failed_run(failed, &history)
                .plan_retry(&link.setup.workflows, history.opening().clone())
        };
        self.0.read(plan).await?
    }

    async fn launch(&self, plan: Plan) -> Result<Option<RunRef>> {
        LimitExceeded::check("the history to copy", "bytes", plan.size(), STEP_BYTES)?;
        self.0.catalog.ready().await?;
        let launch = move |core: &mut Core| {
            if !core.may_retry(&plan)? {
                return Ok(None);
            }
            let run_id = plan.failed.run_id.clone();
            Ok(Some(RunRef::exactly(run_id, core.record_retry(plan, None))))
        };
        self.0.ask(Access::Change, launch).await
    }
}

fn failed_run(run: RunRef, history: &History) -> FailedRun {
    let (entries, current) = (history.entries(), history.current());
    let mut before = RunState::new(history.opening(), 0, Default::default());
    for item in &entries[..entries.len() - current.len()] {
        before.apply(&item.entry, 0, item.at, &mut ());
    }

    let mut steps = Vec::new();
    let mut undecided = VecDeque::new();
    let mut children = BTreeMap::new();
    let mut never_begun = BTreeSet::new();
    for item in current {
        match &item.entry {
            Entry::Event(event) => {
                if let Event::ChildStarted { op, run_id, run_key } = event {
                    children.insert(*op, RunRef::exactly(run_id.clone(), *run_key));
                }
                undecided.push_back(event.clone());
            }
            Entry::Decision(decision) => {
                never_begun.extend(decision.commands.iter().filter_map(Command::begun_op));
                if let Some(event) = undecided.pop_front() {
                    steps.push(Step { at: item.at, event, decision: decision.clone() });
                }
            }
            Entry::Note(Note::AttemptStarted { op, .. }) => {
                never_begun.remove(op);
            }
            _ => {}
        }
    }
    FailedRun {
        run,
        workflow: history.opening().workflow.clone(),
        labels: before.extra().labels.clone(),
        steps,
        undecided: undecided.into(),
        children,
        never_begun,
        is_foreign: false,
    }
}

impl Core {
    /// Whether each run in the plan is still the latest with its id. False also if the index is not ready.
    fn may_retry(&self, plan: &Plan) -> Result<bool> {
        let latest = match self.link.catalog.find_id(&plan.failed.run_id) {
            Ok(latest) => latest.map(|run| RunRef::exactly(run.id, run.key)),
            Err(Unavailable::NotYet(_)) => return Ok(false),
            Err(Unavailable::Failed(error)) => return Err(error),
        };
        if self.runs.key_of(&plan.failed.run_id).is_some() || latest.as_ref() != Some(&plan.failed)
        {
            return Ok(false);
        }
        let beginning =
            plan.beginning().ok_or_else(|| Error::invalid("history", "it has no start"))?;
        self.setup().check_input(&plan.workflow, &beginning.input)?;
        self.check_room(&plan.inherited.options)?;
        for child in plan.child_plans.values() {
            if !self.may_retry(child)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// All of it, with the retries of its children, goes into one batch.
    fn record_retry(&mut self, mut plan: Plan, parent: Option<Parent>) -> RunKey {
        let resumed = plan.resume_at(self.now);
        let mut opening = Opening { parent, ..plan.inherited };
        opening.options.labels = plan.labels;
        let key = self.open_run(opening);

        let mut child_keys = BTreeMap::new();
        for (op, child) in plan.child_plans {
            let parent = Parent { run_id: plan.failed.run_id.clone(), run_key: key, op };
            child_keys.insert(op, self.record_retry(child, Some(parent)));
        }
        for Step { at, event, decision } in plan.steps {
            self.record_at(key, at, &relinked(event, &child_keys).into());
            self.record_at(key, at, &Entry::Decision(decision));
        }
        for event in plan.undecided {
            self.record_at(key, self.now, &relinked(event, &child_keys).into());
        }
        for command in resumed {
            match &command {
                Command::ScheduleActivity(call) => self.note(key, Note::RetryDue { op: call.op }),
                Command::StartChild(child) if child_keys.contains_key(&child.op) => {}
                Command::StartChild(child) => {
                    let standing = child
                        .run_id
                        .as_ref()
                        .map(|id| self.finished_in_the_way(id, child.id_reuse));
                    // An id that cannot be looked up counts as taken.
                    let is_free = matches!(standing, None | Some(Ok(None)));
                    let taken_ids = if is_free { Vec::new() } else { vec![child.op] };
                    self.carry_out(key, vec![command], &taken_ids);
                }
                _ => self.carry_out(key, vec![command], &[]),
            }
        }
        self.rouse(key);
        key
    }
}

/// Points the start of a child that is retried at its retry.
fn relinked(mut event: Event, child_keys: &BTreeMap<OpId, RunKey>) -> Event {
    if let Event::ChildStarted { op, run_key, .. } = &mut event
        && let Some(key) = child_keys.get(op)
    {
        *run_key = *key;
    }
    event
}
