use cairnflow_engine::history::{Entry, Event, HistoryEntry};
use cairnflow_engine::inspect::LogReader;
use cairnflow_engine::{RETRY_LABEL, Result};
use cairnflow_runtime::inspect::{RunSummary, Standing};
use serde::Serialize;

use crate::describe::{self, UNCONFIRMED, fact};
use crate::output::Output;
use crate::style::{BOLD, Cell, DIM, heading, plain, styled};
use crate::{Exit, reading};

#[derive(Serialize)]
struct Row<'a> {
    #[serde(flatten)]
    item: &'a HistoryEntry,
    confirmed: bool,
}

#[derive(Serialize)]
struct Shown<'a> {
    run: Standing,
    history: Vec<Row<'a>>,
}

pub(crate) fn run(log: &LogReader, run: &str, output: &mut Output<'_>) -> Result<Exit> {
    let info = reading::find(log, run)?;
    let (run, history) = (log.describe(&info)?, log.history(&info)?);
    let history: Vec<_> = history
        .entries()
        .iter()
        .map(|item| Row { item, confirmed: log.is_confirmed(item.cursor) })
        .collect();
    if output.is_json {
        output.json(&Shown { run: run.into(), history });
        return Ok(Exit::Sound);
    }
    let retried = info.labels.get(RETRY_LABEL).map(|failed| fact("retry of", failed));
    let mut facts = facts(&RunSummary::of(info), true);
    facts.extend(retried);
    facts.extend(run.parked.iter().flat_map(describe::trouble));
    facts.extend(run.waiting.iter().map(|waiting| fact("waits for", waiting)));
    facts.extend(
        run.last_failure.iter().map(|failure| fact("last failure", describe::brief(failure))),
    );
    output.table(facts);
    output.line("");
    output.table(lines(&history));
    if history.iter().any(|row| !row.confirmed) {
        output.line(UNCONFIRMED);
    }
    Ok(Exit::Sound)
}

pub(crate) fn facts(run: &RunSummary, is_confirmed: bool) -> Vec<[Cell; 2]> {
    let mut facts = vec![
        [styled(DIM, "run"), styled(BOLD, &run.run_id)],
        fact("workflow", describe::kind_of(run)),
        [styled(DIM, "status"), describe::status(run, is_confirmed)],
    ];
    facts.extend(run.session_id.iter().map(|session| fact("session", session)));
    facts.extend(run.parent_run_id.iter().map(|parent| fact("parent", parent)));
    facts.extend(
        run.labels.iter().map(|(name, value)| fact("label", format_args!("{name} = {value}"))),
    );
    facts
}

/// A line for each event and note, and for each command of a decision. Steps are numbered as `--at`,
/// mismatches and forks count them.
fn lines(history: &[Row<'_>]) -> Vec<[Cell; 3]> {
    let (mut lines, mut step) = (vec![heading(["TIME", "STEP", "WHAT"])], 0);
    for Row { item, confirmed } in history {
        let mut number = Cell::default();
        if let Entry::Event(event) = &item.entry {
            step = if matches!(event, Event::Started(_)) { 1 } else { step + 1 };
            number = styled(BOLD, step);
        }
        let time = describe::time(item.at, *confirmed);
        lines.extend(
            describe::entry(&item.entry)
                .into_iter()
                .map(|what| [time.clone(), number.clone(), plain(what)]),
        );
    }
    lines
}
