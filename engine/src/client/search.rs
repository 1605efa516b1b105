use serde::{Deserialize, Serialize};

use super::RunInfo;
use crate::error::{Error, Result};
use crate::history::Status;
use crate::history::record::RunKey;
use crate::{Labels, Name, Timestamp};

/// Which runs to list or count. All its conditions must hold; the default admits every run.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Filter {
    /// The run has one of these statuses, unless there are none.
    pub statuses: Vec<Status>,
    /// The run is of this workflow.
    pub workflow: Option<Name>,
    /// The run has all these labels.
    pub labels: Labels,
    /// The run was created at this moment or later.
    pub started_from: Option<Timestamp>,
    /// The run was created before this moment.
    pub started_before: Option<Timestamp>,
    /// The run has this text, in any case, in its id, its workflow's name or a label's value.
    pub text: Option<String>,
}

impl Filter {
    /// A filter that admits every run.
    pub fn new() -> Self {
        Self::default()
    }

    /// Admits runs with this status, or with one given earlier.
    #[must_use]
    pub fn status(mut self, status: Status) -> Self {
        self.statuses.push(status);
        self
    }

    /// Admits runs that have not finished.
    #[must_use]
    pub fn open(self) -> Self {
        self.status(Status::Pending).status(Status::Running).status(Status::Parked)
    }

    /// Admits runs of this workflow.
    #[must_use]
    pub fn workflow(self, workflow: impl Into<Name>) -> Self {
        Self { workflow: Some(workflow.into()), ..self }
    }

    /// Admits runs with this label.
    #[must_use]
    pub fn label(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.labels.insert(name.into(), value.into());
        self
    }

    /// Admits runs created at this moment or later.
    #[must_use]
    pub fn started_from(self, moment: Timestamp) -> Self {
        Self { started_from: Some(moment), ..self }
    }

    /// Admits runs created before this moment.
    #[must_use]
    pub fn started_before(self, moment: Timestamp) -> Self {
        Self { started_before: Some(moment), ..self }
    }

    /// Admits runs that mention this text. No index helps with it, so it may read all runs.
    #[must_use]
    pub fn text(self, text: impl Into<String>) -> Self {
        Self { text: Some(text.into()), ..self }
    }

    /// Whether the run meets all the conditions.
    pub fn admits(&self, run: &RunInfo) -> bool {
        self.admits_parts(&run.id, &run.workflow, &run.labels, run.started_at, || run.status)
    }

    pub(crate) fn admits_parts(
        &self,
        id: &str,
        workflow: &str,
        labels: &Labels,
        started_at: Timestamp,
        status: impl FnOnce() -> Status,
    ) -> bool {
        self.workflow.as_deref().is_none_or(|wanted| wanted == workflow)
            && self.labels.iter().all(|(name, value)| labels.get(name) == Some(value))
            && self.started_from.is_none_or(|from| started_at >= from)
            && self.started_before.is_none_or(|before| started_at < before)
            && (self.statuses.is_empty() || self.statuses.contains(&status()))
            && self.text.as_deref().map(str::to_lowercase).is_none_or(|wanted| {
                let mut texts =
                    [id, workflow].into_iter().chain(labels.values().map(String::as_str));
                texts.any(|text| text.to_lowercase().contains(&wanted))
            })
    }

    pub(crate) fn may_admit_finished(&self) -> bool {
        self.statuses.is_empty() || self.statuses.iter().any(|status| status.is_finished())
    }
}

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
