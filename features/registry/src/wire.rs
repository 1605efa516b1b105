//! The gRPC messages, and the entries of a toolset's stream.

use std::time::Duration;

use cairnflow_runtime::RunContext;
use cairnflow_runtime::engine::telemetry::TraceExtras;
use prost::Message;
use prost_types::Any;
use prost_types::value::Kind;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{RegistryError, ToolSpec, ToolsetSpec, ToolsetSummary};

#[allow(clippy::all, reason = "it is generated")]
pub(crate) mod pb {
    tonic::include_proto!("registry");
}

pub(crate) const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/registry.bin"));
pub(crate) const LONGEST_MESSAGE_BYTES: usize = 16 << 20;
const VALUE_TYPE: &str = "type.googleapis.com/google.protobuf.Value";

pub(crate) fn any_of(value: &Value) -> Any {
    let text = prost_types::Value { kind: Some(Kind::StringValue(value.to_string())) };
    Any { type_url: VALUE_TYPE.to_owned(), value: text.encode_to_vec() }
}

pub(crate) fn value_in(any: Option<Any>) -> Value {
    let any = any.filter(|any| any.type_url.ends_with("/google.protobuf.Value"));
    match any.and_then(|any| prost_types::Value::decode(&any.value[..]).ok()?.kind) {
        Some(Kind::StringValue(json)) => serde_json::from_str(&json).unwrap_or_default(),
        _ => Value::Null,
    }
}

/// The value of gRPC's header `grpc-timeout`, which tonic obeys but does not hand on.
pub(crate) fn timeout_in(header: &str) -> Option<Duration> {
    let (count, unit) = header.split_at_checked(header.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(count.parse().ok()?)
}

/// Where Pulse keeps the stream with this id.
pub(crate) fn stream_key(stream_id: &str) -> String {
    format!("pulse:stream:{stream_id}")
}

/// A version 4 UUID.
pub(crate) fn random_id() -> Result<String, RegistryError> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(RegistryError::unreachable)?;
    Ok(uuid::Builder::from_random_bytes(bytes).into_uuid().to_string())
}

/// What a caller may say of a call, beside its tool and payload.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Origin {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub traceparent: Option<String>,
    #[serde(flatten)]
    pub trace_extras: TraceExtras,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idempotency_key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub run: Option<Box<RunContext>>,
}

pub(crate) const IDEMPOTENCY_KEY: &str = "idempotency-key";

/// An entry of a toolset's stream. Its `type` is also the entry's field `n`, and its JSON the field `p`.
#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(crate) enum Request {
    Call {
        tool_use_id: String,
        tool: String,
        #[serde(default)]
        payload: Value,
        /// How long after the entry's time its caller stops waiting.
        timeout_ms: Option<u64>,
        #[serde(flatten)]
        origin: Origin,
    },
    Ping {
        ping_id: String,
    },
}

impl From<ToolsetSummary> for pb::ToolsetInfo {
    fn from(
        ToolsetSummary { name, description, version, tags, tool_count, registered_at }: ToolsetSummary,
    ) -> Self {
        Self {
            name,
            description,
            version,
            tags,
            tool_count: tool_count.try_into().unwrap_or(i32::MAX),
            registered_at,
        }
    }
}

impl From<pb::ToolsetInfo> for ToolsetSummary {
    fn from(
        pb::ToolsetInfo { name, description, version, tags, tool_count, registered_at }: pb::ToolsetInfo,
    ) -> Self {
        Self {
            name,
            description,
            version,
            tags,
            tool_count: tool_count.try_into().unwrap_or(0),
            registered_at,
        }
    }
}

/// The service has two messages for a tool, with the same fields.
macro_rules! convert_tool {
    ($($message:ident),*) => {$(
        impl From<ToolSpec> for pb::$message {
            fn from(ToolSpec { name, description, input_schema, output_schema }: ToolSpec) -> Self {
                Self { name, description, input_schema: input_schema.into(), output_schema: output_schema.map(Into::into) }
            }
        }

        impl TryFrom<pb::$message> for ToolSpec {
            type Error = RegistryError;

            fn try_from(pb::$message { name, description, input_schema, output_schema }: pb::$message) -> Result<Self, RegistryError> {
                let text = |bytes| String::from_utf8(bytes).map_err(|_| RegistryError::invalid("a schema is not UTF-8"));
                let output_schema = output_schema.filter(|bytes| !bytes.is_empty()).map(text).transpose()?;
                Ok(Self { name, description, input_schema: text(input_schema)?, output_schema })
            }
        }
    )*};
}

convert_tool!(Tool, ToolSchema);

impl ToolsetSpec {
    pub(crate) fn of(
        mut summary: ToolsetSummary,
        tools: Vec<impl TryInto<ToolSpec, Error = RegistryError>>,
    ) -> Result<Self, RegistryError> {
        summary.tool_count = tools.len();
        Ok(Self {
            summary,
            tools: tools.into_iter().map(TryInto::try_into).collect::<Result<_, _>>()?,
        })
    }
}
