//! Following a log from outside, by looking at it again and again.

use futures_util::stream;

use super::LogReader;
use super::client::{LiveLog, POLL_INTERVAL};
use super::reader::StoredRun;
use crate::client::{EventStream, Filter, LogEvent, RunRef, Scope, Source, SubscribeRequest};
use crate::error::{Error, Result};
use crate::history::Waymarks;
use crate::history::backlog::{Backlog, Output};
use crate::log::Seq;

pub(super) async fn subscribe(log: LiveLog, request: SubscribeRequest) -> Result<EventStream> {
    let feed = log.look(move |log| Feed::new(log, request)).await?;
    Ok(Box::pin(stream::try_unfold((log, feed), async |(log, mut feed)| {
        loop {
            if let Some(event) = feed.output.events.pop_front() {
                return Ok(Some((event, (log, feed))));
            }
            if matches!(feed.backlog, Backlog::None) {
                if !feed.follows {
                    return Ok(None);
                }
                tokio::time::sleep(POLL_INTERVAL).await;
            }
            feed = log.look(move |log| feed.read_portion(log).map(|()| feed)).await?;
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
}

impl Feed {
    fn new(log: &LogReader, request: SubscribeRequest) -> Result<Self> {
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

    fn read_portion(&mut self, log: &LogReader) -> Result<()> {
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
        // Which events of named streams have been deleted is not known here, so none is given.
        let is_of_existing_run =
            |event: &LogEvent| matches!(&event.source, Source::Run(run) if log.locate(run).is_ok());
        self.output.events.retain(is_of_existing_run);
        Ok(())
    }
}
