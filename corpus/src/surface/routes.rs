//! Reads the routes from an OpenAPI document, down to each field of each request and response.
//!
//! References are followed, so the names of schemas, which no request carries, are free to change.

use std::collections::BTreeSet;

use serde_json::Value;

/// What narrows the values that a request may hold.
const CONSTRAINTS: [&str; 7] =
    ["minimum", "maximum", "minLength", "maxLength", "minItems", "maxItems", "pattern"];

#[derive(Clone, Copy, PartialEq)]
enum Direction {
    Request,
    Response,
}

struct Reader<'a> {
    document: &'a Value,
    lines: BTreeSet<String>,
    /// The references that are being followed, since a schema may contain itself.
    following: Vec<&'a str>,
}

fn fields(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

/// The items of a list, or the value itself if it is not a list.
fn items(value: &Value) -> &[Value] {
    match value {
        Value::Null => &[],
        Value::Array(items) => items,
        other => std::slice::from_ref(other),
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

/// The lines for an OpenAPI document.
pub fn routes(document: &Value) -> BTreeSet<String> {
    let mut reader = Reader { document, lines: BTreeSet::new(), following: Vec::new() };
    for (path, methods) in fields(&document["paths"]) {
        for (method, operation) in fields(methods) {
            reader.operation(&format!("{} {path}", method.to_uppercase()), operation);
        }
    }
    reader.lines
}

impl<'a> Reader<'a> {
    fn operation(&mut self, route: &str, operation: &'a Value) {
        self.lines.insert(route.to_owned());
        self.lines.insert(format!("{route} is named {}", text(&operation["operationId"])));
        for parameter in items(&operation["parameters"]) {
            let name = format!("{} {}", text(&parameter["in"]), text(&parameter["name"]));
            if parameter["required"] == true {
                self.lines.insert(format!("{route} requires {name}"));
            }
            self.schema(&format!("{route} {name}"), &parameter["schema"], Direction::Request);
        }
        let body = &operation["requestBody"];
        for (media_type, content) in fields(&body["content"]) {
            self.schema(
                &format!("{route} body {media_type} $"),
                &content["schema"],
                Direction::Request,
            );
            if body["required"] == true
                || !items(&self.resolve(&content["schema"])["required"]).is_empty()
            {
                self.lines.insert(format!("{route} requires a body"));
            }
        }
        for (status, response) in fields(&operation["responses"]) {
            self.lines.insert(format!("{route} {status}"));
            for (media_type, content) in fields(&response["content"]) {
                let place = format!("{route} {status} {media_type} $");
                self.schema(&place, &content["schema"], Direction::Response);
            }
        }
    }

    fn resolve(&self, schema: &'a Value) -> &'a Value {
        match schema["$ref"].as_str() {
            Some(reference) => self.document.pointer(&reference[1..]).unwrap(),
            None => schema,
        }
    }

    fn schema(&mut self, place: &str, schema: &'a Value, direction: Direction) {
        self.lines.insert(place.to_owned());
        if let Some(reference) = schema["$ref"].as_str()
            && !self.following.contains(&reference)
        {
            self.following.push(reference);
            self.schema(place, self.resolve(schema), direction);
            self.following.pop();
        }
        for kind in items(&schema["type"]).iter().map(text) {
            let verb =
                if kind == "null" && direction == Direction::Response { "may be" } else { "is" };
            self.lines.insert(format!("{place} {verb} {kind}"));
        }
        for value in items(&schema["enum"]).iter().chain(schema.get("const")) {
            self.lines.insert(format!("{place} = {value}"));
        }
        for name in items(&schema["required"]).iter().map(text) {
            let verb = if direction == Direction::Request { "requires" } else { "always has" };
            self.lines.insert(format!("{place} {verb} {name}"));
        }
        for constraint in CONSTRAINTS {
            if let Some(bound) = schema.get(constraint)
                && direction == Direction::Request
            {
                self.lines.insert(format!("{place} requires {constraint} {bound}"));
            }
        }
        for (name, field) in fields(&schema["properties"]) {
            self.schema(&format!("{place}.{name}"), field, direction);
        }
        for (keyword, suffix) in [("items", "[]"), ("additionalProperties", ".*")] {
            if schema[keyword].is_object() {
                self.schema(&format!("{place}{suffix}"), &schema[keyword], direction);
            }
        }
        for (index, item) in items(&schema["prefixItems"]).iter().enumerate() {
            self.schema(&format!("{place}[{index}]"), item, direction);
        }
        for keyword in ["oneOf", "anyOf", "allOf"] {
            for branch in items(&schema[keyword]) {
                let name = if keyword == "oneOf" { variant_name(branch) } else { None };
                let suffix = name.map_or(String::new(), |name| format!("({name})"));
                self.schema(&format!("{place}{suffix}"), branch, direction);
            }
        }
    }
}

/// The tag of an enum's variant that has fields, whether it is a field's value or its only key.
fn variant_name(branch: &Value) -> Option<&str> {
    let tag = fields(&branch["properties"]).find_map(|(_, field)| field["const"].as_str());
    tag.or_else(|| items(&branch["required"]).first().map(text))
}
