use std::collections::BTreeMap;

use cairnflow_engine::Result;
use cairnflow_engine::inspect::LogReader;
use cairnflow_runtime::inspect::RunSummary;
use cairnflow_runtime::store::RunFilter;
use serde::Serialize;
use serde_json::json;

use crate::describe::{self, UNCONFIRMED, kind_of};
use crate::output::Output;
use crate::style::{BOLD, Cell, DIM, heading, plain, styled};
use crate::{Exit, reading};

/// Deeper levels are not indented further.
const DEEPEST_INDENT: usize = 24;

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    run: RunSummary,
    confirmed: bool,
}

pub(crate) fn list(
    log: &LogReader,
    filter: &RunFilter,
    limit: Option<usize>,
    output: &mut Output<'_>,
) -> Exit {
    let newest =
        log.runs().rev().filter(|run| filter.admits_listed(run)).take(limit.unwrap_or(usize::MAX));
    let mut rows: Vec<_> = newest
        .map(|run| Row { confirmed: log.is_run_confirmed(&run), run: RunSummary::of(run) })
        .collect();
    rows.reverse();
    print(rows.into_iter().map(|row| (plain(&row.run.run_id), row)).collect(), output)
}

pub(crate) fn tree(log: LogReader, run: &str, output: &mut Output<'_>) -> Result<Exit> {
    let wanted = reading::find(&log, run)?.run_id;
    let unconfirmed: Vec<_> =
        log.runs().filter(|run| !log.is_run_confirmed(run)).map(|run| run.run_id).collect();
    let family = reading::ask(log, async |client| client.tree(&wanted).await)?;
    let row_of = |(branch, run): (String, RunSummary)| {
        let name = format!("{branch}{}", run.run_id);
        let name = if wanted == *run.run_id { styled(BOLD, name) } else { plain(name) };
        (name, Row { confirmed: !unconfirmed.iter().any(|id| *id == *run.run_id), run })
    };
    Ok(print(branches(family).into_iter().map(row_of).collect(), output))
}

/// The runs depth first, each with the lines that lead to it.
fn branches(family: Vec<RunSummary>) -> Vec<(String, RunSummary)> {
    let (mut known, mut children) =
        (std::collections::BTreeSet::new(), BTreeMap::<_, Vec<_>>::new());
    for run in family {
        let parent = run.parent_run_id.clone().filter(|parent| known.contains(parent));
        known.insert(run.run_id.clone());
        children.entry(parent).or_default().push(run);
    }
    let roots = children.remove(&None).unwrap_or_default().into_iter().rev();
    let (mut stack, mut rows) =
        (roots.map(|run| (String::new(), "", run)).collect::<Vec<_>>(), Vec::new());
    while let Some((indent, joint, run)) = stack.pop() {
        let below = match joint {
            "├─ " if indent.chars().count() < DEEPEST_INDENT * 3 => "│  ",
            "└─ " if indent.chars().count() < DEEPEST_INDENT * 3 => "   ",
            _ => "",
        };
        let own = children
            .remove(&Some(run.run_id.clone()))
            .unwrap_or_default()
            .into_iter()
            .rev()
            .enumerate();
        stack.extend(own.map(|(place, child)| {
            (indent.clone() + below, if place == 0 { "└─ " } else { "├─ " }, child)
        }));
        rows.push((indent + joint, run));
    }
    rows
}

fn print(rows: Vec<(Cell, Row)>, output: &mut Output<'_>) -> Exit {
    if output.is_json {
        output.json(&json!({"runs": rows.iter().map(|(_, row)| row).collect::<Vec<_>>()}));
        return Exit::Sound;
    }
    let has_unconfirmed = rows.iter().any(|(_, row)| !row.confirmed);
    let cells = |(name, Row { run, confirmed })| {
        let took = if run.status.is_finished() {
            describe::duration(run.started_at, run.updated_at)
        } else {
            String::new()
        };
        let session = plain(run.session_id.as_deref().unwrap_or_default());
        [
            name,
            plain(kind_of(&run)),
            session,
            describe::status(&run, confirmed),
            styled(DIM, run.started_at),
            plain(took),
        ]
    };
    let head = heading(["RUN", "WORKFLOW", "SESSION", "STATUS", "STARTED", "TOOK"]);
    output.table([head].into_iter().chain(rows.into_iter().map(cells)));
    if has_unconfirmed {
        output.line(UNCONFIRMED);
    }
    Exit::Sound
}
