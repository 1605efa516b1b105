//! How output looks.

use std::io::Read;

use rustix::fs::{Mode, OFlags, open};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};

use crate::support::*;

fn on_a_terminal(mut command: Command) -> String {
    let near = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    grantpt(&near).and(unlockpt(&near)).unwrap();
    let far = open(
        ptsname(&near, Vec::new()).unwrap(),
        OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC,
        Mode::empty(),
    )
    .unwrap();
    let mut child =
        command.env("TERM", "xterm").stderr(far.try_clone().unwrap()).stdout(far).spawn().unwrap();
    drop(command);
    let mut shown = Vec::new();
    // The end of a terminal's output comes as an error.
    drop(fs::File::from(near).read_to_end(&mut shown));
    child.wait().unwrap();
    String::from_utf8(shown).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn there_is_colour_on_a_terminal_only_and_columns_line_up_for_wide_characters() {
    let (log, worker) = worker().await;
    place_order(&worker, "日本語の注文").await;
    let list = |variables: &[(&str, &str)]| {
        let mut list = command("list", log.path(), &[]);
        list.env_clear().envs(variables.iter().copied());
        list
    };
    assert!(on_a_terminal(list(&[])).contains("\u{1b}[32mcompleted\u{1b}[0m"));
    assert!(!on_a_terminal(list(&[("NO_COLOR", "1")])).contains('\u{1b}'));
    let piped = String::from_utf8(list(&[]).output().unwrap().stdout).unwrap();
    assert!(
        piped.contains("\ndone          agent") && piped.contains("\n日本語の注文  order"),
        "{piped}"
    );
}

#[test]
fn it_writes_completions_for_each_shell() {
    for shell in ["bash", "zsh", "fish", "powershell"] {
        let (code, script) = tool("completions", shell, &[]);
        assert!(code == 0 && script.contains("follow") && script.contains("salvage"), "{shell}");
    }
}
