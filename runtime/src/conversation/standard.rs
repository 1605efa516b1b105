//! The built-in strategies. They edit in large steps, so that the prompt cache holds between them.

use async_trait::async_trait;
use cairnflow_engine::Failure;

use super::strategy::Entry;
use super::{ContextEdit, ContextStrategy, Overflow};

/// An edit aims at this share of the room.
const GOAL_PERCENT: u64 = 40;
/// The newest results are cut if they take more than this together with the prompt.
const MAX_ESSENTIAL_PERCENT: u64 = 60;
const SHORTENED_ESSENTIAL_PERCENT: u64 = 30;
const MIN_SHORTENED_RESULTS_PERCENT: u64 = 10;
/// What the past may take beside a prompt that is itself above the goal.
const MIN_PAST_PERCENT: u64 = 15;
/// An edit that frees less is not worth the cache, or another refusal.
const MIN_GAIN_PERCENT: u64 = 10;
/// A turn loads cleared results too, so past both of these clearing alone will not do.
const MAX_STORED_ROOMS: u64 = 4;
const MAX_STORED_BYTES: u64 = 1 << 20;
/// What tells the model that messages are gone.
const NOTICE_BYTES: u64 = 160;

pub(super) struct Standard {
    pub summarizes: bool,
}

#[async_trait]
impl ContextStrategy for Standard {
    async fn edit(&self, overflow: &Overflow) -> Result<ContextEdit, Failure> {
        let before = sum(&overflow.entries);
        let (edit, after) = self.usual_edit(overflow);
        let gain = before.saturating_sub(after);
        if gain > 0 && gain >= percent(overflow.room.min(before), MIN_GAIN_PERCENT) {
            return Ok(edit);
        }
        Ok(if overflow.was_refused { self.last_resort(overflow) } else { ContextEdit::new() })
    }
}

impl Standard {
    /// The edit, and the view's size after it.
    fn usual_edit(&self, overflow: &Overflow) -> (ContextEdit, u64) {
        let room = overflow.room;
        let (past, newest) = overflow.entries.split_at(overflow.newest);
        let mut edit = ContextEdit::new();

        let pinned = sum(past.iter().filter(|entry| entry.is_pinned));
        let mut essential = pinned + sum(newest);
        if essential > percent(room, MAX_ESSENTIAL_PERCENT) {
            let results: u64 = newest.iter().map(clearable).sum();
            let allowed = percent(room, SHORTENED_ESSENTIAL_PERCENT)
                .saturating_sub(essential - results)
                .max(percent(room, MIN_SHORTENED_RESULTS_PERCENT));
            if allowed < results {
                edit = edit.shorten_newest_results(allowed);
                essential -= results - allowed;
            }
        }

        let goal = percent(room, GOAL_PERCENT).max(essential + percent(room, MIN_PAST_PERCENT));
        let mut size = essential + sum(past) - pinned;
        let mut cleared = 0;
        while size > goal && cleared < past.len() {
            size -= clearable(&past[cleared]);
            cleared += 1;
        }
        let loads_too_much =
            overflow.stored_bytes > room.saturating_mul(MAX_STORED_ROOMS).max(MAX_STORED_BYTES);
        if size <= goal && !loads_too_much {
            return (edit.clear_results_before(cleared), size);
        }

        let (cut, size_after_cut) = self.cut_point(overflow, essential, goal);
        if size_after_cut >= size && !loads_too_much {
            return (edit.clear_results_before(cleared), size);
        }
        (self.cut_before(edit, cut), size_after_cut)
    }

    /// The earliest cut that meets the goal, and the view's size after it.
    fn cut_point(&self, overflow: &Overflow, essential: u64, goal: u64) -> (usize, u64) {
        let mut size = essential + self.stand_in_bytes(overflow);
        let mut best = (overflow.newest, size);
        for index in (0..overflow.newest).rev() {
            let entry = &overflow.entries[index];
            if !entry.is_pinned && !entry.is_summary {
                size += entry.bytes;
            }
            // Older messages are stubs by now, and are loaded whole however small they look.
            if size > goal || (entry.is_stub && overflow.stored_bytes > MAX_STORED_BYTES) {
                break;
            }
            if entry.can_cut_before {
                best = (index, size);
            }
        }
        best
    }

    fn stand_in_bytes(&self, overflow: &Overflow) -> u64 {
        if self.summarizes {
            return NOTICE_BYTES + Overflow::summary_bytes(overflow.room);
        }
        NOTICE_BYTES.max(sum(overflow.entries.iter().filter(|it| it.is_summary && !it.is_pinned)))
    }

    /// Takes out all but the prompt, and then even the summary.
    fn last_resort(&self, overflow: &Overflow) -> ContextEdit {
        let end = overflow.entries.len();
        let removable = sum(overflow.entries.iter().filter(|entry| !entry.is_pinned));
        let is_message = |entry: &Entry| !entry.is_pinned && !entry.is_summary;
        let has_messages = overflow.entries.iter().any(is_message);
        if has_messages && removable > self.stand_in_bytes(overflow) {
            self.cut_before(ContextEdit::new(), end)
        } else if overflow.has_summary || removable > NOTICE_BYTES {
            ContextEdit::new().replace_before(end, "")
        } else {
            ContextEdit::new()
        }
    }

    fn cut_before(&self, edit: ContextEdit, index: usize) -> ContextEdit {
        if self.summarizes { edit.summarize_before(index) } else { edit.drop_before(index) }
    }
}

fn percent(bytes: u64, percent: u64) -> u64 {
    bytes.saturating_mul(percent) / 100
}

fn sum<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> u64 {
    entries.into_iter().map(|entry| entry.bytes).sum()
}

fn clearable(entry: &Entry) -> u64 {
    entry.bytes.saturating_sub(entry.bytes_if_cleared)
}
