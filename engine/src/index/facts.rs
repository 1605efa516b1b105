//! The keys and values of the index. A key that ends in a position sorts by it.
//!
//! | Key | Value |
//! |---|---|
//! | `i` run id, run key | nothing |
//! | `r` run key | [`Finished`] |
//! | `l` label, value, run key | nothing; left out where the value is the run's id |
//! | `s` status, run key | nothing; left out for completed runs, which are the many |
//! | `t` stream, position | nothing |

use serde::{Deserialize, Serialize};

use super::name_filter::NameHash;
use super::store::Change;
use crate::history::filter::Filter;
use crate::history::info::RunInfo;
use crate::history::record::{Body, Record, RunKey};
use crate::history::{Closing, Entry, Status, codec};
use crate::log::Seq;
use crate::{Labels, Name, Timestamp};

/// What the index keeps of a finished run.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Finished {
    pub key: RunKey,
    pub head: Seq,
    pub id: Name,
    pub workflow: Name,
    pub status: Status,
    labels: Labels,
    parent_run_id: Option<Name>,
    pub started_at: Timestamp,
    pub closed_at: Timestamp,
}

impl Finished {
    pub fn new(key: RunKey, head: Seq, closed_at: Timestamp, closing: Closing) -> Self {
        let Closing { run_id, workflow, status, labels, parent_run_id, started_at, .. } = closing;
        Self {
            key,
            head,
            id: run_id,
            workflow,
            status,
            labels,
            parent_run_id,
            started_at,
            closed_at,
        }
    }

    pub fn label(&self, name: &str) -> Option<&String> {
        self.labels.get(name)
    }

    pub fn into_info(self) -> RunInfo {
        let Self {
            key,
            id: run_id,
            workflow,
            status,
            labels,
            parent_run_id,
            started_at,
            closed_at,
            ..
        } = self;
        RunInfo {
            run_id,
            instance: key.into(),
            workflow,
            status,
            labels,
            parent_run_id,
            started_at,
            updated_at: closed_at,
        }
    }

    pub fn matches(&self, filter: &Filter) -> bool {
        filter.admits_parts(&self.id, &self.workflow, &self.labels, self.started_at, || self.status)
    }

    pub(super) fn additions(&self) -> Vec<Change> {
        let mut value = Vec::with_capacity(64);
        codec::encode(self, &mut value);
        let listed = self.list_keys().map(|key| (key, Some(Vec::new())));
        listed.chain([(at(RUNS, self.key), Some(value))]).collect()
    }

    pub(super) fn removals(&self) -> Vec<Change> {
        self.list_keys().chain([at(RUNS, self.key)]).map(|key| (key, None)).collect()
    }

    fn list_keys(&self) -> impl Iterator<Item = Vec<u8>> {
        let labels = self.labels.iter().filter(|(_, value)| self.id != value.as_str());
        let labels = labels.map(|(name, value)| label_prefix(name, value));
        let prefixes = labels.chain(status_prefix(self.status)).chain([id_prefix(&self.id)]);
        prefixes.map(|prefix| at(&prefix, self.key))
    }
}

/// What one record changes in the index.
pub(super) enum Fact {
    RunFinished(Finished),
    RunDeleted(Finished),
    Event(Change),
}

impl Fact {
    /// What a record adds.
    pub fn added_by(seq: Seq, record: Record) -> Option<Self> {
        match record.body {
            Body::Stream { stream, .. } => Some(Self::Event(event_addition(&stream, seq))),
            Body::Run(mut run) => match run.entries.pop()? {
                Entry::Closed(closing) => {
                    Some(Self::RunFinished(Finished::new(run.key, seq, record.at, *closing)))
                }
                _ => None,
            },
            Body::Deletion(_)
            | Body::Schedule(_)
            | Body::Checkpoint(_)
            | Body::Pace(_)
            | Body::LastDeletion(_) => None,
        }
    }

    pub fn changes(&self) -> Vec<Change> {
        match self {
            Self::RunFinished(run) => run.additions(),
            Self::RunDeleted(run) => run.removals(),
            Self::Event(change) => vec![change.clone()],
        }
    }

    pub fn added_id(&self) -> Option<NameHash> {
        let Self::RunFinished(run) = self else { return None };
        Some(NameHash::of_run(run.id.as_bytes()))
    }

    pub fn added_name(&self) -> Option<NameHash> {
        if let Self::Event((key, Some(_))) = self { stream_in(key) } else { self.added_id() }
    }
}

pub(super) const RUNS: &[u8] = b"r";

pub(super) fn id_prefix(id: &str) -> Vec<u8> {
    [b"i", id.as_bytes(), b"\xff"].concat()
}

/// The run id in a key that lists one.
pub(super) fn id_in(key: &[u8]) -> Option<NameHash> {
    name_after(b"i", key).map(NameHash::of_run)
}

/// The stream in the key of an event.
pub(super) fn stream_in(key: &[u8]) -> Option<NameHash> {
    name_after(b"t", key).map(NameHash::of_stream)
}

fn name_after<'a>(tag: &[u8], key: &'a [u8]) -> Option<&'a [u8]> {
    key.strip_prefix(tag)?.split_last_chunk::<9>().map(|(name, _)| name)
}

pub(super) fn at(prefix: &[u8], position: Seq) -> Vec<u8> {
    [prefix, &position.to_be_bytes()].concat()
}

pub(super) fn position_of(key: &[u8]) -> Option<Seq> {
    key.last_chunk().copied().map(u64::from_be_bytes)
}

/// 0xFF is in no UTF-8 text, so no name can run into the next.
fn label_prefix(name: &str, value: &str) -> Vec<u8> {
    [b"l", name.as_bytes(), b"\xff", value.as_bytes(), b"\xff"].concat()
}

fn status_prefix(status: Status) -> Option<Vec<u8>> {
    (status != Status::Completed).then(|| vec![b's', status as u8])
}

pub(super) fn stream_prefix(stream: &str) -> Vec<u8> {
    [b"t", stream.as_bytes(), b"\xff"].concat()
}

pub(super) fn event_addition(stream: &str, seq: Seq) -> Change {
    (at(&stream_prefix(stream), seq), Some(Vec::new()))
}

pub(super) fn event_removal(stream: &str, seq: Seq) -> Change {
    (at(&stream_prefix(stream), seq), None)
}

/// Groups of lists. Each group holds every finished run that the filter admits.
pub(super) fn candidate_lists(filter: &Filter) -> Vec<Vec<Vec<u8>>> {
    let by_label =
        filter.labels.iter().map(|(name, value)| vec![label_prefix(name, value), id_prefix(value)]);
    let by_status = if let [status] = filter.statuses[..] { status_prefix(status) } else { None };
    let lists: Vec<_> = by_label.chain(by_status.map(|list| vec![list])).collect();
    if lists.is_empty() { vec![vec![RUNS.to_vec()]] } else { lists }
}
