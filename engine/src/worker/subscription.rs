//! A subscription's side: it learns from its watch how far to read, and reads the log.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::stream;
use tokio::sync::Semaphore;

use super::core::Core;
use super::deletion::retain_existing;
use super::link::{Access, Link};
use super::listing;
use super::local::Local;
use super::watchers::{News, Topic, Watch};
use crate::client::{EventStream, Filter, LogEvent, Scope, SubscribeRequest};
use crate::error::{Error, Result};
use crate::history::backlog::{Backlog, Heads, Output, PORTION_RECORDS, unless_deleted};
use crate::history::read_ahead::{PortionCache, ReadAhead};
use crate::history::record::RunKey;
use crate::log::Seq;
use crate::{Cursor, Name};

/// A portion can be a record of many megabytes, and all subscribers may want it at the same moment.
const MAX_PORTION_READS: usize = 4;

/// What the subscriptions of one engine share.
pub(super) struct Subscriptions {
    cache: Arc<PortionCache>,
    reads: Arc<Semaphore>,
}

impl Default for Subscriptions {
    fn default() -> Self {
        Self { cache: Arc::default(), reads: Arc::new(Semaphore::new(MAX_PORTION_READS)) }
    }
}

pub(super) async fn subscribe(link: Arc<Link>, request: SubscribeRequest) -> Result<EventStream> {
    let is_whole = request.after == Cursor::START && !request.follow && !request.live_only;
    let mut feed = Feed::new(link, request);
    let mut unkept = None;
    if let (Scope::Stream(stream), true, None) =
        (&feed.request.scope, is_whole, feed.link.stop_reason.get())
    {
        match feed.link.short_streams.find(stream) {
            Ok(events) => {
                feed.ahead.put(events.iter().cloned().collect());
                return Ok(feed.into_stream());
            }
            Err(version) => unkept = Some((stream.clone(), version)),
        }
    }
    feed.register().await?;
    if !feed.request.skip_deleted {
        check_not_deleted(&feed.link, feed.request.after.seq).await?;
    }
    if let Some((stream, version)) = unkept {
        let events = feed.read_portion().await?;
        if matches!(feed.backlog, Backlog::None) {
            feed.link.short_streams.keep(&stream, version, events.iter());
        }
        feed.ahead.put(events);
    }
    Ok(feed.into_stream())
}

async fn check_not_deleted(link: &Arc<Link>, seq: Seq) -> Result<()> {
    if !(1..link.last_deletion.load(Ordering::SeqCst)).contains(&seq) {
        return Ok(());
    }
    let mut events = events_at(link, seq).await?;
    let had_any = !events.is_empty();
    retain_existing(link, &mut events).await?;
    if had_any && events.is_empty() { Err(Error::Deleted) } else { Ok(()) }
}

async fn events_at(link: &Arc<Link>, seq: Seq) -> Result<VecDeque<LogEvent>> {
    let mut output = Output::default();
    link.read(move |link| output.add_record(&mut link.view.reader(), seq).map(|()| output.events))
        .await?
}

pub(super) async fn latest(link: &Arc<Link>, stream: Name) -> Result<Option<LogEvent>> {
    let end = link.ask(Access::Read, |core| Ok(core.journal.cut())).await?;
    loop {
        let stream = stream.clone();
        let Some(seq) = link.search(move |catalog| catalog.last_stream_event(&stream, end)).await?
        else {
            return Ok(None);
        };
        if let Some(mut events) = unless_deleted(events_at(link, seq).await)? {
            return Ok(events.pop_front());
        }
    }
}

struct Feed {
    link: Arc<Link>,
    request: SubscribeRequest,
    /// Absent once no more can come.
    watch: Option<Arc<Watch>>,
    /// Records before this one have been read, or are in the backlog.
    position: Seq,
    backlog: Backlog,
    output: Output,
    ahead: ReadAhead,
    /// The last deletion before it began. The index has told it of no run that was gone by then.
    first_deletion: Seq,
    /// What has been read ahead is free of all that was deleted up to here.
    checked_deletion: Seq,
}

impl Feed {
    fn new(link: Arc<Link>, request: SubscribeRequest) -> Self {
        let last_deletion = link.last_deletion.load(Ordering::SeqCst);
        // One that is not durable yet may not have reached every view.
        let deletion = if last_deletion < link.view.next_seq() { last_deletion } else { 0 };
        Self {
            watch: None,
            position: request.after.seq.max(1),
            backlog: Backlog::None,
            output: Output::new(request.after, request.published_only),
            ahead: ReadAhead::new(link.subscriptions.cache.clone()),
            first_deletion: deletion,
            checked_deletion: deletion,
            link,
            request,
        }
    }

    fn into_stream(self) -> EventStream {
        Box::pin(stream::try_unfold(self, |mut feed| async move {
            Ok(feed.next().await?.map(|event| (event, feed)))
        }))
    }

    fn last_deletion(&self) -> Seq {
        self.link.last_deletion.load(Ordering::SeqCst)
    }

    async fn next(&mut self) -> Result<Option<LogEvent>> {
        loop {
            // Twice, since the caller may leave the first check unpolled for any time. Checking until
            // nothing changes would starve a subscriber while retention is at work.
            for _ in 0..2 {
                if self.ahead.has_any() && self.checked_deletion != self.last_deletion() {
                    let events = self.ahead.take();
                    let events = self.without_deleted(events, false).await?;
                    self.ahead.put(events);
                }
            }
            if let Some(event) = self.ahead.pop() {
                return Ok(Some(event));
            }
            if self.ahead.has_any() {
                let events = self.read_again().await?;
                self.ahead.put(events);
                continue;
            }
            if !matches!(self.backlog, Backlog::None) {
                let events = self.read_portion().await?;
                self.ahead.put(events);
                continue;
            }
            let has_ended = self.output.saw_close && matches!(self.request.scope, Scope::Run(_));
            let Some(watch) = self.watch.as_ref().filter(|_| !has_ended) else { return Ok(None) };
            match watch.next().await {
                News::Heads(heads) => {
                    let end = heads.values().map(|(_, head)| head + 1).max().unwrap_or(0);
                    self.take_on(heads, end);
                }
                News::TooMuch => self.register().await?,
                News::EngineStopped => return Err(self.link.stop_reason()),
            }
        }
    }

    /// Begins watching, and takes on all that was recorded until then.
    async fn register(&mut self) -> Result<()> {
        let (scope, follow) = (self.request.scope.clone(), self.request.follow);
        let (watch, mut heads, end) =
            self.link.ask(Access::Read, move |core| Ok(core.watch(&scope, follow))).await?;
        if self.request.after.seq >= end {
            return Err(Error::invalid("cursor", "it lies past the end of this log"));
        }
        if std::mem::take(&mut self.request.live_only) {
            self.position = end;
        }
        match &self.request.scope {
            Scope::Run(run) if heads.is_empty() => {
                let run = Local(self.link.clone()).finished(run).await?;
                heads.insert(run.key, (run.id, run.head));
            }
            Scope::Label(name, value) | Scope::Tree(name, value) if self.position < end => {
                let filter = Filter::new().label(name, value);
                let asked = filter.clone();
                let finished = self
                    .link
                    .search(move |catalog| catalog.candidates(&asked, 1..end, usize::MAX))
                    .await?;
                let unread = finished
                    .into_iter()
                    .filter(|run| (self.position..end).contains(&run.head) && run.matches(&filter));
                heads.extend(unread.map(|run| (run.key, (run.id, run.head))));
            }
            _ => {}
        }
        self.watch = watch;
        self.take_on(heads, end);
        Ok(())
    }

    fn take_on(&mut self, heads: Heads, end: Seq) {
        self.backlog = match &self.request.scope {
            Scope::Run(_) | Scope::Label(..) | Scope::Tree(..) => {
                Backlog::Runs(heads, self.position)
            }
            Scope::Stream(stream) => Backlog::Stream(stream.clone(), self.position..end),
            Scope::All => Backlog::Everything(self.position..end),
        };
        self.position = self.position.max(end);
    }

    async fn read_portion(&mut self) -> Result<VecDeque<LogEvent>> {
        let mut positions = Vec::new();
        if let Backlog::Stream(stream, span) = &self.backlog {
            let (stream, span) = (stream.clone(), span.clone());
            positions = self
                .link
                .search(move |catalog| {
                    catalog.stream_events(&stream, span.clone(), PORTION_RECORDS)
                })
                .await?;
        }
        let (backlog, mut output) =
            (std::mem::replace(&mut self.backlog, Backlog::None), std::mem::take(&mut self.output));
        let read = move |link: &Link| {
            Ok::<_, Error>((
                backlog.read(&mut link.view.reader(), &link.waymarks, positions, &mut output)?,
                output,
            ))
        };
        (self.backlog, self.output) = self.read_in_turn(read).await??;
        let events = std::mem::take(&mut self.output.events);
        let met_deleted = std::mem::take(&mut self.output.met_deleted_run);
        self.without_deleted(events, met_deleted).await
    }

    async fn read_again(&mut self) -> Result<VecDeque<LogEvent>> {
        let spare = ReadAhead::new(self.link.subscriptions.cache.clone());
        let mut ahead = std::mem::replace(&mut self.ahead, spare);
        let read = move |link: &Link| (ahead.read_again(&mut link.view.reader()), ahead);
        let (read, ahead) = self.read_in_turn(read).await?;
        self.ahead = ahead;
        let (events, met_deleted) = read?;
        self.without_deleted(events, met_deleted).await
    }

    async fn read_in_turn<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Link) -> T + Send + 'static,
    ) -> Result<T> {
        // An agent's start reads its session's stream, and must not wait behind subscribers.
        let is_lookup = matches!(self.request.scope, Scope::Stream(_)) && !self.request.follow;
        if is_lookup || !self.link.view.folder().fs.blocks() {
            return self.link.read(read).await;
        }
        let link = self.link.clone();
        // On a task of its own, or a subscriber that stops polling would keep its turn.
        let reading = tokio::spawn(async move {
            let _turn = link.subscriptions.reads.clone().acquire_owned().await;
            link.read(read).await
        });
        reading.await.map_err(|error| Error::Internal(error.to_string()))?
    }

    /// Leaves out what has been deleted. A subscription that has thereby lost the last of its runs
    /// ends, since it would otherwise wait for their end for ever.
    async fn without_deleted(
        &mut self,
        mut events: VecDeque<LogEvent>,
        met_deleted: bool,
    ) -> Result<VecDeque<LogEvent>> {
        let (deletion, count) = (self.last_deletion(), events.len());
        // The other scopes found their records through the index, which forgets at once.
        if self.request.scope == Scope::All || deletion != self.first_deletion {
            retain_existing(&self.link, &mut events).await?;
        }
        self.checked_deletion = deletion;
        if (met_deleted || events.len() < count) && !self.has_runs_left().await? {
            return Err(Error::Deleted);
        }
        Ok(events)
    }

    async fn has_runs_left(&self) -> Result<bool> {
        match &self.request.scope {
            Scope::Run(_) => Ok(false),
            Scope::Label(name, value) | Scope::Tree(name, value) if !self.request.skip_deleted => {
                // A run that has taken the label since belongs to whoever has reused the id.
                let before = self.last_deletion().to_string();
                let filter = Filter::new().label(name, value);
                let left = listing::list(&self.link, &filter, Some(&before), 1).await?;
                Ok(!left.items.is_empty())
            }
            _ => Ok(true),
        }
    }
}

impl Core {
    /// The open runs in scope, and the position from which on the watch tells of all news.
    fn watch(&mut self, scope: &Scope, follow: bool) -> (Option<Arc<Watch>>, Heads, Seq) {
        let head_of =
            |key: RunKey| Some((key, self.state(key).map(|state| (state.id.clone(), state.head))?));
        let (topic, heads) = match scope {
            Scope::Run(run) => (
                self.resolve(run).map(Topic::Run),
                self.resolve(run).and_then(head_of).into_iter().collect(),
            ),
            Scope::Label(name, value) | Scope::Tree(name, value) => {
                let candidates =
                    self.labelled.candidates(&[(name.clone(), value.clone())].into(), RunKey::MAX);
                let has_label = |key: &RunKey| {
                    self.state(*key)
                        .is_some_and(|state| state.extra().labels.get(name) == Some(value))
                };
                let heads = candidates
                    .into_iter()
                    .flatten()
                    .filter(has_label)
                    .filter_map(head_of)
                    .collect();
                (Some(Topic::Label(name.clone(), value.clone())), heads)
            }
            Scope::Stream(stream) => (Some(Topic::Stream(stream.clone())), Heads::new()),
            Scope::All => (Some(Topic::All), Heads::new()),
        };
        (
            topic.filter(|_| follow).map(|topic| self.callers.watchers.add(topic)),
            heads,
            self.journal.cut(),
        )
    }
}
