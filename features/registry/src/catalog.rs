//! What the catalog says of a toolset, and the rules that it must keep.

use std::collections::BTreeMap;

use jsonschema::Validator;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::RegistryError;

const LONGEST_NAME_CHARS: usize = 256;
const LONGEST_DESCRIPTION_CHARS: usize = 4096;

/// A toolset, as a list shows it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ToolsetSummary {
    /// Its name in the registry.
    pub name: String,
    /// What it is for.
    pub description: Option<String>,
    /// Its version, such as `1.2.3`.
    pub version: Option<String>,
    /// Its tags.
    pub tags: Vec<String>,
    /// How many tools it has.
    pub tool_count: usize,
    /// When it was last registered, in RFC 3339.
    pub registered_at: String,
}

/// A toolset with its tools.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ToolsetSpec {
    /// The outline.
    pub summary: ToolsetSummary,
    /// The tools.
    pub tools: Vec<ToolSpec>,
}

/// A tool of a [`ToolsetSpec`].
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ToolSpec {
    /// Its name within the toolset.
    pub name: String,
    /// What it is for.
    pub description: Option<String>,
    /// The JSON Schema of its arguments, as the text that was registered.
    pub input_schema: String,
    /// That of its results.
    pub output_schema: Option<String>,
}

impl ToolsetSummary {
    pub(crate) fn mentions(&self, lowercase: &str) -> bool {
        let mut texts = [&self.name].into_iter().chain(&self.description).chain(&self.tags);
        texts.any(|text| text.to_lowercase().contains(lowercase))
    }
}

impl ToolsetSpec {
    /// Checks all of it, and gives each tool's validator by the tool's name.
    pub(crate) fn compile(&self) -> Result<BTreeMap<String, Validator>, RegistryError> {
        let ToolsetSummary { name, description, version, tags, .. } = &self.summary;
        check_length("the toolset's name", name, LONGEST_NAME_CHARS)?;
        tags.iter().try_for_each(|tag| check_length("a tag", tag, LONGEST_NAME_CHARS))?;
        description
            .iter()
            .filter(|it| !it.is_empty())
            .try_for_each(|it| check_length("the description", it, LONGEST_DESCRIPTION_CHARS))?;
        if version.as_deref().is_some_and(|version| !is_version(version)) {
            return Err(RegistryError::invalid(
                "the version is not of the form 1.2.3 or v1.2.3-rc.1",
            ));
        }
        if self.tools.is_empty() {
            return Err(RegistryError::invalid("the toolset has no tools"));
        }
        let mut validators = BTreeMap::new();
        for ToolSpec { name, input_schema, output_schema, .. } in &self.tools {
            check_length("a tool's name", name, LONGEST_NAME_CHARS)?;
            let compile = |which, text| {
                compile_schema(text).map_err(|reason| {
                    RegistryError::invalid(format_args!("the {which} schema of {name:?}: {reason}"))
                })
            };
            output_schema.as_deref().map(|schema| compile("output", schema)).transpose()?;
            if validators.insert(name.clone(), compile("input", input_schema)?).is_some() {
                return Err(RegistryError::invalid(format_args!(
                    "the tool {name:?} is there twice"
                )));
            }
        }
        Ok(validators)
    }
}

/// A `$ref` to another document is an error: nothing is ever fetched.
fn compile_schema(text: &str) -> Result<Validator, String> {
    let schema: Value =
        serde_json::from_str(text).map_err(|error| format!("it is not JSON: {error}"))?;
    jsonschema::options()
        .offline()
        .build(&schema)
        .map_err(|error| error.to_string().chars().take(300).collect())
}

pub(crate) fn check_length(what: &str, text: &str, longest: usize) -> Result<(), RegistryError> {
    match text.chars().count() {
        length if (1..=longest).contains(&length) => Ok(()),
        length => Err(RegistryError::invalid(format_args!(
            "{what} has {length} characters, and must have 1 to {longest}"
        ))),
    }
}

fn is_version(text: &str) -> bool {
    let text = text.strip_prefix('v').unwrap_or(text);
    let (numbers, suffix) = text.split_once('-').unwrap_or((text, "none"));
    let is_made_of =
        |text: &str, allowed: fn(u8) -> bool| !text.is_empty() && text.bytes().all(allowed);
    numbers.split('.').count() == 3
        && numbers.split('.').all(|number| is_made_of(number, |byte| byte.is_ascii_digit()))
        && is_made_of(suffix, |byte| byte.is_ascii_alphanumeric() || byte == b'.')
}
