//! The settings that are recorded with a run or an activity.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::limits::Limits;
use crate::names::Name;
use crate::telemetry::TraceParent;
use crate::time::Millis;

/// A run's labels.
pub type Labels = BTreeMap<String, String>;

/// What a start does when a run with its id exists.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum IdReuse {
    /// Use the existing run, open or finished, so that a start can safely be repeated.
    #[default]
    UseExisting,
    /// Refuse the start.
    Reject,
    /// Use the run if it is open; start a new one if it has finished.
    IfFinished,
    /// Use the run if it is open or completed; start a new one if it ended in any other way.
    IfFailed,
    /// Terminate the run if it is open, and start a new one.
    TerminateExisting,
}

/// What happens to a child that is still open when its parent ends or continues as new.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ParentClose {
    /// It is asked to cancel, and may compensate.
    #[default]
    Cancel,
    /// It is terminated.
    Terminate,
    /// It goes on. Cancelling the parent does not reach it either.
    Abandon,
}

/// Where work waits for its turn.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Placement {
    /// The queue, if it is not the default one.
    pub queue: Option<Name>,
    /// The concurrency key.
    pub concurrency_key: Option<Name>,
    /// Higher goes first.
    pub priority: i32,
}

impl Placement {
    pub(crate) fn check(&self, limits: &Limits) -> Result<()> {
        self.queue.iter().try_for_each(|queue| limits.check_id("queue name", queue))?;
        self.concurrency_key.iter().try_for_each(|key| limits.check_text("concurrency key", key))
    }
}

/// How a run is started. [`Client::start`](crate::Client::start) and
/// [`Context::child`](crate::Context::child) have a setter for each.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct RunOptions {
    pub(crate) labels: Labels,
    pub(crate) timeout_ms: Option<Millis>,
    pub(crate) placement: Placement,
    /// The span that started the run.
    pub(crate) trace: Option<TraceParent>,
}

impl RunOptions {
    /// The labels to search by.
    pub fn labels(&self) -> &Labels {
        &self.labels
    }

    /// How long the run may take.
    pub fn timeout(&self) -> Option<Duration> {
        self.timeout_ms.map(Into::into)
    }

    /// Where it waits for its turn.
    pub fn placement(&self) -> &Placement {
        &self.placement
    }

    /// The span that started it.
    pub fn trace(&self) -> Option<TraceParent> {
        self.trace
    }

    pub(crate) fn check(&self, limits: &Limits) -> Result<()> {
        limits.check_labels(&self.labels)?;
        self.placement.check(limits)?;
        if self.placement.queue.is_none() && self.placement != Placement::default() {
            let reason = "a concurrency key or a priority has no effect without a queue";
            return Err(crate::Error::invalid("run options", reason));
        }
        Ok(())
    }

    pub(crate) fn size(&self) -> usize {
        let labels = self.labels.iter().map(|(name, value)| name.len() + value.len());
        labels.sum::<usize>() + self.placement.concurrency_key.as_deref().map_or(0, str::len)
    }
}

/// Gives a builder the setters of the [`RunOptions`] that its `run_options` method lends.
macro_rules! run_option_setters {
    () => {
        /// Adds a label to search by.
        pub fn label(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
            self.run_options().labels.insert(name.into(), value.into());
            self
        }

        /// Ends the run as timed out if it is still open this long after its start. Waiting in
        /// a queue, downtime and continuing as new all count.
        pub fn timeout(mut self, limit: std::time::Duration) -> Self {
            self.run_options().timeout_ms = Some(limit.into());
            self
        }

        /// Makes the run wait for a slot in this [`Queue`](crate::Queue), and hold it until it
        /// ends.
        pub fn queue(mut self, queue: impl Into<$crate::Name>) -> Self {
            self.run_options().placement.queue = Some(queue.into());
            self
        }

        /// Counts the run against this key's share of its queue.
        pub fn concurrency_key(mut self, key: impl Into<$crate::Name>) -> Self {
            self.run_options().placement.concurrency_key = Some(key.into());
            self
        }

        /// Lets the run leave its queue before those of lower priority. The default is 0.
        pub fn priority(mut self, priority: i32) -> Self {
            self.run_options().placement.priority = priority;
            self
        }
    };
}

pub(crate) use run_option_setters;
