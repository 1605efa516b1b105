//! Flipping one bit of a copy of the disk, and checking that it is reported and never misread.

use std::collections::BTreeMap;
use std::path::Path;

use cairnflow_engine::fs::FileSystem;
use cairnflow_engine::history::History;
use cairnflow_engine::inspect::LogReader;
use cairnflow_engine::storage::salvage_on;
use cairnflow_engine::testing::SimDisk;
use cairnflow_engine::{Engine, Error};

use crate::dice::Dice;
use crate::ledger::require;
use crate::world::FOLDER;

fn flip_a_bit(disk: &SimDisk, dice: &mut Dice) -> String {
    let mut paths = disk.list(&Path::new(FOLDER).join("segments")).unwrap();
    paths.push(Path::new(FOLDER).join("manifest"));
    let path = dice.pick(&paths);
    let (file, mut byte) = (disk.open_writable(&path).unwrap(), [0]);
    let offset = dice.below(file.size().unwrap().max(1));
    file.read_at(&mut byte, offset).unwrap();
    file.write_at(&[byte[0] ^ 1 << dice.below(8)], offset).unwrap();
    format!("{path:?} at {offset}")
}

/// `truth` is the log before the flip.
pub(crate) async fn check_rot(
    copy: SimDisk,
    truth: &LogReader,
    dice: &mut Dice,
) -> Result<(), String> {
    let place = flip_a_bit(&copy, dice);
    check_readers(copy, truth)
        .await
        .map_err(|fault| format!("after a bit flipped in {place}: {fault}"))
}

async fn check_readers(disk: SimDisk, truth: &LogReader) -> Result<(), String> {
    // Rot in a last batch that nothing vouches for cannot be told from tearing.
    let confirmed = |history: &History| {
        history
            .entries()
            .iter()
            .take_while(|item| truth.is_confirmed(item.cursor))
            .cloned()
            .collect::<Vec<_>>()
    };
    let agrees = |read: &History, real: &History| confirmed(read) == confirmed(real);
    let real: BTreeMap<_, _> =
        truth.runs().map(|run| (run.run_id.clone(), truth.history(&run).unwrap())).collect();

    match LogReader::open_on(disk.clone(), FOLDER).and_then(|log| log.verify().map(|_| log)) {
        Ok(log) => {
            for (id, history) in real.iter().filter(|(_, history)| !confirmed(history).is_empty()) {
                require!(
                    log.find(id)
                        .and_then(|run| log.history(&run))
                        .is_ok_and(|read| agrees(&read, history)),
                    "{id} was misread"
                );
            }
        }
        Err(Error::Damaged { .. }) => {
            let report = salvage_on(disk.clone(), FOLDER, "/salvaged")
                .map_err(|error| format!("no salvage: {error}"))?;
            let log = LogReader::open_on(disk.clone(), "/salvaged")
                .and_then(|log| log.verify().map(|_| log));
            let log = log.map_err(|error| format!("the salvage is not sound: {error}"))?;
            let is_whole = |id: &str, history| {
                log.find(id)
                    .and_then(|run| log.history(&run))
                    .is_ok_and(|read| read.entries().starts_with(&confirmed(history)))
            };
            let harmed: Vec<_> = real
                .iter()
                .filter(|(id, history)| !confirmed(history).is_empty() && !is_whole(id, history))
                .collect();
            require!(
                harmed.len() <= 1,
                "the salvage lost more than one bit accounts for: {report:?}"
            );
            for (id, _) in harmed {
                let is_named =
                    report.affected_runs.iter().any(|run| run.run_id.as_ref() == Some(id));
                require!(
                    is_named || (log.find(id).is_err() && !report.losses.is_empty()),
                    "the salvage says nothing of {id}"
                );
            }
        }
        Err(error) => return Err(format!("it was reported as: {error}")),
    }

    // With no code, this engine parks every run and so changes none of what it had.
    let engine = match Engine::builder().seed(0).open_on(disk, FOLDER).await {
        Err(Error::Damaged { .. }) => return Ok(()),
        engine => engine.map_err(|error| format!("opening reported it as: {error}"))?,
    };
    for (id, history) in real.iter().filter(|(_, history)| !confirmed(history).is_empty()) {
        match engine.attach(id.clone()).history().await {
            Ok(read) => {
                require!(read.entries().starts_with(&confirmed(history)), "the engine misread {id}")
            }
            Err(error) => require!(
                matches!(error, Error::Damaged { .. }),
                "for {id} the engine said: {error}"
            ),
        }
    }
    Ok(())
}
