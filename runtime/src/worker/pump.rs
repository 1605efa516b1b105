//! Each pump reads the log at its consumer's pace, and keeps its cursor in the log.

use std::panic::AssertUnwindSafe;
use std::time::Duration;

use cairnflow_engine::client::{Content, LogEvent, Scope, Source};
use cairnflow_engine::{self as engine, Client, Cursor, Failure};
use futures_util::FutureExt;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::Consumer;
use crate::error::{Error, Result};
use crate::events::RunNews;

/// At most this much is delivered again after a crash.
const SAVE_INTERVAL: Duration = Duration::from_secs(1);
/// Other events move the cursor too, or a restart would read them all again.
const OTHER_EVENTS_PER_SAVE: u32 = 10_000;
const SAVES_PER_TRIM: u64 = 256;
const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);
/// How long a shutdown waits for consumers to catch up, and again for them to close.
const SHUTDOWN_WAIT: Duration = Duration::from_secs(5);

const FLUSH_STREAM: &str = "cairnflow.flush";

/// Dropping it stops the pumps.
pub(crate) struct Pumps {
    pub progress: Progress,
    tasks: JoinSet<()>,
    stop: watch::Sender<bool>,
}

/// How far some pumps have got.
#[derive(Clone)]
pub(crate) struct Progress {
    client: Client,
    positions: Vec<watch::Receiver<Cursor>>,
}

/// The pumps of this process, if it is the worker.
#[derive(Clone)]
pub(crate) struct Feeds {
    pub all: Progress,
    pub of_stores: Progress,
}

impl Feeds {
    pub fn none(client: &Client) -> Self {
        Progress::none(client.clone()).with_stores_first(0)
    }
}

impl Progress {
    fn none(client: Client) -> Self {
        Self { client, positions: Vec::new() }
    }

    pub fn with_stores_first(&self, stores: usize) -> Feeds {
        let positions = self.positions.iter().take(stores).cloned().collect();
        Feeds { all: self.clone(), of_stores: Self { client: self.client.clone(), positions } }
    }

    pub fn is_empty(&self) -> bool {
        self.positions.is_empty()
    }

    /// Waits until every consumer has had all that was recorded before the call.
    pub async fn flush(&self) -> Result<()> {
        if self.is_empty() {
            return Ok(());
        }
        let mark = self.client.publish(FLUSH_STREAM, "flush", &()).await?;
        for mut position in self.positions.iter().cloned() {
            position
                .wait_for(|position| *position >= mark)
                .await
                .map_err(|_| Error::Engine(engine::Error::ShutDown))?;
        }
        Ok(())
    }
}

impl Pumps {
    pub fn start(client: &Client, consumers: Vec<(String, Box<dyn Consumer>)>) -> Self {
        let mut pumps = Self {
            progress: Progress::none(client.clone()),
            tasks: JoinSet::new(),
            stop: watch::Sender::new(false),
        };
        for (name, consumer) in consumers {
            let ((position, receiver), stream) =
                (watch::channel(Cursor::START), format!("cairnflow.cursor/{name}"));
            pumps.progress.positions.push(receiver);
            let pump = Pump {
                client: client.clone(),
                stream,
                consumer,
                position,
                saved: Cursor::START,
                saves: 0,
            };
            pumps.tasks.spawn(pump.run(pumps.stop.subscribe()));
        }
        pumps
    }

    /// What a consumer has not had by then, it gets after the next start.
    pub async fn shutdown(mut self) {
        drop(timeout(SHUTDOWN_WAIT, self.progress.flush()).await);
        self.stop.send_replace(true);
        drop(
            timeout(SHUTDOWN_WAIT, async { while self.tasks.join_next().await.is_some() {} }).await,
        );
    }
}

struct Pump {
    client: Client,
    /// The named stream that holds the cursor.
    stream: String,
    consumer: Box<dyn Consumer>,
    position: watch::Sender<Cursor>,
    saved: Cursor,
    saves: u64,
}

impl Pump {
    async fn run(mut self, mut stop: watch::Receiver<bool>) {
        tokio::select! {
            biased;
            _ = stop.wait_for(|stop| *stop) => {}
            () = self.follow_for_good() => {}
        }
        if let Err(error) = self.save().await {
            tracing::debug!(cursor = self.stream, %error, "the cursor was not saved");
        }
        self.consumer.close().await;
    }

    async fn follow_for_good(&mut self) {
        loop {
            match self.follow().await {
                Ok(())
                | Err(Error::Engine(engine::Error::ShutDown | engine::Error::Stopped(_))) => return,
                Err(error) => {
                    tracing::error!(cursor = self.stream, %error, "the log cannot be followed")
                }
            }
            sleep(LONGEST_BACKOFF).await;
        }
    }

    async fn follow(&mut self) -> Result<()> {
        if let Some(Content::Published { event, .. }) =
            self.client.latest(&self.stream).await?.map(|event| event.content)
        {
            self.saved = event.payload.decode()?;
        }
        let after = self.saved.max(*self.position.borrow());
        self.position.send_replace(after);
        let mut events = self.client.subscribe(Scope::All).after(after).skip_deleted().await?;
        let (mut save_at, mut others) = (None, 0);
        loop {
            let next = match save_at {
                Some(due) if Instant::now() >= due => None,
                Some(due) => timeout_at(due, events.next()).await.ok(),
                None => Some(events.next().await),
            };
            let Some(next) = next else {
                (save_at, others) = (None, 0);
                self.save().await?;
                continue;
            };
            let Some(event) = next.transpose()? else { return Ok(()) };
            let cursor = event.cursor;
            let mut news = RunNews::of(&event);
            for news in &mut news {
                news.set_log_id(self.client.backend().log_id());
            }
            self.deliver(&event, &news).await;
            self.position.send_replace(cursor);
            others += 1;
            if !news.is_empty() || others >= OTHER_EVENTS_PER_SAVE {
                save_at.get_or_insert_with(|| Instant::now() + SAVE_INTERVAL);
            }
        }
    }

    async fn deliver(&self, event: &LogEvent, news: &[RunNews]) {
        if !self.insist(event, || self.consumer.notice(&self.client, event, news)).await {
            return;
        }
        for news in news {
            if !self.insist(event, || self.consumer.take(news)).await {
                return;
            }
        }
    }

    /// Tries until the consumer takes it, since going on would lose the event. False if the event's
    /// run has been deleted meanwhile.
    async fn insist<F>(&self, event: &LogEvent, deliver: impl Fn() -> F) -> bool
    where
        F: Future<Output = Result<(), Failure>>,
    {
        let mut backoff = FIRST_BACKOFF;
        loop {
            let delivered = AssertUnwindSafe(async { deliver().await }).catch_unwind().await;
            let Err(failure) = delivered.unwrap_or_else(|_| Err(Failure::new("it panicked")))
            else {
                return true;
            };
            tracing::warn!(cursor = self.stream, %failure, ?backoff, "an event was not taken, and will be offered again");
            sleep(backoff).await;
            backoff = LONGEST_BACKOFF.min(backoff * 2);
            if let Source::Run(run) = &event.source
                && let Err(engine::Error::NotFound { .. }) =
                    self.client.backend().describe(run).await
            {
                return false;
            }
        }
    }

    async fn save(&mut self) -> Result<()> {
        let position = *self.position.borrow();
        if position > self.saved {
            let mark = self.client.publish(&self.stream, "cursor", &position).await?;
            (self.saved, self.saves) = (position, self.saves + 1);
            // A log from which the user deletes nothing is never rewritten, so nothing would be won.
            if self.saves % SAVES_PER_TRIM == 1
                && self.client.last_deletion().await? > Cursor::START
            {
                self.client.delete_events(&self.stream, ..mark).await?;
                self.client.delete_events(FLUSH_STREAM, ..position).await?;
            }
        }
        Ok(())
    }
}
