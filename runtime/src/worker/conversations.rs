//! The conversation that a run continues. It is stored nowhere: each earlier run is replayed for
//! its part, so a long session costs no more log than its runs do.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use cairnflow_engine::client::RunInfo;
use cairnflow_engine::{Client, Status};
use parking_lot::Mutex;

use crate::agent_loop::TRANSCRIPT;
use crate::error::{Error, Result};
use crate::model::Message;
use crate::names::{FORK_LABEL, SESSION_LABEL, STATE_LABEL};
use crate::store::RunQuery;

const KEPT_BYTES: usize = 32 << 20;
const KEPT_CONVERSATIONS: usize = 1024;

/// The conversations that were read last, by the finished run that each ends with.
#[derive(Default)]
pub(crate) struct Conversations(Mutex<VecDeque<Kept>>);

#[derive(Clone)]
struct Kept {
    run_id: String,
    messages: Arc<Vec<Message>>,
    bytes: usize,
}

impl Conversations {
    /// The whole conversation up to the end of a finished run.
    pub async fn through(&self, client: &Client, run_id: &str) -> Result<Arc<Vec<Message>>> {
        if let Some(kept) = self.find(run_id) {
            return Ok(kept.messages);
        }
        let (newer, base) = self.trace(client, run_id).await?;
        let added = newer
            .iter()
            .map(|message| serde_json::to_vec(message).map_or(0, |json| json.len()))
            .sum::<usize>();
        let (base_id, base_messages, base_bytes) =
            base.map_or_else(Default::default, |base| (base.run_id, base.messages, base.bytes));
        let messages = Arc::new(base_messages.iter().cloned().chain(newer).collect::<Vec<_>>());

        let mut kept = self.0.lock();
        // Or one long session would fill the cache with its own beginnings.
        kept.retain(|kept| kept.run_id != base_id);
        kept.push_front(Kept {
            run_id: run_id.to_owned(),
            messages: messages.clone(),
            bytes: base_bytes + added,
        });
        let mut bytes = 0;
        let has_room = |kept: &&Kept| {
            bytes += kept.bytes;
            bytes - kept.bytes <= KEPT_BYTES
        };
        let fitting = kept.iter().take_while(has_room).count();
        kept.truncate(fitting.min(KEPT_CONVERSATIONS));
        Ok(messages)
    }

    /// Like [`Conversations::through`], for a run that may still be open.
    pub async fn so_far(&self, client: &Client, run_id: &str) -> Result<Vec<Message>> {
        let (newer, base) = self.trace(client, run_id).await?;
        Ok(base.iter().flat_map(|base| base.messages.iter().cloned()).chain(newer).collect())
    }

    fn find(&self, run_id: &str) -> Option<Kept> {
        let mut kept = self.0.lock();
        let index = kept.iter().position(|kept| kept.run_id == run_id)?;
        let found = kept.remove(index)?;
        kept.push_front(found.clone());
        Some(found)
    }

    /// Reads back from `run_id` to the first run, or to one whose conversation is kept.
    async fn trace(&self, client: &Client, run_id: &str) -> Result<(Vec<Message>, Option<Kept>)> {
        let (mut parts, mut next, mut seen) =
            (Vec::new(), Some(run_id.to_owned()), BTreeSet::new());
        let base = loop {
            let Some(run_id) = next.take() else { break None };
            if let Some(kept) = self.find(&run_id) {
                break Some(kept);
            }
            if !seen.insert(run_id.clone()) {
                return Err(Error::invalid(
                    "conversation",
                    "its runs continue one another in a circle",
                ));
            }
            let part;
            (part, next) = part_of(client, &run_id).await?;
            parts.push(part);
        };
        Ok((parts.into_iter().rev().flatten().collect(), base))
    }
}

/// A run's own messages, and the run that they follow.
async fn part_of(client: &Client, run_id: &str) -> Result<(Vec<Message>, Option<String>)> {
    let (mut messages, mut from) = (Vec::<Message>::new(), (0, 0));
    loop {
        let page = client.run(run_id).query(TRANSCRIPT, &from).await?;
        let mut pieces = page.messages.into_iter();
        if let Some(unfinished) = messages.last_mut().filter(|_| from.1 > 0) {
            unfinished.parts.extend(pieces.next().into_iter().flat_map(|piece| piece.parts));
        }
        messages.extend(pieces);
        match page.next {
            Some(next) => from = next,
            None => return Ok((messages, page.continues)),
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
    let (mut filter, mut after) = (RunQuery::new().session(session_id).to_filter(), None);
    filter.statuses = vec![Status::Completed, Status::Failed, Status::Canceled, Status::Terminated];
    let is_turn = |run: &&RunInfo| {
        run.parent.is_none()
            && !run.labels.contains_key(FORK_LABEL)
            && can_be_continued(run, session_id)
    };
    loop {
        let page = client.list(&filter, after, 16).await?;
        let latest = page.items.iter().find(is_turn);
        if latest.is_some() || page.next.is_none() {
            return Ok(latest.map(|run| run.id.to_string()));
        }
        after = page.next;
    }
}
