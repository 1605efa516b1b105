use cairnflow_engine::client::RunInfo;
use cairnflow_engine::inspect::LogReader;
use serde::Serialize;

use crate::Exit;
use crate::describe::{UNCONFIRMED, kind_of, status_of};
use crate::output::Output;

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    run: RunInfo,
    confirmed: bool,
}

#[derive(Serialize)]
struct Listing {
    runs: Vec<Row>,
}

pub(crate) fn run(log: &LogReader, output: &mut Output<'_>) -> Exit {
    let runs: Vec<_> =
        log.runs().map(|run| Row { confirmed: log.is_run_confirmed(&run), run }).collect();
    if output.is_json {
        output.json(&Listing { runs });
        return Exit::Sound;
    }
    let cells = |Row { run, confirmed }: &Row| {
        let status = format!("{}{}", status_of(run), if *confirmed { "" } else { "*" });
        [
            run.id.to_string(),
            kind_of(run),
            status,
            run.started_at.to_string(),
            run.updated_at.to_string(),
        ]
    };
    output.table(
        [["RUN", "WORKFLOW", "STATUS", "STARTED", "UPDATED"].map(String::from)]
            .into_iter()
            .chain(runs.iter().map(cells)),
    );
    if runs.iter().any(|row| !row.confirmed) {
        output.line(UNCONFIRMED);
    }
    Exit::Sound
}
