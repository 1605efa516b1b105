use serde::{Deserialize, Serialize};

use super::Status;
use super::info::RunInfo;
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
        self.admits_parts(&run.run_id, &run.workflow, &run.labels, run.started_at, || run.status)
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
