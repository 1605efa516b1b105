//! `init` and `check`.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::Path;

use crate::assembly::{Assembly, Outline};
use crate::config::Config;
use crate::problem::{Exit, Problem, Result};
use crate::terminal::say;

pub(crate) fn init(path: &Path) -> Result<Exit> {
    let written =
        File::create_new(path).and_then(|mut file| file.write_all(include_bytes!("template.toml")));
    written.map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => Problem::wrong_use(format_args!(
            "{} exists already, and is left as it is",
            path.display()
        )),
        _ => Problem::wrong_use(format_args!("cannot write {}: {error}", path.display())),
    })?;
    say(&format!(
        "Wrote {}. Choose a model in it, set that model's key, and run:\n",
        path.display()
    ));
    say("  cairnflow run assistant \"Hello\"\n");
    Ok(Exit::Done)
}

pub(crate) async fn check(path: &Path) -> Result<Exit> {
    let mut assembly = Assembly::of(&Config::read(path)?).await?;
    let outlines = std::mem::take(&mut assembly.outlines);
    assembly.try_out().await?;
    for Outline { name, tools } in outlines {
        say(&format!("{name}{}\n", if tools.is_empty() { " (no tools)" } else { "" }));
        for (tool, is_gated) in tools {
            say(&format!(
                "  {}{}\n",
                tool.escape_debug(),
                if is_gated { " (needs confirmation)" } else { "" }
            ));
        }
    }
    say(&format!("{} is sound.\n", path.display()));
    Ok(Exit::Done)
}
