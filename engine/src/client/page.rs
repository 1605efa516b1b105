use serde::{Deserialize, Serialize};

use super::RunInfo;
use crate::error::{Error, Result};
use crate::history::record::RunKey;

/// A part of a list.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Page<T> {
    /// The items.
    pub items: Vec<T>,
    /// Pass this as `after` to get the next page. It is absent on the last.
    pub next: Option<String>,
}

impl<T> Page<T> {
    /// A page of these items.
    pub fn new(items: Vec<T>, next: Option<String>) -> Self {
        Self { items, next }
    }
}

impl Page<RunInfo> {
    /// The key that all runs after this token lie below.
    pub(crate) fn key_after(after: Option<&str>) -> Result<RunKey> {
        let unknown = |_| Error::invalid("page", "it is not one that a list has named as its next");
        after.map_or(Ok(RunKey::MAX), str::parse).map_err(unknown)
    }

    /// The first `limit` of these runs. One more tells that another page follows.
    pub(crate) fn of_runs(mut newest_first: Vec<RunInfo>, limit: usize) -> Self {
        let has_more = newest_first.len() > limit;
        newest_first.truncate(limit);
        let next =
            newest_first.last().filter(|_| has_more).map(|last| last.instance.key().to_string());
        Self::new(newest_first, next)
    }
}
