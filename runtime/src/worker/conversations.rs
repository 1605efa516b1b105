//! The conversation that a run continues. It is stored nowhere: each earlier run is replayed for
//! its part, so a long session costs no more log than its runs do.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use cairnflow_engine::client::RunInfo;
use cairnflow_engine::{Client, Cursor, Status};
use parking_lot::Mutex;

use crate::agent_loop::TRANSCRIPT;
use crate::error::{Result, unless_deleted};
use crate::host::AGENT_WORKFLOW;
use crate::model::Message;
use crate::names::{FORK_LABEL, SESSION_LABEL, STATE_LABEL};
use crate::store::RunFilter;

const KEPT_BYTES: usize = 32 << 20;
const KEPT_CONVERSATIONS: usize = 1024;

/// The conversations that were read last, by the finished run that each ends with.
#[derive(Default)]
pub(crate) struct Conversations(Mutex<VecDeque<Kept>>);

/// A conversation up to the end of a run.
#[derive(Clone, Default)]
struct Kept {
    /// The runs that it is made of, oldest first.
    runs: Arc<Vec<RunInfo>>,
    /// They all existed after this deletion.
    checked_at: Cursor,
    messages: Arc<Vec<Message>>,
    bytes: usize,
}

impl Kept {
    fn ends_with(&self, session_id: &str, run_id: &str) -> bool {
        self.runs
            .last()
            .is_some_and(|run| run.run_id == run_id && can_be_continued(run, session_id))
    }

    fn extended(&self, parts: Vec<(RunInfo, Vec<Message>)>, checked_at: Cursor) -> Self {
        let (runs, messages): (Vec<_>, Vec<_>) = parts.into_iter().rev().unzip();
        let size = |message| serde_json::to_vec(message).map_or(0, |json| json.len());
        Self {
            bytes: self.bytes + messages.iter().flatten().map(size).sum::<usize>(),
            runs: Arc::new(self.runs.iter().cloned().chain(runs).collect()),
            messages: Arc::new(
                self.messages.iter().cloned().chain(messages.into_iter().flatten()).collect(),
            ),
            checked_at,
        }
    }
}

impl Conversations {
    /// The conversation up to the end of a finished run. It begins after any run that has been deleted.
    pub async fn through(
        &self,
        client: &Client,
        session_id: &str,
        run_id: &str,
    ) -> Result<Arc<Vec<Message>>> {
        let deletion = client.last_deletion().await?;
        let (mut parts, mut next, mut seen) =
            (Vec::new(), Some(run_id.to_owned()), BTreeSet::new());
        let base = loop {
            // A deleted run's id may have been taken by a later one, or by another session's.
            let Some(run_id) = next.take().filter(|id| seen.insert(id.clone())) else {
                break Kept::default();
            };
            if let Some(kept) = self.find(client, session_id, &run_id, deletion).await? {
                break kept;
            }
            let described = unless_deleted(client.attach(run_id).describe().await)?;
            if let Some(run) =
                described.map(|run| run.info).filter(|run| can_be_continued(run, session_id))
                && let Some((messages, continues)) = unless_deleted(part_of(client, &run).await)?
            {
                parts.push((run, messages));
                next = continues;
            }
        };
        let whole = if parts.is_empty() {
            Kept { checked_at: deletion, ..base.clone() }
        } else {
            base.extended(parts, deletion)
        };
        self.keep(whole.clone(), &base);
        Ok(whole.messages)
    }

    /// Like [`Conversations::through`], for a run that may still be open.
    pub async fn so_far(&self, client: &Client, run: &RunInfo) -> Result<Vec<Message>> {
        let (own, continues) = part_of(client, run).await?;
        let earlier = match continues.zip(run.labels.get(SESSION_LABEL)) {
            Some((run_id, session_id)) => self.through(client, session_id, &run_id).await?,
            None => Arc::default(),
        };
        Ok(earlier.iter().cloned().chain(own).collect())
    }

    async fn find(
        &self,
        client: &Client,
        session_id: &str,
        run_id: &str,
        deletion: Cursor,
    ) -> Result<Option<Kept>> {
        let found = self.0.lock().iter().find(|kept| kept.ends_with(session_id, run_id)).cloned();
        let Some(kept) = found else { return Ok(None) };
        for run in kept.runs.iter().filter(|_| kept.checked_at < deletion) {
            if unless_deleted(client.attach_listed(run).describe().await)?.is_none() {
                self.0.lock().retain(|other| !Arc::ptr_eq(&other.runs, &kept.runs));
                return Ok(None);
            }
        }
        Ok(Some(kept))
    }

    /// Its base goes, or one long session would fill the cache with its own beginnings.
    fn keep(&self, whole: Kept, base: &Kept) {
        let mut all = self.0.lock();
        all.retain(|kept| !Arc::ptr_eq(&kept.runs, &base.runs));
        all.push_front(whole);
        let mut bytes = 0;
        let has_room = |kept: &&Kept| {
            bytes += kept.bytes;
            bytes - kept.bytes <= KEPT_BYTES
        };
        let fitting = all.iter().take_while(has_room).count();
        all.truncate(fitting.min(KEPT_CONVERSATIONS));
    }
}

/// A run's own messages, and the run that they follow.
async fn part_of(client: &Client, run: &RunInfo) -> Result<(Vec<Message>, Option<String>)> {
    let (mut messages, mut from) = (Vec::<Message>::new(), (0, 0));
    let page_bytes = client.backend().limits().most_payload_bytes() / 2;
    loop {
        let page = client.attach_listed(run).query(TRANSCRIPT, &(from, page_bytes)).await?;
        match page.add_to(&mut messages, from) {
            (Some(next), _) => from = next,
            (None, continues) => return Ok((messages, continues)),
        }
    }
}

/// A run that ended before its first step has no conversation.
pub(crate) fn can_be_continued(run: &RunInfo, session_id: &str) -> bool {
    run.status.is_finished()
        && run.labels.contains_key(STATE_LABEL)
        && run.labels.get(SESSION_LABEL).is_some_and(|id| id == session_id)
}

/// The session's latest finished run that is neither a child nor a fork.
pub(super) async fn latest_turn(client: &Client, session_id: &str) -> Result<Option<String>> {
    let mut filter = RunFilter::new().workflow(AGENT_WORKFLOW).session(session_id).for_engine();
    filter.statuses = vec![Status::Completed, Status::Failed, Status::Canceled, Status::Terminated];
    let is_turn = |run: &RunInfo| {
        run.parent_run_id.is_none()
            && !run.labels.contains_key(FORK_LABEL)
            && can_be_continued(run, session_id)
    };
    let latest = client.backend().newest_runs(&filter, &is_turn, 1).await?;
    Ok(latest.first().map(|run| run.run_id.to_string()))
}
