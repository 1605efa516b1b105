//! Listing runs: the open ones from the core, the finished ones from the index.

use std::cmp::Reverse;
use std::sync::Arc;

use super::core::Core;
use super::link::{Access, Link};
use crate::client::{Filter, Page, RunInfo};
use crate::error::Result;
use crate::history::record::RunKey;
use crate::log::Seq;

/// The core looks at so many runs at a time, so that a search never holds it up for long.
const OPEN_RUNS_PER_LOOK: usize = 16 * 1024;
const FINISHED_RUNS_PER_LOOK: usize = 1024;

/// The open runs that a filter admits in one stretch of keys.
struct Stretch {
    found: Vec<RunInfo>,
    lowest_key: RunKey,
    /// The end of the log then. A run that finished later counts as it was.
    end: Seq,
}

impl Core {
    fn open_stretch(&mut self, filter: &Filter, before: RunKey, wanted: usize) -> Stretch {
        let (mut found, mut lowest_key) = (Vec::new(), 1);
        let candidates: Box<dyn Iterator<Item = (RunKey, _)>> =
            match self.labelled.candidates(&filter.labels, before) {
                Some(keys) => Box::new(keys.filter_map(|key| Some((key, self.runs.get(key)?)))),
                None => Box::new(self.runs.within(0..before).rev()),
            };
        for (index, (key, run)) in candidates.enumerate() {
            let state = &run.state;
            if state.matches(filter) {
                found.push(RunInfo::of(key, state));
            }
            if found.len() == wanted || index == OPEN_RUNS_PER_LOOK {
                lowest_key = key;
                break;
            }
        }
        Stretch { found, lowest_key, end: self.journal.cut() }
    }
}

pub(super) async fn list(
    link: &Arc<Link>,
    filter: &Filter,
    after: Option<&str>,
    limit: usize,
) -> Result<Page<RunInfo>> {
    let mut before = Page::key_after(after)?;
    let filter = Arc::new(filter.clone());
    // One more than fits tells whether another page follows.
    let (mut items, wanted) = (Vec::new(), limit.saturating_add(1));
    while items.len() < wanted && before > 1 {
        let (lacking, shared) = (wanted - items.len(), filter.clone());
        let stretch = link
            .ask(Access::Read, move |core| Ok(core.open_stretch(&shared, before, lacking)))
            .await?;
        if filter.may_admit_finished() {
            items.extend(finished_in(link, &filter, &stretch, before, lacking).await?);
        }
        items.extend(stretch.found);
        before = stretch.lowest_key;
    }
    items.sort_unstable_by_key(|run| Reverse(run.instance.key()));
    Ok(Page::of_runs(items, limit))
}

/// At least the newest `wanted` of the stretch's finished runs that the filter admits.
async fn finished_in(
    link: &Arc<Link>,
    filter: &Arc<Filter>,
    stretch: &Stretch,
    before: RunKey,
    wanted: usize,
) -> Result<Vec<RunInfo>> {
    let (mut found, mut span) = (Vec::new(), stretch.lowest_key..before.min(stretch.end));
    let mut look = wanted.min(FINISHED_RUNS_PER_LOOK);
    while found.len() < wanted && !span.is_empty() {
        let (shared, asked) = (filter.clone(), span.clone());
        let candidates =
            link.search(move |catalog| catalog.candidates(&shared, asked.clone(), look)).await?;
        span.end = candidates
            .last()
            .filter(|_| candidates.len() == look)
            .map_or(span.start, |oldest| oldest.key);
        let admitted =
            candidates.into_iter().filter(|run| run.head < stretch.end && run.matches(filter));
        found.extend(admitted.map(crate::index::Finished::into_info));
        look = FINISHED_RUNS_PER_LOOK;
    }
    Ok(found)
}
