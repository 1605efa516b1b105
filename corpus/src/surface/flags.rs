//! Reads a binary's subcommands, flags and positional arguments from its help, as clap prints it.

use std::collections::BTreeSet;
use std::process::Command;

/// The lines for the binary at `path`, which users know as `name`.
pub fn flags(name: &str, path: &str) -> BTreeSet<String> {
    let mut lines = BTreeSet::new();
    let mut pending = vec![Vec::new()];
    while let Some(subcommands) = pending.pop() {
        // The short help has one line for each flag.
        let output = Command::new(path).env_clear().args(&subcommands).arg("-h").output().unwrap();
        assert!(output.status.success(), "{name} {subcommands:?} has no help");
        let command = [&[name.to_owned()], &subcommands[..]].concat().join(" ");
        for next in read_help(&command, &String::from_utf8(output.stdout).unwrap(), &mut lines) {
            pending.push([&subcommands[..], &[next]].concat());
        }
    }
    lines
}

/// Adds the lines of one command, and returns its subcommands.
fn read_help(command: &str, help: &str, lines: &mut BTreeSet<String>) -> Vec<String> {
    lines.insert(command.to_owned());
    let mut subcommands = Vec::new();
    let mut section = "";
    let mut position = 0;
    // The argument that is being described, since a long description goes on the next line.
    let mut owner = String::new();
    for line in help.lines() {
        if let Some(usage) = line.strip_prefix("Usage: ") {
            // Only the flags that must be given are spelled out there.
            for flag in
                usage.split(' ').filter(|word| word.starts_with('-') || *word == "<COMMAND>")
            {
                lines.insert(format!("{command} requires {flag}"));
            }
        }
        if !line.starts_with(' ') {
            section = line;
            continue;
        }
        let head = line.trim_start().split("  ").next().unwrap();
        if section == "Commands:" {
            if head != "help" {
                subcommands.push(head.to_owned());
            }
        } else if line.starts_with(&" ".repeat(8)) {
            add_notes(&owner, line, lines);
        } else if head.starts_with('-') {
            let (names, value) = head.split_once(" <").map_or((head, None), |(a, b)| (a, Some(b)));
            owner = format!("{command} {}", names.rsplit(", ").next().unwrap());
            let kind = if value.is_some() { "takes a value" } else { "is a switch" };
            lines.extend([owner.clone(), format!("{owner} {kind}")]);
            if let Some((short, _)) = names.split_once(", ") {
                lines.insert(format!("{owner} is also {short}"));
            }
            add_notes(&owner, line, lines);
        } else if section == "Arguments:" {
            position += 1;
            owner = format!("{command} argument {position}");
            let name = head.trim_matches(['<', '>', '[', ']', '.']);
            lines.extend([owner.clone(), format!("{owner} is {name}")]);
            if head.starts_with('<') {
                lines.insert(format!("{command} requires argument {position}"));
            }
            if head.ends_with("...") {
                lines.insert(format!("{owner} repeats"));
            }
            add_notes(&owner, line, lines);
        }
    }
    subcommands
}

fn add_notes(owner: &str, line: &str, lines: &mut BTreeSet<String>) {
    for note in ["env", "default", "possible values"] {
        let Some((_, rest)) = line.split_once(&format!("[{note}: ")) else { continue };
        for value in rest.split(']').next().unwrap().split(", ") {
            lines.insert(format!("{owner} {note}: {}", value.trim_end_matches('=')));
        }
    }
}
