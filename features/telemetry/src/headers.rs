//! Checking the export's headers. The exporter drops a malformed one in silence, and the collector
//! then refuses every request for want of its key.
//!
//! No message quotes a header, since a malformed name often has the secret in it.

use std::collections::HashMap;

use http::{HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;

use crate::TelemetryError;

fn fault_in(name: &str, value: &[u8]) -> Option<&'static str> {
    if HeaderName::try_from(name).is_err() {
        return Some("has a name that HTTP does not allow");
    }
    if HeaderValue::from_bytes(value).is_err() {
        return Some("has a line break or another control character in its value");
    }
    None
}

pub(crate) fn check_given(headers: &HashMap<String, String>) -> Result<(), TelemetryError> {
    match headers.iter().find_map(|(name, value)| fault_in(name, value.as_bytes())) {
        Some(fault) => Err(TelemetryError::Invalid(format!("a header {fault}"))),
        None => Ok(()),
    }
}

/// Checks the variable that the exporter of `TRACES` or of `METRICS` reads.
pub(crate) fn check_environment(signal: &str) -> Result<(), TelemetryError> {
    let names =
        [format!("OTEL_EXPORTER_OTLP_{signal}_HEADERS"), "OTEL_EXPORTER_OTLP_HEADERS".to_owned()];
    let Some((variable, list)) =
        names.iter().find_map(|name| Some((name, std::env::var_os(name)?)))
    else {
        return Ok(());
    };
    let Some(list) = list.to_str() else {
        return Err(TelemetryError::Invalid(format!("{variable} is not UTF-8")));
    };
    for (number, entry) in (1..).zip(list.split(',')) {
        let fault = match entry.split_once('=') {
            Some((name, value)) => {
                fault_in(name.trim(), &Vec::from_iter(percent_decode_str(value.trim())))
            }
            None if entry.trim().is_empty() => None,
            None => Some("is not of the form NAME=VALUE"),
        };
        if let Some(fault) = fault {
            return Err(TelemetryError::Invalid(format!("entry {number} of {variable} {fault}")));
        }
    }
    Ok(())
}
