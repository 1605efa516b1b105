use std::pin::Pin;

use async_trait::async_trait;
use futures_util::Stream;

use super::{
    Filter, ForkRequest, LARGEST_PAGE, LogEvent, Page, RunDescription, RunInfo, RunRef,
    ScheduleAction, ScheduleInfo, StartRequest, Started, SubscribeRequest,
};
use crate::error::{Error, Result};
use crate::history::{Cursor, History, Message, Outcome, Published};
use crate::{Limits, Payload, Schedule};

/// The events of a subscription.
pub type EventStream = Pin<Box<dyn Stream<Item = Result<LogEvent>> + Send>>;

/// An engine, as a [`Client`](super::Client) sees it. Each method does what the client's call of
/// the same name documents. What an engine leaves out is [`Error::Unsupported`].
#[async_trait]
#[allow(missing_docs, reason = "the typed calls document these")]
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

    async fn start(&self, request: StartRequest) -> Result<Started>;

    async fn result(&self, run: &RunRef) -> Result<Outcome>;

    async fn signal(&self, run: &RunRef, signal: Message) -> Result<()>;

    async fn cancel(&self, run: &RunRef) -> Result<()>;

    async fn query(&self, _run: &RunRef, _query: Message) -> Result<Payload> {
        Err(Error::unsupported("queries"))
    }

    async fn update(&self, _run: &RunRef, _update: Message) -> Result<Outcome> {
        Err(Error::unsupported("updates"))
    }

    async fn terminate(&self, _run: &RunRef, _reason: &str) -> Result<()> {
        Err(Error::unsupported("terminating runs"))
    }

    async fn unpark(&self, _run: &RunRef) -> Result<()> {
        Err(Error::unsupported("unparking runs"))
    }

    async fn fork(&self, _request: ForkRequest) -> Result<RunRef> {
        Err(Error::unsupported("forking runs"))
    }

    async fn delete(&self, _run: &RunRef) -> Result<()> {
        Err(Error::unsupported("deleting runs"))
    }

    /// Deletes the events from `first` to `last`, both included.
    async fn delete_events(&self, _stream: &str, _first: Cursor, _last: Cursor) -> Result<u64> {
        Err(Error::unsupported("deleting events"))
    }

    async fn last_deletion(&self) -> Result<Cursor> {
        Ok(Cursor::START)
    }

    async fn describe(&self, _run: &RunRef) -> Result<RunDescription> {
        Err(Error::unsupported("describing runs"))
    }

    async fn history(&self, _run: &RunRef) -> Result<History> {
        Err(Error::unsupported("reading histories"))
    }

    async fn list(
        &self,
        _filter: &Filter,
        _after: Option<&str>,
        _limit: usize,
    ) -> Result<Page<RunInfo>> {
        Err(Error::unsupported("listing runs"))
    }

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

    async fn subscribe(&self, _request: SubscribeRequest) -> Result<EventStream> {
        Err(Error::unsupported("subscriptions"))
    }

    async fn publish(&self, _stream: &str, _event: Published) -> Result<Cursor> {
        Err(Error::unsupported("named streams"))
    }

    async fn latest(&self, _stream: &str) -> Result<Option<LogEvent>> {
        Err(Error::unsupported("named streams"))
    }

    async fn complete_activity(&self, _token: &str, _outcome: Outcome) -> Result<()> {
        Err(Error::unsupported("completing activities from outside"))
    }

    async fn set_schedule(&self, _schedule: Schedule) -> Result<()> {
        Err(Error::unsupported("schedules"))
    }

    async fn steer_schedule(&self, _id: &str, _action: ScheduleAction) -> Result<()> {
        Err(Error::unsupported("schedules"))
    }

    /// The schedule with this id, if there is one, or all of them.
    async fn schedules(&self, _id: Option<&str>) -> Result<Vec<ScheduleInfo>> {
        Err(Error::unsupported("schedules"))
    }
}
