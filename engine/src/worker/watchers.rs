//! Telling subscriptions how far they can read. They read the events themselves, from the log, so
//! a slow one holds nothing up.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::journal::{Effect, Journal};
use crate::Name;
use crate::history::backlog::Heads;
use crate::history::record::RunKey;
use crate::history::state::RunState;
use crate::log::Seq;

/// A subscription that falls further behind than this many runs looks them up afresh.
const MOST_HEADS: usize = 4096;

pub(super) enum Topic {
    Run(RunKey),
    Label(String, String),
    Stream(Name),
    All,
}

#[derive(Default)]
pub(super) struct Watch {
    news: Mutex<Pending>,
    changed: Notify,
}

#[derive(Default)]
struct Pending {
    heads: Heads,
    overflowed: bool,
    closed: bool,
}

pub(super) enum News {
    Heads(Heads),
    TooMuch,
    EngineStopped,
}

impl Watch {
    pub async fn next(&self) -> News {
        loop {
            match &mut *self.news.lock() {
                Pending { overflowed: true, .. } => return News::TooMuch,
                Pending { heads, .. } if !heads.is_empty() => {
                    return News::Heads(std::mem::take(heads));
                }
                Pending { closed: true, .. } => return News::EngineStopped,
                _ => {}
            }
            self.changed.notified().await;
        }
    }

    fn change(&self, change: impl FnOnce(&mut Pending)) {
        change(&mut self.news.lock());
        self.changed.notify_one();
    }
}

/// A watch, under a number that orders it among the others.
type Entry = (u64, Weak<Watch>);

#[derive(Default)]
pub(super) struct Watchers {
    by_run: HashMap<RunKey, Vec<Entry>>,
    by_label: HashMap<String, HashMap<String, Vec<Entry>>>,
    by_stream: HashMap<Name, Vec<Entry>>,
    of_all: Vec<Entry>,
    added: u64,
    /// Entries, counting those whose subscription has gone.
    count: usize,
    prune_at: usize,
    /// The news of the batch being filled.
    staged: BTreeMap<u64, (Weak<Watch>, Heads)>,
}

impl Watchers {
    pub fn add(&mut self, topic: Topic) -> Arc<Watch> {
        if self.count >= self.prune_at {
            self.prune();
        }
        let watch = Arc::new(Watch::default());
        let entries = match topic {
            Topic::Run(key) => self.by_run.entry(key).or_default(),
            Topic::Label(name, value) => {
                self.by_label.entry(name).or_default().entry(value).or_default()
            }
            Topic::Stream(stream) => self.by_stream.entry(stream).or_default(),
            Topic::All => &mut self.of_all,
        };
        entries.push((self.added, Arc::downgrade(&watch)));
        (self.added, self.count) = (self.added + 1, self.count + 1);
        watch
    }

    fn prune(&mut self) {
        let mut count = 0;
        let mut keep = |entries: &mut Vec<Entry>| {
            entries.retain(|(_, watch)| watch.strong_count() > 0);
            count += entries.len();
            !entries.is_empty()
        };
        keep(&mut self.of_all);
        self.by_run.retain(|_, entries| keep(entries));
        self.by_stream.retain(|_, entries| keep(entries));
        self.by_label.retain(|_, by_value| {
            by_value.retain(|_, entries| keep(entries));
            !by_value.is_empty()
        });
        (self.count, self.prune_at) = (count, 2 * count + 16);
    }

    pub fn touch_run(&mut self, key: RunKey, state: &RunState) {
        if self.count == 0 {
            return;
        }
        let labelled = state
            .extra()
            .labels
            .iter()
            .filter_map(|(name, value)| self.by_label.get(name)?.get(value));
        stage(
            &mut self.staged,
            labelled.chain(self.by_run.get(&key)).flatten(),
            key,
            &state.id,
            state.head,
        );
        stage(&mut self.staged, &self.of_all, 0, &state.id, state.head);
    }

    pub fn touch_stream(&mut self, stream: &Name, seq: Seq) {
        stage(
            &mut self.staged,
            self.by_stream.get(stream).into_iter().flatten().chain(&self.of_all),
            0,
            stream,
            seq,
        );
    }

    /// Each watch gets a batch's news in one piece, or it could read past a run it has not heard of.
    pub fn flush(&mut self, journal: &mut Journal) {
        if self.staged.is_empty() {
            return;
        }
        let staged = std::mem::take(&mut self.staged);
        journal.after_sync(Effect::Tell(Box::new(|| {
            for (watch, heads) in
                staged.into_values().filter_map(|(watch, heads)| Some((watch.upgrade()?, heads)))
            {
                watch.change(|news| {
                    news.heads.extend(heads);
                    news.overflowed |= news.heads.len() > MOST_HEADS;
                    if news.overflowed {
                        news.heads.clear();
                    }
                });
            }
        })));
    }
}

fn stage<'a>(
    staged: &mut BTreeMap<u64, (Weak<Watch>, Heads)>,
    entries: impl IntoIterator<Item = &'a Entry>,
    key: RunKey,
    name: &Name,
    head: Seq,
) {
    for (number, watch) in entries.into_iter().filter(|(_, watch)| watch.strong_count() > 0) {
        let (_, heads) = staged.entry(*number).or_insert_with(|| (watch.clone(), Heads::new()));
        let (_, known) = heads.entry(key).or_insert_with(|| (name.clone(), head));
        *known = head.max(*known);
    }
}

impl Drop for Watchers {
    fn drop(&mut self) {
        let labelled = self.by_label.values().flat_map(HashMap::values);
        let entries = self
            .by_run
            .values()
            .chain(labelled)
            .chain(self.by_stream.values())
            .chain([&self.of_all])
            .flatten();
        entries
            .filter_map(|(_, watch)| watch.upgrade())
            .for_each(|watch| watch.change(|news| news.closed = true));
    }
}
