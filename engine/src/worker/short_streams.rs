//! Short named streams that were read lately. An agent's start reads its session's twice.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::Name;
use crate::client::{Content, LogEvent};

const SLOTS: usize = 1024;
const MOST_EVENTS: usize = 8;
const MOST_PAYLOAD_BYTES: usize = 256;

/// Each stream has one slot that it may be kept in.
pub(super) struct ShortStreams {
    hasher: RandomState,
    slots: Box<[Mutex<Slot>]>,
}

#[derive(Default)]
struct Slot {
    version: Version,
    kept: Option<(Name, Arc<[LogEvent]>)>,
}

/// How often the streams of a slot have been changed.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Version(u64);

impl Default for ShortStreams {
    fn default() -> Self {
        Self { hasher: RandomState::new(), slots: (0..SLOTS).map(|_| Mutex::default()).collect() }
    }
}

impl ShortStreams {
    fn slot(&self, stream: &str) -> &Mutex<Slot> {
        &self.slots[self.hasher.hash_one(stream) as usize % SLOTS]
    }

    /// All of the stream or else, to be taken before reading it, what [`Self::keep`] needs.
    pub fn find(&self, stream: &str) -> Result<Arc<[LogEvent]>, Version> {
        let slot = self.slot(stream).lock();
        let kept = slot.kept.as_ref().filter(|(name, _)| *name == stream);
        kept.map(|(_, events)| events.clone()).ok_or(slot.version)
    }

    /// Keeps all of a stream, if it is short and has not changed since `read_at`.
    pub fn keep<'a>(
        &self,
        stream: &Name,
        read_at: Version,
        events: impl ExactSizeIterator<Item = &'a LogEvent> + Clone,
    ) {
        let is_small = |event: &LogEvent| matches!(&event.content, Content::Published { event, .. } if event.payload.size() <= MOST_PAYLOAD_BYTES);
        let mut slot = self.slot(stream).lock();
        if slot.version == read_at && events.len() <= MOST_EVENTS && events.clone().all(is_small) {
            slot.kept = Some((stream.clone(), events.cloned().collect()));
        }
    }

    /// The core calls this when it records a change, and so before anyone can know of it.
    pub fn forget(&self, stream: &str) {
        let mut slot = self.slot(stream).lock();
        slot.version.0 += 1;
        slot.kept.take_if(|(name, _)| *name == stream);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_that_changed_while_or_after_it_was_read_is_not_served() {
        let (streams, name) = (ShortStreams::default(), Name::new("s"));
        let keep = |read_at| streams.keep(&name, read_at, [].iter());
        let before_change = streams.find("s").unwrap_err();
        streams.forget("s");
        keep(before_change);
        keep(streams.find("s").unwrap_err());
        assert!(streams.find("s").is_ok() && streams.find("other").is_err());
        streams.forget("s");
        assert!(streams.find("s").is_err());
    }
}
