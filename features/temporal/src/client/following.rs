//! Subscriptions. Each round looks at every open run that is followed, and asks those that have
//! moved for their new events.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use cairnflow_engine::client::{
    Content, EventStream, LogEvent, RunRef, Scope, Source, SubscribeRequest,
};
use cairnflow_engine::history::{Closing, Entry, Note};
use cairnflow_engine::{Cursor, Error, Result, Status, Timestamp};
use futures_util::stream;

use super::describing::Found;
use super::{Link, execution};
use crate::wire::api::common::v1::WorkflowExecution;
use crate::wire::protocol::{self, NEWS_QUERY, News};
use crate::wire::{self, payload};

const SHORTEST_PAUSE: Duration = Duration::from_millis(25);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
pub(crate) const END: Cursor = Cursor::new(u64::MAX, u32::MAX);

pub(super) async fn subscribe(link: Link, request: SubscribeRequest) -> Result<EventStream> {
    let (top, is_tree) = match &request.scope {
        Scope::Run(run) => (run.clone(), false),
        Scope::Tree(_, id) => (RunRef::latest(id.as_str()), true),
        Scope::Stream(_) => return Err(Error::unsupported("named streams")),
        _ => return Err(Error::unsupported("following more than one run and its children")),
    };
    let instance = match top.instance {
        Some(instance) => instance,
        None => link.find(&top).await?.info.instance,
    };
    let first = Followed::new(execution(&top.run_id, &wire::uuid(instance)), request.after);
    let mut follower = Follower {
        link,
        request,
        is_tree,
        runs: vec![first],
        known: HashSet::new(),
        found: BTreeMap::new(),
        safe: Cursor::START,
        rounds: 0,
        pause: Duration::ZERO,
    };
    if follower.request.live_only {
        follower.look_until_it_works(true).await?;
        follower.found.clear();
    }
    Ok(Box::pin(stream::try_unfold(follower, async |mut follower| {
        Ok(follower.next().await?.map(|event| (event, follower)))
    })))
}

/// Temporal has no code for these, and a worker that is down gets the same status.
fn has_no_state(error: &Error) -> bool {
    match error {
        Error::Unreachable(words) => {
            words.contains("closed before") || words.contains("failed state")
        }
        other => matches!(other, Error::Invalid { .. }),
    }
}

struct Followed {
    execution: WorkflowExecution,
    after: Cursor,
    seen_version: Option<i64>,
    is_parked: bool,
    is_done: bool,
}

impl Followed {
    fn new(execution: WorkflowExecution, after: Cursor) -> Self {
        Self { execution, after, seen_version: None, is_parked: false, is_done: false }
    }
}

struct Follower {
    link: Link,
    request: SubscribeRequest,
    is_tree: bool,
    runs: Vec<Followed>,
    /// The first executions of the children that have been met.
    known: HashSet<String>,
    found: BTreeMap<Cursor, LogEvent>,
    /// No event up to this one is still to be found.
    safe: Cursor,
    rounds: u32,
    pause: Duration,
}

impl Follower {
    async fn next(&mut self) -> Result<Option<LogEvent>> {
        loop {
            if let Some(first) = self.found.first_entry().filter(|first| *first.key() <= self.safe)
            {
                self.pause = SHORTEST_PAUSE;
                return Ok(Some(first.remove()));
            }
            let has_all_stored = self.rounds > u32::from(!self.known.is_empty());
            if self.runs.is_empty() || (has_all_stored && !self.request.follow) {
                return Ok(None);
            }
            if self.found.is_empty() {
                tokio::time::sleep(self.pause).await;
                self.pause = (self.pause * 3 / 2).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
            }
            // One run may have got further while another was asked. A round that begins after an event
            // was found sees all that came before it.
            let found_before = self.found.keys().next_back().copied().unwrap_or(self.safe);
            self.look_until_it_works(false).await?;
            self.safe =
                if self.known.is_empty() || self.runs.is_empty() { END } else { found_before };
            self.safe =
                self.safe.min(self.found.keys().next_back().copied().unwrap_or(found_before));
            self.rounds = self.rounds.saturating_add(1);
        }
    }

    /// A subscription that is to wait for events also waits for Temporal and for a worker.
    async fn look_until_it_works(&mut self, skips: bool) -> Result<()> {
        let mut place = 0;
        while place < self.runs.len() {
            match self.look(place, skips).await {
                Err(Error::Unreachable(reason)) if self.request.follow => {
                    tracing::debug!(reason, "a run cannot be followed just now");
                    tokio::time::sleep(LONGEST_PAUSE).await;
                }
                // A child that Temporal's retention has taken.
                Err(Error::NotFound { .. })
                    if self.known.contains(&self.runs[place].execution.run_id) =>
                {
                    drop(self.runs.remove(place))
                }
                Err(error) => return Err(error),
                Ok(()) if self.runs[place].is_done => drop(self.runs.remove(place)),
                Ok(()) => place += 1,
            }
        }
        Ok(())
    }

    async fn look(&mut self, place: usize, skips: bool) -> Result<()> {
        loop {
            let found = self.link.look_at(&self.runs[place].execution).await?;
            let was_parked =
                std::mem::replace(&mut self.runs[place].is_parked, found.parked.is_some());
            if let Some(reason) = found.parked.clone() {
                if !self.request.follow {
                    return Err(Error::parked(&found.info.run_id, reason));
                }
                if !was_parked {
                    let (major, minor) = self.runs[place].after.parts();
                    self.add_entry(
                        &found,
                        Cursor::new(major, minor.saturating_add(1)),
                        Note::Parked(reason).into(),
                    );
                }
                return Ok(());
            }
            if found.version.is_some() && found.version == self.runs[place].seen_version {
                return Ok(());
            }
            let last = match self.read(place, &found, skips).await {
                Err(Error::Parked { .. }) => continue,
                // It may have been ended before its code ran, or because that could not.
                Err(error)
                    if matches!(found.info.status, Status::Terminated | Status::TimedOut)
                        && has_no_state(&error) =>
                {
                    Cursor::START
                }
                last => last?,
            };
            if found.has_continued {
                let next = self.link.successor(&found.execution).await?;
                self.runs[place] = Followed::new(next, self.runs[place].after);
                continue;
            }
            if found.info.status.is_finished() {
                let stopped_by = match found.info.status {
                    Status::Terminated | Status::TimedOut => {
                        self.link.outcome_of(found.execution.clone()).await?.err()
                    }
                    _ => None,
                };
                let cursor = protocol::cursor(
                    found.closed_at_nanos.max(last.parts().0 + 1),
                    &found.info.run_id,
                );
                self.add_entry(
                    &found,
                    cursor,
                    Entry::Closed(Box::new(Closing::of(found.info.clone(), stopped_by))),
                );
                self.runs[place].is_done = true;
            }
            self.runs[place].seen_version = found.version;
            return Ok(());
        }
    }

    /// Reads the execution's new events, or passes over them, and returns the cursor of its last.
    async fn read(&mut self, place: usize, found: &Found, skips: bool) -> Result<Cursor> {
        loop {
            let news = self
                .link
                .news(&found.execution, if skips { END } else { self.runs[place].after })
                .await?;
            for (id, run_id) in news.children.into_iter().filter(|_| self.is_tree) {
                if self.known.insert(run_id.clone()) {
                    self.runs.push(Followed::new(execution(&id, &run_id), self.request.after));
                }
            }
            let reached = news.entries.last().map_or(news.last, |entry| entry.cursor);
            for entry in news.entries {
                self.add(
                    found,
                    entry.cursor,
                    entry.at,
                    Content::published(entry.event, entry.attempt),
                );
            }
            self.runs[place].after = reached.max(self.runs[place].after);
            if reached >= news.last {
                return Ok(news.last);
            }
        }
    }

    fn add_entry(&mut self, found: &Found, cursor: Cursor, entry: Entry) {
        if !self.request.published_only && cursor > self.request.after {
            self.add(found, cursor, found.info.updated_at, Content::Entry(entry));
        }
    }

    fn add(&mut self, found: &Found, cursor: Cursor, at: Timestamp, content: Content) {
        let source = Source::Run(RunRef::exactly(found.info.run_id.clone(), found.info.instance));
        self.found.insert(cursor, LogEvent::new(cursor, at, source, content));
    }
}

impl Link {
    pub(crate) async fn news(&self, of: &WorkflowExecution, after: Cursor) -> Result<News> {
        payload::decode(Some(&self.ask(of, NEWS_QUERY, payload::of(&after)).await?))
    }
}
