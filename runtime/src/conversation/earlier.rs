//! The finished runs that a run continues.

use std::sync::{Arc, LazyLock};

use cairnflow_engine::client::RunInfo;

use super::{Edits, LastRequest, RunPart, Unsettled};
use crate::model::EarlierMessages;
use crate::names::AGENT_LABEL;
use crate::tool::ToolResult;

#[derive(Debug)]
pub(crate) struct EarlierRun {
    pub info: RunInfo,
    pub continues: Option<String>,
    pub part: RunPart,
    /// Its results, if it is there as a run that the next one retries.
    pub results: Option<Vec<ToolResult>>,
    /// About how much memory it takes.
    pub bytes: usize,
}

impl EarlierRun {
    pub fn agent_id(&self) -> &str {
        self.info.labels.get(AGENT_LABEL).map_or("", String::as_str)
    }
}

/// Some runs up to the latest, with what they hand on to the next.
#[derive(Debug, Default)]
pub(crate) struct Earlier {
    /// Newest first.
    pub runs: Vec<Arc<EarlierRun>>,
    /// Whether the conversation begins with the oldest of them.
    pub is_whole: bool,
    pub messages: Arc<EarlierMessages>,
    /// As the next run sees them.
    pub edits: Option<Edits>,
    pub last_request: Option<LastRequest>,
    pub unsettled: Vec<Unsettled>,
    pub bytes: usize,
}

impl Earlier {
    pub fn none() -> Arc<Self> {
        static NONE: LazyLock<Arc<Earlier>> =
            LazyLock::new(|| Arc::new(Earlier { is_whole: true, ..Earlier::default() }));
        NONE.clone()
    }

    pub fn new(runs: Vec<Arc<EarlierRun>>, is_whole: bool) -> Self {
        let notes = || runs.iter().map(|run| &run.part.notes);
        let edits = notes()
            .zip(1..)
            .find_map(|(notes, distance)| Some(notes.edits.as_ref()?.seen_later(distance)));
        let mut unsettled = Vec::new();
        for notes in notes() {
            unsettled.splice(0..0, notes.unsettled.iter().cloned());
            if notes.has_inherited {
                break;
            }
        }
        let oldest_first = runs.iter().rev().map(|run| run.part.messages.clone());
        Self {
            messages: Arc::new(EarlierMessages::new(oldest_first.collect())),
            last_request: notes().find_map(|notes| notes.last_request),
            bytes: runs.iter().map(|run| run.bytes).sum(),
            edits,
            unsettled,
            is_whole,
            runs,
        }
    }

    /// The results of the runs that the next one retries, oldest first.
    pub fn retried_results(&self) -> Vec<ToolResult> {
        let retried: Vec<_> = self.runs.iter().map_while(|run| run.results.as_ref()).collect();
        retried.into_iter().rev().flatten().cloned().collect()
    }
}
