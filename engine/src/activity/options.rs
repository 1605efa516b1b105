use std::sync::{Arc, LazyLock};
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::options::Placement;
use crate::time::Millis;
use crate::{Failure, FailureKind, Retry};

/// How an activity is run. [`ActivityCall`](crate::workflow::ActivityCall) has a setter for each.
#[derive(Debug, Clone, Default)]
pub struct ActivityOptions(Option<Arc<Settings>>);

/// Most calls keep the defaults, which then take no room in memory and one byte in the log. That
/// makes their values part of the log format.
static DEFAULTS: LazyLock<Settings> = LazyLock::new(Settings::default);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub retry: Retry,
    pub start_to_close_ms: Option<Millis>,
    pub schedule_to_start_ms: Option<Millis>,
    pub schedule_to_close_ms: Option<Millis>,
    pub heartbeat_ms: Option<Millis>,
    pub cancel_grace_ms: Millis,
    pub at_most_once: bool,
    pub placement: Placement,
}

impl ActivityOptions {
    pub(crate) fn settings(&self) -> &Settings {
        self.0.as_deref().unwrap_or_else(|| &DEFAULTS)
    }

    pub(crate) fn settings_mut(&mut self) -> &mut Settings {
        Arc::make_mut(self.0.get_or_insert_default())
    }

    /// When it is tried again.
    pub fn retry(&self) -> &Retry {
        &self.settings().retry
    }

    /// The limit on each attempt.
    pub fn timeout(&self) -> Option<Duration> {
        self.settings().start_to_close_ms.map(Into::into)
    }

    /// How long an attempt may wait in its queue.
    pub fn schedule_to_start(&self) -> Option<Duration> {
        self.settings().schedule_to_start_ms.map(Into::into)
    }

    /// How long all its attempts and waits may take.
    pub fn schedule_to_close(&self) -> Option<Duration> {
        self.settings().schedule_to_close_ms.map(Into::into)
    }

    /// Whether it must never be begun twice.
    pub fn is_at_most_once(&self) -> bool {
        self.settings().at_most_once
    }

    /// Where it waits for its turn.
    pub fn placement(&self) -> &Placement {
        &self.settings().placement
    }

    /// The failure of an attempt that `cause` ended before its code could say how far it had come.
    pub fn cut_off(&self, cause: Failure) -> Failure {
        if !self.settings().at_most_once {
            return cause;
        }
        let message =
            format!("the at-most-once activity may or may not have had its effect: {cause}");
        Failure::of(FailureKind::OutcomeUnknown, message)
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            retry: Retry::default(),
            start_to_close_ms: None,
            schedule_to_start_ms: None,
            schedule_to_close_ms: None,
            heartbeat_ms: None,
            cancel_grace_ms: Millis(5000),
            at_most_once: false,
            placement: Placement::default(),
        }
    }
}

impl PartialEq for ActivityOptions {
    fn eq(&self, other: &Self) -> bool {
        self.settings() == other.settings()
    }
}

/// JSON always spells the settings out.
impl Serialize for ActivityOptions {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        if out.is_human_readable() { self.settings().serialize(out) } else { self.0.serialize(out) }
    }
}

impl<'de> Deserialize<'de> for ActivityOptions {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        match input.is_human_readable() {
            true => Deserialize::deserialize(input).map(|settings| Self(Some(settings))),
            false => Deserialize::deserialize(input).map(Self),
        }
    }
}
