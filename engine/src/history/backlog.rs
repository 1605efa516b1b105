//! What a subscription has still to read, and turning records into its events.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Range;

use super::info::RunRef;
use super::log_event::{Content, LogEvent, Source};
use crate::Name;
use crate::error::{Error, Result};
use crate::history::record::{Body, Record, RunKey, RunRecord};
use crate::history::{Chain, Cursor, Entry, Note, Waymarks};
use crate::log::{Reader, Seq};

/// Runs by key, each with its id and its last record.
pub(crate) type Heads = BTreeMap<RunKey, (Name, Seq)>;

/// So much is read at a time.
pub(crate) const PORTION_RECORDS: usize = 256;
const PORTION_BYTES: usize = 1 << 20;
const REMEMBERED_IDS: usize = 16 * 1024;

/// Compaction can take a record away between finding and reading it.
pub(crate) fn unless_deleted<T>(read: Result<T>) -> Result<Option<T>> {
    match read {
        Err(Error::Deleted) => Ok(None),
        read => read.map(Some),
    }
}

/// Durable records that are still to be read.
pub(crate) enum Backlog {
    None,
    /// Runs whose records from this position on have not been traced yet.
    Runs(Heads, Seq),
    /// Traced runs, by their next record.
    Chains(BTreeMap<Seq, (Name, Chain)>),
    Stream(Name, Range<Seq>),
    Everything(Range<Seq>),
}

impl Backlog {
    /// Reads a portion, and returns what is left. `positions` are a stream's next records, a whole
    /// portion of them if it has so many.
    pub fn read(
        self,
        reader: &mut Reader,
        waymarks: &Waymarks,
        positions: Vec<Seq>,
        output: &mut Output,
    ) -> Result<Self> {
        (output.records, output.bytes) = (0, 0);
        Ok(match self {
            Self::None => Self::None,
            Self::Runs(heads, from) => {
                let (peers, mut chains) = (heads.len(), BTreeMap::new());
                for (key, (id, head)) in heads {
                    let chain = unless_deleted(Chain::with_waymarks(
                        reader,
                        key,
                        from..=head,
                        peers,
                        waymarks,
                    ))?;
                    output.met_deleted_run |= chain.is_none();
                    chains.extend(chain.and_then(|chain| Some((chain.peek()?, (id, chain)))));
                }
                return Self::Chains(chains).read(reader, waymarks, positions, output);
            }
            Self::Chains(mut chains) => {
                while output.has_room()
                    && let Some((_, (id, mut chain))) = chains.pop_first()
                {
                    let Some(record) = unless_deleted(chain.next(reader))? else {
                        output.met_deleted_run = true;
                        continue;
                    };
                    record.into_iter().for_each(|record| output.add_run_record(&id, record));
                    chains.extend(chain.peek().map(|next| (next, (id, chain))));
                }
                if chains.is_empty() { Self::None } else { Self::Chains(chains) }
            }
            Self::Stream(stream, mut span) => {
                let mut has_more = positions.len() == PORTION_RECORDS;
                for seq in positions {
                    if output.has_room() {
                        unless_deleted(output.add_record(reader, seq))?;
                        span.start = seq + 1;
                    } else {
                        has_more = true;
                    }
                }
                if has_more { Self::Stream(stream, span) } else { Self::None }
            }
            Self::Everything(mut span) => {
                while output.has_room()
                    && let Some(seq) = reader.next_in(&mut span)?
                {
                    unless_deleted(output.add_record(reader, seq))?;
                }
                if span.is_empty() { Self::None } else { Self::Everything(span) }
            }
        })
    }
}

#[derive(Default)]
pub(crate) struct Output {
    after: Cursor,
    published_only: bool,
    pub events: VecDeque<LogEvent>,
    pub saw_close: bool,
    pub met_deleted_run: bool,
    /// What the current portion has read.
    records: usize,
    bytes: usize,
    run_ids: HashMap<RunKey, Name>,
}

impl Output {
    pub fn new(after: Cursor, published_only: bool) -> Self {
        Self { after, published_only, ..Self::default() }
    }

    fn has_room(&self) -> bool {
        self.records < PORTION_RECORDS && self.bytes < PORTION_BYTES
    }

    pub fn add_record(&mut self, reader: &mut Reader, seq: Seq) -> Result<()> {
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
            Body::Schedule(_)
            | Body::Checkpoint(_)
            | Body::Pace(_)
            | Body::Deletion(_)
            | Body::LastDeletion(_) => {}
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
