//! All printing goes through here, so that no text from a log can steer a terminal.

use std::fmt::Display;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use cairnflow_engine::TornTail;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use unicode_width::UnicodeWidthStr;

use crate::style::{BOLD, Cell, plain, styled};
use crate::text::{printable, printable_json};

const WIDEST_COLUMN: usize = 80;
/// Work that is done sooner shows no progress.
const PATIENCE: Duration = Duration::from_millis(300);

/// What the process's own streams can show.
#[derive(Clone, Copy, Default)]
pub(crate) struct Terminal {
    pub has_colour: bool,
    pub shows_progress: bool,
}

pub(crate) struct Output<'a> {
    out: &'a mut dyn Write,
    err: &'a mut dyn Write,
    terminal: Terminal,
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
    pub fn new(out: &'a mut dyn Write, err: &'a mut dyn Write, terminal: Terminal) -> Self {
        Self { out, err, terminal, is_json: false, torn_tail: None, failure: None }
    }

    pub fn line(&mut self, text: impl Display) {
        self.cells([plain(text)]);
    }

    /// Prints one line, with two spaces between its cells.
    pub fn cells<const N: usize>(&mut self, cells: [Cell; N]) {
        self.row(&cells, [0; N]);
    }

    /// Prints rows with their columns aligned.
    pub fn table<const N: usize>(&mut self, rows: impl IntoIterator<Item = [Cell; N]>) {
        let rows: Vec<_> = rows.into_iter().collect();
        let width_of =
            |column: usize| rows.iter().map(|row| printable(&row[column].text).width()).max();
        let widths = std::array::from_fn(|column| width_of(column).unwrap_or(0).min(WIDEST_COLUMN));
        rows.iter().for_each(|row| self.row(row, widths));
    }

    /// Prints a table under a title, or nothing if it has no rows.
    pub fn section<const N: usize>(
        &mut self,
        title: &str,
        rows: impl IntoIterator<Item = [Cell; N]>,
    ) {
        let mut rows = rows.into_iter().peekable();
        if rows.peek().is_some() {
            self.line("");
            self.cells([styled(BOLD, title)]);
            self.table(rows);
        }
    }

    fn row<const N: usize>(&mut self, cells: &[Cell; N], widths: [usize; N]) {
        let mut line = String::new();
        for (Cell { text, style }, width) in cells.iter().zip(widths) {
            let text = printable(text);
            let style = if self.terminal.has_colour && !text.is_empty() {
                *style
            } else {
                anstyle::Style::new()
            };
            line += &format!(
                "{style}{text}{style:#}{}",
                " ".repeat(width.saturating_sub(text.width()) + 2)
            );
        }
        self.write(line.trim_end());
    }

    pub fn remark(&mut self, text: impl Display) {
        drop(writeln!(self.err, "{}", printable(&text.to_string())));
    }

    /// Prints the object, with the torn tail beside its own fields.
    pub fn json(&mut self, body: &impl Serialize) {
        let torn_tail = &self.torn_tail.clone();
        self.json_line(&Report { body, torn_tail });
    }

    pub fn json_line(&mut self, value: &impl Serialize) {
        match serde_json::to_string(value) {
            Ok(json) => self.write(&printable_json(&json)),
            Err(error) => self.failure = Some(error.into()),
        }
    }

    /// Prints text of our own as it is.
    pub fn write(&mut self, line: &str) {
        if self.failure.is_none() {
            self.failure = writeln!(self.out, "{line}").err();
        }
    }

    /// False once nobody reads any more.
    pub fn flush(&mut self) -> bool {
        self.failure = self.failure.take().or_else(|| self.out.flush().err());
        self.failure.is_none()
    }

    /// Takes how much of the work is done, and of how much. Dropping it clears the bar.
    pub fn progress(&self, what: &'static str) -> impl FnMut(u64, u64) + use<> {
        let (is_wanted, began, mut bar) = (self.terminal.shows_progress, Instant::now(), None);
        move |done, total| {
            if is_wanted && began.elapsed() >= PATIENCE {
                let style = || {
                    ProgressStyle::with_template("{msg} {wide_bar} {percent}%")
                        .unwrap_or_else(|_| ProgressStyle::default_bar())
                };
                bar.get_or_insert_with(|| {
                    ProgressBar::new(total).with_style(style()).with_message(what)
                })
                .set_position(done);
            }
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
        self.flush();
        let lost = self.failure.take().filter(|error| error.kind() != io::ErrorKind::BrokenPipe);
        lost.inspect(|error| self.remark(format_args!("replay-tool: cannot print: {error}")))
            .is_none()
    }
}

/// Such as "1 run" or "2 runs".
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
