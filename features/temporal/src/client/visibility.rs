//! What a connection remembers of Temporal's visibility store, which lags and allows few calls.

use std::collections::VecDeque;
use std::time::Duration;

use cairnflow_engine::{Filter, Labels};
use parking_lot::Mutex;
use tokio::time::Instant;

/// A run is taken to be listed after so long.
pub(super) const MAX_LAG: Duration = Duration::from_secs(5);
const MAX_RECENT_STARTS: usize = 1000;
const MIN_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct Visibility {
    /// Runs that were started here and may not be listed yet, oldest first.
    recent_starts: Mutex<VecDeque<RecentStart>>,
    /// The end and the length of the latest pause in calls that can be done without.
    pause: Mutex<Option<(Instant, Duration)>>,
}

struct RecentStart {
    at: Instant,
    execution_id: String,
    labels: Labels,
}

impl Visibility {
    pub(super) fn note_start(&self, execution_id: &str, labels: &Labels) {
        let mut starts = self.recent_starts.lock();
        if starts.len() == MAX_RECENT_STARTS {
            starts.pop_front();
        }
        starts.push_back(RecentStart {
            at: Instant::now(),
            execution_id: execution_id.to_owned(),
            labels: labels.clone(),
        });
    }

    /// The latest `limit` executions that a list with this filter might miss.
    pub(super) fn unlisted(&self, filter: &Filter, limit: usize) -> Vec<String> {
        let mut starts = self.recent_starts.lock();
        starts.retain(|start| start.at.elapsed() < MAX_LAG);
        let has_labels = |start: &&RecentStart| {
            filter.labels.iter().all(|(name, value)| start.labels.get(name) == Some(value))
        };
        starts
            .iter()
            .rev()
            .filter(has_labels)
            .take(limit)
            .map(|start| start.execution_id.clone())
            .collect()
    }

    pub(super) fn note_listed(&self, execution_ids: &[String]) {
        self.recent_starts.lock().retain(|start| !execution_ids.contains(&start.execution_id));
    }

    /// Whether calls that can be done without should be left out, for the sake of those that cannot.
    pub(super) fn is_busy(&self) -> bool {
        self.pause.lock().is_some_and(|(end, _)| Instant::now() < end)
    }

    /// The pause doubles for as long as refusals keep coming.
    pub(super) fn note_refusal(&self) {
        let now = Instant::now();
        let mut pause = self.pause.lock();
        let length = match *pause {
            Some((end, _)) if now < end => return,
            Some((end, length)) if now < end + MAX_PAUSE => (length * 2).min(MAX_PAUSE),
            _ => MIN_PAUSE,
        };
        *pause = Some((now + length, length));
    }
}
