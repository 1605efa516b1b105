use std::fmt;
use std::str::FromStr;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::error::Error;
use crate::history::Uid;

/// A span's place in a distributed trace. It displays and parses as W3C's `traceparent` header.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct TraceParent {
    // Bytes, since a `u128` would pad every run's state.
    trace_id: [u8; 16],
    span_id: [u8; 8],
    is_sampled: bool,
}

impl TraceParent {
    /// `None` if either id is zero, which stands for no id.
    pub fn new(trace_id: [u8; 16], span_id: [u8; 8], is_sampled: bool) -> Option<Self> {
        (trace_id != [0; 16] && span_id != [0; 8]).then_some(Self { trace_id, span_id, is_sampled })
    }

    /// The trace.
    pub fn trace_id(&self) -> [u8; 16] {
        self.trace_id
    }

    /// The span.
    pub fn span_id(&self) -> [u8; 8] {
        self.span_id
    }

    /// Whether the trace is being recorded.
    pub fn is_sampled(&self) -> bool {
        self.is_sampled
    }
}

impl fmt::Display for TraceParent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (trace, span) = (u128::from_be_bytes(self.trace_id), u64::from_be_bytes(self.span_id));
        write!(f, "00-{trace:032x}-{span:016x}-{:02x}", u8::from(self.is_sampled))
    }
}

impl fmt::Debug for TraceParent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for TraceParent {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut fields = text.split('-');
        let mut hex = |digits: usize| {
            let is_digit = |byte: u8| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
            let field =
                fields.next().filter(|it| it.len() == digits && it.bytes().all(is_digit))?;
            u128::from_str_radix(field, 16).ok()
        };
        let parsed = match (hex(2), hex(32), hex(16), hex(2)) {
            // Later versions may add fields.
            (Some(0), ..) if fields.next().is_some() => None,
            (Some(..0xff), Some(trace), Some(span), Some(flags)) => {
                Self::new(trace.to_be_bytes(), (span as u64).to_be_bytes(), flags & 1 == 1)
            }
            _ => None,
        };
        parsed.ok_or_else(|| Error::invalid("traceparent", "it is not of the form that W3C gives"))
    }
}

impl Serialize for TraceParent {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match out.is_human_readable() {
            true => out.collect_str(self),
            false => (self.trace_id, self.span_id, self.is_sampled).serialize(out),
        }
    }
}

impl<'de> Deserialize<'de> for TraceParent {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        if input.is_human_readable() {
            return String::deserialize(input)?.parse().map_err(D::Error::custom);
        }
        let (trace_id, span_id, is_sampled) = Deserialize::deserialize(input)?;
        Self::new(trace_id, span_id, is_sampled).ok_or_else(|| D::Error::custom("a zero trace id"))
    }
}

/// The W3C headers that travel beside a [`TraceParent`], as text.
#[doc(hidden)]
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TraceExtras {
    /// The `tracestate` header.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tracestate: Option<String>,
    /// The `baggage` header.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub baggage: Option<String>,
}

impl TraceExtras {
    /// W3C asks that so much baggage be passed on.
    const MAX_HEADER_BYTES: usize = 8192;

    /// Leaves out a header that is empty or too long. Each is copied into every call that follows.
    pub fn new(tracestate: Option<String>, baggage: Option<String>) -> Self {
        let fits = |header: &String| (1..=Self::MAX_HEADER_BYTES).contains(&header.len());
        Self { tracestate: tracestate.filter(fits), baggage: baggage.filter(fits) }
    }
}

/// The ids of a run's span. They follow from what is recorded, so every process finds the same.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct RunTrace {
    /// The run's own span, which is the parent of its activities and children.
    pub own: TraceParent,
    /// The span that started the run.
    pub parent: Option<TraceParent>,
}

impl RunTrace {
    /// The span of the run with this uid. Without a parent it is the root of a trace.
    pub fn new(uid: Uid, parent: Option<TraceParent>) -> Self {
        let span_id = ((uid.0 >> 64) as u64 ^ uid.0 as u64).max(1).to_be_bytes();
        let root = TraceParent { trace_id: uid.0.max(1).to_be_bytes(), span_id, is_sampled: true };
        Self { own: TraceParent { span_id, ..parent.unwrap_or(root) }, parent }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TRACE: &str = "0123456789abcdef0123456789abcdef";

    #[test]
    fn only_well_formed_headers_parse() {
        let good = format!("00-{TRACE}-00000000000000ff-01");
        assert_eq!(good.parse::<TraceParent>().unwrap().to_string(), good);
        let later = format!("01-{TRACE}-00000000000000ff-02-more");
        assert!(!later.parse::<TraceParent>().unwrap().is_sampled());
        for bad in [
            String::new(),
            format!("{good}-more"),
            good.to_uppercase(),
            good.replacen("00", "ff", 1),
            format!("00-{TRACE}-0000000000000000-01"),
            format!("00-{TRACE}-+0000000000000ff-01"),
        ] {
            assert!(bad.parse::<TraceParent>().is_err(), "{bad}");
        }
    }

    #[test]
    fn a_run_stays_in_its_parents_trace_and_keeps_its_sampling() {
        let parent = format!("00-{TRACE}-00000000000000ff-00").parse().unwrap();
        let own = RunTrace::new(Uid(7), Some(parent)).own;
        assert_eq!(own.to_string(), format!("00-{TRACE}-0000000000000007-00"));
    }
}
