//! The conversation that a run continues. It is stored nowhere: each earlier run is replayed for
//! its part, so a long session costs no more log than its runs do.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use cairnflow_engine::client::RunInfo;
use cairnflow_engine::history::Uid;
use cairnflow_engine::{Client, Cursor};
use parking_lot::Mutex;

use super::parts::{read_part, read_results};
use super::summaries::Summaries;
use super::turns::can_be_continued;
use crate::agent_loop::stored_size;
use crate::conversation::{Earlier, EarlierRun, Edits, Measure, Notes, RunPart, TakeOver};
use crate::error::{Result, unless_deleted};
use crate::model::Message;
use crate::names::{AGENT_LABEL, FORK_LABEL, SESSION_LABEL};

const MAX_KEPT_BYTES: usize = 32 << 20;
const MAX_KEPT_CONVERSATIONS: usize = 1024;
/// Stands for a run's description and notes.
const RUN_BYTES: usize = 1024;
/// How far a conversation is read back to make a summary afresh.
const MAX_REREAD_RUNS: usize = 1000;
const MAX_REREAD_BYTES: usize = 4 << 20;

/// The conversations that were read last, by the finished run that each ends with.
#[derive(Default)]
pub(crate) struct Conversations {
    kept: Mutex<VecDeque<Kept>>,
    pub summaries: Summaries,
}

#[derive(Clone)]
struct Kept {
    earlier: Arc<Earlier>,
    /// The agent to whose runs it was confined.
    only_agent: Option<String>,
    /// Its runs all existed after this deletion.
    checked_at: Cursor,
}

/// A run that continues another.
#[derive(Clone, Copy)]
pub(crate) struct Successor<'a> {
    pub run_id: &'a str,
    pub agent_id: &'a str,
    pub session_id: &'a str,
    pub continues: Option<&'a str>,
    pub notes: &'a Notes,
    /// It is looked up only if it is needed.
    pub info: Option<&'a RunInfo>,
}

/// How far back a conversation is read.
#[derive(Clone, Copy)]
pub(crate) enum Reach<'a> {
    Whole,
    /// As far as the view goes: under the successor's own edits, or else under those that it inherits.
    View(Option<&'a Edits>),
    /// As far as is worth summarising afresh.
    Recent,
}

impl Reach<'_> {
    /// How many runs are needed, if it is known that not all are.
    fn runs(self, inherited: Option<&Edits>, successor: &Notes) -> Option<usize> {
        let Self::View(own) = self else { return None };
        let of_prompt = successor.prompt.first().map_or(0, |at| at.runs_back);
        // The run before has the last request, even if the view has none of its messages.
        Some(own.or(inherited)?.reach()?.max(of_prompt).max(1))
    }

    fn is_met_by(
        self,
        runs: usize,
        bytes: usize,
        inherited: Option<&Edits>,
        notes: &Notes,
    ) -> bool {
        match self {
            Self::Recent => runs >= MAX_REREAD_RUNS || bytes >= MAX_REREAD_BYTES,
            _ => self.runs(inherited, notes).is_some_and(|needed| runs >= needed),
        }
    }
}

impl<'a> Successor<'a> {
    pub fn of(info: &'a RunInfo, continues: Option<&'a str>, notes: &'a Notes) -> Self {
        let label = |name| info.labels.get(name).map_or("", String::as_str);
        Self {
            run_id: &info.run_id,
            agent_id: label(AGENT_LABEL),
            session_id: label(SESSION_LABEL),
            continues,
            notes,
            info: Some(info),
        }
    }

    /// Whether `run` is the one that it continued. A deleted run's id may have been taken by another.
    async fn follows(&self, client: &Client, run: &RunInfo) -> Result<bool> {
        if !can_be_continued(run, self.session_id) {
            return Ok(false);
        }
        // A worker of the first release does not say.
        let Some(mut joined_at) = self.notes.joined_at else { return Ok(true) };
        if self.notes.looked_up && run.started_at < joined_at {
            return Ok(true);
        }
        let described;
        let own = match self.info {
            Some(info) => info,
            None => {
                described = client.attach(self.run_id).describe().await?.info;
                &described
            }
        };
        if !self.notes.looked_up {
            joined_at = joined_at.min(own.started_at);
        }
        // A fork lies later in the log than the start that it copied.
        if !client.backend().keeps_log() || own.labels.contains_key(FORK_LABEL) {
            return Ok(run.started_at <= joined_at);
        }
        // The log's order holds if the clock was set back, and the times hold after an import.
        Ok(run.started_at < joined_at || lies_before(run, own))
    }
}

/// Whether one run was started before another in the same log.
pub(crate) fn lies_before(run: &RunInfo, other: &RunInfo) -> bool {
    // An instance is then a position in the log, and shows as digits of a fixed width.
    Uid::from(run.instance).to_string() < Uid::from(other.instance).to_string()
}

impl Conversations {
    /// The runs before `successor`. They begin after any run that has been deleted.
    pub async fn before(
        &self,
        client: &Client,
        successor: Successor<'_>,
        reach: Reach<'_>,
    ) -> Result<Arc<Earlier>> {
        if successor.continues.is_none() {
            return Ok(Earlier::none());
        }
        let checked_at = client.last_deletion().await?;
        let own_agent = successor.notes.own_agent_only.then(|| successor.agent_id.to_owned());
        let mut only_agent = own_agent.clone();
        let mut runs = Vec::<Arc<EarlierRun>>::new();
        let mut seen = BTreeSet::new();
        let (mut bytes, mut inherited) = (0, None);
        // A kept conversation that is being taken over, and how many of its runs have been.
        let (mut base, mut taken) = (None::<Arc<Earlier>>, 0);
        let is_whole = loop {
            let later = match runs.last() {
                Some(run) => Successor::of(&run.info, run.continues.as_deref(), &run.part.notes),
                None => successor,
            };
            let Some(run_id) = later.continues.filter(|id| !seen.contains(*id)) else { break true };
            if reach.is_met_by(runs.len(), bytes, inherited.as_ref(), successor.notes) {
                break false;
            }
            if later.notes.own_agent_only {
                only_agent.get_or_insert_with(|| later.agent_id.to_owned());
            }
            if base.is_none()
                && let Some(kept) = self.find(client, &later, checked_at).await?
            {
                let Earlier { runs: known, bytes, edits, is_whole, .. } = &*kept.earlier;
                let is_enough = *is_whole
                    || reach.is_met_by(known.len(), *bytes, edits.as_ref(), successor.notes);
                if runs.is_empty() && is_enough && kept.only_agent == own_agent {
                    if later.follows(client, &known[0].info).await? {
                        return Ok(kept.earlier);
                    }
                    return Ok(Earlier::none());
                }
                base = Some(kept.earlier);
            }
            let run = match base.as_ref().and_then(|base| base.runs.get(taken)) {
                Some(run) => {
                    taken += 1;
                    Some(run.clone())
                }
                None => read_run(client, run_id, &later).await?,
            };
            let Some(run) = run else { break true };
            let is_foreign = only_agent.as_ref().is_some_and(|agent| agent != run.agent_id());
            if is_foreign || !later.follows(client, &run.info).await? {
                break true;
            }
            seen.insert(run_id.to_owned());
            bytes += run.bytes;
            if inherited.is_none() {
                inherited = run.part.notes.edits.as_ref().map(|it| it.seen_later(runs.len() + 1));
            }
            runs.push(run);
        };
        let earlier = Arc::new(Earlier::new(runs, is_whole));
        self.keep(Kept { earlier: earlier.clone(), only_agent: own_agent, checked_at }, base);
        Ok(earlier)
    }

    /// The whole transcript up to now, of a run that may still be open.
    pub async fn so_far(&self, client: &Client, run: &RunInfo) -> Result<Vec<Message>> {
        let (own, continues) = read_part(client, run).await?;
        let successor = Successor::of(run, continues.as_deref(), &own.notes);
        let earlier = self.before(client, successor, Reach::Whole).await?;
        Ok(earlier.messages.iter().chain(own.messages.iter()).cloned().collect())
    }

    /// A kept conversation that ends with the run which `later` continues, and has lost no run.
    async fn find(
        &self,
        client: &Client,
        later: &Successor<'_>,
        deletion: Cursor,
    ) -> Result<Option<Kept>> {
        let fits = |kept: &&Kept| {
            let head = &kept.earlier.runs[0];
            Some(&*head.info.run_id) == later.continues
                && head.results.is_some() == later.notes.takes_over.is_some()
        };
        let Some(kept) = self.kept.lock().iter().find(fits).cloned() else { return Ok(None) };
        if kept.checked_at >= deletion {
            return Ok(Some(kept));
        }
        let has_lost_a_run = has_lost_a_run(client, &kept).await?;
        let mut all = self.kept.lock();
        let place = all.iter().position(|other| Arc::ptr_eq(&other.earlier, &kept.earlier));
        match place {
            Some(place) if has_lost_a_run => drop(all.remove(place)),
            Some(place) => all[place].checked_at = deletion,
            None => {}
        }
        Ok(Some(kept).filter(|_| !has_lost_a_run))
    }

    /// Its base goes, or one long session would fill the cache with its own beginnings.
    fn keep(&self, new: Kept, base: Option<Arc<Earlier>>) {
        if new.earlier.runs.is_empty() {
            return;
        }
        let mut all = self.kept.lock();
        if let Some(base) = base {
            all.retain(|kept| !Arc::ptr_eq(&kept.earlier, &base));
        }
        all.push_front(new);
        let mut bytes = 0;
        let has_room = |kept: &&Kept| {
            bytes += kept.earlier.bytes;
            bytes - kept.earlier.bytes <= MAX_KEPT_BYTES
        };
        let fitting = all.iter().take_while(has_room).count();
        all.truncate(fitting.min(MAX_KEPT_CONVERSATIONS));
    }
}

async fn has_lost_a_run(client: &Client, kept: &Kept) -> Result<bool> {
    let instances: Vec<_> = kept.earlier.runs.iter().map(|run| run.info.instance).collect();
    if let Some(has_lost) = client.backend().any_deleted(kept.checked_at, &instances, &[]) {
        return Ok(has_lost);
    }
    for run in &kept.earlier.runs {
        if unless_deleted(client.attach_listed(&run.info).describe().await)?.is_none() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The run as `later` continues it. `None` if it is gone, or has no conversation of the session.
async fn read_run(
    client: &Client,
    run_id: &str,
    later: &Successor<'_>,
) -> Result<Option<Arc<EarlierRun>>> {
    let described = unless_deleted(client.attach(run_id).describe().await)?;
    let Some(info) = described.map(|run| run.info) else { return Ok(None) };
    if !can_be_continued(&info, later.session_id) {
        return Ok(None);
    }
    let Some((mut part, continues)) = unless_deleted(read_part(client, &info).await)? else {
        return Ok(None);
    };
    let mut results = None;
    if let Some(counts) = later.notes.takes_over {
        take_over(&mut part, counts);
        results = unless_deleted(read_results(client, &info, counts.results).await)?;
        if results.is_none() {
            return Ok(None);
        }
    }
    let outputs = results.iter().flatten().filter_map(|result| result.outcome.as_ref().ok());
    let bytes = RUN_BYTES
        + part.messages.iter().map(stored_size).sum::<u64>() as usize
        + outputs.map(|output| Measure::of_value(output).bytes as usize).sum::<usize>();
    Ok(Some(Arc::new(EarlierRun { info, continues, part, results, bytes })))
}

/// A retry does the failed run's last step again, and sends its prompt even if that was refused.
fn take_over(part: &mut RunPart, counts: TakeOver) {
    Arc::make_mut(&mut part.messages).truncate(counts.messages);
    Arc::make_mut(&mut part.asides).truncate(counts.asides);
    Arc::make_mut(&mut part.notes).refused = None;
}
