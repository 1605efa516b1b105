//! The bodies of the fuzz targets. No input may make one panic or hang.
//!
//! Each takes its input as changes to something valid, so that it gets past the first check at
//! once. Each returns whether the result was still accepted, which lets tests see that it does.

#![allow(clippy::unwrap_used, reason = "a fuzz target reports by panicking")]

mod sample;

use cairnflow_engine::history::History;
use cairnflow_engine::inspect::{self, LogReader};

use sample::{FOLDER, Sample};

/// Applies edits of four bytes each: a position, an action and a value.
fn edit(bytes: &mut Vec<u8>, edits: &[u8]) {
    for &[high, low, action, value] in edits.as_chunks().0 {
        let at = usize::from(u16::from_be_bytes([high, low])) % (bytes.len() + 1);
        match action % 3 {
            0 if at < bytes.len() => bytes[at] = value,
            1 if at < bytes.len() => drop(bytes.remove(at)),
            _ => bytes.insert(at, value),
        }
    }
}

/// Changes one record of a log under valid checksums, then reads, verifies and replays the log.
pub fn record(data: &[u8]) -> bool {
    let Some((&which, edits)) = data.split_first() else { return false };
    let mut records = Sample::get().records.clone();
    let count = records.len();
    edit(&mut records[usize::from(which) % count], edits);
    let Ok(log) = LogReader::open_on(Sample::get().log_of(&records), FOLDER) else { return false };
    for run in log.runs() {
        drop((log.describe(&run), log.history(&run).and_then(|history| history.to_json_lines())));
        drop(log.replay(&run, &cairnflow_runtime::workflows()));
    }
    log.verify().is_ok()
}

/// Changes an exported history, then imports and replays it.
pub fn history(data: &[u8]) -> bool {
    let mut text = Sample::get().exported.clone().into_bytes();
    edit(&mut text, data);
    let history = History::from_json_lines(&String::from_utf8_lossy(&text));
    history.and_then(|history| inspect::replay(&history, &cairnflow_runtime::workflows())).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_target_accepts_its_sample_and_some_changes_to_it_and_refuses_others() {
        assert!(record(&[0]) && history(&[]));
        let edit = |number: u32| number.wrapping_mul(0x9E37_79B9).to_be_bytes();
        let accepted_records = (0..400)
            .filter(|&number| record(&[&[number as u8], &edit(number)[..]].concat()))
            .count();
        let accepted_histories = (0..400).filter(|&number| history(&edit(number))).count();
        assert!(
            (10..390).contains(&accepted_records) && (10..390).contains(&accepted_histories),
            "{accepted_records} {accepted_histories}"
        );
    }
}
