use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

/// All that one step of a workflow may put into the log.
pub(crate) const STEP_BYTES: u64 = 256 << 20;
/// Progress stays in memory and in checkpoints for as long as its activity is pending.
pub(crate) const PROGRESS_BYTES: u64 = 64 << 10;
pub(crate) const LABELS_PER_RUN: u64 = 64;
/// How many of a run's latest signal keys are remembered.
pub(crate) const SIGNAL_KEYS: usize = 10_000;

const LARGEST_PAYLOAD_BYTES: u64 = 128 << 20;
const LARGEST_MAILBOX_BYTES: u64 = 256 << 20;
const LARGEST_ID_BYTES: u64 = 16 << 10;
/// serde_json reads 127 levels, and an exported history wraps a payload in a few.
const LARGEST_JSON_DEPTH: u64 = 116;

/// Bounds on what callers and workflows may hand to the engine.
///
/// Workflow code keeps the limits that its run began with, so changing them breaks no replay.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Limits {
    pub(crate) payload_bytes: u64,
    pub(crate) json_depth: u64,
    pub(crate) id_bytes: u64,
    pub(crate) mailbox_signals: u64,
    pub(crate) mailbox_bytes: u64,
    pub(crate) open_runs: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            payload_bytes: 16 << 20,
            json_depth: 100,
            id_bytes: 1024,
            mailbox_signals: 10_000,
            mailbox_bytes: 64 << 20,
            open_runs: 2_000_000,
        }
    }
}

impl Limits {
    /// The default limits.
    pub fn new() -> Self {
        Self::default()
    }

    /// The size of the largest value that these limits allow.
    pub fn most_payload_bytes(&self) -> u64 {
        self.payload_bytes
    }

    /// The deepest nesting that these limits allow.
    pub fn most_json_depth(&self) -> u64 {
        self.json_depth
    }

    /// The longest JSON encoding of one value: 16 MiB by default, 128 MiB at most.
    #[must_use]
    pub fn payload_bytes(self, payload_bytes: u64) -> Self {
        Self { payload_bytes, ..self }
    }

    /// The deepest nesting of one value: 100 by default, 116 at most.
    #[must_use]
    pub fn json_depth(self, json_depth: u64) -> Self {
        Self { json_depth, ..self }
    }

    /// The longest id, name, key or label in UTF-8: 1,024 bytes by default, from 64 to 16 KiB.
    #[must_use]
    pub fn id_bytes(self, id_bytes: u64) -> Self {
        Self { id_bytes, ..self }
    }

    /// How many signals may wait for one run: 10,000 by default.
    #[must_use]
    pub fn mailbox_signals(self, mailbox_signals: u64) -> Self {
        Self { mailbox_signals, ..self }
    }

    /// How many bytes of signals may wait for one run: 64 MiB by default, 256 MiB at most.
    #[must_use]
    pub fn mailbox_bytes(self, mailbox_bytes: u64) -> Self {
        Self { mailbox_bytes, ..self }
    }

    /// How many runs may be open at once: 2,000,000 by default.
    #[must_use]
    pub fn open_runs(self, open_runs: u64) -> Self {
        Self { open_runs, ..self }
    }

    /// These limits less some room, for a value that is going to be wrapped in another.
    #[must_use]
    #[doc(hidden)]
    pub fn leaving(self, bytes: u64, levels: u64) -> Self {
        self.payload_bytes(self.payload_bytes.saturating_sub(bytes))
            .json_depth(self.json_depth.saturating_sub(levels))
    }

    /// Admits every value that some engine could be set to take.
    pub(crate) fn widest() -> Self {
        Self::default().payload_bytes(LARGEST_PAYLOAD_BYTES).json_depth(LARGEST_JSON_DEPTH)
    }

    pub(crate) fn validate(&self) -> Result<()> {
        let ranges = [
            ("payload_bytes", self.payload_bytes, 1..=LARGEST_PAYLOAD_BYTES),
            ("json_depth", self.json_depth, 1..=LARGEST_JSON_DEPTH),
            ("id_bytes", self.id_bytes, 64..=LARGEST_ID_BYTES),
            ("mailbox_signals", self.mailbox_signals, 1..=u32::MAX.into()),
            ("mailbox_bytes", self.mailbox_bytes, 1..=LARGEST_MAILBOX_BYTES),
            ("open_runs", self.open_runs, 1..=u64::MAX),
        ];
        match ranges.into_iter().find(|(_, value, range)| !range.contains(value)) {
            Some((name, value, range)) => Err(Error::invalid(
                format!("limit {name}"),
                format_args!("{value} is not between {} and {}", range.start(), range.end()),
            )),
            None => Ok(()),
        }
    }

    #[inline]
    pub(crate) fn check_id(&self, what: &str, id: &str) -> Result<()> {
        if id.is_empty() {
            return Err(Error::invalid(what, "it is empty"));
        }
        self.check_text(what, id)
    }

    pub(crate) fn check_text(&self, what: &str, text: &str) -> Result<()> {
        Ok(LimitExceeded::check(what, "bytes", text.len() as u64, self.id_bytes)?)
    }

    pub(crate) fn check_labels(&self, labels: &BTreeMap<String, String>) -> Result<()> {
        LimitExceeded::check("a run", "labels", labels.len() as u64, LABELS_PER_RUN)?;
        labels.iter().try_for_each(|(key, value)| {
            self.check_id("label name", key)?;
            self.check_text("label value", value)
        })
    }
}

/// A value that went past a limit.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[error("{what} comes to {value} {unit}, and the limit is {limit}")]
#[non_exhaustive]
pub struct LimitExceeded {
    /// What was measured.
    pub what: String,
    /// What it was measured in.
    pub unit: Cow<'static, str>,
    /// Its measure.
    pub value: u64,
    /// The most that is allowed.
    pub limit: u64,
}

impl LimitExceeded {
    /// Fails if `value` is past `limit`.
    #[doc(hidden)]
    #[inline]
    pub fn check(what: &str, unit: &'static str, value: u64, limit: u64) -> Result<(), Self> {
        if value <= limit {
            Ok(())
        } else {
            Err(Self { what: what.to_owned(), unit: unit.into(), value, limit })
        }
    }
}
