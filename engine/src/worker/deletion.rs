//! Deleting finished runs and the events of named streams. A record says what is gone, the index
//! forgets it at once, and compaction takes the bytes out later.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::core::Core;
use super::link::{Access, Link};
use crate::Name;
use crate::client::{LogEvent, Source};
use crate::error::Result;
use crate::history::record::{Deletion, Header, RunKey};
use crate::index::{Catalog, Finished};
use crate::log::Seq;

/// One record deletes at most this many runs or events.
pub(super) const ITEMS_PER_DELETION: usize = 1024;

impl Core {
    fn record_deletion(&mut self, deletion: Deletion) -> Seq {
        let items = match &deletion {
            Deletion::Runs(runs) => runs.iter().map(|(key, _)| *key).collect(),
            Deletion::Events { positions, .. } => positions.clone(),
        };
        let seq = self.journal.begin(self.now, &Header::Deletion(deletion));
        let mut recent = self.link.recent_deletions.lock();
        for item in items {
            recent.add(seq, item);
        }
        self.link.last_deletion.store(seq, Ordering::SeqCst);
        self.link.chores.notify_one();
        seq
    }
}

pub(super) async fn delete_runs(link: &Arc<Link>, runs: Vec<Finished>) -> Result<()> {
    link.catalog.room().await?;
    link.ask(Access::Change, move |core| {
        let seq = core
            .record_deletion(Deletion::Runs(runs.iter().map(|run| (run.key, run.head)).collect()));
        for run in runs {
            core.callers.unclaimed.forget(run.key);
            core.link.catalog.remove_finished(run, seq);
        }
        Ok(())
    })
    .await
}

/// Deletes oldest first, so that whatever stops it leaves the newest events.
pub(super) async fn delete_events(
    link: &Arc<Link>,
    stream: Name,
    mut span: Range<Seq>,
) -> Result<u64> {
    let mut count = 0;
    span.end = span.end.min(link.view.next_seq());
    loop {
        link.catalog.room().await?;
        let (name, asked) = (stream.clone(), span.clone());
        let positions = link
            .search(move |catalog| catalog.stream_events(&name, asked.clone(), ITEMS_PER_DELETION))
            .await?;
        let Some(last) = positions.last() else { return Ok(count) };
        (span.start, count) = (last + 1, count + positions.len() as u64);
        let stream = stream.clone();
        link.ask(Access::Change, move |core| {
            let seq = core.record_deletion(Deletion::Events {
                stream: stream.clone(),
                positions: positions.clone(),
            });
            positions.iter().for_each(|&position| {
                core.link.catalog.remove_stream_event(&stream, position, seq)
            });
            core.link.short_streams.forget(&stream);
            Ok(())
        })
        .await?;
    }
}

/// Leaves out the events that have been deleted but are still in the log.
pub(super) async fn retain_existing(
    link: &Arc<Link>,
    events: &mut VecDeque<LogEvent>,
) -> Result<()> {
    if events
        .front()
        .is_none_or(|first| first.cursor.seq > link.last_deletion.load(Ordering::SeqCst))
    {
        return Ok(());
    }
    let mut owners: BTreeSet<_> = events.iter().map(owner_of).collect();
    // A run is open or in the index at every moment, so the index must be asked second.
    let not_open = link.ask(Access::Read, move |core| {
        owners.retain(|(key, _)| core.state(*key).is_none());
        Ok(Arc::new(owners))
    });
    let not_open = not_open.await?;
    let find_deleted = move |catalog: &Catalog| {
        let mut deleted = BTreeSet::new();
        for (seq, stream) in not_open.iter() {
            let exists = match stream {
                Some(stream) => !catalog.stream_events(stream, *seq..seq + 1, 1)?.is_empty(),
                None => catalog.find_key(*seq)?.is_some(),
            };
            deleted.extend((!exists).then_some(*seq));
        }
        Ok(deleted)
    };
    let deleted = link.search(find_deleted).await?;
    events.retain(|event| !deleted.contains(&owner_of(event).0));
    Ok(())
}

/// The key of the event's run, or its own position and stream.
fn owner_of(event: &LogEvent) -> (RunKey, Option<Name>) {
    match &event.source {
        Source::Run(run) => (run.instance.map_or(0, |instance| instance.key()), None),
        Source::Stream(stream) => (event.cursor.seq, Some(stream.clone())),
    }
}
