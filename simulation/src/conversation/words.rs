//! What the user and the model say. Each turn's words carry a marker of their own.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

/// A summary quotes the markers of so many turns, and gives the numbers of all.
const QUOTED_TURNS: usize = 60;

/// What a prompt asks for.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Task {
    Chat,
    Read {
        times: u64,
        bytes: u64,
    },
    /// `is_checked` picks the tool that can look its own outcome up.
    Pay {
        is_checked: bool,
    },
    /// The prompt alone is larger than the window.
    TooLong,
}

pub fn marker(turn: u64) -> String {
    format!("@mark{turn}@")
}

/// The turns whose markers are in the text.
pub fn marked_turns(text: &str) -> impl Iterator<Item = u64> {
    let after_signs = text.split('@').skip(1);
    let mut pieces = after_signs.peekable();
    std::iter::from_fn(move || {
        loop {
            let piece = pieces.next()?;
            // A text that was cut in the middle of a marker would name another turn.
            pieces.peek()?;
            if let Some(turn) = piece.strip_prefix("mark").and_then(|it| it.parse().ok()) {
                return Some(turn);
            }
        }
    })
}

pub fn filler(bytes: u64) -> String {
    "and so on ".repeat(bytes as usize / 10)
}

pub fn prompt(turn: u64, task: Task, bytes: u64) -> String {
    format!("{}\n{}\n{}", marker(turn), serde_json::json!(task), filler(bytes))
}

pub fn read_prompt(text: &str) -> Option<(u64, Task)> {
    let mut lines = text.lines();
    let turn = lines.next()?.strip_prefix("@mark")?.strip_suffix('@')?.parse().ok()?;
    Some((turn, serde_json::from_str(lines.next()?).ok()?))
}

pub fn answer(turn: u64) -> String {
    format!("That settles {}. {}", marker(turn), filler(turn * 37 % 400))
}

pub fn summary(turns: &BTreeSet<u64>) -> String {
    let mut spans = Vec::<(u64, u64)>::new();
    for &turn in turns {
        match spans.last_mut() {
            Some((_, last)) if *last + 1 == turn => *last = turn,
            _ => spans.push((turn, turn)),
        }
    }
    let mut text = "They spoke of ".to_owned();
    for (first, last) in spans {
        text += &format!("@span{first}-{last}@");
    }
    text.extend(turns.iter().rev().take(QUOTED_TURNS).map(|turn| marker(*turn)));
    text
}

/// The turns of which the text tells, by their markers or in a summary.
pub fn known_turns(text: &str) -> BTreeSet<u64> {
    let span_in = |piece: &str| {
        let (first, last) = piece.strip_prefix("span")?.split_once('-')?;
        Some(first.parse().ok()?..=last.parse().ok()?)
    };
    text.split('@').filter_map(span_in).flatten().chain(marked_turns(text)).collect()
}
