use std::pin::Pin;

use async_trait::async_trait;
use futures_util::{Stream, TryStreamExt};

use super::{
    Filter, ForkRequest, Instance, LARGEST_PAGE, LogEvent, Page, RunDescription, RunInfo, RunRef,
    ScheduleAction, ScheduleInfo, Scope, StartRequest, Started, SubscribeRequest,
};
use crate::error::{Error, Result};
use crate::history::{Cursor, History, Message, OpId, Outcome, Published, Uid};
use crate::{Limits, Payload, Schedule};

const MIN_PAGE: usize = 16;

/// The events of a subscription.
pub type EventStream = Pin<Box<dyn Stream<Item = Result<LogEvent>> + Send>>;

/// An engine, as a [`Client`](super::Client) sees it. Each method does what the client's call of
/// the same name documents. What an engine leaves out is [`Error::Unsupported`].
#[async_trait]
pub trait Backend: Send + Sync + 'static {
    /// The limits within which the client encodes values.
    fn limits(&self) -> Limits {
        Limits::default()
    }

    /// Whether every call that would change something is refused.
    fn is_read_only(&self) -> bool {
        false
    }

    /// Whether the engine has one log of all that happens. Following every run, named streams and
    /// deletion all need one.
    fn keeps_log(&self) -> bool {
        false
    }

    /// The identity of the log, to which cursors belong. `None` if there is none, or it is not known here.
    #[doc(hidden)]
    fn log_id(&self) -> Option<Uid> {
        None
    }

    /// Fails if some calls cannot be answered now.
    async fn check_health(&self) -> Result<()> {
        self.list(&Filter::new().open(), None, 1).await.map(drop)
    }

    /// Starts a run, or finds the one that has its id.
    async fn start(&self, request: StartRequest) -> Result<Started>;

    /// Waits until the run has finished.
    async fn result(&self, run: &RunRef) -> Result<Outcome>;

    /// Puts a signal into the run's mailbox.
    async fn signal(&self, run: &RunRef, signal: Message) -> Result<()>;

    /// Asks the run to cancel.
    async fn cancel(&self, run: &RunRef) -> Result<()>;

    /// Asks a read-only question.
    async fn query(&self, _run: &RunRef, _query: Message) -> Result<Payload> {
        Err(Error::unsupported("queries"))
    }

    /// Delivers an update, and waits for its reply.
    async fn update(&self, _run: &RunRef, _update: Message) -> Result<Outcome> {
        Err(Error::unsupported("updates"))
    }

    /// Ends the run at once.
    async fn terminate(&self, _run: &RunRef, _reason: &str) -> Result<()> {
        Err(Error::unsupported("terminating runs"))
    }

    /// Lets a parked run try again.
    async fn unpark(&self, _run: &RunRef) -> Result<()> {
        Err(Error::unsupported("unparking runs"))
    }

    /// Starts a run from a copy of another's first steps.
    async fn fork(&self, _request: ForkRequest) -> Result<RunRef> {
        Err(Error::unsupported("forking runs"))
    }

    /// Takes a failed run on from its failed steps, or finds the retry that has done so.
    async fn retry(&self, _run: &RunRef) -> Result<Started> {
        Err(Error::unsupported("retrying runs"))
    }

    /// Deletes a finished run.
    async fn delete(&self, _run: &RunRef) -> Result<()> {
        Err(Error::unsupported("deleting runs"))
    }

    /// Deletes the events from `first` to `last`, both included.
    async fn delete_events(&self, _stream: &str, _first: Cursor, _last: Cursor) -> Result<u64> {
        Err(Error::unsupported("deleting events"))
    }

    /// A position that changes whenever anything is deleted.
    #[doc(hidden)]
    async fn last_deletion(&self) -> Result<Cursor> {
        Ok(Cursor::START)
    }

    /// Whether any of these runs or stream events was deleted after [`Backend::last_deletion`] gave
    /// `since`. `None` if the engine cannot tell without looking each up.
    #[doc(hidden)]
    fn any_deleted(&self, _since: Cursor, _runs: &[Instance], _events: &[Cursor]) -> Option<bool> {
        None
    }

    /// The idempotency key that an activity of the run has, or had.
    #[doc(hidden)]
    async fn idempotency_key(&self, _run: &RunRef, _op: OpId) -> Result<String> {
        Err(Error::unsupported("looking up idempotency keys"))
    }

    /// Where the run stands.
    async fn describe(&self, _run: &RunRef) -> Result<RunDescription> {
        Err(Error::unsupported("describing runs"))
    }

    /// All that has been recorded of the run.
    async fn history(&self, _run: &RunRef) -> Result<History> {
        Err(Error::unsupported("reading histories"))
    }

    /// The run's history [until](History::until) this step, and how many steps it has taken by now.
    #[doc(hidden)]
    async fn history_until(&self, run: &RunRef, step: u64) -> Result<(History, u64)> {
        let whole = self.history(run).await?;
        Ok((whole.until(step)?, whole.steps()))
    }

    /// A page of the runs that the filter admits, newest first.
    async fn list(
        &self,
        _filter: &Filter,
        _after: Option<&str>,
        _limit: usize,
    ) -> Result<Page<RunInfo>> {
        Err(Error::unsupported("listing runs"))
    }

    /// How many runs the filter admits.
    async fn count(&self, filter: &Filter) -> Result<u64> {
        let (mut count, mut after) = (0, None::<String>);
        loop {
            let page = self.list(filter, after.as_deref(), LARGEST_PAGE).await?;
            count += page.items.len() as u64;
            after = page.next;
            if after.is_none() {
                return Ok(count);
            }
        }
    }

    /// Says that no run has this label yet. An engine whose lists lag may then keep track of the
    /// label's runs in another way.
    #[doc(hidden)]
    async fn declare_label(&self, _name: &str, _value: &str) -> Result<()> {
        Ok(())
    }

    /// The newest `limit` runs that both `filter` and `is_wanted` admit. Unlike a list, it misses no
    /// run of an agent's session that a client has started. It may leave out children.
    #[doc(hidden)]
    async fn newest_runs(
        &self,
        filter: &Filter,
        is_wanted: &(dyn for<'run> Fn(&'run RunInfo) -> bool + Sync),
        limit: usize,
    ) -> Result<Vec<RunInfo>> {
        let (mut runs, mut after) = (Vec::new(), None::<String>);
        loop {
            let page =
                self.list(filter, after.as_deref(), limit.clamp(MIN_PAGE, LARGEST_PAGE)).await?;
            runs.extend(page.items.into_iter().filter(is_wanted));
            after = page.next;
            if after.is_none() || runs.len() >= limit {
                runs.truncate(limit);
                return Ok(runs);
            }
        }
    }

    /// Follows events.
    async fn subscribe(&self, _request: SubscribeRequest) -> Result<EventStream> {
        Err(Error::unsupported("subscriptions"))
    }

    /// Appends an event to a named stream.
    async fn publish(&self, _stream: &str, _event: Published) -> Result<Cursor> {
        Err(Error::unsupported("named streams"))
    }

    /// The last event of a named stream.
    async fn latest(&self, _stream: &str) -> Result<Option<LogEvent>> {
        Err(Error::unsupported("named streams"))
    }

    /// The event of a named stream that has this cursor, unless it has been deleted.
    #[doc(hidden)]
    async fn stream_event(&self, stream: &str, cursor: Cursor) -> Result<Option<LogEvent>> {
        let request = SubscribeRequest {
            after: cursor.predecessor(),
            follow: false,
            skip_deleted: true,
            scope: Scope::Stream(stream.into()),
            live_only: false,
            published_only: false,
        };
        let first = match self.subscribe(request).await {
            // It lies past the end of this log, and so belongs to another.
            Err(Error::Invalid { .. }) => None,
            events => events?.try_next().await?,
        };
        Ok(first.filter(|event| event.cursor == cursor))
    }

    /// Ends an activity's attempt from outside.
    async fn complete_activity(&self, _token: &str, _outcome: Outcome) -> Result<()> {
        Err(Error::unsupported("completing activities from outside"))
    }

    /// Creates a schedule or changes it.
    async fn set_schedule(&self, _schedule: Schedule) -> Result<()> {
        Err(Error::unsupported("schedules"))
    }

    /// Pauses, resumes, triggers or deletes a schedule.
    async fn steer_schedule(&self, _id: &str, _action: ScheduleAction) -> Result<()> {
        Err(Error::unsupported("schedules"))
    }

    /// The schedule with this id, if there is one, or all of them.
    async fn schedules(&self, _id: Option<&str>) -> Result<Vec<ScheduleInfo>> {
        Err(Error::unsupported("schedules"))
    }
}
