//! The bodies of the fuzz targets. No input may make one panic, hang or run out of memory.
//!
//! Those that read a log or a history take their input as changes to a valid one, and make the
//! checksums right again. Each returns whether the result was still accepted, which lets tests see
//! that the changes get past the checks.

#![allow(clippy::unwrap_used, reason = "a fuzz target reports by panicking")]

mod layout;
mod sample;

use cairnflow_engine::client::Scope;
use cairnflow_engine::fs::MemoryFs;
use cairnflow_engine::history::History;
use cairnflow_engine::inspect::{self, LogReader};
use cairnflow_engine::storage::salvage_on;
use cairnflow_engine::time::seconds;
use cairnflow_engine::{Error, Filter};
use cairnflow_simulation::{Case, on_a_paused_clock};

use sample::{FOLDER, Sample, application, disk_of, workflows};

/// Applies edits of four bytes each: a position, an action and a value.
fn edit(bytes: &mut Vec<u8>, edits: &[u8]) {
    for &[high, low, action, value] in edits.as_chunks().0 {
        let at = usize::from(u16::from_be_bytes([high, low])) % (bytes.len() + 1);
        match action % 4 {
            0 if at < bytes.len() => bytes[at] = value,
            1 if at < bytes.len() => drop(bytes.remove(at)),
            // In a record this is a number of the greatest width.
            2 if at < bytes.len() => {
                drop(bytes.splice(at..=at, [253].into_iter().chain([value; 8])))
            }
            _ => bytes.insert(at, value),
        }
    }
}

/// Changes one record of a log, and puts the log through all that reads it.
pub fn record(data: &[u8]) -> bool {
    let (Some((&which, edits)), sample) = (data.split_first(), Sample::get()) else { return false };
    let (mut records, mut files) = (sample.records.clone(), sample.plain.clone());
    edit(&mut records[usize::from(which) % sample.records.len()], edits);
    files[1].1 = layout::segment_of(&files[1].1, &records);
    exercise(disk_of(&files))
}

/// Changes the manifest, headers and directories of a log, and puts it through all that reads it.
/// An edit has five bytes: a file, a position, an action and a value. Some come after the checksums
/// have been made right, as tearing and rot would.
pub fn segment(data: &[u8]) -> bool {
    let (sound, edits) = (&Sample::get().compacted, data.as_chunks::<5>().0);
    let mut files = sound.clone();
    for (index, (_, bytes)) in files.iter_mut().enumerate() {
        let own = edits.iter().filter(|edit| usize::from(edit[0]) % sound.len() == index);
        let own = own.map(|&[_, high, low, action, value]| {
            (usize::from(u16::from_be_bytes([high, low])), action % 8, value)
        });
        let places = if index == 0 { (0..bytes.len()).collect() } else { layout::structure(bytes) };
        for (place, action, value) in own.clone().filter(|(_, action, _)| *action < 5) {
            let width = if action == 4 { 8 } else { 1 };
            bytes
                .iter_mut()
                .skip(places[place % places.len()])
                .take(width)
                .for_each(|byte| *byte = value);
        }
        if index == 0 {
            layout::mend_last_checksum(bytes)
        } else {
            layout::mend_segment(&sound[index].1, bytes)
        }
        for (place, action, value) in own {
            let at = place % (bytes.len() + 1);
            match action {
                5 => bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= value),
                6 => bytes.iter_mut().skip(at).take(value.into()).for_each(|byte| *byte = 0),
                7 => bytes.resize(at + usize::from(value), value),
                _ => {}
            }
        }
    }
    exercise(disk_of(&files))
}

/// Reads, replays, salvages, recovers and compacts. True if the log was sound.
fn exercise(disk: MemoryFs) -> bool {
    let log = LogReader::open_on(disk.clone(), FOLDER);
    for (log, run) in log.iter().flat_map(|log| log.runs().map(move |run| (log, run))) {
        drop((log.describe(&run), log.history(&run).and_then(|history| history.to_json_lines())));
        drop(log.replay(&run, &workflows()));
    }
    let is_sound = log.is_ok_and(|log| log.verify().is_ok());
    if salvage_on(disk.clone(), FOLDER, "/salvaged").is_ok() {
        LogReader::open_on(disk.clone(), "/salvaged")
            .and_then(|log| log.verify())
            .expect("a salvaged log is sound");
    }
    on_a_paused_clock(recover(disk));
    is_sound
}

async fn recover(disk: MemoryFs) {
    let Ok(runtime) = application(|engine| engine).open_on(disk, FOLDER).await else { return };
    tokio::time::sleep(seconds(3)).await;
    for run in runtime
        .engine()
        .list(&Filter::new(), None, 10)
        .await
        .into_iter()
        .flat_map(|page| page.items)
    {
        drop((
            runtime.engine().attach_listed(&run).describe().await,
            runtime.engine().attach_listed(&run).cancel().await,
        ));
    }
    if let Ok(mut events) = runtime.engine().subscribe(Scope::All).stored_only().await {
        while let Some(Ok(_)) = events.next().await {}
    }
    drop(runtime.compact().await);
    let outcome = runtime.shutdown().await;
    assert!(
        !matches!(outcome, Err(cairnflow_runtime::Error::Engine(Error::Internal(_)))),
        "{outcome:?}"
    );
}

/// Changes an exported history, then imports and replays it.
pub fn history(data: &[u8]) -> bool {
    let mut text = Sample::get().exported.clone().into_bytes();
    edit(&mut text, data);
    let history = History::from_json_lines(&String::from_utf8_lossy(&text));
    history.and_then(|all| inspect::replay(&all[0], &workflows())).is_ok()
}

/// Makes a workflow, the events that reach it and a crash point of the input, and checks that
/// replay equals live execution. False if the crash point lies past the end.
pub fn determinism(data: &[u8]) -> bool {
    let Some((&crash, rest)) = data.split_first() else { return false };
    let case = Case::of(rest);
    on_a_paused_clock(case.check_every_cut());
    on_a_paused_clock(case.check_stress(crash % 2 == 0));
    on_a_paused_clock(case.check_power_cut((crash / 2).into()))
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use cairnflow_simulation::Dice;

    use super::*;

    type Target = fn(&[u8]) -> bool;
    const TARGETS: [(&str, Target, u64); 4] = [
        ("record", record, 5),
        ("segment", segment, 5),
        ("history", history, 4),
        ("determinism", determinism, 20),
    ];

    #[test]
    fn each_target_accepts_its_sample_and_some_changes_to_it_and_refuses_others() {
        assert!(record(&[0]) && segment(&[]) && history(&[]) && determinism(&[0]));
        for (name, target, bytes) in TARGETS {
            let accepted =
                (0..150).filter(|&seed| target(&Dice::new(&[seed]).bytes(bytes))).count();
            assert!((3..147).contains(&accepted), "{name} accepted {accepted}");
        }
    }

    #[test]
    fn the_corpus_passes() {
        for (name, target, _) in TARGETS {
            let files =
                std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(name))
                    .unwrap();
            let inputs: Vec<_> =
                files.map(|file| std::fs::read(file.unwrap().path()).unwrap()).collect();
            assert!(inputs.len() >= 8, "{name}");
            inputs.iter().for_each(|input| _ = target(input));
        }
    }
}
