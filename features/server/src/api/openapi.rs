//! Adds a route to the router and to the document at once.

use axum::Router;
use axum::handler::Handler;
use axum::routing::{MethodRouter, delete, get, post};
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Value, json};

use super::App;
use crate::error::Problem;

const ABOUT: &str = "Starts, steers and follows durable agents and workflows. Times are milliseconds since 1970. \
    An id is percent-encoded in a path. One that a path cannot hold, such as `..`, goes as `-` with the query `id=..`.";

pub(super) struct Routes {
    router: Router<App>,
    paths: Value,
    schemas: SchemaGenerator,
}

/// A route that has been added, and whose parameters and answers are being described.
pub(super) struct Operation<'a> {
    entry: &'a mut Value,
    schemas: &'a mut SchemaGenerator,
}

impl Routes {
    pub fn new() -> Self {
        let settings = SchemaSettings::draft2020_12()
            .with(|it| it.definitions_path = "/components/schemas".into());
        Self { router: Router::new(), paths: json!({}), schemas: settings.into_generator() }
    }

    pub fn get<T: 'static, H: Handler<T, App>>(
        &mut self,
        path: &str,
        summary: &str,
        handler: H,
    ) -> Operation<'_> {
        self.add::<H>("get", path, summary, get(handler))
    }

    pub fn post<T: 'static, H: Handler<T, App>>(
        &mut self,
        path: &str,
        summary: &str,
        handler: H,
    ) -> Operation<'_> {
        self.add::<H>("post", path, summary, post(handler))
    }

    pub fn delete<T: 'static, H: Handler<T, App>>(
        &mut self,
        path: &str,
        summary: &str,
        handler: H,
    ) -> Operation<'_> {
        self.add::<H>("delete", path, summary, delete(handler))
    }

    /// The handler's name is the operation's id, by which generated clients name their calls.
    fn add<H>(
        &mut self,
        method: &str,
        path: &str,
        summary: &str,
        handler: MethodRouter<App>,
    ) -> Operation<'_> {
        self.router = std::mem::take(&mut self.router).route(path, handler);
        let names = path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
        let parameters = names.map(|name| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}}));
        let entry = &mut self.paths[path][method];
        *entry = json!({
            "operationId": std::any::type_name::<H>().rsplit("::").next(),
            "summary": summary,
            "parameters": Value::from_iter(parameters),
        });
        let mut operation = Operation { entry, schemas: &mut self.schemas };
        operation.respond::<Problem>("default", "What went wrong", "application/json");
        operation
    }

    pub fn take_router(&mut self) -> Router<App> {
        std::mem::take(&mut self.router)
    }

    pub fn into_document(mut self) -> Value {
        json!({
            "openapi": "3.1.0",
            "info": {"title": "Cairnflow", "version": env!("CARGO_PKG_VERSION"), "description": ABOUT},
            "servers": [{"url": ".."}],
            "security": [{}, {"token": []}],
            "paths": self.paths,
            "components": {
                "schemas": self.schemas.take_definitions(true),
                "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            },
        })
    }
}

impl Operation<'_> {
    fn parameter(&mut self, parameter: Value) {
        if let Some(parameters) = self.entry["parameters"].as_array_mut() {
            parameters.push(parameter);
        }
    }

    /// Each field of `T` is an optional parameter.
    pub fn query<T: JsonSchema>(&mut self) -> &mut Self {
        let schema = T::json_schema(self.schemas).to_value();
        for (name, schema) in schema["properties"].as_object().into_iter().flatten() {
            self.parameter(json!({"name": name, "in": "query", "description": schema["description"], "schema": schema}));
        }
        self
    }

    pub fn header(&mut self, name: &str, description: &str) -> &mut Self {
        self.parameter(json!({"name": name, "in": "header", "description": description, "schema": {"type": "string"}}));
        self
    }

    pub fn body<T: JsonSchema>(&mut self) -> &mut Self {
        self.entry["requestBody"] =
            json!({"content": {"application/json": {"schema": self.schemas.subschema_for::<T>()}}});
        self
    }

    pub fn respond<T: JsonSchema>(
        &mut self,
        status: &str,
        description: &str,
        media_type: &str,
    ) -> &mut Self {
        let schema = self.schemas.subschema_for::<T>();
        self.entry["responses"][status] =
            json!({"description": description, "content": {media_type: {"schema": schema}}});
        self
    }

    pub fn returns<T: JsonSchema>(&mut self) -> &mut Self {
        self.respond::<T>("200", "Done", "application/json")
    }

    pub fn returns_nothing(&mut self) -> &mut Self {
        self.entry["responses"]["204"] = json!({"description": "Done, with nothing to say"});
        self
    }
}
