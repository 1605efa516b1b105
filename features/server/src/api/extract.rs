//! Reading requests. Whatever is wrong with one is an error in JSON that names it.

use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Query, RawPathParams, Request};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::http::request::Parts;
use cairnflow_listener::{MAX_JSON_VALUES, count_json_values};
use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use crate::error::ApiError;

const USUAL_PAGE: usize = 50;
const LARGEST_PAGE: usize = 1000;

/// A body that says it is JSON. No body counts as null.
pub(super) struct JsonText(Bytes);

impl JsonText {
    fn text(&self) -> &[u8] {
        self.0.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&self.0)
    }

    pub fn parse<'a, T: Deserialize<'a>>(&'a self) -> Result<T, ApiError> {
        if self.0.is_empty() {
            let missing = |_| ApiError::invalid("this route needs a body of JSON");
            return serde_json::from_str("null").map_err(missing);
        }
        serde_json::from_slice(self.text()).map_err(|error| {
            ApiError::invalid(format_args!("invalid body: {:.300}", error.to_string()))
        })
    }

    /// Refuses a body that would take too much memory as a tree. The `exempt` parts are a user's own data.
    pub fn check_values(&self, exempt: &[&RawValue]) -> Result<(), ApiError> {
        let values = count_json_values(self.text());
        let exempt: usize =
            exempt.iter().map(|part| count_json_values(part.get().as_bytes())).sum();
        if values > MAX_JSON_VALUES + exempt {
            let reason =
                format_args!("invalid body: it has more than {MAX_JSON_VALUES} JSON values");
            return Err(ApiError::invalid(reason));
        }
        Ok(())
    }
}

impl<S: Send + Sync> FromRequest<S> for JsonText {
    type Rejection = ApiError;

    async fn from_request(request: Request, state: &S) -> Result<Self, ApiError> {
        let media_type = request
            .headers()
            .get(CONTENT_TYPE)
            .and_then(|value| value.to_str().ok()?.split(';').next());
        // A form on a web page can send any type but this one.
        let is_json =
            media_type.is_some_and(|name| name.trim().eq_ignore_ascii_case("application/json"));
        // It has been read already, within the limits.
        let bytes = Bytes::from_request(request, state).await;
        let bytes = bytes.map_err(|refusal| ApiError::invalid(refusal.body_text()))?;
        if !is_json && !bytes.is_empty() {
            return Err(ApiError::new(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                "not_json",
                "the Content-Type must be application/json",
            ));
        }
        Ok(Self(bytes))
    }
}

/// A body of JSON that is parsed throughout.
pub(super) struct Body<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Body<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, state: &S) -> Result<Self, ApiError> {
        let json = JsonText::from_request(request, state).await?;
        json.check_values(&[])?;
        json.parse().map(Self)
    }
}

/// A body of JSON that carries a workflow's own values. They stay text, so they may be of any shape.
pub(super) struct Opaque<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Opaque<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, state: &S) -> Result<Self, ApiError> {
        JsonText::from_request(request, state).await?.parse().map(Self)
    }
}

/// The query string.
pub(super) struct Params<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Params<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        Query::try_from_uri(&parts.uri)
            .map(|Query(params)| Self(params))
            .map_err(|refusal| ApiError::invalid(refusal.body_text()))
    }
}

/// The query string of a search. A misspelled condition is refused, since it would admit everything.
pub(super) struct Paged<T>(pub T, pub Paging);

impl<T: DeserializeOwned + JsonSchema + Send, S: Sync> FromRequestParts<S> for Paged<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let Params(given) =
            Params::<Vec<(String, String)>>::from_request_parts(parts, state).await?;
        let schemas = [schemars::schema_for!(T), schemars::schema_for!(Paging)];
        let known: Vec<_> = schemas
            .iter()
            .filter_map(|schema| schema.get("properties")?.as_object())
            .flat_map(|fields| fields.keys().map(String::as_str))
            .collect();
        if let Some((name, _)) = given.iter().find(|(name, _)| !known.contains(&name.as_str())) {
            return Err(ApiError::invalid(format_args!(
                "unknown parameter `{name:.64}`; there are: {}",
                known.join(", ")
            )));
        }
        let Params(search) = Params::from_request_parts(parts, state).await?;
        Params::from_request_parts(parts, state).await.map(|Params(paging)| Self(search, paging))
    }
}

/// The id in the path, and the name that may follow it.
pub(super) struct Target {
    pub id: String,
    pub name: String,
}

impl<S: Send + Sync> FromRequestParts<S> for Target {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        #[derive(Deserialize)]
        struct Spelled {
            id: Option<String>,
        }
        let path = RawPathParams::from_request_parts(parts, state)
            .await
            .map_err(|refusal| ApiError::invalid(refusal.body_text()))?;
        // A path that the routes are nested under may have parameters too.
        let last_of = |names: &[&str]| {
            path.iter()
                .filter(|(name, _)| names.contains(name))
                .last()
                .map_or_else(String::new, |(_, value)| value.to_owned())
        };
        let (id, name) =
            (last_of(&["run_id", "session_id"]), last_of(&["name", "await_id", "step", "number"]));
        let Params(Spelled { id: spelled }) = Params::from_request_parts(parts, state).await?;
        Ok(Self { id: spelled.filter(|_| id == "-").unwrap_or(id), name })
    }
}

/// The header that makes a call safe to repeat.
pub(super) struct Key(pub Option<String>);

impl Key {
    pub const HEADER: &str = "Idempotency-Key";

    /// The id of the run to make, which the body may give too.
    pub fn as_run_id(&self, in_body: Option<String>) -> Result<Option<String>, ApiError> {
        match (&self.0, in_body) {
            (Some(key), Some(id)) if *key != id => Err(ApiError::invalid(
                "the Idempotency-Key is the run's id, so `run_id` must be absent or the same",
            )),
            (key, in_body) => Ok(in_body.or_else(|| key.clone())),
        }
    }
}

impl<S: Sync> FromRequestParts<S> for Key {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let key = parts
            .headers
            .get(Self::HEADER)
            .map(|value| value.to_str().map(|text| text.trim_matches('"').to_owned()));
        key.transpose().map(Self).map_err(|_| ApiError::invalid("the Idempotency-Key is not ASCII"))
    }
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct Paging {
    /// The `next` of the page before.
    pub after: Option<String>,
    /// How many items a page has at most: 50, or up to 1,000.
    limit: Option<usize>,
}

impl Paging {
    pub fn limit(&self) -> Result<usize, ApiError> {
        let limit = Some(self.limit.unwrap_or(USUAL_PAGE))
            .filter(|limit| (1..=LARGEST_PAGE).contains(limit));
        limit.ok_or_else(|| {
            ApiError::invalid(format_args!("the limit must be between 1 and {LARGEST_PAGE}"))
        })
    }
}
