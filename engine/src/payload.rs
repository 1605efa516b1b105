use std::fmt;
use std::sync::Arc;

use serde::de::{DeserializeOwned, Error as _};
use serde::ser::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::value::RawValue;

use crate::error::{Error, Result};
use crate::json::{JsonWriter, depth_of, outside_strings};
use crate::limits::{LimitExceeded, Limits};

/// A value as the log stores it: JSON text, cheap to clone.
#[derive(Clone, PartialEq, Eq)]
pub struct Payload(Arc<str>);

impl Payload {
    /// Encodes a value within the default [`Limits`].
    pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Self> {
        Self::encode_within(value, &Limits::default(), "value")
    }

    /// Decodes the value.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        self.decode_as("value")
    }

    /// The JSON text.
    pub fn as_json(&self) -> &str {
        &self.0
    }

    pub(crate) fn size(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn decode_as<T: DeserializeOwned>(&self, what: &str) -> Result<T> {
        serde_json::from_str(&self.0).map_err(|error| Error::invalid(what, shorten(&error)))
    }

    /// Encodes a value within `limits`. An error calls the value `what`.
    #[doc(hidden)]
    pub fn encode_within<T: Serialize + ?Sized>(
        value: &T,
        limits: &Limits,
        what: &str,
    ) -> Result<Self> {
        let mut writer = JsonWriter::new(limits.payload_bytes, limits.json_depth);
        let written = value.serialize(&mut writer);
        Self::of_written(&writer, written, limits, what)
    }

    fn of_written(
        writer: &JsonWriter,
        written: serde_json::Result<()>,
        limits: &Limits,
        what: &str,
    ) -> Result<Self> {
        LimitExceeded::check(what, "levels of nesting", writer.deepest, limits.json_depth)?;
        LimitExceeded::check(what, "bytes", writer.bytes(), limits.payload_bytes)?;
        written.map_err(|error| Error::invalid(what, shorten(&error)))?;
        Ok(Self(writer.text.as_str().into()))
    }

    /// Checks a payload that was encoded under other limits.
    pub(crate) fn check(&self, limits: &Limits, what: &str) -> Result<()> {
        LimitExceeded::check(what, "bytes", self.size() as u64, limits.payload_bytes)?;
        Ok(LimitExceeded::check(what, "levels of nesting", depth_of(&self.0), limits.json_depth)?)
    }

    /// Whether both hold the same value, whatever the order of their objects' keys and their escapes.
    pub(crate) fn is_equivalent(&self, other: &Self) -> bool {
        let parse = |payload: &Self| serde_json::from_str::<serde_json::Value>(&payload.0).ok();
        // Reordering keeps the digits, and counting them tells apart most numbers that are too
        // long for `Value` to hold exactly.
        let histogram = |payload: &Self| {
            let mut counts = [0u32; 10];
            outside_strings(&payload.0)
                .filter(u8::is_ascii_digit)
                .for_each(|digit| counts[usize::from(digit - b'0')] += 1);
            counts
        };
        self == other
            || (histogram(self) == histogram(other)
                && parse(self).is_some_and(|value| Some(value) == parse(other)))
    }
}

/// serde's messages quote the offending value, which may be huge.
fn shorten(error: &serde_json::Error) -> String {
    crate::failure::shorten(error.to_string(), 512)
}

impl fmt::Debug for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// In JSON a payload is the value itself; in the log it is a string of bytes.
impl Serialize for Payload {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        if out.is_human_readable() {
            serde_json::from_str::<&RawValue>(&self.0).map_err(S::Error::custom)?.serialize(out)
        } else {
            out.serialize_str(&self.0)
        }
    }
}

impl<'de> Deserialize<'de> for Payload {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        if input.is_human_readable() {
            let raw = Box::<RawValue>::deserialize(input)?;
            Self::encode_within(&raw, &Limits::widest(), "value").map_err(D::Error::custom)
        } else {
            <&str>::deserialize(input).map(|text| Self(text.into()))
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn raw(json: &str) -> Payload {
        serde_json::from_str(json).unwrap()
    }

    #[test]
    fn key_order_is_no_difference_but_a_digit_is() {
        assert!(raw(r#"{"a":1,"b":[2,3]}"#).is_equivalent(&raw(r#"{"b":[2,3],"a":1}"#)));
        assert!(raw(r#""\u0041""#).is_equivalent(&raw(r#""A""#)));
        assert!(!raw("[2,3]").is_equivalent(&raw("[3,2]")));
        let (large, next) = (Payload::encode(&u128::MAX), Payload::encode(&(u128::MAX - 1)));
        assert!(!large.unwrap().is_equivalent(&next.unwrap()));
    }

    #[test]
    fn size_and_depth_are_allowed_up_to_the_limit_exactly() {
        let limits = Limits::new().payload_bytes(5).json_depth(2);
        let measure = |value| match Payload::encode_within(&value, &limits, "value") {
            Err(Error::Limit(exceeded)) => Some((exceeded.unit, exceeded.value)),
            _ => None,
        };
        assert_eq!(measure(json!([[1]])), None);
        assert_eq!(measure(json!("abcdefgh")), Some(("bytes".into(), 10)));
        assert_eq!(measure(json!([[[]]])), Some(("levels of nesting".into(), 3)));
    }

    #[test]
    fn raw_json_counts_towards_depth_and_loses_its_line_breaks() {
        assert_eq!(raw("[1,\r\n2]").as_json(), "[1,2]");
        assert!(
            Payload::encode_within(&[raw("[[1]]")], &Limits::new().json_depth(2), "v").is_err()
        );
    }
}
