//! What the runtime does with a JSON Schema: validate, and make up a value.

use std::collections::BTreeSet;

use jsonschema::error::ValidationErrorKind;
use serde_json::{Map, Value};

use super::{RetryHint, RetryReason};
use crate::template::truncate;

/// A model is told of this many faults at a time.
const MOST_FAULTS: usize = 8;
const MOST_FIELDS_ASKED: usize = 3;
/// Bounds the walk of a schema that refers to itself.
const DEEPEST: u32 = 32;

pub(super) struct Schema {
    pub source: Value,
    validator: jsonschema::Validator,
}

/// Follows a `$ref` within the document `source`.
pub(super) fn resolve<'a>(source: &'a Value, schema: &'a Value) -> Option<&'a Value> {
    match schema.get("$ref").and_then(Value::as_str) {
        Some(reference) => source.pointer(reference.strip_prefix('#')?),
        None => Some(schema),
    }
}

impl Schema {
    /// A `$ref` to another document is an error: nothing is ever fetched.
    pub fn new(source: Value) -> Result<Self, String> {
        let validator =
            jsonschema::options().offline().build(&source).map_err(|error| error.to_string())?;
        Ok(Self { source, validator })
    }

    pub fn admits(&self, value: &Value) -> bool {
        self.validator.is_valid(value)
    }

    /// The names of the top-level fields, if the schema lists them.
    pub fn field_names(&self) -> Option<BTreeSet<&str>> {
        Some(self.source.get("properties")?.as_object()?.keys().map(String::as_str).collect())
    }

    /// What is wrong with `value`, in words and as a hint.
    pub fn faults(&self, value: &Value) -> Option<(String, RetryHint)> {
        if self.admits(value) {
            return None;
        }
        let (mut faults, mut missing) = (Vec::new(), Vec::new());
        for error in self.validator.iter_errors(value).take(MOST_FAULTS) {
            let path = error.instance_path().as_str().trim_start_matches('/').replace('/', ".");
            let within = if path.is_empty() { path } else { path + "." };
            if let ValidationErrorKind::Required { property: Value::String(field) } = error.kind() {
                missing.push(format!("{within}{field}"));
                faults.push(format!("{within}{field} is required"));
            } else {
                let place = within.strip_suffix('.').unwrap_or("the value");
                faults.push(truncate(&format!("{place}: {}", error.masked()), 300));
            }
        }
        let mut hint = RetryHint::new(RetryReason::InvalidArguments);
        if !missing.is_empty() {
            let asked: Vec<_> = missing
                .iter()
                .take(MOST_FIELDS_ASKED)
                .map(|field| self.describe_field(field))
                .collect();
            hint.clarifying_question = Some(format!("Please provide {}.", asked.join(", ")));
            (hint.reason, hint.missing_fields) = (RetryReason::MissingFields, missing);
        }
        Some((faults.join("; "), hint))
    }

    fn describe_field(&self, path: &str) -> String {
        let step = |schema: &'_ Value, part: &str| {
            let schema = resolve(&self.source, schema)?;
            schema
                .get("properties")
                .and_then(|fields| fields.get(part))
                .or(schema.get("items"))
                .cloned()
        };
        let field = path
            .split('.')
            .try_fold(self.source.clone(), |schema, part| step(&schema, part))
            .unwrap_or_default();
        let choices = field.get("enum").map(|choices| format!("one of {choices}"));
        let about: Vec<_> =
            field["description"].as_str().map(str::to_owned).into_iter().chain(choices).collect();
        if about.is_empty() { path.to_owned() } else { format!("{path} ({})", about.join("; ")) }
    }

    /// The plainest value that the schema admits, if a plain one will do.
    pub fn smallest(&self) -> Option<Value> {
        self.smallest_of(&self.source, 0).filter(|value| self.admits(value))
    }

    fn smallest_of(&self, schema: &Value, depth: u32) -> Option<Value> {
        let schema = resolve(&self.source, schema).filter(|_| depth < DEEPEST)?;
        if let Some(fixed) = schema.get("const").or(schema["enum"].get(0)) {
            return Some(fixed.clone());
        }
        if let Some(choices) = schema["oneOf"].as_array().or(schema["anyOf"].as_array()) {
            let is_null = |choice: &&Value| choice["type"] == "null";
            return self.smallest_of(choices.iter().find(is_null).or(choices.first())?, depth + 1);
        }
        let kinds: Vec<_> = schema["type"]
            .as_array()
            .map_or(std::slice::from_ref(&schema["type"]), Vec::as_slice)
            .iter()
            .filter_map(Value::as_str)
            .collect();
        Some(match kinds.first().filter(|_| !kinds.contains(&"null")) {
            Some(&"boolean") => false.into(),
            Some(&"string") => "".into(),
            Some(&("integer" | "number")) => schema
                .get("minimum")
                .filter(|least| least.as_f64() > Some(0.0))
                .cloned()
                .unwrap_or(0.into()),
            Some(&"array") => Value::Array(Vec::new()),
            Some(&"object") => {
                let required =
                    schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str);
                let field = |name: &str| {
                    Some((
                        name.to_owned(),
                        self.smallest_of(&schema["properties"][name], depth + 1)?,
                    ))
                };
                Value::Object(required.map(field).collect::<Option<Map<_, _>>>()?)
            }
            _ => Value::Null,
        })
    }
}
