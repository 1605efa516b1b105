//! What the outside world has been told or has seen done, and holding a log against it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use cairnflow_engine::client::{Content, LogEvent, RunInfo, Source, Subscription};
use cairnflow_engine::history::{Entry, Event, History, Note, Published};
use cairnflow_engine::inspect::{LogReader, Verdict};
use cairnflow_engine::{Cursor, Status, Workflows};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::jobs::Clients;

/// Something that has reached the outside world.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are named for what they hold")]
pub enum Fact {
    /// A start was acknowledged.
    Started { run: String },
    /// A signal that carries this number was acknowledged.
    Signalled { run: String, number: u64 },
    /// A client was told that the run has ended.
    Ended { run: String, status: Status },
    /// An event of a named stream was acknowledged.
    Published { cursor: Cursor, text: String },
    /// An activity's code began to run.
    Began { run: String, op: u64, attempt: u32, at_most_once: bool },
    /// A planner was called.
    Planned { run: String },
    /// A subscriber got this.
    Saw(Box<LogEvent>),
    /// From now on the run and those below it may be gone.
    MayGo { run: String },
    /// Their deletion was acknowledged.
    Deleted { run: String },
}

/// Where facts are told.
#[derive(Clone)]
pub struct Witness(Arc<dyn Fn(Fact) + Send + Sync>);

impl Witness {
    /// One that hands each fact to `listener`.
    pub fn new(listener: impl Fn(Fact) + Send + Sync + 'static) -> Self {
        Self(Arc::new(listener))
    }

    pub(crate) fn deaf() -> Self {
        Self::new(drop)
    }

    pub(crate) fn tell(&self, fact: Fact) {
        (self.0)(fact);
    }

    pub(crate) fn attempt(
        &self,
        run: &str,
        idempotency_key: &str,
        attempt: u32,
        at_most_once: bool,
    ) {
        let op =
            idempotency_key.rsplit(|character: char| !character.is_ascii_digit()).next().unwrap();
        self.tell(Fact::Began {
            run: run.to_owned(),
            op: op.parse().unwrap(),
            attempt,
            at_most_once,
        });
    }

    /// Tells of a subscription's events until it ends.
    pub async fn watch(self, mut events: Subscription) {
        while let Some(Ok(event)) = events.next().await {
            self.tell(Fact::Saw(Box::new(event)));
        }
    }
}

/// All facts so far.
#[derive(Debug, Clone, Default)]
pub struct Ledger {
    runs: BTreeMap<String, RunFacts>,
    may_go: BTreeSet<String>,
    may_expire: BTreeSet<String>,
    deleted: BTreeSet<String>,
    published: BTreeMap<Cursor, String>,
    last_seen: Cursor,
    /// What was wrong with the facts themselves.
    contradiction: Option<String>,
}

#[derive(Debug, Clone, Default)]
struct RunFacts {
    signals: BTreeSet<u64>,
    ending: Option<Status>,
    attempts: BTreeSet<(u64, u32)>,
    plans: usize,
    seen: Vec<(Cursor, Entry)>,
    seen_published: Vec<(Cursor, Published)>,
}

macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        if !$condition {
            return Err(format!($($message)+));
        }
    };
}
pub(crate) use require;

fn covers(roots: &BTreeSet<String>, run: &str) -> bool {
    roots.contains(run.split('/').next().unwrap_or(run))
}

impl Ledger {
    pub(crate) fn shared() -> (Arc<Mutex<Self>>, Witness) {
        let ledger = Arc::new(Mutex::new(Self::default()));
        (ledger.clone(), Witness::new(move |fact| ledger.lock().add(fact)))
    }

    /// The cursor of the last event that a subscriber got.
    pub fn last_seen(&self) -> Cursor {
        self.last_seen
    }

    /// How many runs it knows of.
    pub fn runs(&self) -> usize {
        self.runs.len()
    }

    /// Takes in a fact.
    pub fn add(&mut self, fact: Fact) {
        if let Err(contradiction) = self.try_add(fact) {
            self.contradiction.get_or_insert(contradiction);
        }
    }

    fn try_add(&mut self, fact: Fact) -> Result<(), String> {
        match fact {
            Fact::Started { run } => _ = self.runs.entry(run).or_default(),
            Fact::Signalled { run, number } => {
                _ = self.runs.entry(run).or_default().signals.insert(number)
            }
            Fact::Ended { run, status } => {
                let earlier =
                    *self.runs.entry(run.clone()).or_default().ending.get_or_insert(status);
                require!(earlier == status, "{run} ended as {earlier}, and then as {status}");
            }
            Fact::Published { cursor, text } => {
                require!(
                    *self.published.entry(cursor).or_insert(text.clone()) == text,
                    "the cursor {cursor} was handed out twice"
                );
            }
            Fact::Began { run, op, attempt, at_most_once } => {
                let attempts = &mut self.runs.entry(run.clone()).or_default().attempts;
                let has_begun = attempts.range((op, 0)..(op + 1, 0)).next().is_some();
                require!(
                    !(at_most_once && has_begun),
                    "the at-most-once activity {op} of {run} began twice"
                );
                require!(
                    attempts.insert((op, attempt)),
                    "attempt {attempt} of activity {op} of {run} began twice"
                );
            }
            Fact::Saw(event) => {
                require!(
                    event.cursor > self.last_seen,
                    "a subscriber got {} after {}",
                    event.cursor,
                    self.last_seen
                );
                self.last_seen = event.cursor;
                match (event.source, event.content) {
                    (Source::Run(run), content) => self
                        .runs
                        .entry(run.run_id.to_string())
                        .or_default()
                        .see(event.cursor, content),
                    (Source::Stream(stream), Content::Published { event: news, .. })
                        if stream == Clients::STREAM =>
                    {
                        return self.try_add(Fact::Published {
                            cursor: event.cursor,
                            text: news.payload.decode().unwrap(),
                        });
                    }
                    _ => {}
                }
            }
            Fact::Planned { run } => self.runs.entry(run).or_default().plans += 1,
            Fact::MayGo { run } => _ = self.may_go.insert(run),
            Fact::Deleted { run } => _ = self.deleted.insert(run),
        }
        Ok(())
    }

    /// Lets a run go that [retention](cairnflow_engine::Builder::retention) could have taken.
    pub(crate) fn allow_expiry(&mut self, run: &str) {
        self.may_expire.insert(run.to_owned());
    }

    pub(crate) fn ended_runs(&self) -> impl Iterator<Item = &String> {
        self.runs.iter().filter(|(_, facts)| facts.ending.is_some()).map(|(run, _)| run)
    }

    /// Lets the runs go that a later ledger knows may have been deleted.
    pub fn allow_deletions_of(&mut self, later: &Self) {
        self.may_go.extend(later.may_go.iter().cloned());
    }

    /// The runs whose deletion was acknowledged.
    pub fn deleted_runs(&self) -> &BTreeSet<String> {
        &self.deleted
    }

    /// Checks that the log is sound, and agrees with every fact about runs.
    pub fn check(&self, log: &LogReader) -> Result<(), String> {
        self.contradiction.clone().map_or(Ok(()), Err)?;
        log.verify().map_err(|error| error.to_string())?;
        let mut stored = BTreeSet::new();
        for run in log.runs() {
            require!(
                !covers(&self.deleted, &run.run_id),
                "{} is back after it was deleted",
                run.run_id
            );
            require!(stored.insert(run.run_id.clone()), "{} was started twice", run.run_id);
            let history = log.history(&run).map_err(|error| error.to_string())?;
            let unknown = RunFacts::default();
            self.runs
                .get(&*run.run_id)
                .unwrap_or(&unknown)
                .check(&run, &history)
                .map_err(|fault| format!("{}: {fault}", run.run_id))?;
        }
        let lost = self.runs.keys().find(|run| {
            !stored.contains(run.as_str())
                && !covers(&self.may_go, run)
                && !self.may_expire.contains(*run)
        });
        lost.map_or(Ok(()), |run| Err(format!("{run} is lost")))
    }

    /// Checks the events of the named stream that clients publish to.
    pub fn check_stream(&self, events: &[LogEvent]) -> Result<(), String> {
        let text_of = |event: &LogEvent| match &event.content {
            Content::Published { event: published, .. } => {
                Some((event.cursor, published.payload.decode::<String>().ok()?))
            }
            _ => None,
        };
        let stored: BTreeMap<_, _> = events.iter().filter_map(text_of).collect();
        require!(
            stored.values().collect::<BTreeSet<_>>().len() == events.len(),
            "an event of the stream is doubled"
        );
        let lost = self.published.iter().find(|(cursor, text)| stored.get(cursor) != Some(text));
        lost.map_or(Ok(()), |(_, text)| Err(format!("the event {text:?} is lost")))
    }
}

impl RunFacts {
    fn see(&mut self, cursor: Cursor, content: Content) {
        match content {
            Content::Entry(entry) => {
                if let Entry::Closed(closing) = &entry {
                    self.ending.get_or_insert(closing.status);
                }
                self.seen.push((cursor, entry));
            }
            Content::Published { event, .. } => self.seen_published.push((cursor, event)),
            _ => {}
        }
    }

    fn check(&self, run: &RunInfo, history: &History) -> Result<(), String> {
        require!(self.ending.is_none_or(|status| status == run.status), "its end was taken back");
        let entries = history
            .entries()
            .iter()
            .filter(|item| !matches!(item.entry, Entry::Note(Note::Published { .. })));
        let stored = entries.map(|item| (item.cursor, &item.entry)).take(self.seen.len());
        require!(
            stored.eq(self.seen.iter().map(|(cursor, entry)| (*cursor, entry))),
            "a subscriber saw another history"
        );

        let published = history
            .entries()
            .iter()
            .flat_map(|item| item.published())
            .take(self.seen_published.len());
        require!(
            published.eq(self.seen_published.iter().map(|(cursor, event)| (*cursor, event))),
            "something published was taken back"
        );

        let (mut signals, mut attempts, mut ended) =
            (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
        for item in history.entries() {
            match &item.entry {
                Entry::Event(Event::Signal(signal)) if signal.name == crate::app::PAY.name() => {
                    require!(
                        signals.insert(signal.payload.decode::<u64>().unwrap()),
                        "a signal is doubled"
                    );
                }
                Entry::Note(Note::AttemptStarted { op, attempt }) => {
                    require!(!ended.contains(op), "the recorded step {op} ran again");
                    attempts.insert((*op, *attempt));
                }
                Entry::Event(Event::ActivityEnded { op, .. }) => {
                    require!(ended.insert(*op), "the step {op} ended twice")
                }
                _ => {}
            }
        }
        require!(signals.is_superset(&self.signals), "an acknowledged signal is lost");
        require!(
            attempts.is_superset(&self.attempts),
            "an attempt began that the log does not know of"
        );
        require!(
            attempts.len() >= self.attempts.len() + self.plans,
            "a planner was called that the log does not know of"
        );
        Ok(())
    }
}

/// Checks that the log is sound, and that every run has finished and replays.
pub fn check_all_finished(log: &LogReader, workflows: &Workflows) -> Result<(), String> {
    log.verify().map_err(|error| error.to_string())?;
    for run in log.runs() {
        require!(
            run.status.is_finished(),
            "{} never finished: {:?}",
            run.run_id,
            log.describe(&run)
        );
        let verdict = log.replay(&run, workflows);
        require!(
            matches!(verdict, Ok(Verdict::Matched { .. })),
            "{} does not replay: {verdict:?}",
            run.run_id
        );
    }
    Ok(())
}
