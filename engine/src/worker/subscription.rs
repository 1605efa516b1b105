//! A subscription's side: it learns from its watch how far to read, and reads the log.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::stream;

use super::core::Core;
use super::deletion::retain_existing;
use super::link::{Access, Link};
use super::local::Local;
use super::watchers::{News, Topic, Watch};
use crate::client::{EventStream, Filter, LogEvent, Scope, SubscribeRequest};
use crate::error::{Error, Result};
use crate::history::backlog::{Backlog, Heads, Output, PORTION_RECORDS, unless_deleted};
use crate::history::record::RunKey;
use crate::log::Seq;
use crate::{Cursor, Name};

pub(super) async fn subscribe(link: Arc<Link>, request: SubscribeRequest) -> Result<EventStream> {
    let is_whole = request.after == Cursor::START && !request.follow && !request.live_only;
    let mut unkept = None;
    if let (Scope::Stream(stream), true, None) = (&request.scope, is_whole, link.stop_reason.get())
    {
        match link.short_streams.find(stream) {
            Ok(events) => {
                return Ok(Box::pin(stream::iter(
                    (0..events.len()).map(move |index| Ok(events[index].clone())),
                )));
            }
            Err(version) => unkept = Some((stream.clone(), version)),
        }
    }
    let position = request.after.seq.max(1);
    let output = Output::new(request.after, request.published_only);
    let mut feed = Feed { link, request, watch: None, position, backlog: Backlog::None, output };
    feed.register().await?;
    if !feed.request.skip_deleted {
        check_not_deleted(&feed.link, feed.request.after.seq).await?;
    }
    if let Some((stream, version)) = unkept {
        feed.read_portion().await?;
        if matches!(feed.backlog, Backlog::None) {
            feed.link.short_streams.keep(&stream, version, feed.output.events.iter());
        }
    }
    Ok(Box::pin(stream::try_unfold(feed, |mut feed| async move {
        Ok(feed.next().await?.map(|event| (event, feed)))
    })))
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
}

impl Feed {
    async fn next(&mut self) -> Result<Option<LogEvent>> {
        loop {
            if let Some(event) = self.output.events.pop_front() {
                return Ok(Some(event));
            }
            if !matches!(self.backlog, Backlog::None) {
                self.read_portion().await?;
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

    async fn read_portion(&mut self) -> Result<()> {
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
        (self.backlog, self.output) = self.link.read(read).await??;
        match self.request.scope {
            // The others found their records through the index, which forgets at once.
            Scope::All => retain_existing(&self.link, &mut self.output.events).await,
            Scope::Run(_) if self.output.met_deleted_run => Err(Error::Deleted),
            _ => Ok(()),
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
