//! Following a log from outside, by looking at it again and again.

use std::collections::VecDeque;

use futures_util::stream;
use tokio::time::Instant;

use super::LogReader;
use super::client::{LiveLog, POLL_INTERVAL};
use super::reader::StoredRun;
use crate::client::{EventStream, Filter, LogEvent, RunRef, Scope, Source, SubscribeRequest};
use crate::error::{Error, Result};
use crate::history::Waymarks;
use crate::history::backlog::{Backlog, Output};
use crate::history::read_ahead::ReadAhead;
use crate::log::Seq;

pub(super) async fn subscribe(log: LiveLog, request: SubscribeRequest) -> Result<EventStream> {
    let ahead = ReadAhead::new(log.portions.clone());
    let feed = log.look(move |log| Feed::new(log, request, ahead)).await?;
    let state = (log, feed, Instant::now());
    Ok(Box::pin(stream::try_unfold(state, async |(log, mut feed, mut looked_at)| {
        loop {
            // Another process deletes, so only a look at the log tells whether the events still exist.
            if looked_at.elapsed() < POLL_INTERVAL
                && let Some(event) = feed.ahead.pop()
            {
                return Ok(Some((event, (log, feed, looked_at))));
            }
            if !feed.ahead.has_any() && matches!(feed.backlog, Backlog::None) {
                if !feed.follows {
                    return Ok(None);
                }
                tokio::time::sleep(POLL_INTERVAL).await;
            }
            feed = log.look(move |log| feed.advance(log).map(|()| feed)).await?;
            looked_at = Instant::now();
        }
    })))
}

struct Feed {
    scope: Scope,
    follows: bool,
    /// Records before this one have been read, or are in the backlog.
    position: Seq,
    backlog: Backlog,
    output: Output,
    ahead: ReadAhead,
    skips_deleted: bool,
}

impl Feed {
    fn new(log: &LogReader, request: SubscribeRequest, ahead: ReadAhead) -> Result<Self> {
        let end = log.view().next_seq();
        if request.after.seq >= end {
            return Err(Error::invalid("cursor", "it lies past the end of this log"));
        }
        let scope = match request.scope {
            Scope::Run(run) => {
                Scope::Run(RunRef::exactly(run.run_id.clone(), log.locate(&run)?.key()))
            }
            other => other,
        };
        let mut feed = Self {
            scope,
            follows: request.follow,
            position: if request.live_only { end } else { request.after.seq.max(1) },
            backlog: Backlog::None,
            output: Output::new(request.after, request.published_only),
            ahead,
            skips_deleted: request.skip_deleted,
        };
        feed.take_on_news(log).map(|()| feed)
    }

    fn take_on_news(&mut self, log: &LogReader) -> Result<()> {
        let end = log.view().next_seq();
        let from = std::mem::replace(&mut self.position, end);
        let head_of = |run: StoredRun<'_>| {
            (run.head() >= from).then(|| (run.key(), (run.id().clone(), run.head())))
        };
        self.backlog = match &self.scope {
            Scope::Run(run) => {
                let run = log.locate(run).map_err(|_| Error::Deleted)?;
                self.follows &= matches!(run, StoredRun::Open(..));
                Backlog::Runs(head_of(run).into_iter().collect(), from)
            }
            Scope::Stream(_) => return Err(Error::unsupported("named streams")),
            _ if from >= end => Backlog::None,
            Scope::Label(name, value) | Scope::Tree(name, value) => {
                let filter = Filter::new().label(name, value);
                Backlog::Runs(
                    log.stored_in(..)
                        .filter(|run| run.matches(&filter))
                        .filter_map(head_of)
                        .collect(),
                    from,
                )
            }
            Scope::All => Backlog::Everything(from..end),
        };
        Ok(())
    }

    /// Makes sure that the events which are due next still exist, and reads some if none is in memory.
    fn advance(&mut self, log: &LogReader) -> Result<()> {
        let (mut events, mut met_deleted) = (self.ahead.take(), false);
        if events.is_empty() && self.ahead.has_any() {
            (events, met_deleted) = self.ahead.read_again(&mut log.view().reader())?;
        } else if events.is_empty() {
            events = self.read_portion(log)?;
            met_deleted = std::mem::take(&mut self.output.met_deleted_run);
        }
        let count = events.len();
        // Which events of named streams have been deleted is not known here, so none is given.
        events.retain(|event| matches!(&event.source, Source::Run(run) if log.locate(run).is_ok()));
        if (met_deleted || events.len() < count) && !self.has_runs_left(log) {
            return Err(Error::Deleted);
        }
        self.ahead.put(events);
        Ok(())
    }

    fn read_portion(&mut self, log: &LogReader) -> Result<VecDeque<LogEvent>> {
        if matches!(self.backlog, Backlog::None) {
            self.take_on_news(log)?;
        }
        let backlog = std::mem::replace(&mut self.backlog, Backlog::None);
        self.backlog = backlog.read(
            &mut log.view().reader(),
            &Waymarks::default(),
            Vec::new(),
            &mut self.output,
        )?;
        Ok(std::mem::take(&mut self.output.events))
    }

    fn has_runs_left(&self, log: &LogReader) -> bool {
        match &self.scope {
            Scope::Run(_) => false,
            Scope::Label(name, value) | Scope::Tree(name, value) if !self.skips_deleted => {
                // A run that has taken the label since belongs to whoever has reused the id.
                let filter = Filter::new().label(name, value);
                log.stored_in(..log.last_deletion()).any(|run| run.matches(&filter))
            }
            _ => true,
        }
    }
}
