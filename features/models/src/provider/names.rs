//! Tool names and call ids in the form that every provider takes.

use std::borrow::Cow;
use std::collections::BTreeMap;

use cairnflow_runtime::model::{ModelError, Part, Request};
use sha2::{Digest, Sha256};

use super::faults::invalid;

const LONGEST_NAME: usize = 64;
/// OpenAI's limit. The others allow more.
const LONGEST_ID: usize = 40;
const HASH_DIGITS: usize = 12;

fn is_safe(character: char) -> bool {
    character.is_ascii_alphanumeric() || matches!(character, '_' | '-')
}

fn digest(text: &str, digits: usize) -> String {
    Sha256::digest(text).iter().take(digits / 2).map(|byte| format!("{byte:02x}")).collect()
}

/// A dot becomes `__`. A name that this would not give back, or that does not fit, ends in `___`
/// and a hash. It depends on no other tool, so a name is the same in every request.
pub(crate) fn wire_name(name: &str) -> String {
    let plain = name.replace('.', "__");
    let is_reversible = !name.contains("__") && !plain.contains("___");
    if is_reversible && (1..=LONGEST_NAME).contains(&plain.len()) && plain.chars().all(is_safe) {
        return plain;
    }
    // The end says most about a tool.
    let room = LONGEST_NAME - "___".len() - HASH_DIGITS;
    let kept = name.chars().skip(name.chars().count().saturating_sub(room));
    let kept: String =
        kept.map(|character| if is_safe(character) { character } else { '_' }).collect();
    format!("{kept}___{}", digest(name, HASH_DIGITS))
}

pub(crate) fn wire_id(id: &str) -> Cow<'_, str> {
    match (1..=LONGEST_ID).contains(&id.len()) && id.chars().all(is_safe) {
        true => id.into(),
        false => format!("call_{}", digest(id, 32)).into(),
    }
}

/// The way back, for one request.
#[derive(Debug, Default)]
pub(crate) struct RealNames(BTreeMap<String, String>);

impl RealNames {
    pub fn of(request: &Request) -> Result<Self, ModelError> {
        let mut names = BTreeMap::new();
        for tool in &request.tools {
            if let Some(other) = names.insert(wire_name(&tool.name), tool.name.clone()) {
                return Err(invalid(format_args!(
                    "the tools {other:?} and {:?} share a name",
                    tool.name
                )));
            }
        }
        // A model may call a tool again that is no longer on offer; the policy must know it.
        for name in used_tools(request) {
            names.entry(wire_name(name)).or_insert_with(|| name.to_owned());
        }
        Ok(Self(names))
    }

    pub fn has(&self, wire_name: &str) -> bool {
        self.0.contains_key(wire_name)
    }

    /// A name that the model made up stays as it is.
    pub fn get(&self, wire_name: &str) -> String {
        self.0.get(wire_name).map_or(wire_name, String::as_str).to_owned()
    }
}

pub(crate) fn used_tools(request: &Request) -> impl Iterator<Item = &str> {
    request.messages.iter().flat_map(|message| &message.parts).filter_map(|part| match part {
        Part::ToolUse { name, .. } => Some(name.as_str()),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_short_names_share_a_wire_name() {
        let (mut names, mut seen) = (vec![String::new()], BTreeMap::new());
        for _ in 0..6 {
            let longer =
                names.iter().flat_map(|name| "a._é".chars().map(move |it| format!("{name}{it}")));
            names = longer.collect();
            for name in &names {
                let wire = wire_name(name);
                assert!(wire.chars().all(is_safe), "{wire}");
                assert_eq!(seen.insert(wire, name.clone()), None, "{name}");
            }
        }
    }

    #[test]
    fn usual_names_stay_readable_and_long_ones_fit() {
        assert_eq!(wire_name("files.fs.read_file"), "files__fs__read_file");
        let long = wire_name(&format!("{}.tool", "é".repeat(100)));
        assert_eq!(long.len(), LONGEST_NAME);
        assert!(long.contains("_tool___"), "{long}");
    }
}
