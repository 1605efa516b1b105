use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::log::{Seq, View};

const LAYOUT_VERSION: u32 = 1;

/// How far a part of the index has followed which log.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Mark {
    layout: u32,
    log_id: u128,
    /// Records before this one are indexed.
    pub end: Seq,
    /// The checksum of the last of them, which tells a log from a restored copy that has diverged.
    last_checksum: u32,
}

impl Mark {
    pub fn at(view: &View, end: Seq) -> Result<Self> {
        let last = (end > 1).then(|| view.reader().read(end - 1).map(|stored| stored.checksum));
        let last_checksum = match last {
            None | Some(Err(Error::Deleted)) => 0,
            Some(checksum) => checksum?,
        };
        Ok(Self { layout: LAYOUT_VERSION, log_id: view.log_id(), end, last_checksum })
    }

    /// Whether reading this log from the mark to `floor` brings its owner up to date.
    pub fn leads_to(&self, view: &View, floor: Seq) -> Result<bool> {
        // Compaction may have taken out deletions that an index from before it has not seen.
        Ok((view.shape().whole_from..=floor).contains(&self.end)
            && (self.layout, self.log_id) == (LAYOUT_VERSION, view.log_id())
            && Self::at(view, self.end)? == *self)
    }

    #[cfg(test)]
    pub fn unchecked(end: Seq) -> Self {
        Self { layout: LAYOUT_VERSION, log_id: 0, end, last_checksum: 0 }
    }
}
