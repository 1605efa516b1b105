//! The client calls of the embedded engine. The core answers for open runs; finished ones are
//! found in the index and read from the log.

use std::sync::Arc;

use async_trait::async_trait;

use super::core::Core;
use super::host::{Token, idempotency_key};
use super::lifecycle::StartOutcome;
use super::link::{Access, Link};
use super::loader::{self, Order};
use super::messages::unanswered_update;
use super::{deletion, listing, subscription};
use crate::client::{
    Backend, EventStream, Filter, ForkRequest, Instance, LogEvent, Page, RunDescription, RunInfo,
    RunRef, ScheduleAction, ScheduleInfo, StartRequest, Started, SubscribeRequest,
};
use crate::error::{Error, Result};
use crate::history::record::RunKey;
use crate::history::{
    Chain, Cursor, Entry, Event, History, Message, OpId, Outcome, Prefix, Published, Uid,
    read_outcome,
};
use crate::index::Finished;
use crate::log::Seq;
use crate::workflow::{Machine, UpdateStatus};
use crate::{Limits, Name, Payload, Schedule, Subject, retrying};

/// The longest that a scheduled run's id can add to its schedule's.
const OCCURRENCE_SUFFIX_BYTES: u64 = 42;

pub(super) struct Local(pub Arc<Link>);

impl Local {
    /// Finds a run that the core has just said is not open.
    pub async fn finished(&self, run: &RunRef) -> Result<Finished> {
        self.0.setup.limits.check_id("run id", &run.run_id)?;
        let wanted = run.clone();
        let found = self.0.search(move |catalog| match wanted.instance {
            Some(instance) => {
                Ok(catalog.find_key(instance.key())?.filter(|found| found.id == wanted.run_id))
            }
            None => catalog.find_id(&wanted.run_id),
        });
        let found = found.await?.ok_or_else(|| Error::not_found(Subject::Run, &run.run_id))?;
        if found.head >= self.0.view.next_seq() {
            // A run with that id has begun and ended since, and its end is not durable yet.
            self.0.ask(Access::Read, |_| Ok(())).await?;
        }
        Ok(found)
    }

    /// Does something to the run if it is open. Otherwise returns the finished run.
    async fn change(
        &self,
        run: &RunRef,
        change: impl FnOnce(&mut Core, RunKey) -> Result<()> + Send + 'static,
    ) -> Result<Option<Finished>> {
        let wanted = run.clone();
        let changed = self.0.ask(Access::Change, move |core| {
            core.resolve(&wanted).map(|key| change(core, key)).transpose()
        });
        match changed.await? {
            Some(()) => Ok(None),
            None => self.finished(run).await.map(Some),
        }
    }

    async fn outcome(&self, run: &Finished) -> Result<Outcome> {
        let (key, head) = (run.key, run.head);
        self.0.read(move |link| read_outcome(&mut link.view.reader(), key, head)).await?
    }

    /// Replays a finished run to ask its machine something.
    async fn consult<T: Send + 'static>(
        &self,
        run: Finished,
        question: impl FnOnce(&mut Machine) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let order = Order { key: run.key, head: run.head, workflow: run.workflow };
        self.0
            .read(move |link| {
                match loader::load(&link.setup.workflows, &mut link.view.reader(), order)? {
                    Ok((mut machine, _)) => question(&mut machine),
                    Err(reason) => Err(Error::Unreplayable { run_id: run.id.to_string(), reason }),
                }
            })
            .await?
    }

    /// A repeated signal succeeds even though the run has finished since it got the first.
    async fn signal_finished(&self, run: &Finished, signal: &Message) -> Result<()> {
        if self.has_had(run, signal).await? { Ok(()) } else { Err(Error::finished(&run.id)) }
    }

    async fn has_had(&self, run: &Finished, signal: &Message) -> Result<bool> {
        let (key, head, Some(wanted)) = (run.key, run.head, signal.key.clone()) else {
            return Ok(false);
        };
        let is_wanted = move |entry: &Entry| matches!(entry, Entry::Event(Event::Signal(seen)) if seen.key.as_ref() == Some(&wanted));
        let search = move |link: &Link| {
            let mut reader = link.view.reader();
            let mut chain = Chain::whole(&mut reader, key, head)?;
            while let Some(record) = chain.next(&mut reader)? {
                if record.entries.iter().any(&is_wanted) {
                    return Ok(true);
                }
            }
            Ok(false)
        };
        self.0.read(search).await?
    }

    async fn locate(&self, run: &RunRef) -> Result<(RunKey, Seq)> {
        let wanted = run.clone();
        let open = self.0.ask(Access::Read, move |core| {
            core.journal.cut();
            Ok(core.resolve(&wanted).and_then(|key| Some((key, core.state(key)?.head))))
        });
        match open.await? {
            Some(open) => Ok(open),
            None => self.finished(run).await.map(|run| (run.key, run.head)),
        }
    }
}

#[async_trait]
impl Backend for Local {
    fn limits(&self) -> Limits {
        self.0.setup.limits
    }

    fn keeps_log(&self) -> bool {
        true
    }

    fn log_id(&self) -> Option<Uid> {
        Some(self.0.view.log_id().into())
    }

    async fn check_health(&self) -> Result<()> {
        self.0.ask(Access::Read, |_| Ok(())).await?;
        self.0.catalog.health()
    }

    async fn start(&self, request: StartRequest) -> Result<Started> {
        let setup = &self.0.setup;
        request.check(&setup.limits)?;
        setup.check_registered_for(&request.workflow, &request.input, &request.options)?;
        if let Some(signal) = &request.signal {
            setup.check_signal(&request.workflow, signal)?;
        }
        self.0.catalog.room().await?;
        let mut unsignalled = None;
        loop {
            let attempt = request.clone();
            let existing = match (
                self.0.ask(Access::Change, move |core| core.start(attempt, unsignalled)).await?,
                &request.signal,
            ) {
                (StartOutcome::Open(started), _) => return Ok(started),
                (StartOutcome::IndexNotReady(stage), _) => {
                    self.0.catalog.left(stage).await;
                    None
                }
                (StartOutcome::Finished(run), Some(signal)) => {
                    self.signal_finished(&run, signal).await.map(|()| Some(run))?
                }
                (StartOutcome::MayRepeat(run), Some(signal)) => {
                    unsignalled = Some(run.key);
                    self.has_had(&run, signal).await?.then_some(run)
                }
                (StartOutcome::Finished(run) | StartOutcome::MayRepeat(run), None) => Some(run),
            };
            if let Some(run) = existing {
                return Ok(Started::new(RunRef::exactly(run.id, run.key), false));
            }
        }
    }

    async fn result(&self, run: &RunRef) -> Result<Outcome> {
        let wanted = run.clone();
        match self
            .0
            .call(Access::Read, move |core, reply| core.await_result(&wanted, reply))
            .await?
        {
            Some(outcome) => Ok(outcome),
            None => self.outcome(&self.finished(run).await?).await,
        }
    }

    async fn signal(&self, run: &RunRef, signal: Message) -> Result<()> {
        signal.check(&self.0.setup.limits)?;
        let sent = signal.clone();
        match self.change(run, |core, key| core.signal(key, sent)).await? {
            Some(finished) => self.signal_finished(&finished, &signal).await,
            None => Ok(()),
        }
    }

    async fn cancel(&self, run: &RunRef) -> Result<()> {
        let cancel = |core: &mut Core, key| {
            core.request_cancel(key);
            Ok(())
        };
        self.change(run, cancel).await.map(drop)
    }

    async fn terminate(&self, run: &RunRef, reason: &str) -> Result<()> {
        let reason = reason.to_owned();
        let terminate = move |core: &mut Core, key| {
            core.terminate(key, &reason);
            Ok(())
        };
        self.change(run, terminate).await.map(drop)
    }

    async fn unpark(&self, run: &RunRef) -> Result<()> {
        let unpark = |core: &mut Core, key| {
            core.try_again(key);
            Ok(())
        };
        self.change(run, unpark)
            .await?
            .map_or(Ok(()), |finished| Err(Error::finished(&finished.id)))
    }

    async fn query(&self, run: &RunRef, query: Message) -> Result<Payload> {
        query.check(&self.0.setup.limits)?;
        let (wanted, asked) = (run.clone(), query.clone());
        match self.0.call(Access::Read, |core, reply| core.query(wanted, asked, reply)).await? {
            Some(answer) => Ok(answer),
            None => {
                self.consult(self.finished(run).await?, move |machine| {
                    machine.query(&query.name, &query.payload)
                })
                .await
            }
        }
    }

    async fn update(&self, run: &RunRef, update: Message) -> Result<Outcome> {
        update.check(&self.0.setup.limits)?;
        let (wanted, key) = (run.clone(), update.key.clone());
        if let Some(outcome) =
            self.0.call(Access::Change, |core, reply| core.update(wanted, update, reply)).await?
        {
            return Ok(outcome);
        }
        let finished = self.finished(run).await?;
        let known = match key {
            Some(key) => {
                self.consult(finished, move |machine| Ok(machine.update_status(&key))).await?
            }
            None => None,
        };
        match known.ok_or_else(|| Error::finished(&run.run_id))? {
            UpdateStatus::Answered(outcome) => Ok(outcome),
            UpdateStatus::Pending(_) => Ok(Err(unanswered_update())),
        }
    }

    async fn fork(&self, request: ForkRequest) -> Result<RunRef> {
        self.0.setup.limits.check_id("run id", &request.run_id)?;
        let history = self.history(&request.run).await?;
        let prefix = Arc::new(self.0.read(move |_| Prefix::of(&history, request.step)).await??);
        loop {
            self.0.catalog.ready().await?;
            let (prefix, run_id) = (prefix.clone(), request.run_id.clone());
            if let Some(fork) =
                self.0.ask(Access::Change, move |core| core.fork(&prefix, run_id)).await?
            {
                return Ok(fork);
            }
        }
    }

    async fn retry(&self, run: &RunRef) -> Result<Started> {
        retrying::retry(self, run).await
    }

    async fn delete(&self, run: &RunRef) -> Result<()> {
        let wanted = run.clone();
        if self.0.ask(Access::Read, move |core| Ok(core.resolve(&wanted))).await?.is_some() {
            return Err(Error::unfinished(&run.run_id));
        }
        deletion::delete_runs(&self.0, vec![self.finished(run).await?]).await
    }

    async fn delete_events(&self, stream: &str, first: Cursor, last: Cursor) -> Result<u64> {
        self.0.setup.limits.check_id("stream name", stream)?;
        // An event of a stream is the first in its record.
        let span = first.seq.saturating_add((first.index > 0).into())..last.seq.saturating_add(1);
        deletion::delete_events(&self.0, stream.into(), span).await
    }

    async fn last_deletion(&self) -> Result<Cursor> {
        Ok(Cursor { seq: self.0.durable_deletion().await?, index: 0 })
    }

    fn any_deleted(&self, since: Cursor, runs: &[Instance], events: &[Cursor]) -> Option<bool> {
        let items = runs.iter().map(|run| run.key()).chain(events.iter().map(|event| event.seq));
        let items = items.collect();
        self.0.recent_deletions.lock().names_any(since.seq, &items)
    }

    async fn idempotency_key(&self, run: &RunRef, op: OpId) -> Result<String> {
        // The first record has the uid, however long the run is and whether or not it has begun.
        let (key, _) = self.locate(run).await?;
        let first = self.0.read(move |link| History::read(&mut link.view.reader(), key, key));
        Ok(idempotency_key(first.await??.opening().uid, op))
    }

    async fn describe(&self, run: &RunRef) -> Result<RunDescription> {
        let wanted = run.clone();
        if let Some(description) =
            self.0.call(Access::Read, |core, reply| core.describe(wanted, reply)).await?
        {
            return Ok(description);
        }
        let finished = self.finished(run).await?;
        let failure = self.outcome(&finished).await?.err();
        Ok(RunDescription::new(finished.into_info(), failure))
    }

    async fn history(&self, run: &RunRef) -> Result<History> {
        let (key, head) = self.locate(run).await?;
        self.0.read(move |link| History::read(&mut link.view.reader(), key, head)).await?
    }

    async fn history_until(&self, run: &RunRef, step: u64) -> Result<(History, u64)> {
        let (key, head) = self.locate(run).await?;
        let read = move |link: &Link| {
            link.step_positions.history_until(&mut link.view.reader(), key, head, step)
        };
        self.0.read(read).await?
    }

    async fn list(
        &self,
        filter: &Filter,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<RunInfo>> {
        listing::list(&self.0, filter, after, limit).await
    }

    async fn subscribe(&self, request: SubscribeRequest) -> Result<EventStream> {
        subscription::subscribe(self.0.clone(), request).await
    }

    async fn publish(&self, stream: &str, event: Published) -> Result<Cursor> {
        let limits = &self.0.setup.limits;
        limits.check_id("stream name", stream)?;
        limits.check_id("event kind", &event.kind)?;
        event.payload.check(limits, "the event")?;
        self.0.catalog.room().await?;
        let stream = Name::from(stream);
        self.0.ask(Access::Change, |core| Ok(core.publish(stream, event))).await
    }

    async fn latest(&self, stream: &str) -> Result<Option<LogEvent>> {
        subscription::latest(&self.0, stream.into()).await
    }

    async fn complete_activity(&self, token: &str, outcome: Outcome) -> Result<()> {
        let token: Token = token.parse()?;
        outcome
            .iter()
            .try_for_each(|output| output.check(&self.0.setup.limits, "the activity's output"))?;
        self.0.ask(Access::Change, move |core| core.complete_activity(&token, outcome)).await
    }

    async fn set_schedule(&self, schedule: Schedule) -> Result<()> {
        let limits = self.0.setup.limits;
        limits
            .id_bytes(limits.id_bytes - OCCURRENCE_SUFFIX_BYTES)
            .check_id("schedule id", &schedule.id)?;
        self.0.setup.check_start(&schedule.workflow, &schedule.input, &schedule.options)?;
        self.0.ask(Access::Change, |core| core.set_schedule(schedule)).await
    }

    async fn steer_schedule(&self, id: &str, action: ScheduleAction) -> Result<()> {
        let id = id.to_owned();
        self.0.ask(Access::Change, move |core| core.steer_schedule(&id, action)).await
    }

    async fn schedules(&self, id: Option<&str>) -> Result<Vec<ScheduleInfo>> {
        let id = id.map(str::to_owned);
        self.0.ask(Access::Read, move |core| Ok(core.schedules.describe(id.as_deref()))).await
    }
}
