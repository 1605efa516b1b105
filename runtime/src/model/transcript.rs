use std::sync::Arc;

use super::Message;

/// A conversation to read. It is shared, not copied.
#[derive(Debug, Clone, Default)]
pub struct Transcript {
    pub(crate) earlier_runs: Arc<EarlierMessages>,
    pub(crate) this_run: Arc<Vec<Message>>,
}

/// The messages of each earlier run, oldest first.
#[derive(Debug, Default)]
pub(crate) struct EarlierMessages {
    runs: Vec<Arc<Vec<Message>>>,
    len: usize,
}

impl EarlierMessages {
    pub fn new(runs: Vec<Arc<Vec<Message>>>) -> Self {
        Self { len: runs.iter().map(|run| run.len()).sum(), runs }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Message> {
        self.runs.iter().flat_map(|run| run.iter())
    }

    pub fn len(&self) -> usize {
        self.len
    }
}

impl Transcript {
    /// The messages, oldest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Message> {
        self.earlier_runs.iter().chain(self.this_run.iter())
    }

    /// How many there are.
    pub fn len(&self) -> usize {
        self.earlier_runs.len() + self.this_run.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The newest.
    pub fn last(&self) -> Option<&Message> {
        self.iter().next_back()
    }

    /// A copy of them.
    pub fn to_vec(&self) -> Vec<Message> {
        self.iter().cloned().collect()
    }
}
