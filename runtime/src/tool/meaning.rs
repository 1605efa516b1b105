//! Whether arguments mean under one schema what they meant under another.

use serde_json::Value;
use sha2::{Digest, Sha256};

use super::schema::resolve;

/// Bounds the walk of a schema that refers to itself.
const MAX_BRANCHES: usize = 256;
const ANNOTATIONS: [&str; 5] = ["description", "title", "examples", "$comment", "deprecated"];
/// Keywords whose keys are names that the tool's author chose.
const NAMED: [&str; 4] = ["properties", "patternProperties", "$defs", "definitions"];

/// The same for schemas that differ only in what they say to a reader.
pub(super) fn digest(schema: &Value) -> u64 {
    let mut schema = schema.clone();
    strip_annotations(&mut schema);
    let hash = Sha256::digest(schema.to_string());
    // It is recorded with every call, and six bytes tell two versions of one tool apart.
    hash[..6].iter().fold(0, |digest, byte| digest << 8 | u64::from(*byte))
}

fn strip_annotations(schema: &mut Value) {
    match schema {
        Value::Array(items) => items.iter_mut().for_each(strip_annotations),
        Value::Object(fields) => {
            fields.retain(|keyword, _| !ANNOTATIONS.contains(&keyword.as_str()));
            for (keyword, value) in fields {
                match (keyword.as_str(), value) {
                    ("default" | "const" | "enum", _) => {}
                    (keyword, Value::Object(named)) if NAMED.contains(&keyword) => {
                        named.values_mut().for_each(strip_annotations)
                    }
                    (_, value) => strip_annotations(value),
                }
            }
        }
        _ => {}
    }
}

/// Whether filling in defaults has added nothing but nulls, which say what absence says.
pub(super) fn is_same(given: &Value, filled: &Value) -> bool {
    match (given, filled) {
        (Value::Object(given), Value::Object(filled)) => {
            filled.iter().all(|(name, value)| match given.get(name) {
                Some(given) => is_same(given, value),
                None => value.is_null(),
            })
        }
        (Value::Array(given), Value::Array(filled)) => {
            given.iter().zip(filled).all(|(given, filled)| is_same(given, filled))
        }
        _ => given == filled,
    }
}

/// The path of a field that the schema lets pass but does not name, so that the tool would ignore it.
pub(super) fn unknown_field(schema: &Value, value: &Value) -> Option<String> {
    unknown_within(schema, vec![schema], value)
}

fn unknown_within<'a>(source: &'a Value, schemas: Vec<&'a Value>, value: &Value) -> Option<String> {
    let schemas = with_branches(source, schemas);
    match value {
        Value::Object(fields) => {
            let is_open = |schema: &&Value| {
                schema.get("additionalProperties").is_some_and(|others| others != false)
                    || schema.get("patternProperties").is_some()
            };
            let is_typed = |schema: &&Value| schema.get("type").is_some();
            let lists_its_fields = schemas.iter().any(is_typed)
                && schemas.iter().any(|schema| schema.get("properties").is_some())
                && !schemas.iter().any(is_open);
            fields.iter().find_map(|(name, field)| {
                let of_field = |schema: &&'a Value| {
                    schema["properties"].get(name).or(schema.get("additionalProperties"))
                };
                let is_named = schemas.iter().any(|it| it["properties"].get(name).is_some());
                if lists_its_fields && !is_named && !field.is_null() {
                    return Some(name.clone());
                }
                let inner = schemas.iter().filter_map(of_field).collect();
                unknown_within(source, inner, field).map(|path| format!("{name}.{path}"))
            })
        }
        Value::Array(items) => items.iter().enumerate().find_map(|(index, item)| {
            let of_item =
                |schema: &&'a Value| schema["prefixItems"].get(index).or(schema.get("items"));
            let inner = schemas.iter().filter_map(of_item).collect();
            unknown_within(source, inner, item).map(|path| format!("{index}.{path}"))
        }),
        _ => None,
    }
}

/// The schemas, with all that they refer to or choose among.
fn with_branches<'a>(source: &'a Value, mut schemas: Vec<&'a Value>) -> Vec<&'a Value> {
    let mut visited = 0;
    while let Some(&schema) = schemas.get(visited).filter(|_| visited < MAX_BRANCHES) {
        if schema.get("$ref").is_some() {
            schemas.extend(resolve(source, schema));
        }
        for keyword in ["allOf", "anyOf", "oneOf"] {
            schemas.extend(schema[keyword].as_array().into_iter().flatten());
        }
        visited += 1;
    }
    schemas
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_description_is_no_term_but_a_field_of_that_name_is() {
        let schema = |about: &str, kind: &str| json!({"description": about, "properties": {"description": {"type": kind, "title": about}}});
        assert_eq!(digest(&schema("a", "string")), digest(&schema("b", "string")));
        assert_ne!(digest(&schema("a", "string")), digest(&schema("a", "integer")));
    }

    #[test]
    fn a_field_that_the_tool_would_ignore_is_found_at_any_depth() {
        let schema = json!({
            "type": "object",
            "properties": {
                "lines": {"type": "array", "items": {"$ref": "#/$defs/line"}},
                "notes": {"type": "object", "additionalProperties": {"type": "string"}},
                "anything": true,
            },
            "$defs": {"line": {"anyOf": [
                {"type": "object", "properties": {"amount": {}}},
                {"type": "object", "properties": {"percent": {}}},
            ]}},
        });
        let table = [
            (json!({"lines": [{"amount": 1}, {"percent": 2}]}), None),
            (json!({"notes": {"free": "text"}, "anything": {"a": 1}, "gone": null}), None),
            (json!({"cents": 500}), Some("cents")),
            (json!({"lines": [{"amount": 1}, {"cents": 2}]}), Some("lines.1.cents")),
        ];
        for (value, expected) in table {
            assert_eq!(unknown_field(&schema, &value).as_deref(), expected, "{value}");
        }
    }
}
