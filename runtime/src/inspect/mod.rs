//! Looking into runs, of agents and of plain workflows alike: finding them, their trees, what they
//! spent their time on, and how they stood at any step.

mod moment;
mod prefix;
mod requests;
mod standing;
mod summary;
mod timeline;
mod work;

use cairnflow_engine::client::{RunInfo, RunRef};
use cairnflow_engine::history::{Entry, Event};
use cairnflow_engine::{Error as EngineError, Filter};

pub use moment::{Moment, PlannerView};
pub use prefix::{ChangedPart, PrefixBreak};
pub use requests::{RequestSummary, SentRequest, SentTool};
#[doc(hidden)]
pub use standing::Standing;
pub use summary::{RunSummary, full_agent_id};
pub use timeline::timeline;
pub use work::{TimelineAttempt, TimelineItem, WorkKind, WorkStatus};

use crate::client::RuntimeClient;
use crate::error::{Result, unless_deleted};
use crate::names::{SESSION_LABEL, tree_label};
use crate::store::{Page, RunFilter};

const MOST_RUNS_IN_A_TREE: usize = 10_000;

impl RuntimeClient {
    /// Up to `limit` runs that the filter admits, newest first, from the engine itself. Pass a page's
    /// `next` as `after` to get the one that follows.
    pub async fn list_runs(
        &self,
        filter: &RunFilter,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<RunSummary>> {
        let page = filter.list(self.engine(), after, limit).await?;
        Ok(Page::new(page.items.into_iter().map(RunSummary::of).collect(), page.next))
    }

    /// The runs of the family that this run is in, up to 10,000. Each comes after its parent.
    pub async fn tree(&self, run_id: &str) -> Result<Vec<RunSummary>> {
        let run = self.engine().attach(run_id).describe().await?.info;
        let family = match run.labels.get(&tree_label(0)) {
            Some(root) => self.agent_family(root, &run).await?,
            None => self.workflow_family(run).await?,
        };
        Ok(family.into_iter().map(RunSummary::of).collect())
    }

    async fn agent_family(&self, root: &str, run: &RunInfo) -> Result<Vec<RunInfo>> {
        // Until its first step a fork has the original's labels.
        if run.parent_run_id.is_none() && run.run_id != root {
            return Ok(vec![run.clone()]);
        }
        let mut filter = Filter::new().label(tree_label(0), root);
        filter
            .labels
            .extend(run.labels.get(SESSION_LABEL).map(|id| (SESSION_LABEL.to_owned(), id.clone())));
        let mut family = self.all_runs(&filter).await?;
        family.retain(|run| run.parent_run_id.is_some() || run.run_id == root);
        Ok(family.into_iter().rev().take(MOST_RUNS_IN_A_TREE).collect())
    }

    async fn workflow_family(&self, mut root: RunInfo) -> Result<Vec<RunInfo>> {
        let mut seen = std::collections::BTreeSet::from([root.run_id.clone()]);
        while let Some(id) = root.parent_run_id.clone().filter(|id| seen.insert(id.clone()))
            && let Some(parent) = unless_deleted(self.engine().attach(id).describe().await)?
            && parent.info.started_at <= root.started_at
        {
            root = parent.info;
        }
        let (mut family, mut visited) = (vec![root], 0);
        while let Some(run) = family.get(visited) {
            for child in
                self.children_of(run).await?.into_iter().take(MOST_RUNS_IN_A_TREE - family.len())
            {
                family.extend(
                    unless_deleted(self.engine().backend().describe(&child).await)?
                        .map(|it| it.info),
                );
            }
            visited += 1;
        }
        Ok(family)
    }

    async fn children_of(&self, run: &RunInfo) -> Result<Vec<RunRef>> {
        let history = match self.engine().attach_listed(run).history().await {
            Err(EngineError::Unsupported(_)) => None,
            history => unless_deleted(history)?,
        };
        let children = history.iter().flat_map(|history| history.entries()).filter_map(|item| {
            match &item.entry {
                Entry::Event(Event::ChildStarted { run_id, run_key, .. }) => {
                    Some(RunRef::exactly(run_id.clone(), *run_key))
                }
                _ => None,
            }
        });
        Ok(children.collect())
    }
}
