use std::cell::Cell;
use std::sync::Arc;
use std::{fmt, io};

use serde::de::{DeserializeOwned, Error as _};
use serde::ser::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::value::RawValue;

use crate::error::{Error, Result};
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
    pub fn encode_within<T: Serialize + ?Sized>(
        value: &T,
        limits: &Limits,
        what: &str,
    ) -> Result<Self> {
        let mut buffer = CappedBuffer::new(limits.payload_bytes);
        let mut gauge = DepthGauge { depth: 0, deepest: 0, cap: limits.json_depth };
        let written =
            value.serialize(&mut serde_json::Serializer::with_formatter(&mut buffer, &mut gauge));
        LimitExceeded::check(what, "levels of nesting", gauge.deepest, limits.json_depth)?;
        LimitExceeded::check(what, "bytes", buffer.size, limits.payload_bytes)?;
        written.map_err(|error| Error::invalid(what, shorten(&error)))?;
        let text =
            std::str::from_utf8(&buffer.bytes).map_err(|error| Error::invalid(what, error))?;
        Ok(Self(text.into()))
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

fn outside_strings(json: &str) -> impl Iterator<Item = u8> {
    let (mut in_string, mut escaped) = (false, false);
    json.bytes().filter(move |byte| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => in_string = !in_string,
            _ => {}
        }
        !in_string
    })
}

fn depth_of(json: &str) -> u64 {
    let (mut depth, mut deepest) = (0u64, 0);
    for byte in outside_strings(json) {
        match byte {
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    deepest
}

/// Counts every byte but keeps none past the cap, so that an error can name the full size.
struct CappedBuffer {
    bytes: Vec<u8>,
    size: u64,
    cap: u64,
}

thread_local! {
/// Growing a new buffer for each value would cost as much as encoding it.
static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

impl CappedBuffer {
    const LARGEST_SPARE_BYTES: usize = 64 << 10;

    fn new(cap: u64) -> Self {
        Self { bytes: SPARE.try_with(Cell::take).unwrap_or_default(), size: 0, cap }
    }
}

impl Drop for CappedBuffer {
    fn drop(&mut self) {
        if self.bytes.capacity() <= Self::LARGEST_SPARE_BYTES {
            self.bytes.clear();
            _ = SPARE.try_with(|spare| spare.set(std::mem::take(&mut self.bytes)));
        }
    }
}

impl io::Write for CappedBuffer {
    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.size += bytes.len() as u64;
        if self.size <= self.cap {
            self.bytes.extend_from_slice(bytes);
        }
        Ok(())
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Stops the encoder at the depth limit, before its recursion can overflow the stack.
struct DepthGauge {
    depth: u64,
    deepest: u64,
    cap: u64,
}

impl DepthGauge {
    fn reach(&mut self, depth: u64) -> io::Result<()> {
        self.deepest = self.deepest.max(depth);
        if depth > self.cap { Err(io::Error::other("too deep")) } else { Ok(()) }
    }

    fn open<W: io::Write + ?Sized>(&mut self, out: &mut W, bracket: &[u8]) -> io::Result<()> {
        self.depth += 1;
        self.reach(self.depth)?;
        out.write_all(bracket)
    }

    fn close<W: io::Write + ?Sized>(&mut self, out: &mut W, bracket: &[u8]) -> io::Result<()> {
        self.depth -= 1;
        out.write_all(bracket)
    }
}

impl serde_json::ser::Formatter for &mut DepthGauge {
    fn begin_array<W: io::Write + ?Sized>(&mut self, out: &mut W) -> io::Result<()> {
        self.open(out, b"[")
    }

    fn end_array<W: io::Write + ?Sized>(&mut self, out: &mut W) -> io::Result<()> {
        self.close(out, b"]")
    }

    fn begin_object<W: io::Write + ?Sized>(&mut self, out: &mut W) -> io::Result<()> {
        self.open(out, b"{")
    }

    fn end_object<W: io::Write + ?Sized>(&mut self, out: &mut W) -> io::Result<()> {
        self.close(out, b"}")
    }

    fn write_raw_fragment<W: io::Write + ?Sized>(
        &mut self,
        out: &mut W,
        json: &str,
    ) -> io::Result<()> {
        self.reach(self.depth + depth_of(json))?;
        // Line breaks in JSON are only ever white space, and would break up an exported line.
        json.split(['\n', '\r']).try_for_each(|line| out.write_all(line.as_bytes()))
    }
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
    fn brackets_inside_strings_are_not_nesting() {
        assert_eq!(depth_of(r#"{"a":["[[\"[{", "\\"], "b":{}}"#), 2);
    }

    #[test]
    fn raw_json_counts_towards_depth_and_loses_its_line_breaks() {
        assert_eq!(raw("[1,\r\n2]").as_json(), "[1,2]");
        assert!(
            Payload::encode_within(&[raw("[[1]]")], &Limits::new().json_depth(2), "v").is_err()
        );
    }
}
