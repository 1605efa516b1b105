//! Schedules: when they come due, and what the log keeps of them.

use std::collections::VecDeque;
use std::time::Duration;

use croner::Cron;
use croner::parser::{CronParser, FixedTimeRule};
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::history::RunOptions;
use crate::history::record::RunKey;
use crate::time::Millis;
use crate::{Name, Payload, Timestamp};

/// The label that a scheduled run carries, with the schedule's id as its value.
pub const SCHEDULE_LABEL: &str = "cairnflow.schedule";

/// The most occurrences that are caught up, or kept waiting.
pub(crate) const MOST_PENDING: usize = 1000;
/// An occurrence that is noticed later than this was missed.
const LATENESS: Duration = Duration::from_secs(60);

/// When a schedule comes due.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Timing(Rule);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Rule {
    Cron { pattern: String, time_zone: String },
    Every { interval_ms: Millis },
}

impl Timing {
    /// A cron pattern of five fields, or six with seconds first, in an IANA time zone such as
    /// `UTC` or `Europe/Berlin`.
    ///
    /// A fixed time that daylight saving skips runs at the end of the gap; one that it repeats
    /// runs once. Patterns with `*` or `/` in their time fields follow real time.
    pub fn cron(pattern: impl Into<String>, time_zone: impl Into<String>) -> Self {
        Self(Rule::Cron { pattern: pattern.into(), time_zone: time_zone.into() })
    }

    /// A fixed interval, counted from when the schedule is set.
    pub fn every(interval: Duration) -> Self {
        Self(Rule::Every { interval_ms: interval.into() })
    }

    pub(crate) fn calendar(&self) -> Result<Calendar> {
        match &self.0 {
            Rule::Every { interval_ms: Millis(0) } => Err(Error::invalid("interval", "it is zero")),
            Rule::Every { interval_ms } => Ok(Calendar::Every(interval_ms.0)),
            Rule::Cron { pattern, time_zone } => {
                crate::Limits::default().check_text("cron pattern", pattern)?;
                crate::Limits::default().check_text("time zone", time_zone)?;
                let parser =
                    CronParser::builder().fixed_time_rule(FixedTimeRule::NoWildcard).build();
                let cron = parser
                    .parse(pattern)
                    .map_err(|error| Error::invalid(format!("cron pattern {pattern:?}"), error))?;
                let zone = TimeZone::get(time_zone).map_err(|_| {
                    Error::invalid(format!("time zone {time_zone:?}"), "it is not an IANA name")
                })?;
                Ok(Calendar::Cron(Box::new(cron), zone))
            }
        }
    }
}

pub(crate) enum Calendar {
    Cron(Box<Cron>, TimeZone),
    Every(u64),
}

impl Calendar {
    /// The first occurrence after `now`. An interval keeps the rhythm of the occurrence `anchor`.
    pub fn next(&self, anchor: Timestamp, now: Timestamp) -> Option<Timestamp> {
        match self {
            Self::Every(interval) => {
                let elapsed = now.as_millis().saturating_sub(anchor.as_millis());
                Some(anchor + Millis((elapsed / interval).checked_add(1)?.checked_mul(*interval)?))
            }
            Self::Cron(cron, zone) => {
                let from = whole_second(now).to_jiff()?.to_zoned_datetime(zone.clone());
                let next =
                    Timestamp::from_jiff(cron.find_next_occurrence(&from, false).ok()?.timestamp());
                (next > now).then_some(next)
            }
        }
    }

    /// The last `count` occurrences from `first`, itself one, up to `now`; oldest first.
    pub fn latest(&self, first: Timestamp, now: Timestamp, count: usize) -> Vec<Timestamp> {
        let at_or_before = |moment: Timestamp| match self {
            Self::Every(interval) => {
                let elapsed = moment.as_millis().checked_sub(first.as_millis())?;
                Some(first + Millis(elapsed - elapsed % interval))
            }
            Self::Cron(cron, zone) => {
                let from = whole_second(moment).to_jiff()?.to_zoned_datetime(zone.clone());
                Some(Timestamp::from_jiff(
                    cron.find_previous_occurrence(&from, true).ok()?.timestamp(),
                ))
            }
        };
        let before = |later: &Timestamp| {
            at_or_before(Timestamp::from_millis(later.as_millis().checked_sub(1)?))
        };
        let newest_first = std::iter::successors(at_or_before(now), before);
        let mut found: Vec<_> =
            newest_first.take_while(|moment| *moment > first).take(count).collect();
        // Searching backwards need not find a time that daylight saving moved.
        if found.len() < count {
            found.push(first);
        }
        found.reverse();
        found
    }
}

fn whole_second(moment: Timestamp) -> Timestamp {
    Timestamp::from_millis(moment.as_millis() / 1000 * 1000)
}

/// What happens when a schedule comes due while its previous run is still open.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Overlap {
    /// The occurrence is skipped.
    #[default]
    Skip,
    /// It waits for the previous run, unless another is waiting already.
    BufferOne,
    /// It waits its turn, behind up to 1,000 others.
    BufferAll,
    /// The previous run is asked to cancel, and the new one starts when that has ended.
    CancelPrevious,
    /// The previous run is terminated.
    TerminatePrevious,
    /// Both run.
    Allow,
}

/// What happens to occurrences that passed while no worker was up.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CatchUp {
    /// They are skipped, except for one that is less than a minute late.
    Skip,
    /// The latest one runs.
    #[default]
    Latest,
    /// Up to 1,000 of the latest run: one after another, or at once under [`Overlap::Allow`].
    All,
}

/// A workflow to start again and again.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Schedule {
    /// The schedule's id. Its runs get the id `<schedule>/<time due>`.
    pub id: Name,
    /// When it comes due.
    pub timing: Timing,
    /// The workflow to start.
    pub workflow: Name,
    /// Its input.
    pub input: Payload,
    /// How to start it.
    pub options: RunOptions,
    /// What to do about a run that is still open.
    pub overlap: Overlap,
    /// What to do about missed occurrences.
    pub catch_up: CatchUp,
}

impl Schedule {
    /// The occurrences from `first` up to `now` that are to run.
    pub(crate) fn due(
        &self,
        calendar: &Calendar,
        first: Timestamp,
        now: Timestamp,
    ) -> Vec<Timestamp> {
        let mut due = calendar.latest(
            first,
            now,
            if self.catch_up == CatchUp::All { MOST_PENDING } else { 1 },
        );
        due.retain(|&moment| self.catch_up != CatchUp::Skip || now.since(moment) < LATENESS);
        due
    }
}

/// How far a schedule has got.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ScheduleProgress {
    pub paused: bool,
    pub next_at: Option<Timestamp>,
    /// Occurrences that wait for the previous run, oldest first.
    pub pending: VecDeque<Timestamp>,
    pub last_run: Option<(Name, RunKey)>,
    pub started: u64,
    pub skipped: u64,
    pub last_error: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum ScheduleChange {
    Set(Box<Schedule>, ScheduleProgress),
    Advanced(Name, ScheduleProgress),
    Deleted(Name),
}

#[cfg(test)]
mod tests {
    use super::*;

    fn upcoming(pattern: &str, from: &str, count: usize) -> Vec<String> {
        let calendar = Timing::cron(pattern, "Europe/Berlin").calendar().unwrap();
        let after = |moment: &Timestamp| calendar.next(*moment, *moment);
        let moments = std::iter::successors(after(&from.parse().unwrap()), after);
        moments.take(count).map(|moment| moment.to_string()[..16].to_owned()).collect()
    }

    #[test]
    fn a_time_that_daylight_saving_skips_runs_at_the_end_of_the_gap() {
        let runs = upcoming("30 2 * * *", "2027-03-27T00:00:00.250Z", 3);
        assert_eq!(runs, ["2027-03-27T01:30", "2027-03-28T01:00", "2027-03-29T00:30"]);
    }

    #[test]
    fn a_time_that_daylight_saving_repeats_runs_once() {
        assert_eq!(
            upcoming("30 2 * * *", "2027-10-30T12:00:00Z", 2),
            ["2027-10-31T00:30", "2027-11-01T01:30"]
        );
    }

    #[test]
    fn catching_up_finds_the_same_times_as_running_on_time() {
        let calendar = Timing::cron("30 2 * * *", "Europe/Berlin").calendar().unwrap();
        for start in ["2027-03-25T12:00:00Z", "2027-10-28T12:00:00Z"] {
            let after = |moment: &Timestamp| calendar.next(*moment, *moment);
            let on_time: Vec<_> =
                std::iter::successors(after(&start.parse().unwrap()), after).take(6).collect();
            assert_eq!(calendar.latest(on_time[0], on_time[5] + Millis(500), 100), on_time);
        }
    }

    #[test]
    fn an_interval_keeps_its_rhythm_after_a_gap() {
        let (calendar, at) = (Calendar::Every(10), Timestamp::from_millis);
        assert_eq!(calendar.next(at(5), at(47)), Some(at(55)));
        assert_eq!(calendar.latest(at(5), at(47), 3), [at(25), at(35), at(45)]);
        assert_eq!(calendar.latest(at(5), at(5), 3), [at(5)]);
    }
}
