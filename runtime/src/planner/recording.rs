//! Keeping the record of a request short: it refers to whatever is stored elsewhere.

use std::collections::{HashMap, HashSet};

use cairnflow_engine::Client;
use parking_lot::Mutex;
use serde::Serialize;

use super::Outgoing;
use super::capture::Capturing;
use crate::conversation::{Digest, Item, Measure, RequestRecord, Source, Span, shared_stream};
use crate::model::{Message, Request, ToolDefinition};

/// A record holds at most this much of messages that the planner has added or changed.
const MAX_OWN_MESSAGE_BYTES: u64 = 64 << 10;
const MAX_KNOWN_HEADS: usize = 4096;

/// The registered system prompts and tool lists that the log is known to hold.
#[derive(Default)]
pub(crate) struct SharedHeads(Mutex<HashSet<Digest>>);

impl SharedHeads {
    /// False if the engine has no such streams, or cannot be asked now.
    async fn store(&self, client: &Client, digest: Digest, head: &(impl Serialize + Sync)) -> bool {
        if self.0.lock().contains(&digest) {
            return true;
        }
        if !client.backend().keeps_log() {
            return false;
        }
        let stream = shared_stream(digest);
        let is_stored = match client.latest(&stream).await {
            Ok(Some(_)) => true,
            Ok(None) => client.publish(&stream, "head", head).await.is_ok(),
            Err(_) => false,
        };
        if is_stored {
            let mut known = self.0.lock();
            if known.len() == MAX_KNOWN_HEADS {
                known.clear();
            }
            known.insert(digest);
        }
        is_stored
    }
}

impl Outgoing {
    /// What is registered is stored once for all runs. Anything else may be about a person, so it is
    /// stored with a run, and goes when that is deleted. Returns what the record has a copy of.
    pub(super) async fn add_head(
        &self,
        record: &mut RequestRecord,
        client: &Capturing,
        request: &Request,
        system: Option<Digest>,
        tools: Digest,
    ) -> Vec<Digest> {
        let shared = &client.planner.resources.shared_heads;
        let engine = client.planner.publisher.activity.client();
        let is_copied =
            |digest| self.conversation.parts().any(|part| part.notes.copies.contains(&digest));
        let mut copies = Vec::new();
        if let Some(digest) = system {
            record.system = Some(digest);
            let is_registered = self.registered_prompt() == Some(digest);
            let is_shared =
                is_registered && shared.store(&engine, digest, &request.messages[0]).await;
            if !is_shared && !is_copied(digest) {
                record.system_copy = Some(request.messages[0].clone());
                copies.push(digest);
            }
        }
        if !request.tools.is_empty() {
            let digest = tools;
            record.tools = Some(digest);
            let is_shared = shared.0.lock().contains(&digest);
            let is_shared = is_shared
                || (self.are_registered(&request.tools)
                    && shared.store(&engine, digest, &request.tools).await);
            if !is_shared && !is_copied(digest) {
                record.tools_copy = Some(request.tools.clone());
                copies.push(digest);
            }
        }
        copies
    }

    fn are_registered(&self, tools: &[ToolDefinition]) -> bool {
        let mut registered = self.registered_tools.iter();
        tools.iter().all(|tool| registered.any(|known| known == tool))
    }
}

/// How the messages are made of the view, unless they are just that, and the size of the view's share.
pub(super) fn spans_of(
    messages: &[Message],
    measures: &[Measure],
    view: &[Item],
) -> (Option<Vec<Span>>, u64) {
    let is_the_view = messages.iter().eq(view.iter().map(|item| &*item.message));
    if is_the_view && view.iter().all(|item| item.source != Source::DueAside) {
        return (None, measures.iter().map(|measure| measure.bytes).sum());
    }
    // A failed turn's asides are not kept, so they are recorded as the planner's own messages are.
    let lasting = view.iter().filter(|item| item.source != Source::DueAside);
    let digests: Vec<_> = lasting.map(|item| Measure::of_message(&item.message).digest).collect();
    let places: HashMap<_, _> =
        digests.iter().copied().enumerate().rev().map(|(place, digest)| (digest, place)).collect();
    let (mut spans, mut view_bytes, mut own_bytes) = (Vec::new(), 0, 0);
    for (message, measure) in messages.iter().zip(measures) {
        if let Some(Span::View(first, count)) = spans.last_mut()
            && digests.get(*first + *count) == Some(&measure.digest)
        {
            *count += 1;
            view_bytes += measure.bytes;
        } else if let Some(&place) = places.get(&measure.digest) {
            spans.push(Span::View(place, 1));
            view_bytes += measure.bytes;
        } else {
            own_bytes += measure.bytes;
            if own_bytes <= MAX_OWN_MESSAGE_BYTES {
                spans.push(Span::Message(message.clone()));
            }
        }
    }
    (Some(spans), view_bytes)
}
