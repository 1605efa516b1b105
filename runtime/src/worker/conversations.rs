//! The conversation that a run continues. It is stored nowhere: each earlier run is replayed for
//! its part, so a long session costs no more log than its runs do.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use cairnflow_engine::Client;
use parking_lot::Mutex;

use crate::agent_loop::TRANSCRIPT;
use crate::error::{Error, Result};
use crate::model::Message;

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
        let (base_messages, base_bytes) =
            base.map_or_else(Default::default, |base| (base.messages, base.bytes));
        let messages = Arc::new(base_messages.iter().cloned().chain(newer).collect::<Vec<_>>());

        let mut kept = self.0.lock();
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
            let (run, mut part) = (client.run(run_id.as_str()), Vec::new());
            if !seen.insert(run_id) {
                return Err(Error::invalid(
                    "conversation",
                    "its runs continue one another in a circle",
                ));
            }
            loop {
                let page = run.query(TRANSCRIPT, &part.len()).await?;
                part.extend(page.messages);
                if page.is_last {
                    next = page.continues;
                    break;
                }
            }
            parts.push(part);
        };
        Ok((parts.into_iter().rev().flatten().collect(), base))
    }
}
