//! The routes and flags of a release, as lines of text that later code must still give.
//!
//! Most lines are promises, which must not go. A line with one of the `DEMANDS` is a demand on
//! users. It may go, but none may be added to something that the release had.

mod flags;
mod routes;

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;

pub use flags::flags;
pub use routes::routes;

use crate::files;

const DEMANDS: [&str; 2] = [" requires ", " may be "];

/// What would break a user of `released`.
pub fn breaks(released: &BTreeSet<String>, today: &BTreeSet<String>) -> Vec<String> {
    fn owner_of_demand(line: &str) -> Option<&str> {
        DEMANDS.iter().find_map(|demand| Some(line.split_once(demand)?.0))
    }
    let gone = released.difference(today).filter(|line| owner_of_demand(line).is_none());
    let demanded = today
        .difference(released)
        .filter(|line| owner_of_demand(line).is_some_and(|owner| released.contains(owner)));
    gone.map(|line| format!("gone: {line}"))
        .chain(demanded.map(|line| format!("new: {line}")))
        .collect()
}

/// Checks today's lines against the file of this name in each release.
pub fn check(name: &str, today: &BTreeSet<String>) {
    for release in files::releases() {
        let path = release.join("surface").join(name);
        let released: BTreeSet<_> =
            fs::read_to_string(&path).unwrap().lines().map(str::to_owned).collect();
        let breaks = breaks(&released, today);
        assert!(breaks.is_empty(), "this breaks {path:?}:\n{}", breaks.join("\n"));
    }
}

/// Writes the lines into the release that is being recorded.
pub fn record(name: &str, lines: &BTreeSet<String>) {
    let folder = files::recording_target().join("surface");
    fs::create_dir_all(&folder).unwrap();
    let mut file = File::create_new(folder.join(name)).unwrap();
    for line in lines {
        writeln!(file, "{line}").unwrap();
    }
}
