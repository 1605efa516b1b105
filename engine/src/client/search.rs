use serde::{Deserialize, Serialize};

use crate::history::Status;
use crate::{Labels, Name, Timestamp};

/// Which runs to list or count. All its conditions must hold; the default admits every run.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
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
        self.status(Status::Queued).status(Status::Running).status(Status::Parked)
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

    pub(crate) fn admits(
        &self,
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
