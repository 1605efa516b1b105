use cairnflow_engine::client::RunInfo;
use cairnflow_engine::inspect::{LogReader, Verdict};
use cairnflow_engine::{Name, ParkReason, Result, Timestamp, Workflows};
use serde::Serialize;

use crate::output::Output;
use crate::style::{BAD, BOLD, WAITING, plain, styled};
use crate::{Exit, describe, reading};

#[derive(Default, Serialize)]
struct Tally {
    matched: u64,
    mismatched: u64,
    not_checked: u64,
    /// Of the runs that matched.
    steps: u64,
    /// The runs that did not.
    problems: Vec<Problem>,
}

#[derive(Serialize)]
struct Problem {
    #[serde(skip)]
    started_at: Timestamp,
    run_id: Name,
    workflow: Name,
    /// Absent if the run was not checked.
    mismatch: Option<ParkReason>,
    likely_cause: Option<&'static str>,
}

impl Tally {
    fn add(&mut self, run: RunInfo, verdict: Verdict) {
        let mismatch = match verdict {
            Verdict::Matched { steps, .. } => {
                (self.matched, self.steps) = (self.matched + 1, self.steps + steps);
                return;
            }
            Verdict::Mismatched(reason) => Some(reason),
            _ => None,
        };
        *if mismatch.is_some() { &mut self.mismatched } else { &mut self.not_checked } += 1;
        let likely_cause = mismatch.as_ref().map(ParkReason::likely_cause);
        let RunInfo { run_id, started_at, workflow, .. } = run;
        self.problems.push(Problem { started_at, run_id, workflow, mismatch, likely_cause });
    }
}

pub(crate) fn run(
    log: &LogReader,
    run_id: Option<&str>,
    workflows: &Workflows,
    output: &mut Output<'_>,
) -> Result<Exit> {
    let named = run_id.map(|id| reading::find(log, id)).transpose()?;
    let (mut tally, mut progress) = (Tally::default(), output.progress("replaying"));
    match named {
        Some(run) => tally.add(run.clone(), log.replay(&run, workflows)?),
        None => {
            let total = log.runs().count() as u64;
            log.replay_all(workflows, |run, verdict| {
                tally.add(run, verdict);
                progress(tally.matched + tally.problems.len() as u64, total);
            })?;
        }
    }
    tally.problems.sort_by_key(|problem| (problem.started_at, problem.run_id.clone()));
    drop(progress);
    if output.is_json {
        output.json(&tally)
    } else {
        print(&tally, output)
    }
    Ok(match tally {
        Tally { mismatched: 1.., .. } => Exit::Unsound,
        Tally { not_checked: 1.., .. } => Exit::NotChecked,
        _ => Exit::Sound,
    })
}

fn print(tally: &Tally, output: &mut Output<'_>) {
    for Problem { run_id: run, workflow, mismatch, .. } in &tally.problems {
        match mismatch {
            Some(reason) => {
                output.cells([styled(BAD, "mismatched "), styled(BOLD, run)]);
                output.table(
                    describe::trouble(reason)
                        .into_iter()
                        .map(|[name, value]| [plain(""), name, value]),
                );
            }
            None => {
                let why =
                    format_args!("{run}: this tool has no code for the workflow {workflow:?}");
                output.cells([styled(WAITING, "not checked"), plain(why)])
            }
        }
    }
    let Tally { matched, mismatched, not_checked, steps, .. } = tally;
    output.line(format_args!(
        "{matched} matched ({steps} steps), {mismatched} mismatched, {not_checked} not checked"
    ));
    if *not_checked > 0 {
        output.line("To check workflows of your own, build the tool with them: see the cairnflow-replay-tool crate.");
    }
}
