//! Text with a look.

use std::fmt::Display;

use anstyle::{AnsiColor, Style};
use cairnflow_runtime::store::RunStatus;

pub(crate) const BOLD: Style = Style::new().bold();
pub(crate) const DIM: Style = Style::new().dimmed();
pub(crate) const GOOD: Style = AnsiColor::Green.on_default();
pub(crate) const BAD: Style = AnsiColor::Red.on_default();
pub(crate) const WAITING: Style = AnsiColor::Yellow.on_default();
pub(crate) const BUSY: Style = AnsiColor::Cyan.on_default();

/// A piece of a line.
#[derive(Clone, Default)]
pub(crate) struct Cell {
    pub text: String,
    pub style: Style,
}

pub(crate) fn plain(text: impl Display) -> Cell {
    styled(Style::new(), text)
}

pub(crate) fn styled(style: Style, text: impl Display) -> Cell {
    Cell { text: text.to_string(), style }
}

pub(crate) fn heading<const N: usize>(names: [&str; N]) -> [Cell; N] {
    names.map(|name| styled(BOLD, name))
}

pub(crate) fn of_status(status: RunStatus) -> Style {
    match status {
        RunStatus::Completed => GOOD,
        RunStatus::Failed | RunStatus::Parked => BAD,
        RunStatus::Paused | RunStatus::Pending => WAITING,
        RunStatus::Running => BUSY,
        _ => DIM,
    }
}
