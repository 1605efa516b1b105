//! Reading an `agents.toml`, and pointing at its lines.

pub(crate) mod schema;

use std::fmt::Display;
use std::path::{Path, PathBuf};

use cairnflow_replay_tool::text::decode;
use toml::Spanned;

use self::schema::{Named, Settings, Text};
use crate::problem::{Problem, Result, nearest};

pub(crate) const USUAL_FILE: &str = "agents.toml";

pub(crate) struct Config {
    pub settings: Settings,
    pub source: Source,
}

/// The file that the settings came from.
pub(crate) struct Source {
    path: PathBuf,
    text: String,
}

pub(crate) fn read_text(path: &Path) -> Result<String> {
    let unreadable =
        |reason: &dyn Display| Problem::wrong_use(format_args!("{}: {reason}", path.display()));
    decode(&std::fs::read(path).map_err(|error| unreadable(&error))?)
        .map_err(|error| unreadable(&error))
}

impl Config {
    pub fn read(path: &Path) -> Result<Self> {
        if !path.exists() {
            return Err(Problem::wrong_use(format_args!(
                "there is no {}; `cairnflow init` writes one",
                path.display()
            )));
        }
        let source = Source { path: path.to_owned(), text: read_text(path)? };
        // The library's own report quotes the line, which may hold a secret.
        let malformed = |error: toml::de::Error| {
            source.at_offset(error.span().unwrap_or_default().start, reworded(error.message()))
        };
        let settings: Settings = toml::from_str(&source.text).map_err(malformed)?;
        let Settings { models, mcp, agents, prompts, .. } = &settings;
        for name in models.keys().chain(mcp.keys()).chain(agents.keys()).chain(prompts.keys()) {
            let is_plain =
                |character: char| character.is_ascii_alphanumeric() || "_-".contains(character);
            if name.get_ref().is_empty() || !name.get_ref().chars().all(is_plain) {
                return Err(
                    source.at(name, "a name may have only ASCII letters, digits, `_` and `-`")
                );
            }
        }
        if agents.is_empty() {
            return Err(
                source.at_offset(0, "it declares no agent; add a table such as [agents.assistant]")
            );
        }
        if let Some(log) = &settings.log {
            if log.get_ref().starts_with('~') {
                return Err(source.at(log, "`~` means nothing here; write the whole path"));
            }
            if source.beside(log.get_ref()).is_file() {
                return Err(source.at(log, "this is a file, and a log is a folder"));
            }
        }
        Ok(Self { settings, source })
    }

    pub fn path(&self) -> &Path {
        &self.source.path
    }

    pub fn log(&self) -> PathBuf {
        self.source.beside(self.settings.log.as_ref().map_or(".cairnflow/log", |log| log.get_ref()))
    }
}

/// Serde names the wrong key and then all right ones, each in backticks.
fn reworded(message: &str) -> String {
    if let Some((found, expected)) =
        message.strip_prefix("invalid type: ").and_then(|rest| rest.rsplit_once(", expected "))
    {
        // Serde quotes the value, which may be a secret.
        let kind = found.split(['"', '`']).next().unwrap_or_default().trim_end();
        return format!("this must be {expected}, not this {kind}");
    }
    let kind = match message.split_once(" `") {
        Some(("unknown field", _)) => "key",
        Some(("unknown variant", _)) => "value",
        _ => return message.replace("missing field", "this table lacks the key"),
    };
    let mut names = message.split('`').skip(1).step_by(2);
    let wrong = names.next().unwrap_or_default();
    match schema::homes_of(wrong).join(" or ") {
        homes if kind == "key" && !homes.is_empty() => format!("the key `{wrong}` belongs {homes}"),
        _ => format!("unknown {kind} `{wrong}`; {}", nearest(wrong, names)),
    }
}

impl Source {
    fn at_offset(&self, offset: usize, message: impl Display) -> Problem {
        let line = self.text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1;
        Problem::wrong_use(format_args!("{}:{line}: {message}", self.path.display()))
    }

    pub fn at<T>(&self, place: &Spanned<T>, message: impl Display) -> Problem {
        self.at_offset(place.span().start, message)
    }

    /// A path that the file gives counts from the file's own folder.
    pub fn beside(&self, path: &str) -> PathBuf {
        let file = std::path::absolute(&self.path).unwrap_or_else(|_| self.path.clone());
        file.with_file_name("").join(path)
    }

    pub fn look_up<'a, T>(&self, kind: &str, name: &Text, all: &'a Named<T>) -> Result<&'a T> {
        let known = all.keys().map(|name| name.get_ref().as_str());
        all.get(name).ok_or_else(|| {
            self.at(
                name,
                format_args!("there is no {kind} `{name}`; {}", nearest(name.get_ref(), known)),
            )
        })
    }

    /// The text, with each `${NAME}` replaced by that environment variable. `$${` gives `${`.
    pub fn expand(&self, text: &Text) -> Result<String> {
        let (mut expanded, mut rest) = (String::new(), text.get_ref().as_str());
        while let Some((before, after)) = rest.split_once("${") {
            if let Some(before) = before.strip_suffix('$') {
                (expanded, rest) = (expanded + before + "${", after);
                continue;
            }
            let (name, after) =
                after.split_once('}').ok_or_else(|| self.at(text, "a `${` has no `}`"))?;
            if !name.chars().all(|character| character.is_ascii_alphanumeric() || character == '_')
            {
                return Err(self.at(
                    text,
                    "between `${` and `}` goes the name of an environment variable, not its value",
                ));
            }
            let value = std::env::var(name).ok().filter(|value| !value.is_empty());
            let value = value.ok_or_else(|| {
                self.at(text, format_args!("the environment variable {name} is not set"))
            })?;
            (expanded, rest) = (expanded + before + &value, after);
        }
        Ok(expanded + rest)
    }

    pub fn secret(&self, text: &Text) -> Result<String> {
        match text.get_ref().strip_prefix("${").is_some_and(|rest| rest.ends_with('}')) {
            true => self.expand(text),
            false => Err(self.at(
                text,
                r#"secrets come from the environment: write "${NAME}", and set that variable"#,
            )),
        }
    }
}
