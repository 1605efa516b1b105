//! The queries by which later turns read a run's part of the conversation.

use std::sync::Arc;

use cairnflow_engine::Query;
use serde::{Deserialize, Serialize};

use super::EDITS;
use super::run::{Run, RunState};
use crate::conversation::{Aside, Edits, Notes, RunPart};
use crate::model::Message;
use crate::tool::ToolResult;

/// A message, and a part of it.
type Place = (usize, usize);

/// The transcript from this place on, in about so many bytes.
pub(crate) const TRANSCRIPT: Query<(Place, u64), TranscriptPage> = Query::new("transcript");
/// The run's results from this one on, in about so many bytes.
pub(crate) const RESULTS: Query<(usize, u64), Vec<ToolResult>> = Query::new("results");

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct TranscriptPage {
    continues: Option<String>,
    /// The first and the last may be pieces of longer ones.
    messages: Vec<Message>,
    next: Option<Place>,
    #[serde(default)]
    asides: Vec<Aside>,
    /// On the last page.
    notes: Option<Arc<Notes>>,
}

/// Puts a run's pages together.
pub(crate) struct PartReader {
    next: Option<Place>,
    continues: Option<String>,
    messages: Vec<Message>,
    asides: Vec<Aside>,
    notes: Arc<Notes>,
}

impl Default for PartReader {
    fn default() -> Self {
        Self {
            next: Some((0, 0)),
            continues: None,
            messages: Vec::new(),
            asides: Vec::new(),
            notes: Arc::default(),
        }
    }
}

impl PartReader {
    pub fn next_page(&self) -> Option<Place> {
        self.next
    }

    pub fn add(&mut self, page: TranscriptPage) {
        let mut pieces = page.messages.into_iter();
        let begins_within_message = self.next.is_some_and(|(_, part)| part > 0);
        if let Some(unfinished) = self.messages.last_mut().filter(|_| begins_within_message) {
            unfinished.parts.extend(pieces.next().into_iter().flat_map(|piece| piece.parts));
        }
        self.messages.extend(pieces);
        self.asides.extend(page.asides);
        self.next = page.next;
        self.continues = page.continues;
        if let Some(notes) = page.notes {
            self.notes = notes;
        }
    }

    /// The part, and the run that it follows.
    pub fn finish(self) -> (RunPart, Option<String>) {
        let (messages, asides) = (Arc::new(self.messages), Arc::new(self.asides));
        (RunPart { messages, asides, notes: self.notes }, self.continues)
    }
}

impl Run {
    pub fn answer_for_conversation(&self) {
        let state = self.state.clone();
        self.ctx.on_query(TRANSCRIPT, move |(from, max_bytes)| {
            state.read(|state| page_of(state, from, max_bytes))
        });
        let state = self.state.clone();
        self.ctx.on_query(RESULTS, move |(first, max_bytes)| {
            state.read(|state| results_page(&state.results, first, max_bytes))
        });
        let state = self.state.clone();
        self.ctx.on_query(EDITS, move |count| {
            state.read(|state| Some(Edits::clone(state.edits.get(count.checked_sub(1)?)?)))
        });
    }
}

pub(crate) fn stored_size(value: &impl Serialize) -> u64 {
    serde_json::to_vec(value).map_or(0, |json| json.len() as u64)
}

/// Pages by part, since the results of one batch can be too long for one answer. An aside goes with
/// the first part of the message that it comes before.
fn page_of(state: &RunState, (first, first_part): Place, max_bytes: u64) -> TranscriptPage {
    let mut page = TranscriptPage {
        continues: state.continues.clone(),
        messages: Vec::new(),
        next: None,
        asides: Vec::new(),
        notes: None,
    };
    let first_aside = state.asides.partition_point(|it| (it.before, 0) < (first, first_part));
    let mut asides = &state.asides[first_aside..];
    let mut bytes = 0;
    for (index, message) in state.ledger.messages().iter().enumerate().skip(first) {
        let skipped = if index == first { first_part } else { 0 };
        for (place, part) in message.parts.iter().enumerate().skip(skipped) {
            let (due, later) = asides.split_at(asides.partition_point(|it| it.before <= index));
            bytes += stored_size(part) + due.iter().map(stored_size).sum::<u64>();
            match page.messages.last_mut() {
                Some(_) if bytes > max_bytes => {
                    page.next = Some((index, place));
                    return page;
                }
                Some(piece) if place > skipped => piece.parts.push(part.clone()),
                _ => page.messages.push(Message {
                    role: message.role,
                    parts: vec![part.clone()],
                    meta: message.meta.clone(),
                }),
            }
            page.asides.extend_from_slice(due);
            asides = later;
        }
    }
    page.asides.extend_from_slice(asides);
    page.notes = Some(state.notes.clone());
    page
}

fn results_page(results: &[ToolResult], first: usize, max_bytes: u64) -> Vec<ToolResult> {
    let (mut page, mut bytes) = (Vec::new(), 0);
    for result in results.iter().skip(first) {
        bytes += stored_size(result);
        if bytes > max_bytes && !page.is_empty() {
            break;
        }
        page.push(result.clone());
    }
    page
}
