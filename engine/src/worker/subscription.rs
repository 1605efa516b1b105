//! A subscription's side: it learns from its watch how far to read, and reads the log.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use super::core::Core;
use super::link::{Access, Link};
use super::local::Local;
use super::watchers::{Heads, News, Topic, Watch};
use crate::Name;
use crate::client::{
    Content, EventStream, Filter, LogEvent, RunRef, Scope, Source, SubscribeRequest,
};
use crate::error::{Error, Result};
use crate::history::record::{Body, Record, RunKey, RunRecord};
use crate::history::{Chain, Cursor, Entry, Note};
use crate::log::{Reader, Seq};

/// So much is read at a time.
const PORTION_RECORDS: usize = 256;
const PORTION_BYTES: usize = 1 << 20;
const REMEMBERED_IDS: usize = 16 * 1024;

pub(super) async fn subscribe(link: Arc<Link>, request: SubscribeRequest) -> Result<EventStream> {
    let position = request.after.seq.max(1);
    let output = Output {
        after: request.after,
        published_only: request.published_only,
        ..Output::default()
    };
    let mut feed = Feed { link, request, watch: None, position, backlog: Backlog::None, output };
    feed.register().await?;
    Ok(Box::pin(futures_util::stream::try_unfold(feed, |mut feed| async move {
        Ok(feed.next().await?.map(|event| (event, feed)))
    })))
}

pub(super) async fn latest(link: &Arc<Link>, stream: Name) -> Result<Option<LogEvent>> {
    let end = link.ask(Access::Read, |core| Ok(core.journal.cut())).await?;
    let Some(seq) = link.search(move |catalog| catalog.last_stream_event(&stream, end)).await?
    else {
        return Ok(None);
    };
    let mut output = Output::default();
    link.read(move |link| {
        output.add_record(&mut link.view.reader(), seq).map(|()| output.events.pop_front())
    })
    .await?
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

/// Durable records that are still to be read.
enum Backlog {
    None,
    /// Runs whose records from this position on have not been traced yet.
    Runs(Heads, Seq),
    /// Traced runs, by their next record.
    Chains(BTreeMap<Seq, (Name, Chain)>),
    Stream(Name, Range<Seq>),
    Everything(Range<Seq>),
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
            Scope::Label(name, value) if self.position < end => {
                let filter = Filter::new().label(name, value);
                let finished = self
                    .link
                    .search(move |catalog| catalog.candidates(&filter, 1..end, usize::MAX))
                    .await?;
                let unread =
                    finished.into_iter().filter(|run| (self.position..end).contains(&run.head));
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
            Scope::Run(_) | Scope::Label(..) => Backlog::Runs(heads, self.position),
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
            Ok::<_, Error>((backlog.read(&mut link.view.reader(), positions, &mut output)?, output))
        };
        (self.backlog, self.output) = self.link.read(read).await??;
        Ok(())
    }
}

impl Backlog {
    /// Reads a portion, and returns what is left. `positions` are a stream's next records.
    fn read(self, reader: &mut Reader, positions: Vec<Seq>, output: &mut Output) -> Result<Self> {
        (output.records, output.bytes) = (0, 0);
        Ok(match self {
            Self::None => Self::None,
            Self::Runs(heads, from) => {
                let (peers, mut chains) = (heads.len(), BTreeMap::new());
                for (key, (id, head)) in heads {
                    let chain = Chain::since(reader, key, head, from, peers)?;
                    chains.extend(chain.peek().map(|next| (next, (id, chain))));
                }
                return Self::Chains(chains).read(reader, positions, output);
            }
            Self::Chains(mut chains) => {
                while output.has_room()
                    && let Some((_, (id, mut chain))) = chains.pop_first()
                {
                    chain
                        .next(reader)?
                        .into_iter()
                        .for_each(|record| output.add_run_record(&id, record));
                    chains.extend(chain.peek().map(|next| (next, (id, chain))));
                }
                if chains.is_empty() { Self::None } else { Self::Chains(chains) }
            }
            Self::Stream(..) if positions.is_empty() => Self::None,
            Self::Stream(stream, mut span) => {
                for seq in positions {
                    if output.has_room() {
                        output.add_record(reader, seq)?;
                        span.start = seq + 1;
                    }
                }
                Self::Stream(stream, span)
            }
            Self::Everything(mut span) => {
                while output.has_room()
                    && let Some(seq) = span.next()
                {
                    output.add_record(reader, seq)?;
                }
                if span.is_empty() { Self::None } else { Self::Everything(span) }
            }
        })
    }
}

#[derive(Default)]
struct Output {
    after: Cursor,
    published_only: bool,
    events: VecDeque<LogEvent>,
    saw_close: bool,
    /// What the current portion has read.
    records: usize,
    bytes: usize,
    run_ids: HashMap<RunKey, Name>,
}

impl Output {
    fn has_room(&self) -> bool {
        self.records < PORTION_RECORDS && self.bytes < PORTION_BYTES
    }

    fn add_record(&mut self, reader: &mut Reader, seq: Seq) -> Result<()> {
        let Record { at, body, size } = Record::read(reader, seq)?;
        match body {
            Body::Run(record) => {
                let id = self.run_id(reader, record.key)?;
                self.add_run_record(&id, record);
                return Ok(());
            }
            Body::Stream { stream, event } => {
                let (cursor, content) =
                    (Cursor { seq, index: 0 }, Content::Published { event, attempt: None });
                self.events.extend((cursor > self.after).then_some(LogEvent {
                    cursor,
                    at,
                    source: Source::Stream(stream),
                    content,
                }));
            }
            Body::Schedule(_) | Body::Checkpoint(_) | Body::Pace(_) => {}
        }
        (self.records, self.bytes) = (self.records + 1, self.bytes + size);
        Ok(())
    }

    fn run_id(&mut self, reader: &mut Reader, key: RunKey) -> Result<Name> {
        if let Some(id) = self.run_ids.get(&key) {
            return Ok(id.clone());
        }
        let Some(Entry::Opened(opening)) =
            RunRecord::read(reader, key, key)?.entries.into_iter().next()
        else {
            return Err(reader.damage_at(key, "a run's first record does not open it"));
        };
        if self.run_ids.len() == REMEMBERED_IDS {
            self.run_ids.clear();
        }
        Ok(self.run_ids.entry(key).or_insert(opening.run_id).clone())
    }

    fn add_run_record(&mut self, id: &Name, record: RunRecord) {
        (self.records, self.bytes) = (self.records + 1, self.bytes + record.size);
        let source = Source::Run(RunRef::exactly(id.clone(), record.key));
        for item in record.into_entries() {
            self.saw_close |= matches!(item.entry, Entry::Closed(_));
            let attempt = match item.entry {
                Entry::Note(Note::Published { op, attempt, .. }) => Some((op, attempt)),
                _ => None,
            };
            let published = item.published().map(|(cursor, event)| {
                (cursor, Content::Published { event: event.clone(), attempt })
            });
            let published: Vec<_> = published.collect();
            let (at, is_wanted) = (item.at, !self.published_only && attempt.is_none());
            let contents = is_wanted
                .then_some((item.cursor, Content::Entry(item.entry)))
                .into_iter()
                .chain(published);
            let unseen = contents.filter(|(cursor, _)| *cursor > self.after);
            self.events.extend(unseen.map(|(cursor, content)| LogEvent {
                cursor,
                at,
                source: source.clone(),
                content,
            }));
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
            Scope::Label(name, value) => {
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
