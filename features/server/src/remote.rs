//! A server's engine, as a backend.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use cairnflow_engine::client::{
    Backend, EventStream, ForkRequest, LogEvent, Page, RunDescription, RunInfo, RunRef,
    ScheduleAction, ScheduleInfo, StartRequest, Started, SubscribeRequest,
};
use cairnflow_engine::history::{History, Message, Outcome, Published};
use cairnflow_engine::{Client, Cursor, Error, Failure, Filter, Limits, Payload, Result, Schedule};
use cairnflow_runtime::RuntimeClient;
use cairnflow_runtime::store::CustomStores;
use futures_util::{TryStreamExt, stream};
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderValue};
use reqwest::{Response, Url};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sse_stream::SseStream;

use crate::calls::{Abilities, Call, END_EVENT, Ending, FAILURE_EVENT};
use crate::error::Problem;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// A server says something on a stream every 15 s, and answers a wait for a result after 25 s.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);
/// A server closes an idle connection after 30 s, and a call sent just then would have an unknown outcome.
const MAX_IDLE: Duration = Duration::from_secs(20);

/// Connects to a [`Server`](crate::Server) from another process.
///
/// A call that found no server is [`Error::Unreachable`]. One that may have got through and changes
/// something is [`Error::OutcomeUnknown`]: give it an id or a key, and repeat it.
///
/// ```
/// # async fn call() -> cairnflow_runtime::Result<()> {
/// let client = cairnflow_server::Remote::new("http://localhost:8080").connect().await?;
/// client.create_session("ada").await?;
/// let run = loop {
///     match client.agent("support.chat").start("ada", "Hello.").id("hello-1").await {
///         Err(error) if error.is_transient() => tokio::time::sleep(std::time::Duration::from_secs(1)).await,
///         started => break started?,
///     }
/// };
/// println!("{:?}", run.result().await?.text());
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use = "it does nothing until it connects"]
pub struct Remote {
    url: String,
    token: Option<String>,
    stores: CustomStores,
}

impl Remote {
    /// The server at this URL, with the path under which its routes are nested.
    pub fn new(url: impl Into<String>) -> Self {
        Self { url: url.into(), token: None, stores: CustomStores::new() }
    }

    /// Sends this bearer token with every call.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    /// The worker's stores, if it has any of its own.
    pub fn stores(self, stores: CustomStores) -> Self {
        Self { stores, ..self }
    }

    /// A client with the calls of the embedded one. Those on plain workflows are under its `engine()`.
    pub async fn connect(self) -> cairnflow_runtime::Result<RuntimeClient> {
        let url = Url::parse(&format!("{}/v1/engine", self.url.trim_end_matches('/'))).ok();
        let url = url.filter(|url| matches!(url.scheme(), "http" | "https"));
        let url =
            url.ok_or_else(|| Error::invalid("URL", "it does not begin with http:// or https://"))?;
        let mut headers =
            HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
        if let Some(token) = &self.token {
            let mut value = HeaderValue::try_from(format!("Bearer {}", token.trim()))
                .map_err(|_| Error::invalid("token", "it is not visible ASCII"))?;
            value.set_sensitive(true);
            headers.insert(AUTHORIZATION, value);
        }
        let builder = || {
            let builder = reqwest::Client::builder()
                .default_headers(headers.clone())
                .pool_idle_timeout(MAX_IDLE)
                .connect_timeout(CONNECT_TIMEOUT);
            let builder = builder.redirect(reqwest::redirect::Policy::none());
            if matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]")) {
                builder.no_proxy()
            } else {
                builder
            }
        };
        let (http, patient) = (
            builder().read_timeout(LONGEST_SILENCE).build().map_err(unreachable)?,
            builder().build().map_err(unreachable)?,
        );
        let abilities = Abilities { limits: Limits::new(), keeps_log: false, is_read_only: false };
        let mut link = Link { http, patient, url, abilities };
        link.abilities = link.read(Call::Abilities).await?;
        Ok(RuntimeClient::new(Client::new(Arc::new(link)), self.stores))
    }
}

impl std::fmt::Debug for Remote {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Remote").finish_non_exhaustive()
    }
}

struct Link {
    http: reqwest::Client,
    /// For updates, whose handlers may take any time.
    patient: reqwest::Client,
    url: Url,
    abilities: Abilities,
}

fn unreachable(error: reqwest::Error) -> Error {
    Error::Unreachable(Failure::from(error.without_url()).to_string())
}

fn in_doubt(error: Error) -> Error {
    Error::OutcomeUnknown(Box::new(error))
}

fn error_of(problem: Problem) -> Error {
    match (problem.engine, problem.code.as_str()) {
        (Some(error), _) => *error,
        (None, "unauthorized" | "forbidden") => Error::invalid("credentials", problem.message),
        (None, "outcome_unknown") => in_doubt(Error::Internal(problem.message)),
        // The server's own refusals, and kinds from a later one, for which the same call can succeed later.
        (None, "overloaded" | "too_slow" | "unavailable" | "pending") => {
            Error::Unreachable(problem.message)
        }
        (None, "internal") => Error::Internal(problem.message),
        (None, _) => Error::invalid("request", problem.message),
    }
}

fn decode<T: DeserializeOwned>(json: &[u8]) -> Result<T> {
    serde_json::from_slice(json).map_err(|error| {
        Error::Unreachable(format!("the answer is not a Cairnflow server's: {error}"))
    })
}

/// `None` for an event of a kind that a later release has added.
fn decode_event(json: &str) -> Result<Option<LogEvent>> {
    #[derive(serde::Deserialize)]
    struct Envelope {
        #[serde(rename = "cursor")]
        _cursor: Cursor,
    }
    match decode(json.as_bytes()) {
        Err(_) if decode::<Envelope>(json.as_bytes()).is_ok() => Ok(None),
        event => event.map(Some),
    }
}

/// `doubt` gets each error that leaves open whether the server has done the call.
async fn send(
    http: &reqwest::Client,
    url: &str,
    body: &impl Serialize,
    doubt: fn(Error) -> Error,
) -> Result<Response> {
    let body = serde_json::to_vec(body).map_err(|error| Error::invalid("request", error))?;
    let response = match http.post(url).body(body).send().await {
        Err(error) if error.is_connect() => return Err(unreachable(error)),
        sent => sent.map_err(unreachable).map_err(doubt)?,
    };
    let status = response.status();
    if status.is_success() {
        return Ok(response);
    }
    let problem = response.bytes().await.ok().and_then(|body| decode(&body).ok());
    Err(problem
        .map_or_else(|| doubt(Error::Unreachable(format!("it answered {status}"))), error_of))
}

impl Link {
    async fn call<T: DeserializeOwned>(&self, call: Call, doubt: fn(Error) -> Error) -> Result<T> {
        let http = if matches!(call, Call::Update { .. }) { &self.patient } else { &self.http };
        let body = send(http, self.url.as_str(), &call, doubt).await?.bytes().await;
        body.map_err(unreachable).and_then(|body| decode(&body)).map_err(doubt)
    }

    async fn read<T: DeserializeOwned>(&self, call: Call) -> Result<T> {
        self.call(call, std::convert::identity).await
    }

    async fn change<T: DeserializeOwned>(&self, call: Call) -> Result<T> {
        self.call(call, in_doubt).await
    }
}

#[async_trait]
impl Backend for Link {
    fn limits(&self) -> Limits {
        self.abilities.limits
    }

    fn keeps_log(&self) -> bool {
        self.abilities.keeps_log
    }

    fn is_read_only(&self) -> bool {
        self.abilities.is_read_only
    }

    async fn start(&self, request: StartRequest) -> Result<Started> {
        self.change(Call::Start(Box::new(request))).await
    }

    async fn result(&self, run: &RunRef) -> Result<Outcome> {
        loop {
            if let Some(ending) = self.read::<Option<Ending>>(Call::Result(run.clone())).await? {
                return Ok(ending.into());
            }
        }
    }

    async fn signal(&self, run: &RunRef, message: Message) -> Result<()> {
        self.change(Call::Signal { run: run.clone(), message }).await
    }

    async fn query(&self, run: &RunRef, message: Message) -> Result<Payload> {
        self.read(Call::Query { run: run.clone(), message }).await
    }

    async fn update(&self, run: &RunRef, message: Message) -> Result<Outcome> {
        self.change::<Ending>(Call::Update { run: run.clone(), message }).await.map(Into::into)
    }

    async fn cancel(&self, run: &RunRef) -> Result<()> {
        self.change(Call::Cancel(run.clone())).await
    }

    async fn terminate(&self, run: &RunRef, reason: &str) -> Result<()> {
        self.change(Call::Terminate { run: run.clone(), reason: reason.to_owned() }).await
    }

    async fn unpark(&self, run: &RunRef) -> Result<()> {
        self.change(Call::Unpark(run.clone())).await
    }

    async fn fork(&self, request: ForkRequest) -> Result<RunRef> {
        self.change(Call::Fork(request)).await
    }

    async fn retry(&self, run: &RunRef) -> Result<Started> {
        self.change(Call::Retry(run.clone())).await
    }

    async fn delete(&self, run: &RunRef) -> Result<()> {
        self.change(Call::Delete(run.clone())).await
    }

    async fn delete_events(&self, stream: &str, first: Cursor, last: Cursor) -> Result<u64> {
        self.change(Call::DeleteEvents { stream: stream.to_owned(), first, last }).await
    }

    async fn last_deletion(&self) -> Result<Cursor> {
        self.read(Call::LastDeletion).await
    }

    async fn describe(&self, run: &RunRef) -> Result<RunDescription> {
        self.read(Call::Describe(run.clone())).await
    }

    async fn history(&self, run: &RunRef) -> Result<History> {
        self.read(Call::History(run.clone())).await
    }

    async fn list(
        &self,
        filter: &Filter,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<RunInfo>> {
        self.read(Call::List { filter: filter.clone(), after: after.map(str::to_owned), limit })
            .await
    }

    async fn count(&self, filter: &Filter) -> Result<u64> {
        self.read(Call::Count(filter.clone())).await
    }

    async fn subscribe(&self, request: SubscribeRequest) -> Result<EventStream> {
        let response =
            send(&self.http, &format!("{}/events", self.url), &request, std::convert::identity)
                .await?;
        let events = Box::pin(SseStream::from_bytes_stream(response.bytes_stream()));
        Ok(Box::pin(stream::try_unfold(events, async |mut events| {
            loop {
                let broken = || Error::Unreachable("the stream broke off".to_owned());
                let event = events.try_next().await.ok().flatten().ok_or_else(broken)?;
                match (event.event.as_deref(), event.data) {
                    (Some(END_EVENT), _) => return Ok(None),
                    (Some(FAILURE_EVENT), Some(data)) => {
                        return Err(error_of(decode(data.as_bytes())?));
                    }
                    (None, Some(data)) => {
                        if let Some(event) = decode_event(&data)? {
                            return Ok(Some((event, events)));
                        }
                    }
                    _ => {}
                }
            }
        })))
    }

    async fn publish(&self, stream: &str, event: Published) -> Result<Cursor> {
        self.change(Call::Publish { stream: stream.to_owned(), event }).await
    }

    async fn latest(&self, stream: &str) -> Result<Option<LogEvent>> {
        self.read(Call::Latest(stream.to_owned())).await
    }

    async fn complete_activity(&self, token: &str, outcome: Outcome) -> Result<()> {
        self.change(Call::CompleteActivity { token: token.to_owned(), outcome: outcome.into() })
            .await
    }

    async fn set_schedule(&self, schedule: Schedule) -> Result<()> {
        self.change(Call::SetSchedule(Box::new(schedule))).await
    }

    async fn steer_schedule(&self, id: &str, action: ScheduleAction) -> Result<()> {
        self.change(Call::SteerSchedule { id: id.to_owned(), action }).await
    }

    async fn schedules(&self, id: Option<&str>) -> Result<Vec<ScheduleInfo>> {
        self.read(Call::Schedules(id.map(str::to_owned))).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_of_a_later_release_is_passed_over_and_rubbish_is_not() {
        let later =
            r#"{"cursor": "7.0", "at": 1, "source": {"stream": "s"}, "content": {"novel": 1}}"#;
        assert!(decode_event(later).unwrap().is_none());
        assert!(decode_event("{}").is_err());
    }

    #[test]
    fn an_error_of_a_later_release_keeps_its_message_and_its_class() {
        let why = || "why".to_owned();
        for (code, expected) in [
            ("novel", Error::invalid("request", why())),
            ("outcome_unknown", in_doubt(Error::Internal(why()))),
            ("overloaded", Error::Unreachable(why())),
            ("unavailable", Error::Unreachable(why())),
            ("pending", Error::Unreachable(why())),
            ("internal", Error::Internal(why())),
        ] {
            let body = serde_json::json!({"code": code, "message": "why", "engine": {"novel": 1}});
            let error = error_of(decode(body.to_string().as_bytes()).unwrap());
            assert_eq!(format!("{error:?}"), format!("{expected:?}"), "{code}");
        }
    }
}
