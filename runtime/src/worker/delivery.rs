//! Feeding subscribers, sinks and stores on an engine that has no log for pumps to follow.

use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use cairnflow_engine::client::{LogEvent, RunRef, Scope};
use cairnflow_engine::{Activities, ActivityContext, Client, Cursor, Failure};
use futures_util::future::join_all;
use futures_util::{FutureExt, TryStreamExt};
use tokio::time::timeout;

use super::Consumer;
use crate::error::unless_deleted;
use crate::events::RunNews;
use crate::host::DELIVER;

/// A consumer that takes longer gets the rest in the next attempt, so that the others can go on.
const LONGEST_TURN: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(crate) struct Delivery(Arc<[(String, Box<dyn Consumer>)]>);

impl Delivery {
    pub fn new(consumers: Vec<(String, Box<dyn Consumer>)>) -> Self {
        Self(consumers.into())
    }

    pub fn activities(&self) -> Activities {
        let delivery = self.clone();
        match self.0.is_empty() {
            true => Activities::new(),
            false => Activities::new().activity(DELIVER, move |ctx, (run, after)| {
                delivery.clone().deliver(ctx, run, after)
            }),
        }
    }

    pub async fn close(&self) {
        drop(timeout(LONGEST_TURN, join_all(self.0.iter().map(|(_, it)| it.close()))).await);
    }

    /// Each consumer has a cursor of its own, which lasts from attempt to attempt.
    async fn deliver(
        self,
        ctx: ActivityContext,
        run: RunRef,
        after: Cursor,
    ) -> Result<Cursor, Failure> {
        let (client, known) =
            (ctx.client(), ctx.progress::<BTreeMap<String, Cursor>>()?.unwrap_or_default());
        let mut cursors: Vec<_> =
            self.0.iter().map(|(name, _)| *known.get(name).unwrap_or(&after)).collect();
        let call = client.subscribe(Scope::Run(run)).after(after).stored_only();
        let read = async { call.await?.try_collect::<Vec<_>>().await };
        let events = unless_deleted(read.await).map_err(Failure::new)?.unwrap_or_default();
        let mut turns = Vec::new();
        for ((name, consumer), cursor) in self.0.iter().zip(&mut cursors) {
            turns.push(fault_of(name, feed(&**consumer, &client, &events, cursor)));
        }
        let faults: Vec<_> = join_all(turns).await.into_iter().flatten().collect();
        if faults.is_empty() {
            return Ok(events.last().map_or(after, |event| event.cursor));
        }
        tracing::warn!(?faults, "an event was not taken, and will be offered again");
        let reached: BTreeMap<_, _> = self.0.iter().map(|(name, _)| name).zip(cursors).collect();
        ctx.heartbeat(&reached).await?;
        Err(Failure::new(faults.join("; ")))
    }
}

async fn fault_of(name: &str, turn: impl Future<Output = Result<(), Failure>>) -> Option<String> {
    match timeout(LONGEST_TURN, AssertUnwindSafe(turn).catch_unwind()).await {
        Ok(Ok(fed)) => fed.err().map(|failure| format!("{name}: {failure}")),
        Ok(Err(_)) => Some(format!("{name}: it panicked")),
        Err(_) => Some(format!("{name}: it is slow")),
    }
}

async fn feed(
    consumer: &dyn Consumer,
    client: &Client,
    events: &[LogEvent],
    cursor: &mut Cursor,
) -> Result<(), Failure> {
    for event in &events[events.partition_point(|event| event.cursor <= *cursor)..] {
        let news = RunNews::of(event);
        consumer.notice(client, event, &news).await?;
        for news in &news {
            consumer.take(news).await?;
        }
        *cursor = event.cursor;
    }
    Ok(())
}
