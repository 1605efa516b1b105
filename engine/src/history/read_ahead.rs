//! The events that subscriptions have read and not yet handed out. They are only a cache: when they
//! take too much memory the oldest are dropped, and read again if their subscriber ever asks.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;

use super::backlog::{Output, unless_deleted};
use super::log_event::{Content, LogEvent};
use super::{Command, Cursor, Entry, Note};
use crate::error::Result;
use crate::log::{Reader, Seq};

/// For all subscriptions of one log together.
const MAX_CACHED_BYTES: usize = 32 << 20;
/// A subscription keeps this much for itself, so that following a live run takes no shared lock.
const MAX_OWN_BYTES: usize = 32 << 10;

/// The portions that are too large for their subscriptions to keep.
#[derive(Default)]
pub(crate) struct PortionCache(Mutex<Portions>);

#[derive(Default)]
struct Portions {
    /// By age.
    by_number: BTreeMap<u64, Portion>,
    added: u64,
    bytes: usize,
}

struct Portion {
    events: VecDeque<LogEvent>,
    bytes: usize,
}

impl Portions {
    /// The newest portion always stays, however large, so that its subscriber gets on.
    fn add(&mut self, portion: Portion) -> u64 {
        self.bytes += portion.bytes;
        while self.bytes > MAX_CACHED_BYTES
            && let Some((_, oldest)) = self.by_number.pop_first()
        {
            self.bytes -= oldest.bytes;
        }
        self.added += 1;
        self.by_number.insert(self.added, portion);
        self.added
    }

    fn pop_event(&mut self, number: u64) -> Option<LogEvent> {
        let portion = self.by_number.get_mut(&number)?;
        let event = portion.events.pop_front()?;
        let bytes = bytes_of(&event);
        portion.bytes -= bytes;
        self.bytes -= bytes;
        Some(event)
    }

    fn remove(&mut self, number: u64) -> Option<Portion> {
        let portion = self.by_number.remove(&number)?;
        self.bytes -= portion.bytes;
        Some(portion)
    }
}

/// One subscription's events that are due next, oldest first.
pub(crate) struct ReadAhead {
    cache: Arc<PortionCache>,
    own: VecDeque<LogEvent>,
    /// The portion that follows `own`, which the cache may have dropped.
    cached: Option<u64>,
    /// The cursors of all events that follow `own`.
    due: VecDeque<Cursor>,
}

impl ReadAhead {
    pub fn new(cache: Arc<PortionCache>) -> Self {
        Self { cache, own: VecDeque::new(), cached: None, due: VecDeque::new() }
    }

    /// Whether events are due, in memory or not.
    pub fn has_any(&self) -> bool {
        !self.own.is_empty() || !self.due.is_empty()
    }

    /// The next event, if it is in memory.
    pub fn pop(&mut self) -> Option<LogEvent> {
        if let Some(event) = self.own.pop_front() {
            return Some(event);
        }
        let event = self.cache.0.lock().pop_event(self.cached?)?;
        self.due.pop_front();
        Some(event)
    }

    /// Takes out the events that are in memory. The others stay due.
    pub fn take(&mut self) -> VecDeque<LogEvent> {
        let mut events = std::mem::take(&mut self.own);
        if let Some(portion) = self.remove_cached() {
            self.due.drain(..portion.events.len());
            events.extend(portion.events);
        }
        events
    }

    /// Puts events before all that are due, none of which may be in memory.
    pub fn put(&mut self, mut events: VecDeque<LogEvent>) {
        debug_assert!(self.own.is_empty(), "events would be handed out in the wrong order");
        self.remove_cached();
        let bytes: usize = events.iter().skip(1).map(bytes_of).sum();
        if bytes > MAX_OWN_BYTES {
            // The first is about to be handed out, so the cache cannot keep a subscriber from moving.
            let rest = events.split_off(1);
            events.shrink_to_fit();
            for event in rest.iter().rev() {
                self.due.push_front(event.cursor);
            }
            self.cached = Some(self.cache.0.lock().add(Portion { events: rest, bytes }));
        }
        self.own = events;
    }

    /// Reads the first of the events that the cache has dropped. It reads few, since the cache is
    /// short of room. Also says whether compaction has taken any.
    pub fn read_again(&mut self, reader: &mut Reader) -> Result<(VecDeque<LogEvent>, bool)> {
        let (mut events, mut bytes, mut met_deleted) = (VecDeque::new(), 0, false);
        let mut output = Output::default();
        while bytes <= MAX_OWN_BYTES / 2
            && let Some(seq) = self.due.front().map(|cursor| cursor.seq)
        {
            met_deleted |= unless_deleted(output.add_record(reader, seq))?.is_none();
            let wanted = self.take_due_in(seq);
            for event in output.events.drain(..) {
                if wanted.binary_search(&event.cursor).is_ok() {
                    bytes += bytes_of(&event);
                    events.push_back(event);
                }
            }
        }
        Ok((events, met_deleted))
    }

    fn take_due_in(&mut self, seq: Seq) -> Vec<Cursor> {
        let count = self.due.partition_point(|cursor| cursor.seq <= seq);
        self.due.drain(..count).collect()
    }

    fn remove_cached(&mut self) -> Option<Portion> {
        let number = self.cached.take()?;
        self.cache.0.lock().remove(number)
    }
}

impl Drop for ReadAhead {
    fn drop(&mut self) {
        self.remove_cached();
    }
}

/// Roughly the memory that it takes.
fn bytes_of(event: &LogEvent) -> usize {
    let carried = match &event.content {
        Content::Published { event, .. } => event.payload.size(),
        Content::Entry(Entry::Event(event)) => event.size(),
        Content::Entry(Entry::Decision(decision)) => {
            decision.commands.iter().map(Command::size).sum()
        }
        Content::Entry(Entry::Note(Note::Heartbeat { progress, .. })) => progress.size(),
        Content::Entry(Entry::Note(Note::AttemptFailed { failure, .. })) => failure.size(),
        Content::Entry(_) => 0,
    };
    size_of::<LogEvent>() + carried
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::Published;
    use crate::history::log_event::Source;
    use crate::{Payload, Timestamp};

    #[test]
    fn subscriptions_that_stop_reading_share_one_bound_and_free_their_part_when_dropped() {
        let payload = Payload::encode(&"x".repeat(1 << 20)).unwrap();
        let event = |seq| {
            let content = Content::published(Published::new("text".into(), payload.clone()), None);
            let source = Source::Stream("s".into());
            LogEvent::new(Cursor::new(seq, 0), Timestamp::default(), source, content)
        };
        let cache = Arc::new(PortionCache::default());
        let mut subscriptions = Vec::new();
        for _ in 0..100 {
            let mut ahead = ReadAhead::new(cache.clone());
            ahead.put((1..=4).map(event).collect());
            assert_eq!(ahead.pop().unwrap().cursor, Cursor::new(1, 0));
            subscriptions.push(ahead);
            assert!(cache.0.lock().bytes <= MAX_CACHED_BYTES);
        }
        assert!(subscriptions[0].pop().is_none(), "the oldest has been dropped");
        assert!(subscriptions[0].has_any());
        assert_eq!(subscriptions[99].pop().unwrap().cursor, Cursor::new(2, 0));
        drop(subscriptions);
        assert_eq!(cache.0.lock().bytes, 0);
    }
}
