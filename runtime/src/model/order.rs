//! The order in which a model gave its reasoning, its text and its calls.

use serde::{Deserialize, Serialize};

use super::Thinking;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Block {
    Thinking,
    /// So many bytes of the text.
    Text(usize),
    Call,
}

pub(crate) enum Piece<C> {
    Thinking(Thinking),
    Text(String),
    Call(C),
}

/// Empty for the usual order: reasoning, then text, then calls.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct BlockOrder(Vec<Block>);

impl BlockOrder {
    pub fn push(&mut self, block: Block) {
        match (self.0.last_mut(), block) {
            (_, Block::Text(0)) => {}
            (Some(Block::Text(bytes)), Block::Text(more)) => *bytes += more,
            _ => self.0.push(block),
        }
    }

    pub fn forget_if_usual(&mut self) {
        let rank = |block: &Block| match block {
            Block::Thinking => 0,
            Block::Text(_) => 1,
            Block::Call => 2,
        };
        if self.0.is_sorted_by_key(rank) {
            self.0.clear();
        }
    }

    /// Puts the pieces in this order, or in the usual one if someone has changed them meanwhile.
    pub fn arrange<C>(
        &self,
        thinking: Vec<Thinking>,
        text: String,
        calls: Vec<C>,
    ) -> Vec<Piece<C>> {
        let mut pieces =
            Vec::with_capacity(thinking.len() + usize::from(!text.is_empty()) + calls.len());
        if !self.describes(thinking.len(), &text, calls.len()) {
            pieces.extend(thinking.into_iter().map(Piece::Thinking));
            if !text.is_empty() {
                pieces.push(Piece::Text(text));
            }
            pieces.extend(calls.into_iter().map(Piece::Call));
            return pieces;
        }
        let mut thinking = thinking.into_iter();
        let mut calls = calls.into_iter();
        let mut rest = text.as_str();
        for block in &self.0 {
            match block {
                Block::Thinking => pieces.extend(thinking.next().map(Piece::Thinking)),
                Block::Call => pieces.extend(calls.next().map(Piece::Call)),
                Block::Text(bytes) => {
                    let (piece, later) = rest.split_at(*bytes);
                    pieces.push(Piece::Text(piece.to_owned()));
                    rest = later;
                }
            }
        }
        pieces
    }

    fn describes(&self, thinking_blocks: usize, text: &str, calls: usize) -> bool {
        let mut text_bytes = 0usize;
        for block in &self.0 {
            if let Block::Text(bytes) = block {
                text_bytes = text_bytes.saturating_add(*bytes);
                if !text.is_char_boundary(text_bytes) {
                    return false;
                }
            }
        }
        let count = |kind| self.0.iter().filter(|block| **block == kind).count();
        text_bytes == text.len()
            && count(Block::Thinking) == thinking_blocks
            && count(Block::Call) == calls
    }
}
