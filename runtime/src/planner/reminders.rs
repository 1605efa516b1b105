//! Short instructions that are put before the model again and again during a run.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::conversation::Aside;
use crate::model::{Message, Part, Role};

const TAG: &str = "<system-reminder>";

/// An instruction for the model that comes back on later turns. It is never part of the transcript,
/// but once it has been sent, it stays in what the model sees.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
#[must_use = "a reminder does nothing until it is added"]
pub struct Reminder {
    /// Its id within the run.
    pub id: String,
    /// What it says.
    pub text: String,
    /// How much it matters.
    pub tier: Tier,
    /// Where it goes.
    pub placement: Placement,
    /// How often it is shown at most; 0 for no limit. Safety reminders have none.
    pub max_per_run: u32,
    /// Shown on turn t, it is next due on turn t plus this.
    pub min_turns_between: u32,
}

/// How much a [`Reminder`] matters.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Tier {
    /// Comes first, and never runs out.
    Safety,
    /// Advice.
    Guidance,
}

/// Where a [`Reminder`] goes in a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Placement {
    /// At the head of the opening system message, until it is removed or the run ends. Each change
    /// there costs the provider's prompt cache.
    RunStart,
    /// In a system message before the last user message, or after it if that holds tool results.
    UserTurn,
}

impl Reminder {
    /// Guidance that is shown with the user's turn, every turn.
    pub fn new(id: impl Into<String>, text: impl Into<String>) -> Self {
        Self {
            id: id.into(),
            text: text.into(),
            tier: Tier::Guidance,
            placement: Placement::UserTurn,
            max_per_run: 0,
            min_turns_between: 0,
        }
    }

    /// Sets [`Reminder::tier`].
    pub fn tier(self, tier: Tier) -> Self {
        Self { tier, ..self }
    }

    /// Sets [`Reminder::placement`].
    pub fn placement(self, placement: Placement) -> Self {
        Self { placement, ..self }
    }

    /// Sets [`Reminder::max_per_run`].
    pub fn max_per_run(self, max_per_run: u32) -> Self {
        Self { max_per_run, ..self }
    }

    /// Sets [`Reminder::min_turns_between`].
    pub fn min_turns_between(self, min_turns_between: u32) -> Self {
        Self { min_turns_between, ..self }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ReminderChange {
    Add(Reminder),
    Remove(String),
}

/// A run's reminders, with how often and when each was last shown.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Reminders(BTreeMap<String, (Reminder, u32, Option<u32>)>);

impl Reminders {
    pub fn apply(&mut self, change: ReminderChange) {
        match change {
            ReminderChange::Add(reminder) => {
                let (shown, last_turn) = self
                    .0
                    .get(&reminder.id)
                    .map_or((0, None), |(_, shown, last_turn)| (*shown, *last_turn));
                self.0.insert(reminder.id.clone(), (reminder, shown, last_turn));
            }
            ReminderChange::Remove(id) => drop(self.0.remove(&id)),
        }
    }

    /// The reminders for this turn, which are counted as shown.
    pub fn take_due(&mut self, turn: u32) -> Vec<Reminder> {
        let mut due = Vec::new();
        for (reminder, shown, last_turn) in self.0.values_mut() {
            let is_used_up =
                reminder.tier != Tier::Safety && (1..=*shown).contains(&reminder.max_per_run);
            if !is_used_up && last_turn.is_none_or(|last| turn - last >= reminder.min_turns_between)
            {
                (*shown, *last_turn) = (*shown + 1, Some(turn));
                due.push(reminder.clone());
            }
        }
        due.sort_by_key(|reminder| reminder.tier);
        due
    }

    /// Those that have been shown at the head of the system message.
    pub fn standing(&self) -> Vec<Reminder> {
        let mut standing = Vec::new();
        for (reminder, shown, _) in self.0.values() {
            if reminder.placement == Placement::RunStart && *shown > 0 {
                standing.push(reminder.clone());
            }
        }
        standing.sort_by_key(|reminder| reminder.tier);
        standing
    }
}

fn text_for(reminders: &[Reminder], placement: Placement) -> Option<String> {
    let tagged = |text: &str| {
        if text.trim_start().starts_with(TAG) {
            text.to_owned()
        } else {
            format!("{TAG}{text}</system-reminder>")
        }
    };
    let texts: Vec<_> = reminders
        .iter()
        .filter(|reminder| reminder.placement == placement)
        .map(|reminder| tagged(&reminder.text))
        .collect();
    (!texts.is_empty()).then(|| texts.join("\n\n"))
}

pub(super) fn inject_at_head(reminders: &[Reminder], messages: &mut Vec<Message>) {
    match (text_for(reminders, Placement::RunStart), messages.first_mut()) {
        (Some(text), Some(first)) if first.role == Role::System => {
            first.parts.insert(0, Part::Text(text + "\n\n"))
        }
        (Some(text), _) => messages.insert(0, Message::system(text)),
        (None, _) => {}
    }
}

/// For the first version of the loop, under which a reminder is gone on the next turn.
pub(super) fn inject_for_one_turn(reminders: &[Reminder], messages: &mut Vec<Message>) {
    if let Some(text) = text_for(reminders, Placement::UserTurn) {
        // Nothing may come between tool calls and their results.
        let place_of =
            |last: usize| last + usize::from(messages[last].tool_result_ids().next().is_some());
        let place = messages
            .iter()
            .rposition(|message| message.role == Role::User)
            .map_or(messages.len(), place_of);
        messages.insert(place, Message::system(text));
    }
}

/// The reminders that go with the user's turn, placed after all that the model has been sent.
pub(crate) fn reminder_aside(reminders: &[Reminder], messages: &[Message]) -> Option<Aside> {
    let message = Message::system(text_for(reminders, Placement::UserTurn)?);
    let is_prompt =
        |last: &Message| last.role == Role::User && last.tool_result_ids().next().is_none();
    let before = messages.len() - usize::from(messages.last().is_some_and(is_prompt));
    Some(Aside { before, message })
}
