//! Values are plain JSON, as other Temporal clients and its UI expect. Only our own large messages
//! are compressed.

use std::collections::HashMap;
use std::io::{Read, Write};

use cairnflow_engine::telemetry::{TraceExtras, TraceParent};
use cairnflow_engine::{Error, Payload as Value, Result};
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) use super::api::common::v1::{Payload, Payloads};

const ENCODING: &str = "encoding";
const GZIP: &[u8] = b"json/gzip";
const SHORTEST_COMPRESSED_BYTES: usize = 4096;
const LONGEST_UNPACKED_BYTES: u64 = 1 << 30;
/// The header in which Temporal's other SDKs carry a trace.
const TRACE_HEADER: &str = "_tracer-data";

fn encoded(encoding: &[u8], data: Vec<u8>) -> Payload {
    Payload {
        metadata: [(ENCODING.to_owned(), encoding.to_vec())].into(),
        data,
        ..Default::default()
    }
}

pub(crate) fn of_value(value: &Value) -> Payload {
    encoded(b"json/plain", value.as_json().into())
}

/// One of our own types, none of which can fail to encode.
pub(crate) fn of(value: &impl Serialize) -> Payload {
    encoded(b"json/plain", serde_json::to_vec(value).unwrap_or_default())
}

pub(crate) fn compressed(payload: Payload) -> Payload {
    if payload.data.len() < SHORTEST_COMPRESSED_BYTES {
        return payload;
    }
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder
        .write_all(&payload.data)
        .and_then(|()| encoder.finish())
        .map_or(payload, |data| encoded(GZIP, data))
}

pub(crate) fn of_json(json: Vec<u8>) -> Payload {
    encoded(b"json/plain", json)
}

/// The JSON in a payload. No payload, or an empty one, is null.
pub(crate) fn json(payload: Option<&Payload>) -> Result<Vec<u8>> {
    let Some(payload) = payload.filter(|payload| !payload.data.is_empty()) else {
        return Ok(b"null".into());
    };
    if payload.metadata.get(ENCODING).is_none_or(|encoding| encoding != GZIP) {
        return Ok(payload.data.clone());
    }
    let mut json = Vec::new();
    let read =
        GzDecoder::new(&payload.data[..]).take(LONGEST_UNPACKED_BYTES).read_to_end(&mut json);
    read.map(|_| json).map_err(|error| Error::invalid("payload", error))
}

pub(crate) fn decode<T: DeserializeOwned>(payload: Option<&Payload>) -> Result<T> {
    serde_json::from_slice(&json(payload)?).map_err(|error| Error::invalid("payload", error))
}

pub(crate) fn first(payloads: &Option<Payloads>) -> Option<&Payload> {
    payloads.as_ref()?.payloads.first()
}

pub(crate) fn all(payloads: impl IntoIterator<Item = Payload>) -> Option<Payloads> {
    Some(Payloads { payloads: payloads.into_iter().collect() })
}

/// W3C's headers by name, as the tracing interceptors of Temporal's SDKs have them.
#[derive(Serialize, Deserialize)]
struct Carrier {
    traceparent: TraceParent,
    #[serde(flatten)]
    extras: TraceExtras,
}

pub(crate) fn trace_headers(
    span: Option<TraceParent>,
    extras: &TraceExtras,
) -> HashMap<String, Payload> {
    let Some(traceparent) = span else { return HashMap::new() };
    [(TRACE_HEADER.to_owned(), of(&Carrier { traceparent, extras: extras.clone() }))].into()
}

pub(crate) fn trace_in(headers: &HashMap<String, Payload>) -> (Option<TraceParent>, TraceExtras) {
    match decode(headers.get(TRACE_HEADER)) {
        Ok(Carrier { traceparent, extras }) => {
            (Some(traceparent), TraceExtras::new(extras.tracestate, extras.baggage))
        }
        Err(_) => (None, TraceExtras::default()),
    }
}

/// About how much of a message these payloads take.
pub(crate) fn size<'a>(payloads: impl IntoIterator<Item = &'a Payload>) -> usize {
    payloads.into_iter().map(|payload| payload.data.len()).sum()
}
