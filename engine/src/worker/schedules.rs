//! Starting the runs of schedules.

use std::collections::{BTreeMap, BTreeSet};

use super::core::Core;
use super::lifecycle::NewRun;
use crate::client::{ScheduleAction, ScheduleInfo};
use crate::error::{Error, Result};
use crate::history::record::{Header, RunKey};
use crate::schedule::{MOST_PENDING, SCHEDULE_LABEL, ScheduleChange, ScheduleProgress};
use crate::telemetry::start_span;
use crate::{Name, Overlap, Schedule, Subject, Timestamp};

#[derive(Default)]
pub(super) struct Schedules {
    by_id: BTreeMap<Name, (Schedule, ScheduleProgress)>,
    alarms: BTreeSet<(Timestamp, Name)>,
    /// Schedules with occurrences that wait for a run to end.
    backed_up: BTreeSet<Name>,
}

impl Schedules {
    pub fn all(&self) -> impl Iterator<Item = &(Schedule, ScheduleProgress)> {
        self.by_id.values()
    }

    pub fn new(recovered: BTreeMap<Name, (Schedule, ScheduleProgress)>) -> Self {
        let mut schedules = Self::default();
        recovered.into_values().for_each(|(schedule, progress)| schedules.put(schedule, progress));
        schedules
    }

    pub fn next_due(&self) -> Option<Timestamp> {
        self.alarms.first().map(|(at, _)| *at)
    }

    fn put(&mut self, schedule: Schedule, progress: ScheduleProgress) {
        let id = schedule.id.clone();
        self.alarms.extend(progress.next_at.map(|at| (at, id.clone())));
        self.backed_up.extend((!progress.pending.is_empty()).then(|| id.clone()));
        self.by_id.insert(id, (schedule, progress));
    }

    fn take(&mut self, id: &str) -> Option<(Schedule, ScheduleProgress)> {
        let (schedule, progress) = self.by_id.remove(id)?;
        if let Some(at) = progress.next_at {
            self.alarms.remove(&(at, schedule.id.clone()));
        }
        self.backed_up.remove(id);
        Some((schedule, progress))
    }

    pub fn describe(&self, id: Option<&str>) -> Vec<ScheduleInfo> {
        let info = |(schedule, progress): &(Schedule, ScheduleProgress)| ScheduleInfo {
            schedule: schedule.clone(),
            paused: progress.paused,
            next_at: progress.next_at,
            last_run_id: progress.last_run.as_ref().map(|(id, _)| id.clone()),
            pending: progress.pending.len() as u64,
            started: progress.started,
            skipped: progress.skipped,
            last_error: progress.last_error.clone(),
        };
        match id {
            Some(id) => self.by_id.get(id).into_iter().map(info).collect(),
            None => self.by_id.values().map(info).collect(),
        }
    }
}

impl Core {
    pub fn set_schedule(&mut self, schedule: Schedule) -> Result<()> {
        let first = schedule.timing.calendar()?.next(self.now, self.now);
        first.ok_or_else(|| Error::invalid("timing", "it never comes due"))?;
        let known = self.schedules.take(&schedule.id);
        let same_timing = known.as_ref().is_some_and(|(known, _)| known.timing == schedule.timing);
        let is_unchanged = known.as_ref().is_some_and(|(known, _)| *known == schedule);
        let mut progress = known.map(|(_, progress)| progress).unwrap_or_default();
        if !same_timing && !progress.paused {
            progress.next_at = first;
        }
        if !is_unchanged {
            self.journal.begin(
                self.now,
                &Header::Schedule(ScheduleChange::Set(
                    Box::new(schedule.clone()),
                    progress.clone(),
                )),
            );
        }
        self.schedules.put(schedule, progress);
        Ok(())
    }

    pub fn steer_schedule(&mut self, id: &str, action: ScheduleAction) -> Result<()> {
        let (schedule, mut progress) =
            self.schedules.take(id).ok_or_else(|| Error::not_found(Subject::Schedule, id))?;
        match action {
            ScheduleAction::Delete => {
                self.journal
                    .begin(self.now, &Header::Schedule(ScheduleChange::Deleted(schedule.id)));
                return Ok(());
            }
            ScheduleAction::Pause => (progress.paused, progress.next_at) = (true, None),
            ScheduleAction::Resume if progress.paused => {
                let calendar = schedule.timing.calendar().ok();
                (progress.paused, progress.next_at) =
                    (false, calendar.and_then(|calendar| calendar.next(self.now, self.now)));
            }
            ScheduleAction::Resume => {}
            ScheduleAction::Trigger => self.come_due(&schedule, &mut progress, vec![self.now]),
        }
        self.store_progress(schedule, progress);
        Ok(())
    }

    pub fn run_schedules(&mut self) {
        if self.draining {
            return;
        }
        while self.journal.has_room()
            && let Some((first, id)) =
                self.schedules.alarms.first().filter(|(at, _)| *at <= self.now).cloned()
            && let Some((schedule, mut progress)) = self.schedules.take(&id)
        {
            match schedule.timing.calendar() {
                Ok(calendar) => {
                    progress.next_at = calendar.next(first, self.now);
                    self.come_due(
                        &schedule,
                        &mut progress,
                        schedule.due(&calendar, first, self.now),
                    );
                }
                Err(error) => {
                    (progress.next_at, progress.last_error) = (None, Some(error.to_string()))
                }
            }
            self.store_progress(schedule, progress);
        }
        let is_free = |id: &&Name| {
            self.schedules
                .by_id
                .get(*id)
                .is_some_and(|(_, progress)| self.open_last_run(progress).is_none())
        };
        for id in self.schedules.backed_up.iter().filter(is_free).cloned().collect::<Vec<_>>() {
            if let Some((schedule, mut progress)) = self.schedules.take(&id) {
                self.start_pending(&schedule, &mut progress);
                self.store_progress(schedule, progress);
            }
        }
    }

    fn store_progress(&mut self, schedule: Schedule, progress: ScheduleProgress) {
        self.journal.begin(
            self.now,
            &Header::Schedule(ScheduleChange::Advanced(schedule.id.clone(), progress.clone())),
        );
        self.schedules.put(schedule, progress);
    }

    fn open_last_run(&self, progress: &ScheduleProgress) -> Option<RunKey> {
        progress.last_run.as_ref().map(|(_, key)| *key).filter(|key| self.runs.get(*key).is_some())
    }

    fn come_due(
        &mut self,
        schedule: &Schedule,
        progress: &mut ScheduleProgress,
        due: Vec<Timestamp>,
    ) {
        let previous = self.open_last_run(progress).filter(|_| !due.is_empty());
        let room = match (previous, schedule.overlap) {
            (Some(_), Overlap::Skip) => 0,
            (Some(_), Overlap::BufferOne) => 1,
            (Some(previous), Overlap::CancelPrevious | Overlap::TerminatePrevious) => {
                if schedule.overlap == Overlap::CancelPrevious {
                    self.request_cancel(previous);
                } else {
                    self.terminate(previous, "its schedule came due again");
                }
                // What was waiting is outdated too.
                progress.skipped += progress.pending.drain(..).len() as u64;
                MOST_PENDING
            }
            _ => MOST_PENDING,
        };
        let taken = room.saturating_sub(progress.pending.len()).min(due.len());
        progress.skipped += (due.len() - taken) as u64;
        progress.pending.extend(&due[..taken]);
        self.start_pending(schedule, progress);
    }

    fn start_pending(&mut self, schedule: &Schedule, progress: &mut ScheduleProgress) {
        while (schedule.overlap == Overlap::Allow || self.open_last_run(progress).is_none())
            && let Some(due_at) = progress.pending.pop_front()
        {
            match self.start_occurrence(schedule, progress, due_at) {
                Ok(run) => {
                    (progress.last_run, progress.last_error, progress.started) =
                        (Some(run), None, progress.started + 1)
                }
                Err(error) => {
                    tracing::warn!(schedule = ?schedule.id, %error, "a scheduled run could not be started");
                    (progress.last_error, progress.skipped) =
                        (Some(error.to_string()), progress.skipped + 1);
                }
            }
        }
    }

    fn start_occurrence(
        &mut self,
        schedule: &Schedule,
        progress: &ScheduleProgress,
        due_at: Timestamp,
    ) -> Result<(Name, RunKey)> {
        self.setup().check_input(&schedule.workflow, &schedule.input)?;
        self.check_room(&schedule.options)?;
        let mut run_id = format!("{}/{due_at}", schedule.id);
        // A trigger can fall on the same millisecond as another occurrence.
        let follows_its_twin =
            progress.last_run.as_ref().is_some_and(|(last, _)| last.starts_with(&run_id));
        if follows_its_twin || self.runs.key_of(&run_id).is_some() {
            run_id += &format!("-{:016x}", self.random.u64());
        }
        let (run_id, mut options) = (Name::from(run_id), schedule.options.clone());
        options.trace = start_span(&schedule.workflow).1;
        options.labels.insert(SCHEDULE_LABEL.to_owned(), schedule.id.to_string());
        let (workflow, input) = (schedule.workflow.clone(), schedule.input.clone());
        Ok((
            run_id.clone(),
            self.create_run(NewRun { run_id, workflow, input, options, parent: None }),
        ))
    }
}
