//! The model's text on its way to standard output.

use std::io::{self, IsTerminal};

use crate::terminal::{remark, say};

/// A terminal shows text as it comes. A file or a pipe gets only text that turns out to count.
pub(crate) struct Reply {
    is_live: bool,
    held: String,
    has_text: bool,
    is_mid_line: bool,
}

impl Reply {
    pub fn new() -> Self {
        let is_live = io::stdout().is_terminal();
        Self { is_live, held: String::new(), has_text: false, is_mid_line: false }
    }

    pub fn add(&mut self, text: &str) {
        self.held += text;
        self.has_text |= !text.is_empty();
        if self.is_live {
            // It may be the first half of a line's end.
            self.print(self.held.trim_end_matches('\r').len());
        }
    }

    fn print(&mut self, bytes: usize) {
        if bytes > 0 {
            let text: String = self.held.drain(..bytes).collect();
            say(&text);
            self.is_mid_line = !text.ends_with('\n');
        }
    }

    /// What has come so far counts.
    pub fn end(&mut self) {
        self.print(self.held.len());
        self.break_line();
        self.has_text = false;
    }

    /// Makes room for a remark, and leaves open whether the text so far counts.
    pub fn break_line(&mut self) {
        if self.is_mid_line {
            say("\n");
            self.is_mid_line = false;
        }
    }

    /// What has come since the last end does not.
    pub fn withdraw(&mut self) {
        let was_shown = self.is_live && self.has_text;
        self.held.clear();
        self.end();
        if was_shown {
            remark("(That was cut off, and does not count.)");
        }
    }
}
