//! Which runs a list shows.

use cairnflow_engine::client::RunInfo;
use cairnflow_engine::{Client, Filter, Labels, Timestamp};
use serde::{Deserialize, Serialize};

use super::{Page, RunRecord, RunStatus};
use crate::error::Result;
use crate::host::AGENT_WORKFLOW;
use crate::names::{AGENT_LABEL, PAUSED, SESSION_LABEL, STATE_LABEL, is_reserved};

/// Which runs to list. All its conditions must hold; the default admits every run.
///
/// It is the engine's [`Filter`], with agents, sessions and pauses.
///
/// ```
/// # #[tokio::main] async fn main() -> cairnflow_runtime::Result<()> {
/// # let runtime = cairnflow_runtime::Runtime::builder().in_memory().await?;
/// use cairnflow_runtime::store::{RunFilter, RunStatus};
///
/// let failed = RunFilter::new().session("ada").status(RunStatus::Failed);
/// assert!(runtime.list_runs(&failed, None, 50).await?.items.is_empty());
/// # runtime.shutdown().await }
/// ```
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
#[must_use = "a filter does nothing until something is listed with it"]
pub struct RunFilter {
    /// The run has one of these statuses, unless there are none.
    pub statuses: Vec<RunStatus>,
    /// It is of this agent.
    pub agent_id: Option<String>,
    /// It is in this session.
    pub session_id: Option<String>,
    /// It is of this workflow. That of all agents is [`AGENT_WORKFLOW`].
    pub workflow: Option<String>,
    /// It has all these labels.
    pub labels: Labels,
    /// It was created at this moment or later.
    pub started_from: Option<Timestamp>,
    /// It was created before this moment.
    pub started_before: Option<Timestamp>,
    /// It has this text, in any case, in its id, workflow, agent, session or a label's value.
    pub text: Option<String>,
}

impl RunFilter {
    /// A filter that admits every run.
    pub fn new() -> Self {
        Self::default()
    }

    /// Admits runs with this status, or with one given earlier.
    pub fn status(mut self, status: RunStatus) -> Self {
        self.statuses.push(status);
        self
    }

    /// Admits runs that have not finished.
    pub fn open(self) -> Self {
        use RunStatus::{Parked, Paused, Pending, Running};
        [Pending, Running, Paused, Parked].into_iter().fold(self, Self::status)
    }

    /// Admits runs of this agent.
    pub fn agent(self, agent_id: impl Into<String>) -> Self {
        Self { agent_id: Some(agent_id.into()), ..self }
    }

    /// Admits runs in this session.
    pub fn session(self, session_id: impl Into<String>) -> Self {
        Self { session_id: Some(session_id.into()), ..self }
    }

    /// Admits runs of this workflow.
    pub fn workflow(self, workflow: impl Into<String>) -> Self {
        Self { workflow: Some(workflow.into()), ..self }
    }

    /// Admits runs with this label.
    pub fn label(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.labels.insert(name.into(), value.into());
        self
    }

    /// Admits runs created at this moment or later.
    pub fn started_from(self, moment: Timestamp) -> Self {
        Self { started_from: Some(moment), ..self }
    }

    /// Admits runs created before this moment.
    pub fn started_before(self, moment: Timestamp) -> Self {
        Self { started_before: Some(moment), ..self }
    }

    /// Admits runs that mention this text. No index helps with it, so it may read all runs.
    pub fn text(self, text: impl Into<String>) -> Self {
        Self { text: Some(text.into()), ..self }
    }

    /// Whether the record meets all the conditions. A store that asks this also honours those that
    /// later releases add.
    pub fn admits(&self, record: &RunRecord) -> bool {
        let RunRecord { run_id, agent_id, session_id, labels, started_at, .. } = record;
        let texts = [run_id, agent_id, session_id].into_iter().chain(labels.values());
        self.admits_status(record.status)
            && self.agent_id.as_ref().is_none_or(|id| id == agent_id)
            && self.session_id.as_ref().is_none_or(|id| id == session_id)
            && self.workflow.as_ref().is_none_or(|name| name == AGENT_WORKFLOW)
            && self.labels.iter().all(|(name, value)| labels.get(name) == Some(value))
            && self.started_from.is_none_or(|from| *started_at >= from)
            && self.started_before.is_none_or(|before| *started_at < before)
            && self.finds_text_in(texts.map(String::as_str).chain([AGENT_WORKFLOW]))
    }

    /// The same for a run of any workflow, as the engine lists it.
    #[doc(hidden)]
    pub fn admits_listed(&self, run: &RunInfo) -> bool {
        let is_shown =
            |name: &str| !is_reserved(name) || [AGENT_LABEL, SESSION_LABEL].contains(&name);
        let shown = run.labels.iter().filter(|(name, _)| is_shown(name));
        self.admits_status(RunStatus::of(run))
            && self.for_engine().admits(run)
            && self.finds_text_in(shown.map(|(_, it)| &**it).chain([&*run.run_id, &*run.workflow]))
    }

    pub(crate) fn admits_status(&self, status: RunStatus) -> bool {
        self.statuses.is_empty() || self.statuses.contains(&status)
    }

    fn finds_text_in<'a>(&self, mut texts: impl Iterator<Item = &'a str>) -> bool {
        let wanted = self.text.as_deref().map(str::to_lowercase);
        wanted.is_none_or(|wanted| texts.any(|text| text.to_lowercase().contains(&wanted)))
    }

    /// It admits more: paused runs as running ones, and text in the runtime's own labels.
    pub(crate) fn for_engine(&self) -> Filter {
        let mut filter = Filter::new();
        let own = [(AGENT_LABEL, &self.agent_id), (SESSION_LABEL, &self.session_id)];
        let own =
            own.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value.clone()?)));
        filter.labels.extend(self.labels.clone().into_iter().chain(own));
        (filter.workflow, filter.text) = (self.workflow.clone().map(Into::into), self.text.clone());
        (filter.started_from, filter.started_before) = (self.started_from, self.started_before);
        filter.statuses.extend(self.statuses.iter().flat_map(|status| status.in_engine()));
        if self.statuses == [RunStatus::Paused] {
            filter.label(STATE_LABEL, PAUSED)
        } else {
            filter
        }
    }

    /// The same with agents' runs alone, unless it asks for those of another workflow.
    pub(crate) fn of_agents(&self) -> Option<Self> {
        let fits = self.workflow.as_ref().is_none_or(|name| name == AGENT_WORKFLOW);
        fits.then(|| self.clone().workflow(AGENT_WORKFLOW))
    }

    /// Up to `limit` of the engine's runs. Only the last page can be empty.
    pub(crate) async fn list(
        &self,
        engine: &Client,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<RunInfo>> {
        let (filter, mut after) = (self.for_engine(), after.map(str::to_owned));
        loop {
            let mut page = engine.list(&filter, after.as_deref(), limit).await?;
            page.items.retain(|run| self.admits_listed(run));
            if !page.items.is_empty() || page.next.is_none() {
                return Ok(page);
            }
            after = page.next;
        }
    }
}
