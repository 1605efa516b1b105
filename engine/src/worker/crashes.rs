//! Attempts that were under way when a worker stopped, and finding the one that stops it.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::time::Duration;

use super::agenda::activity_ticket;
use super::core::Core;
use crate::history::ops::{ActivityState, Phase};
use crate::history::record::RunKey;
use crate::history::{Note, OpId};
use crate::{Failure, Timestamp};

/// How long suspects have the worker to themselves. It doubles with each further crash, so one
/// that kills the process slowly is caught too.
const FIRST_WINDOW: Duration = Duration::from_secs(10);
const LONGEST_WINDOW: Duration = Duration::from_secs(3600);

/// Runs suspects apart from all other work, the likeliest first.
///
/// They go one by one for the first window, and in groups that double with each further one. So
/// thousands of innocent ones hold the worker up for minutes, not days, and a guilty one moves to
/// the front with each crash until it is alone.
#[derive(Default)]
pub(super) struct Isolation {
    suspects: VecDeque<(RunKey, OpId)>,
    window: Duration,
    began: Timestamp,
    group: Vec<(RunKey, OpId)>,
    group_end: Timestamp,
}

impl Isolation {
    pub fn end(&self) -> Option<Timestamp> {
        (!self.group.is_empty()).then_some(self.group_end)
    }
}

impl Core {
    /// True while suspects have the worker to themselves.
    pub fn isolate_suspects(&mut self) -> bool {
        loop {
            let isolation = &mut self.isolation;
            while isolation
                .group
                .last()
                .is_some_and(|&(key, op)| !self.attempts.is_busy_with(key, op))
            {
                isolation.group.pop();
            }
            if !isolation.group.is_empty() && self.now < isolation.group_end {
                return true;
            }
            isolation.group.clear();
            if isolation.suspects.is_empty() {
                return false;
            }
            let windows = self.now.since(isolation.began).as_secs() / isolation.window.as_secs();
            let size = (1usize << windows.min(30)).min(isolation.suspects.len());
            isolation.group = isolation.suspects.drain(..size).collect();
            isolation.group_end = self.now + isolation.window;
            isolation
                .group
                .clone()
                .into_iter()
                .for_each(|(key, op)| self.start_out_of_turn(key, op));
        }
    }

    fn start_out_of_turn(&mut self, key: RunKey, op: OpId) {
        let Some(activity) = self.runs.get(key).and_then(|run| run.state.activity(op)) else {
            return;
        };
        let (gates, placement) = (&mut self.agenda.activities, activity.options.placement());
        if let Some(ticket) = activity_ticket(key, op, activity)
            && let Some(slot) = gates.occupy_within_limits(placement)
        {
            gates.withdraw(placement, ticket);
            self.start_attempt(key, op, slot);
        }
    }

    fn all_activities(&self) -> impl Iterator<Item = (RunKey, OpId, &ActivityState)> {
        self.runs.iter().flat_map(|(key, run)| {
            run.state.activities().map(move |(op, activity)| (key, op, activity))
        })
    }

    /// Accounts for the attempts that were under way when the last worker stopped.
    pub fn recover_attempts(&mut self, crashed: bool) {
        let running_since = |activity: &ActivityState| {
            if let Phase::Running { since } = activity.phase { Some(since) } else { None }
        };
        let involved = self
            .all_activities()
            .filter(|(.., activity)| activity.is_running() || activity.crashes > 0);
        let mut involved: Vec<_> =
            involved.map(|(key, op, activity)| (key, op, running_since(activity))).collect();
        let was_alone = involved.iter().filter(|(.., since)| since.is_some()).count() == 1;
        let mut found_guilty = false;
        for &(key, op, _) in involved.iter().filter(|(.., since)| since.is_some()) {
            found_guilty |= self.lose_attempt(key, op, crashed, was_alone);
        }
        for &(key, op, _) in involved.iter().filter(|_| found_guilty) {
            if self.activity(key, op).is_some_and(|activity| activity.park_reason().is_none()) {
                self.note(key, Note::Acquitted { op });
            }
        }

        let threshold = self.setup().crash_limit.saturating_sub(2).max(1);
        let crashes = |key, op| {
            self.activity(key, op)
                .filter(|activity| activity.park_reason().is_none())
                .map_or(0, |activity| activity.crashes)
        };
        involved.retain(|&(key, op, _)| crashes(key, op) >= threshold);
        involved.sort_by_key(|&(key, op, since)| Reverse((crashes(key, op), since)));
        let further = involved.first().map_or(0, |&(key, op, _)| crashes(key, op) - threshold);
        let window = FIRST_WINDOW.saturating_mul(2u32.saturating_pow(further)).min(LONGEST_WINDOW);
        let suspects = involved.into_iter().map(|(key, op, _)| (key, op)).collect();
        self.isolation = Isolation { suspects, window, began: self.now, ..Isolation::default() };
    }

    /// True if the activity is found to be what keeps killing the process.
    fn lose_attempt(&mut self, key: RunKey, op: OpId, crashed: bool, was_alone: bool) -> bool {
        let Some(activity) = self.activity(key, op) else { return false };
        let is_guilty =
            crashed && was_alone && activity.crashes.saturating_add(1) >= self.setup().crash_limit;
        if activity.options.is_at_most_once() {
            self.cut_off(key, op, Failure::new("the worker stopped while it was running"));
        } else if activity.cancel_requested {
            self.end_activity(key, op, Err(Failure::canceled()));
        } else {
            self.note(key, Note::AttemptLost { op, crashed });
            if is_guilty {
                tracing::warn!(run = ?self.state(key).map(|state| &state.id), op, "an activity keeps killing the process");
                self.note(key, Note::Quarantined { op });
            }
        }
        is_guilty
    }
}
