//! Giving absent fields the defaults that a JSON Schema names.

use std::collections::HashMap;
use std::sync::Arc;

use jsonschema::ValidatorMap;
use serde_json::Value;

use super::schema::resolve;

const CHOICES: [&str; 2] = ["oneOf", "anyOf"];

pub(super) struct Defaults {
    source: Arc<Value>,
    choices: Option<Choices>,
}

/// Tells which branch of a `oneOf` or an `anyOf` a value takes.
struct Choices {
    validators: ValidatorMap,
    /// The validators' keys, by the address of their part of the source.
    keys: HashMap<usize, String>,
}

fn address(schema: &Value) -> usize {
    std::ptr::from_ref(schema).addr()
}

fn has_key(schema: &Value, key: &str) -> bool {
    match schema {
        Value::Object(fields) => fields.iter().any(|(name, it)| name == key || has_key(it, key)),
        Value::Array(items) => items.iter().any(|item| has_key(item, key)),
        _ => false,
    }
}

fn has_parts(value: &Value) -> bool {
    value.is_object() || value.is_array()
}

fn list<'a>(schema: &'a Value, keyword: &str) -> &'a [Value] {
    schema[keyword].as_array().map_or(&[], Vec::as_slice)
}

impl Defaults {
    /// `None` if the schema names none.
    pub fn of(schema: &Value) -> Option<Self> {
        let source = has_key(schema, "default").then(|| Arc::new(schema.clone()))?;
        let validators = CHOICES
            .iter()
            .any(|keyword| has_key(schema, keyword))
            .then(|| jsonschema::options().offline().build_map(schema).ok());
        let choices = validators.flatten().map(|validators| {
            let place = |key: &str| source.pointer(key.strip_prefix('#')?).map(address);
            let keys = validators.keys().filter_map(|key| Some((place(key)?, key.to_owned())));
            Choices { keys: keys.collect(), validators }
        });
        Some(Self { source, choices })
    }

    /// A field that is there is never touched.
    pub fn fill(&self, value: &mut Value) {
        self.fill_by(vec![&self.source], value);
    }

    fn fill_by<'a>(&'a self, schemas: Vec<&'a Value>, value: &mut Value) {
        let schemas = self.all_that_apply(schemas, value);
        let fitting = self.fitting_branches(&schemas, value);
        let as_given = (!fitting.is_empty()).then(|| value.clone());
        self.fill_parts(&schemas, value);
        // With its defaults a value may fit another branch, and so come to mean something else.
        if let Some(given) = as_given.filter(|_| self.fitting_branches(&schemas, value) != fitting)
        {
            *value = given;
        }
    }

    fn fitting_branches(&self, schemas: &[&Value], value: &Value) -> Vec<bool> {
        let branches = schemas.iter().flat_map(|it| CHOICES.map(|keyword| list(it, keyword)));
        branches.flatten().map(|branch| self.admits(branch, value)).collect()
    }

    fn fill_parts<'a>(&'a self, schemas: &[&'a Value], value: &mut Value) {
        if let Value::Object(object) = value {
            for (name, given) in object.iter_mut().filter(|(_, given)| has_parts(given)) {
                let of_field = |schema: &&'a Value| {
                    let others = schema
                        .get("additionalProperties")
                        .filter(|_| schema["patternProperties"].is_null());
                    schema["properties"].get(name).or(others)
                };
                self.fill_by(schemas.iter().filter_map(of_field).collect(), given);
            }
            let fields = schemas.iter().filter_map(|it| it["properties"].as_object()).flatten();
            for (name, field) in fields.filter(|(_, field)| !field["default"].is_null()) {
                object.entry(name).or_insert_with(|| field["default"].clone());
            }
        }
        let items = value.as_array_mut().into_iter().flatten().enumerate();
        for (place, given) in items.filter(|(_, given)| has_parts(given)) {
            let of_item =
                |schema: &&'a Value| list(schema, "prefixItems").get(place).or(schema.get("items"));
            self.fill_by(schemas.iter().filter_map(of_item).collect(), given);
        }
    }

    /// These schemas and those that they lead to for this value, each once.
    fn all_that_apply<'a>(&'a self, mut due: Vec<&'a Value>, value: &Value) -> Vec<&'a Value> {
        let mut found = Vec::<&Value>::new();
        while let Some(schema) = due.pop() {
            if found.iter().any(|known| std::ptr::eq(*known, schema)) {
                continue;
            }
            found.push(schema);
            due.extend(resolve(&self.source, schema));
            due.extend(list(schema, "allOf"));
            for keyword in CHOICES {
                // The first that fits, as serde takes it.
                due.extend(list(schema, keyword).iter().find(|it| self.admits(it, value)));
            }
        }
        found
    }

    fn admits(&self, branch: &Value, value: &Value) -> bool {
        let validator = |it: &Choices| {
            it.validators.get(it.keys.get(&address(branch))?).map(|it| it.is_valid(value))
        };
        self.choices.as_ref().and_then(validator).unwrap_or(false)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn they_are_found_wherever_the_schema_leads_for_the_value() {
        let sized = json!({"properties": {"size": {"default": 10}}});
        let kind =
            |name: &str| json!({"properties": {"kind": {"const": name}, "of": {"default": name}}});
        let table = [
            (json!({"allOf": [sized]}), json!({}), json!({"size": 10})),
            (json!({"additionalProperties": sized}), json!({"a": {}}), json!({"a": {"size": 10}})),
            (json!({"prefixItems": [{}, sized]}), json!([{}, {}]), json!([{}, {"size": 10}])),
            (
                json!({"properties": {"a/b c": {"oneOf": [kind("x"), kind("y")]}}}),
                json!({"a/b c": {"kind": "y"}}),
                json!({"a/b c": {"kind": "y", "of": "y"}}),
            ),
            (
                json!({"properties": {"n": {"default": 1}, "next": {"anyOf": [{"type": "null"}, {"$ref": "#"}]}}}),
                json!({"next": {"n": 0, "next": {}}}),
                json!({"n": 1, "next": {"n": 0, "next": {"n": 1}}}),
            ),
            (
                json!({"allOf": [{"$ref": "#"}, {"$ref": "#"}, sized]}),
                json!({}),
                json!({"size": 10}),
            ),
            (json!({"anyOf": [{"required": ["size"]}, sized]}), json!({}), json!({})),
            (
                json!({"patternProperties": {"a": {}}, "additionalProperties": sized}),
                json!({"a": {}}),
                json!({"a": {}}),
            ),
        ];
        for (schema, mut value, filled) in table {
            Defaults::of(&schema).unwrap().fill(&mut value);
            assert_eq!(value, filled, "{schema}");
        }
    }
}
