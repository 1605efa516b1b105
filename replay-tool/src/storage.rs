//! The commands that look after the log as a whole.

use std::collections::BTreeMap;
use std::path::Path;

use cairnflow_engine::Result;
use cairnflow_engine::inspect::{LogReader, Usage};
use cairnflow_engine::storage::{self, AffectedRun, Harm, Loss, Salvaged};
use cairnflow_runtime::inspect::RunSummary;
use serde::Serialize;
use walkdir::WalkDir;

use crate::Exit;
use crate::describe::name_of;
use crate::output::{Output, counted};
use crate::style::plain;

#[derive(Serialize)]
struct Stats {
    /// By status.
    runs: BTreeMap<String, u64>,
    #[serde(flatten)]
    usage: Usage,
    live_bytes: u64,
    segment_file_bytes: u64,
    index_file_bytes: u64,
}

pub(crate) fn stats(log: &LogReader, folder: &Path, output: &mut Output<'_>) -> Result<Exit> {
    let (usage, mut runs) = (log.usage()?, BTreeMap::new());
    log.runs().for_each(|run| *runs.entry(name_of(RunSummary::of(run).status)).or_default() += 1);
    let [segment_file_bytes, index_file_bytes] =
        ["segments", "index"].map(|name| size_of_files(&folder.join(name)));
    let stats =
        Stats { runs, usage, live_bytes: usage.live_bytes(), segment_file_bytes, index_file_bytes };
    if output.is_json {
        output.json(&stats);
        return Ok(Exit::Sound);
    }
    let counts = stats.runs.iter().map(|(status, count)| (format!("{status} runs"), *count));
    let counts = counts
        .chain([("records".to_owned(), usage.records), ("segments".to_owned(), usage.segments)]);
    let sizes = [
        ("in runs", usage.run_bytes),
        ("in named streams", usage.stream_bytes),
        ("in the checkpoint", usage.checkpoint_bytes),
        ("reclaimable", usage.reclaimable_bytes),
        ("segment files", segment_file_bytes),
        ("index files", index_file_bytes),
    ];
    let sizes = sizes.map(|(name, bytes)| [name.to_owned(), size(bytes)]);
    output.table(
        counts
            .map(|(name, count)| [name, count.to_string()])
            .chain(sizes)
            .map(|row| row.map(plain)),
    );
    Ok(Exit::Sound)
}

/// A worker may remove files meanwhile; those count as nothing.
fn size_of_files(dir: &Path) -> u64 {
    let files = WalkDir::new(dir).into_iter().filter_map(|entry| entry.ok()?.metadata().ok());
    files.filter(|file| file.is_file()).map(|file| file.len()).sum()
}

fn size(bytes: u64) -> String {
    let units = [("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)];
    match units.into_iter().find(|(_, unit)| bytes >= *unit) {
        Some((name, unit)) => format!("{:.1} {name}", bytes as f64 / unit as f64),
        None => format!("{bytes} B"),
    }
}

pub(crate) fn backup(log: &Path, to: &Path, output: &mut Output<'_>) -> Result<Exit> {
    let copy = storage::backup(log, to)?;
    if output.is_json {
        output.json(&copy);
    } else {
        output.line(format_args!(
            "copied {}, up to record {}, to {}",
            size(copy.bytes),
            copy.last_record,
            to.display()
        ));
    }
    Ok(Exit::Sound)
}

pub(crate) fn compact(log: &Path, output: &mut Output<'_>) -> Result<Exit> {
    let compacted = storage::compact(log)?;
    if output.is_json {
        output.json(&compacted);
    } else {
        output.line(format_args!(
            "replaced {}, and freed {}",
            counted(compacted.replaced_segments, "segment"),
            size(compacted.freed_bytes)
        ));
    }
    Ok(Exit::Sound)
}

pub(crate) fn salvage(log: &Path, to: &Path, output: &mut Output<'_>) -> Result<Exit> {
    let salvaged = storage::salvage(log, to)?;
    if output.is_json {
        output.json(&salvaged)
    } else {
        print_salvage(&salvaged, to, output)
    }
    Ok(if salvaged.losses.is_empty() && salvaged.affected_runs.is_empty() {
        Exit::Sound
    } else {
        Exit::Unsound
    })
}

fn print_salvage(salvaged: &Salvaged, to: &Path, output: &mut Output<'_>) {
    if salvaged.is_manifest_lost {
        output.line("the manifest is lost, so the segments were found by their names");
    }
    for Loss { file, offset, records, is_open_ended, .. } in &salvaged.losses {
        let extent = match is_open_ended {
            true => format!("anything from record {} on", records.start),
            false => format!("up to {}", counted(records.end - records.start, "record")),
        };
        output.line(format_args!("lost: {extent}, at offset {offset} of {}", file.display()));
    }
    output.table(salvaged.affected_runs.iter().map(
        |AffectedRun { run_id: id, first_record, harm, .. }| {
            let what = match harm {
                Harm::Uncertain => "parked: it may have had a part in a loss",
                Harm::CutShort => "parked: its history stops early",
                Harm::Ended => "terminated: it had ended, and its history stops early",
                _ => "left out: its beginning is lost",
            };
            [
                id.as_ref()
                    .map_or_else(|| format!("(from record {first_record})"), ToString::to_string),
                what.to_owned(),
            ]
            .map(plain)
        },
    ));
    if salvaged.unplaced_entries > 0 {
        output.line(format_args!(
            "intact entries that follow a loss, kept in unplaced.jsonl: {}",
            salvaged.unplaced_entries
        ));
    }
    let (records, intact) =
        (counted(salvaged.records, "record"), counted(salvaged.intact_runs, "run"));
    output.line(format_args!(
        "copied {records} to {}: {intact} intact, {} affected",
        to.display(),
        salvaged.affected_runs.len()
    ));
}
