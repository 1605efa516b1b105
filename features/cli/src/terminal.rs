//! All printing and reading. No text of a model or a tool can steer the terminal.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

use cairnflow_replay_tool::text::printable;
use tracing_subscriber::fmt::format::debug_fn;

/// Writes to standard output, with its line ends and tabs. A reader that has gone is no fault.
pub(crate) fn say(text: &str) {
    let pieces = text.split_inclusive(['\n', '\t']).map(|piece| {
        let line =
            piece.strip_suffix("\r\n").unwrap_or_else(|| piece.trim_end_matches(['\n', '\t']));
        printable(line) + &piece[line.len()..]
    });
    let mut out = io::stdout().lock();
    drop(out.write_all(pieces.collect::<String>().as_bytes()).and_then(|()| out.flush()));
}

/// Writes one line to standard error.
pub(crate) fn remark(text: impl Display) {
    drop(writeln!(io::stderr(), "{}", printable(&text.to_string())));
}

/// The line that is typed next, or `None` if there is no more input.
pub(crate) async fn ask(prompt: &str) -> Option<String> {
    // A terminal echoes the line's end.
    drop(write!(
        io::stderr(),
        "{}{}",
        printable(prompt),
        if io::stdin().is_terminal() { " " } else { "\n" }
    ));
    let (sender, line) = tokio::sync::oneshot::channel();
    // Not the runtime's thread, which would keep the process from ending.
    std::thread::spawn(|| sender.send(io::stdin().lines().next()));
    Some(line.await.ok()??.ok()?.trim().to_owned())
}

pub(crate) fn show_warnings() {
    let fields = debug_fn(|out, field, value| match field.name() {
        "message" => write!(out, "{} ", printable(&format!("{value:?}"))),
        name => write!(out, "{name}={} ", printable(&format!("{value:?}"))),
    });
    let warnings = tracing_subscriber::fmt()
        .with_max_level(tracing::Level::WARN)
        .with_target(false)
        .with_ansi(false);
    warnings.fmt_fields(fields).with_writer(io::stderr).init();
}

/// Waits for Ctrl-C or SIGTERM. They are caught from this call on.
#[cfg(unix)]
pub(crate) fn interruption() -> impl Future<Output = ()> {
    use tokio::signal::unix::{SignalKind, signal};
    let signals = signal(SignalKind::interrupt())
        .and_then(|first| Ok((first, signal(SignalKind::terminate())?)));
    async move {
        let Ok((mut interrupt, mut terminate)) = signals else {
            return std::future::pending().await;
        };
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}

#[cfg(not(unix))]
pub(crate) async fn interruption() {
    drop(tokio::signal::ctrl_c().await);
}
