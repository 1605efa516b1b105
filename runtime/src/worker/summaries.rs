//! Where summaries are kept. One holds words of earlier runs, and must go when they are deleted. So
//! it lies in a stream of its session, and the run that made it records only where.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use cairnflow_engine::client::{Content, LogEvent, RunInfo, Scope, Subscription};
use cairnflow_engine::{Client, Cursor, Timestamp};
use futures_util::TryStreamExt;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::conversation::{Summary, SummaryRef};
use crate::error::{Result, unless_deleted};

const MAX_KEPT: usize = 1024;

#[derive(Serialize, Deserialize)]
pub(crate) struct StoredSummary {
    pub id: String,
    /// The run that made it.
    pub made_by: String,
    /// The runs of which it may hold words, besides those of the summary that it was made from.
    pub covers: Vec<String>,
    pub made_from: Option<String>,
    pub summary: Summary,
}

/// The summaries that were read last, each with the deletion after which it was still there.
#[derive(Default)]
pub(crate) struct Summaries(Mutex<VecDeque<(SummaryRef, Arc<Summary>, Cursor)>>);

fn stream_of(session_id: &str) -> String {
    format!("cairnflow.summaries/{session_id}")
}

async fn events_of(client: &Client, session_id: &str) -> Result<Subscription> {
    let call = client.subscribe(Scope::Stream(stream_of(session_id).into()));
    Ok(call.skip_deleted().stored_only().await?)
}

fn decode(event: &LogEvent) -> Option<StoredSummary> {
    let Content::Published { event, .. } = &event.content else { return None };
    event.payload.decode().ok()
}

async fn delete(client: &Client, session_id: &str, cursor: Cursor) -> Result<()> {
    Ok(client.delete_events(&stream_of(session_id), cursor..=cursor).await.map(drop)?)
}

impl Summaries {
    /// `None` if it has been deleted, or lies in another log.
    pub async fn read(
        &self,
        client: &Client,
        session_id: &str,
        reference: &SummaryRef,
    ) -> Result<Option<Arc<Summary>>> {
        let (id, cursor) = match reference {
            SummaryRef::Inline(summary) => return Ok(Some(Arc::new(summary.clone()))),
            SummaryRef::Stored { id, cursor } => (id, *cursor),
        };
        let deletion = client.last_deletion().await?;
        let known = {
            let mut kept = self.0.lock();
            let place = kept.iter().position(|(known, ..)| known == reference);
            place.and_then(|place| kept.remove(place))
        };
        let summary = match known {
            Some((_, summary, checked_at))
                if checked_at >= deletion
                    || client.backend().any_deleted(checked_at, &[], &[cursor]) == Some(false) =>
            {
                summary
            }
            _ => {
                let event =
                    match client.backend().stream_event(&stream_of(session_id), cursor).await {
                        Err(cairnflow_engine::Error::Unsupported(_)) => None,
                        event => event?,
                    };
                match event.as_ref().and_then(decode).filter(|stored| stored.id == *id) {
                    Some(stored) => Arc::new(stored.summary),
                    None => return Ok(None),
                }
            }
        };
        let mut kept = self.0.lock();
        kept.push_front((reference.clone(), summary.clone(), deletion));
        kept.truncate(MAX_KEPT);
        Ok(Some(summary))
    }

    /// `sources` are the summary and the runs that it was made from. If one has been deleted
    /// meanwhile, whoever did that may not have seen this summary, so it is void at once.
    pub async fn store(
        &self,
        client: &Client,
        session_id: &str,
        stored: StoredSummary,
        sources: (Option<&SummaryRef>, &[RunInfo]),
    ) -> Result<SummaryRef> {
        if !stored.summary.has_words() || !client.backend().keeps_log() {
            return Ok(SummaryRef::Inline(stored.summary));
        }
        let cursor = client.publish(&stream_of(session_id), "summary", &stored).await?;
        let (earlier_summary, runs) = sources;
        let mut is_void = false;
        if let Some(reference) = earlier_summary {
            is_void = self.read(client, session_id, reference).await?.is_none();
        }
        if client.last_deletion().await? > Cursor::START {
            for run in runs {
                is_void |= unless_deleted(client.attach_listed(run).describe().await)?.is_none();
            }
        }
        if is_void {
            delete(client, session_id, cursor).await?;
        }
        Ok(SummaryRef::Stored { id: stored.id, cursor })
    }
}

/// Finds the summaries that may hold words of runs which are being deleted.
pub(crate) struct Voiding {
    session_id: String,
    run_ids: BTreeSet<String>,
    /// The summaries that have been found. A later one may have been made from any of them.
    void_ids: BTreeSet<String>,
}

impl Voiding {
    pub fn new(session_id: &str, run_ids: BTreeSet<String>) -> Self {
        Self { session_id: session_id.to_owned(), run_ids, void_ids: BTreeSet::new() }
    }

    /// Deletes those that there are now.
    pub async fn delete(&mut self, client: &Client) -> Result<()> {
        let mut events = events_of(client, &self.session_id).await?;
        let mut cursors = Vec::new();
        while let Some(event) = events.try_next().await? {
            let Some(stored) = decode(&event) else { continue };
            if self.run_ids.contains(&stored.made_by)
                || stored.covers.iter().any(|covered| self.run_ids.contains(covered))
                || stored.made_from.is_some_and(|id| self.void_ids.contains(&id))
            {
                self.void_ids.insert(stored.id);
                cursors.push(event.cursor);
            }
        }
        // Newest first, so that a repeat after a crash still finds the way to each.
        for cursor in cursors.into_iter().rev() {
            delete(client, &self.session_id, cursor).await?;
        }
        Ok(())
    }
}

pub(crate) async fn delete_summaries(client: &Client, session_id: &str) -> Result<()> {
    Ok(client.delete_events(&stream_of(session_id), ..).await.map(drop)?)
}

/// Deletes the summaries from before `time` whose runs have gone.
pub(crate) async fn expire_summaries(
    client: &Client,
    session_id: &str,
    time: Timestamp,
) -> Result<()> {
    let mut events = events_of(client, session_id).await?;
    while let Some(event) = events.try_next().await?
        && event.at <= time
    {
        let Some(stored) = decode(&event) else { continue };
        let maker = unless_deleted(client.attach(stored.made_by).describe().await)?;
        if maker.is_none_or(|run| run.info.started_at > event.at) {
            delete(client, session_id, event.cursor).await?;
        }
    }
    Ok(())
}
