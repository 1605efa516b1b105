//! Turning what a strategy asks for into edits that leave a conversation which providers take.

use std::collections::BTreeMap;
use std::ops::Range;

use super::strategy::Entry;
use super::view::with_results_cleared;
use super::{
    ContextEdit, Conversation, Edits, Item, Measure, Overflow, Position, Replacement, Source,
    Summary,
};
use crate::model::{Message, Part, Role};

/// The model is told of the calls of at most so many tools in what was left out.
const MAX_TOOLS_IN_GAP: usize = 16;

/// A view that is being edited.
pub(crate) struct Draft<'a> {
    conversation: &'a Conversation,
    pub items: Vec<Item<'a>>,
    entries: Vec<Entry>,
    stored_bytes: u64,
}

pub(crate) struct PlannedCut {
    /// The first item that stays.
    pub index: usize,
    pub replacement: Replacement,
}

fn has_results(message: &Message) -> bool {
    message.tool_result_ids().next().is_some()
}

fn is_instruction(item: &Item) -> bool {
    item.message.role == Role::System && matches!(item.source, Source::Summary | Source::Transcript)
}

impl<'a> Draft<'a> {
    pub fn of(conversation: &'a Conversation) -> Self {
        let items = conversation.view();
        let start = conversation.edits.cut.as_ref().map(|cut| cut.start);
        let last_message = items.iter().rposition(|item| item.source == Source::Transcript);
        let mut entries = Vec::with_capacity(items.len());
        let mut stored_bytes = 0;
        let instructions = items.iter().take_while(|item| is_instruction(item)).count();
        for (index, item) in items.iter().enumerate() {
            let message = &*item.message;
            let is_prompt = item.source == Source::Transcript
                && (conversation.own.notes.prompt.contains(&item.at)
                    || (Some(index) == last_message
                        && message.role != Role::Assistant
                        && !has_results(message)));
            let bytes = Measure::of_message(message).bytes;
            let mut bytes_if_cleared = bytes;
            let mut bytes_as_stored = bytes;
            if has_results(message) {
                bytes_if_cleared = Measure::of_message(&with_results_cleared(message)).bytes;
                let part = conversation.part(item.at.runs_back);
                if let Some(stored) = part.and_then(|part| part.messages.get(item.at.index)) {
                    bytes_as_stored = Measure::of_message(stored).bytes;
                }
            }
            stored_bytes += bytes_as_stored;
            // An aside has the position of the message after it, so the two go or stay together.
            let is_first_at_its_place = items[..index]
                .last()
                .is_some_and(|before| before.at < item.at || before.source == Source::Summary);
            entries.push(Entry {
                bytes,
                bytes_if_cleared,
                is_pinned: index < instructions || is_prompt || item.source == Source::DueAside,
                is_summary: item.source == Source::Summary,
                is_stub: bytes_as_stored > bytes,
                can_cut_before: is_first_at_its_place
                    && !has_results(message)
                    && item.source != Source::Summary
                    && start.is_none_or(|start| item.at >= start),
            });
        }
        Self { conversation, items, entries, stored_bytes }
    }

    pub fn bytes(&self) -> u64 {
        self.entries.iter().map(|entry| entry.bytes).sum()
    }

    /// The size of what no edit takes out.
    pub fn pinned_bytes(&self) -> u64 {
        self.entries.iter().filter(|entry| entry.is_pinned).map(|entry| entry.bytes).sum()
    }

    pub fn overflow(&self, room: u64, was_refused: bool) -> Overflow {
        Overflow {
            messages: self.items.iter().map(|item| item.message.clone().into_owned()).collect(),
            entries: self.entries.clone(),
            newest: self.newest(),
            room,
            was_refused,
            has_summary: self.conversation.summary.as_ref().is_some_and(|it| !it.text.is_empty()),
            stored_bytes: self.stored_bytes,
        }
    }

    /// The results that this run has received since the model last spoke.
    fn newest_results(&self) -> Option<usize> {
        let spoke = self.items.iter().rposition(|item| item.message.role == Role::Assistant)?;
        let results = self.items.get(spoke + 1).filter(|item| has_results(&item.message))?;
        let prompt = self.conversation.own.notes.prompt.last();
        prompt.is_none_or(|prompt| results.at > *prompt).then_some(spoke + 1)
    }

    fn newest(&self) -> usize {
        let first = match self.newest_results() {
            Some(results) => Some(results - 1),
            None => self.items.iter().rposition(|item| item.source == Source::Transcript),
        };
        let Some(mut first) = first else { return self.items.len() };
        while first > 0 && matches!(self.items[first - 1].source, Source::Aside | Source::DueAside)
        {
            first -= 1;
        }
        first
    }

    /// The position at which the view begins after a cut before this item.
    pub fn position_of(&self, index: usize) -> Position {
        self.items.get(index).map_or(self.conversation.end(), |item| item.at)
    }

    pub fn index_of(&self, position: Position) -> usize {
        let is_there = |item: &Item| item.source != Source::Summary && item.at >= position;
        self.items.iter().position(is_there).unwrap_or(self.items.len())
    }

    /// The edits with all that `edit` does to results, and the cut that it asks for.
    pub fn apply(&self, edit: ContextEdit) -> (Edits, Option<PlannedCut>) {
        let mut edits = self.conversation.edits.clone();
        let cleared = &self.entries[..edit.clear_before.min(self.entries.len())];
        if let Some(last) = cleared.iter().rposition(|entry| entry.bytes_if_cleared < entry.bytes) {
            let at = self.items[last].at;
            let after = Position { index: at.index + 1, ..at };
            edits.results_from = edits.results_from.max(Some(after));
            edits.shortened.retain(|(place, _)| *place >= after);
        }
        if let (Some(bytes), Some(index)) = (edit.newest_results_bytes, self.newest_results()) {
            let item = &self.items[index];
            let mut each = share_of_each(&item.message, bytes);
            if let Some(place) = edits.shortened.iter().position(|(at, _)| *at == item.at) {
                each = each.min(edits.shortened.remove(place).1);
            }
            edits.shortened.push((item.at, each));
        }
        let cut = edit.cut.and_then(|(index, replacement)| self.plan_cut(index, replacement));
        (edits, cut)
    }

    /// Moves the cut back to where it parts no call from its result.
    fn plan_cut(&self, index: usize, replacement: Replacement) -> Option<PlannedCut> {
        let index = if index >= self.items.len() {
            self.items.len()
        } else {
            self.entries[..=index].iter().rposition(|entry| entry.can_cut_before)?
        };
        let replaces_summary =
            !matches!(replacement, Replacement::Nothing) && self.conversation.summary.is_some();
        let has_effect = replaces_summary || self.removed(0..index).next().is_some();
        has_effect.then_some(PlannedCut { index, replacement })
    }

    /// The messages in this range that a cut takes out.
    pub fn removed(&self, range: Range<usize>) -> impl DoubleEndedIterator<Item = &Item<'a>> {
        let is_removed = |index: &usize| {
            let entry = &self.entries[*index];
            !entry.is_pinned && !entry.is_summary
        };
        range.filter(is_removed).map(|index| &self.items[index])
    }

    fn removed_bytes(&self, index: usize) -> u64 {
        let entry = &self.entries[index];
        if entry.is_pinned || entry.is_summary { 0 } else { entry.bytes }
    }

    /// The latest cut up to `goal` that takes out at most `bytes`, or else the earliest that takes
    /// out anything.
    pub fn cut_after(&self, bytes: u64, goal: usize) -> usize {
        let (mut taken, mut best) = (0, None);
        for index in 0..goal {
            if self.entries[index].can_cut_before && taken > 0 {
                best = Some(index);
            }
            taken += self.removed_bytes(index);
            if taken > bytes
                && let Some(best) = best
            {
                return best;
            }
        }
        goal
    }

    /// The earliest cut that leaves at most `bytes` to take out before `goal`, if one is needed and
    /// can be made.
    pub fn cut_leaving(&self, bytes: u64, goal: usize) -> Option<usize> {
        let (mut left, mut best) = (0, None);
        for index in (0..goal).rev() {
            left += self.removed_bytes(index);
            if left > bytes && best.is_some() {
                return best.filter(|best| self.removed(0..*best).next().is_some());
            }
            if self.entries[index].can_cut_before {
                best = Some(index);
            }
        }
        None
    }

    /// The system messages with which the conversation began.
    fn instructions(&self) -> impl Iterator<Item = &Item<'a>> {
        self.items.iter().take_while(|item| is_instruction(item))
    }

    /// The messages before this item that stay word for word.
    pub fn kept(&self, index: usize) -> Vec<Position> {
        let instructions = self.instructions().count();
        let is_kept =
            |(item, entry): &(&Item, &Entry)| entry.is_pinned && item.source == Source::Transcript;
        let before = self.items.iter().zip(&self.entries).take(index).skip(instructions);
        before.filter(is_kept).map(|(item, _)| item.at).collect()
    }

    /// How far back each run lies of which a summary for this cut may hold words.
    pub fn covered_runs(&self, index: usize) -> Vec<usize> {
        let instructions = self.instructions().filter(|item| item.source == Source::Transcript);
        let mut runs: Vec<_> =
            instructions.chain(self.removed(0..index)).map(|item| item.at.runs_back).collect();
        runs.dedup();
        runs
    }

    /// What stands in for all before this item: `text`, or else the earlier summary and a gap.
    pub fn summary(&self, index: usize, text: Option<String>) -> Summary {
        let mut summary = self.conversation.summary.as_deref().cloned().unwrap_or_default();
        summary.instructions =
            self.instructions().map(|item| item.message.clone().into_owned()).collect();
        let has_gap = text.as_ref().is_none_or(String::is_empty);
        summary.has_gap |= has_gap;
        summary.calls_in_gap = if has_gap { self.own_calls(index) } else { BTreeMap::new() };
        if let Some(text) = text {
            summary.text = text;
        }
        summary
    }

    /// The calls that this run has made before this item. A model that lost sight of them would
    /// make them again.
    fn own_calls(&self, index: usize) -> BTreeMap<String, u64> {
        let end = self.position_of(index);
        let first_run = self.conversation.own.notes.prompt.last().map_or(0, |at| at.runs_back);
        let mut calls = BTreeMap::new();
        for runs_back in 0..=first_run {
            let messages = self.conversation.part(runs_back).map(|part| part.messages.iter());
            let before_end = (messages.into_iter().flatten().enumerate())
                .take_while(|(index, _)| Position { runs_back, index: *index } < end);
            for part in before_end.flat_map(|(_, message)| &message.parts) {
                if let Part::ToolUse { name, .. } = part
                    && (calls.len() < MAX_TOOLS_IN_GAP || calls.contains_key(name))
                {
                    *calls.entry(name.clone()).or_default() += 1;
                }
            }
        }
        calls
    }
}

/// The size to which each result is cut so that all come to `bytes`. Short ones leave their share
/// to the others.
fn share_of_each(message: &Message, mut bytes: u64) -> u64 {
    let size = |part: &Part| match part {
        Part::ToolResult { content, .. } => Some(Measure::of_value(content).bytes),
        _ => None,
    };
    let mut sizes: Vec<_> = message.parts.iter().filter_map(size).collect();
    sizes.sort_unstable_by(|a, b| b.cmp(a));
    while let Some(&shortest) = sizes.last()
        && sizes.len() > 1
        && shortest <= bytes / sizes.len() as u64
    {
        bytes -= shortest;
        sizes.pop();
    }
    bytes / sizes.len().max(1) as u64
}
