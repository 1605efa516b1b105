//! The events that an execution has published. Temporal does not store them as such: replay brings
//! them back, and readers ask for them by a query.

use cairnflow_engine::history::{OpId, Published};
use cairnflow_engine::{Cursor, Name, Timestamp};

use crate::wire::protocol::{self, JournalEntry, News};

const PAGE_BYTES: usize = 4 << 20;

pub(super) struct Journal {
    entries: Vec<JournalEntry>,
    /// The run's part of each cursor.
    minor: u32,
    pub children: Vec<(Name, String)>,
}

impl Journal {
    pub fn new(run_id: &str) -> Self {
        Self {
            entries: Vec::new(),
            minor: protocol::cursor(0, run_id).parts().1,
            children: Vec::new(),
        }
    }

    pub fn last(&self) -> Cursor {
        self.entries.last().map_or(Cursor::START, |entry| entry.cursor)
    }

    pub fn add(&mut self, now_nanos: u64, attempt: Option<(OpId, u32)>, event: Published) {
        let cursor = Cursor::new(now_nanos.max(self.last().parts().0 + 1), self.minor);
        self.entries.push(JournalEntry {
            cursor,
            at: Timestamp::from_millis(now_nanos / 1_000_000),
            attempt,
            event,
        });
    }

    pub fn news(&self, after: Cursor, delivered: Cursor) -> News {
        let (later, mut bytes) =
            (&self.entries[self.entries.partition_point(|entry| entry.cursor <= after)..], 0);
        let fits = |entry: &&JournalEntry| {
            let has_room = bytes < PAGE_BYTES;
            bytes += entry.event.payload.as_json().len();
            has_room
        };
        let entries = later.iter().take_while(fits).cloned().collect();
        News { entries, last: self.last(), delivered, children: self.children.clone() }
    }
}
