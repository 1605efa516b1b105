//! Building a core from what the log says.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use super::agenda::Agenda;
use super::attempts::Attempts;
use super::checkpoint::Checkpointer;
use super::core::{Callers, Core};
use super::crashes::Isolation;
use super::journal::Journal;
use super::labelled::Labelled;
use super::link::Link;
use super::residence::Cache;
use super::runs::Runs;
use super::schedules::Schedules;
use crate::error::Result;
use crate::history::fold::Fold;
use crate::random::Random;

impl Core {
    /// `crashed` says that the last worker did not close the log.
    pub fn recover(link: Arc<Link>, fold: Fold, random: Random, crashed: bool) -> Self {
        let next_seq = link.view.next_seq();
        let mut agenda = Agenda::new(&link.setup.queues, &fold);
        let (mut runs, mut urgent) = (Runs::with_capacity(fold.runs.len()), Vec::new());
        let (mut labelled, mut parked) = (Labelled::default(), BTreeSet::new());
        for (key, mut state) in fold.runs {
            // Many runs share few names.
            if let Some(definition) = link.setup.workflows.get(&state.workflow) {
                state.workflow = definition.name.clone();
            }
            agenda.add_run(key, &state);
            labelled.add(key, &state.extra().labels);
            parked.extend(state.park_reason().map(|_| key));
            let has_work = state.admitted && state.undecided > 0;
            if state.extra().parked.as_ref().map_or(has_work, |reason| !reason.needs_a_person()) {
                urgent.push(key);
            }
            runs.push(key, *state);
        }
        let mut core = Self {
            now: link.setup.clock.now(),
            random,
            journal: Journal::new(next_seq),
            runs,
            labelled,
            parked,
            steps: 0,
            agenda,
            ready: VecDeque::new(),
            awaiting_index: None,
            attempts: Attempts::default(),
            isolation: Isolation::default(),
            cache: Cache::default(),
            schedules: Schedules::new(fold.schedules),
            checkpointer: Checkpointer::recovered(fold.bytes, fold.checkpoint_bytes),
            callers: Callers::default(),
            draining: false,
            stopping: false,
            crash_due: false,
            link,
        };
        core.cache.unswept = 1..next_seq;
        urgent.into_iter().for_each(|key| core.request_load(key));
        core.recover_attempts(crashed);
        core
    }

    /// For the test harness: forgets all but the log and the callers, and recovers. It is not held
    /// against the attempts that it cuts off.
    pub fn crash_and_recover(&mut self) -> Result<()> {
        let fold = Fold::read(&self.link.view, 1, |_, _| {})?;
        let recovered = Self::recover(self.link.clone(), fold, self.random.clone(), false);
        let old = std::mem::replace(self, recovered);
        (self.callers, self.draining, self.stopping) = (old.callers, old.draining, old.stopping);
        (self.steps, self.checkpointer.waiters) = (old.steps, old.checkpointer.waiters);
        for (key, run) in self.runs.iter() {
            self.callers.watchers.touch_run(key, &run.state);
        }
        for key in self.callers.deferred.keys().copied().collect::<Vec<_>>() {
            self.serve_deferred(key);
        }
        Ok(())
    }
}
