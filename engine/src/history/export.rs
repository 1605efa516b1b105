//! A run's history as a value, and as JSON Lines.

use std::fmt;
use std::str::FromStr;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::record::{RunKey, RunRecord};
use super::{Chain, Command, Entry, Note, Opening, Published};
use crate::Timestamp;
use crate::error::{Error, Result};
use crate::log::{Reader, Seq};

/// A position in the log that no compaction changes. Cursors order as the log does.
///
/// It displays and parses as short text, so it can be stored or sent as an event id.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cursor {
    pub(crate) seq: Seq,
    pub(crate) index: u32,
}

impl Cursor {
    /// The position before everything.
    pub const START: Self = Self { seq: 0, index: 0 };

    /// A position in another engine's order: by `major`, and then by `minor`.
    pub const fn new(major: u64, minor: u32) -> Self {
        Self { seq: major, index: minor }
    }

    /// Text that sorts as cursors do, and parses back.
    pub fn sort_key(self) -> String {
        format!("{:020}.{:010}", self.seq, self.index)
    }

    /// The two numbers that it is ordered by.
    pub const fn parts(self) -> (u64, u32) {
        (self.seq, self.index)
    }

    pub(crate) const END: Self = Self { seq: Seq::MAX, index: u32::MAX };

    pub(crate) fn successor(self) -> Self {
        Self { index: self.index.saturating_add(1), ..self }
    }

    pub(crate) fn predecessor(self) -> Self {
        match self.index.checked_sub(1) {
            Some(index) => Self { index, ..self },
            None => Self { seq: self.seq.saturating_sub(1), ..Self::END },
        }
    }

    /// Given the cursor of an [`Entry::Closed`], a free one just before it, for an event that a
    /// reader derives from the run's end. Every engine must leave that one free.
    #[must_use]
    pub fn before_close(self) -> Self {
        Self { index: self.index.saturating_sub(1), ..self }
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}.{}", self.seq, self.index))
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = |(seq, index): (&str, &str)| {
            Some(Self { seq: seq.parse().ok()?, index: index.parse().ok()? })
        };
        text.split_once('.')
            .and_then(parse)
            .ok_or_else(|| Error::invalid("cursor", "it is not of the form 12.0"))
    }
}

impl Serialize for Cursor {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Cursor {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        String::deserialize(input)?.parse().map_err(D::Error::custom)
    }
}

/// An [`Entry`] with its place and time.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HistoryEntry {
    /// Where it is. The commands of a decision take the positions that follow.
    pub cursor: Cursor,
    /// When it was recorded.
    pub at: Timestamp,
    /// What it says.
    pub entry: Entry,
}

impl HistoryEntry {
    /// An entry of these parts.
    pub fn new(cursor: Cursor, at: Timestamp, entry: Entry) -> Self {
        Self { cursor, at, entry }
    }

    /// The application events in this entry, each with its own cursor.
    pub fn published(&self) -> impl Iterator<Item = (Cursor, &Published)> {
        let (commands, from_attempt) = match &self.entry {
            Entry::Decision(decision) => (&decision.commands[..], None),
            Entry::Note(Note::Published { event, .. }) => (&[][..], Some((self.cursor, event))),
            _ => (&[][..], None),
        };
        let from_workflow =
            commands.iter().zip(1..).filter_map(|(command, offset)| match command {
                Command::Publish(event) => Some((
                    Cursor { index: self.cursor.index.saturating_add(offset), ..self.cursor },
                    event,
                )),
                _ => None,
            });
        from_workflow.chain(from_attempt)
    }
}

impl RunRecord {
    pub fn into_entries(self) -> impl Iterator<Item = HistoryEntry> {
        let (seq, at, mut index) = (self.seq, self.at, 0);
        self.entries.into_iter().map(move |entry| {
            index += u32::from(matches!(entry, Entry::Closed(_)));
            let cursor = Cursor { seq, index };
            index += 1;
            if let Entry::Decision(decision) = &entry {
                index += decision.commands.len() as u32;
            }
            HistoryEntry { cursor, at, entry }
        })
    }
}

/// All that the log holds of one run.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Vec<HistoryEntry>", into = "Vec<HistoryEntry>")]
pub struct History {
    opening: Opening,
    entries: Vec<HistoryEntry>,
}

impl TryFrom<Vec<HistoryEntry>> for History {
    type Error = Error;

    fn try_from(entries: Vec<HistoryEntry>) -> Result<Self> {
        Self::new(entries)
    }
}

impl From<History> for Vec<HistoryEntry> {
    fn from(history: History) -> Self {
        history.entries
    }
}

impl History {
    /// A history of these entries, the first of which must be [`Entry::Opened`].
    pub fn new(entries: Vec<HistoryEntry>) -> Result<Self> {
        match entries.first().map(|first| &first.entry) {
            Some(Entry::Opened(opening)) => Ok(Self { opening: (**opening).clone(), entries }),
            _ => Err(Error::invalid("history", "it does not begin by opening a run")),
        }
    }

    pub(crate) fn read(reader: &mut Reader, key: RunKey, head: Seq) -> Result<Self> {
        let (mut chain, mut entries) = (Chain::whole(reader, key, head)?, Vec::new());
        while let Some(record) = chain.next(reader)? {
            entries.extend(record.into_entries());
        }
        Self::new(entries)
    }

    /// The run's id, workflow and options.
    pub fn opening(&self) -> &Opening {
        &self.opening
    }

    /// The entries, oldest first.
    pub fn entries(&self) -> &[HistoryEntry] {
        &self.entries
    }

    /// One line of JSON for each entry.
    pub fn to_json_lines(&self) -> Result<String> {
        let line =
            |entry| serde_json::to_string(entry).map(|json| json.replace(['\n', '\r'], " ") + "\n");
        self.entries
            .iter()
            .map(line)
            .collect::<Result<_, _>>()
            .map_err(|error| Error::invalid("history", error))
    }

    /// Reads the histories that [`History::to_json_lines`] wrote, one after another. A byte-order mark,
    /// CRLF and blank lines are accepted.
    pub fn from_json_lines(text: &str) -> Result<Vec<Self>> {
        let mut runs = Vec::<Vec<HistoryEntry>>::new();
        let lines = text.trim_start_matches('\u{feff}').lines().zip(1u64..);
        for (line, number) in lines.filter(|(line, _)| !line.trim().is_empty()) {
            let item: HistoryEntry = serde_json::from_str(line).map_err(|error| {
                let reason = error.to_string().replace(" at line 1 column ", " at column ");
                Error::invalid(
                    format!("history, line {number}"),
                    crate::failure::shorten(reason, 512),
                )
            })?;
            match runs.last_mut().filter(|_| !matches!(item.entry, Entry::Opened(_))) {
                Some(entries) => entries.push(item),
                None => runs.push(vec![item]),
            }
        }
        if runs.is_empty() {
            return Err(Error::invalid("history", "it is empty"));
        }
        runs.into_iter().map(Self::new).collect()
    }
}
