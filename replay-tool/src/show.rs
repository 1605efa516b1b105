use cairnflow_engine::Result;
use cairnflow_engine::client::RunDescription;
use cairnflow_engine::history::{Entry, Event, HistoryEntry};
use cairnflow_engine::inspect::LogReader;
use serde::Serialize;

use crate::Exit;
use crate::describe::{self, UNCONFIRMED, status_of};
use crate::output::Output;

#[derive(Serialize)]
struct Row<'a> {
    #[serde(flatten)]
    item: &'a HistoryEntry,
    confirmed: bool,
}

#[derive(Serialize)]
struct Shown<'a> {
    run: RunDescription,
    history: Vec<Row<'a>>,
}

pub(crate) fn run(log: &LogReader, run_id: &str, output: &mut Output<'_>) -> Result<Exit> {
    let info = log.find(run_id)?;
    let (run, history) = (log.describe(&info)?, log.history(&info)?);
    let history: Vec<_> = history
        .entries()
        .iter()
        .map(|item| Row { item, confirmed: log.is_confirmed(item.cursor) })
        .collect();
    if output.is_json {
        output.json(&Shown { run, history });
        return Ok(Exit::Sound);
    }
    output.table(facts(&run).into_iter().map(|(name, value)| [name.to_owned(), value]));
    output.line("");
    output.table(timeline(&history));
    if history.iter().any(|row| !row.confirmed) {
        output.line(UNCONFIRMED);
    }
    Ok(Exit::Sound)
}

fn facts(run: &RunDescription) -> Vec<(&'static str, String)> {
    let info = &run.info;
    let mut facts = vec![
        ("run", info.id.to_string()),
        ("workflow", describe::kind_of(info)),
        ("status", status_of(info)),
    ];
    facts.extend(info.parent.iter().map(|parent| ("parent", parent.to_string())));
    facts.extend(info.labels.iter().map(|(name, value)| ("label", format!("{name} = {value}"))));
    facts.extend(run.parked.iter().map(|reason| ("parked", reason.to_string())));
    facts.extend(run.waiting.iter().map(|waiting| ("waits for", describe::waiting(waiting))));
    facts.extend(run.last_failure.iter().map(|failure| ("last failure", describe::brief(failure))));
    facts
}

/// A line for each event and note, and for each command of a decision. Steps are numbered as
/// mismatches and forks count them.
fn timeline(history: &[Row<'_>]) -> Vec<[String; 3]> {
    let (mut lines, mut step) = (vec![["TIME", "STEP", "WHAT"].map(String::from)], 0);
    for Row { item, confirmed } in history {
        let mut number = String::new();
        if let Entry::Event(event) = &item.entry {
            step = if matches!(event, Event::Started(_)) { 1 } else { step + 1 };
            number = step.to_string();
        }
        let time = format!("{}{}", item.at, if *confirmed { "" } else { "*" });
        lines.extend(
            describe::entry(&item.entry)
                .into_iter()
                .map(|what| [time.clone(), number.clone(), what]),
        );
    }
    lines
}
