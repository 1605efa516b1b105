//! All printing goes through here, so that no text from a log can steer a terminal.

use std::fmt::Display;
use std::io::{self, Write};

use cairnflow_engine::TornTail;
use serde::Serialize;

pub(crate) struct Output<'a> {
    out: &'a mut dyn Write,
    err: &'a mut dyn Write,
    pub is_json: bool,
    pub torn_tail: Option<TornTail>,
    /// The first failure to print. The command still finishes, so that its verdict stands.
    failure: Option<io::Error>,
}

#[derive(Serialize)]
struct Report<'a, T> {
    #[serde(flatten)]
    body: &'a T,
    torn_tail: &'a Option<TornTail>,
}

impl<'a> Output<'a> {
    pub fn new(out: &'a mut dyn Write, err: &'a mut dyn Write) -> Self {
        Self { out, err, is_json: false, torn_tail: None, failure: None }
    }

    pub fn line(&mut self, text: impl Display) {
        self.write(&as_text(&text.to_string()));
    }

    pub fn remark(&mut self, text: impl Display) {
        drop(writeln!(self.err, "{}", as_text(&text.to_string())));
    }

    /// Prints the object, with the torn tail beside its own fields.
    pub fn json(&mut self, body: &impl Serialize) {
        match serde_json::to_string(&Report { body, torn_tail: &self.torn_tail }) {
            Ok(json) => {
                self.write(&escape(&json, |character| format!("\\u{:04x}", u32::from(character))))
            }
            Err(error) => self.failure = Some(error.into()),
        }
    }

    /// Prints rows with their columns aligned.
    pub fn table<const N: usize>(&mut self, rows: impl IntoIterator<Item = [String; N]>) {
        let rows: Vec<_> = rows.into_iter().map(|row| row.map(|cell| as_text(&cell))).collect();
        let width_of = |column: usize| {
            rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(80)
        };
        let widths: [usize; N] = std::array::from_fn(width_of);
        for row in &rows {
            let cells: Vec<_> =
                row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
            self.write(cells.join("  ").trim_end());
        }
    }

    fn write(&mut self, line: &str) {
        if self.failure.is_none() {
            self.failure = writeln!(self.out, "{line}").err();
        }
    }

    /// False if the output was lost. A reader that has had enough is no loss.
    pub fn finish(mut self) -> bool {
        if let Some(TornTail { file, offset, bytes, .. }) =
            self.torn_tail.take().filter(|_| !self.is_json)
        {
            let what = "a write that was cut short or is under way; it was never acknowledged, and is not damage";
            self.line(format_args!(
                "torn tail: {bytes} bytes at offset {offset} of {}: {what}",
                file.display()
            ));
        }
        let failure = self.failure.take().or_else(|| self.out.flush().err());
        let lost = failure.filter(|error| error.kind() != io::ErrorKind::BrokenPipe);
        lost.inspect(|error| self.remark(format_args!("replay-tool: cannot print: {error}")))
            .is_none()
    }
}

/// Such as "1 run" or "2 runs".
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn as_text(text: &str) -> String {
    escape(text, |character| character.escape_default().to_string())
}

/// Replaces control characters, and those that reorder or break a line.
fn escape(text: &str, replacement: impl Fn(char) -> String) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control()
            || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
        {
            escaped += &replacement(character);
        } else {
            escaped.push(character);
        }
    }
    escaped
}
