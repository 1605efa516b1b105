//! Taking runs out of a log, and adding runs to one.

use std::collections::{BTreeMap, HashMap};
use std::io::Read;
use std::path::Path;

use cairnflow_engine::client::Instance;
use cairnflow_engine::history::{Entry, Event, History};
use cairnflow_engine::inspect::LogReader;
use cairnflow_engine::{Error, Result, storage};
use cairnflow_runtime::store::RunFilter;
use serde_json::json;

use crate::output::{Output, counted};
use crate::{Exit, reading, text};

/// An import takes 256 MiB, which as JSON in UTF-16 is several times that.
const LARGEST_FILE_BYTES: u64 = 2 << 30;

pub(crate) fn export(
    log: &LogReader,
    runs: &[String],
    filter: &RunFilter,
    output: &mut Output<'_>,
) -> Result<Exit> {
    // All that it prints is data.
    output.is_json = true;
    let all: HashMap<_, _> =
        log.runs().zip(0u64..).map(|(run, place)| (run.instance, (place, run))).collect();
    let named: Vec<_> = match runs {
        [] => log.runs().collect(),
        _ => runs.iter().map(|run| reading::find(log, run)).collect::<Result<_>>()?,
    };
    let in_order = |instance: Instance| all.get(&instance).map(|(place, run)| (*place, run));
    let mut due: BTreeMap<_, _> = named
        .iter()
        .filter(|run| filter.admits_listed(run))
        .filter_map(|run| in_order(run.instance))
        .collect();
    if due.is_empty() {
        return Err(Error::invalid("export", "no run matches"));
    }
    let (mut progress, mut done, total) = (output.progress("exporting"), 0, due.len() as u64);
    // A child always comes after its parent.
    while let Some((place, run)) = due.pop_first().filter(|_| output.flush()) {
        for item in log.history(run)?.entries() {
            output.json_line(item);
            if let Entry::Event(Event::ChildStarted { run_key, .. }) = item.entry {
                due.extend(in_order(run_key.into()).filter(|(child, _)| *child > place));
            }
        }
        if !log.is_run_confirmed(run) {
            output
                .remark(format_args!("the end of {:?} is not known to be synced yet", run.run_id));
        }
        done += 1;
        progress(done, total);
    }
    Ok(Exit::Sound)
}

pub(crate) fn import(log: &Path, file: &Path, output: &mut Output<'_>) -> Result<Exit> {
    let histories = History::from_json_lines(&text::decode(&read(file)?)?)?;
    storage::import(log, &histories)?;
    let ids = |is_wanted: fn(&&History) -> bool| {
        Vec::from_iter(histories.iter().filter(is_wanted).map(|it| &it.opening().run_id))
    };
    let (imported, parked) = (ids(|_| true), ids(|history| history.outcome().is_none()));
    if output.is_json {
        output.json(&json!({"imported": imported, "parked": parked}));
        return Ok(Exit::Sound);
    }
    output.line(format_args!("imported {}", counted(imported.len() as u64, "run")));
    for id in parked {
        output.line(format_args!("{id:?} is open, and stays parked until it is unparked"));
    }
    Ok(Exit::Sound)
}

fn read(file: &Path) -> Result<Vec<u8>> {
    let unreadable =
        |reason: &dyn std::fmt::Display| Error::invalid(format!("file {file:?}"), reason);
    let source: Box<dyn Read> = match file.to_str() {
        Some("-") => Box::new(std::io::stdin()),
        _ => Box::new(std::fs::File::open(file).map_err(|error| unreadable(&error))?),
    };
    let mut bytes = Vec::new();
    match source
        .take(LARGEST_FILE_BYTES)
        .read_to_end(&mut bytes)
        .map_err(|error| unreadable(&error))?
    {
        count if count as u64 == LARGEST_FILE_BYTES => Err(unreadable(&"it has 2 GiB or more")),
        _ => Ok(bytes),
    }
}
