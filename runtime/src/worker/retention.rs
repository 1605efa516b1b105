//! The runtime's part of retention. The engine deletes runs; this deletes what outlives them.

use std::time::Duration;

use cairnflow_engine::{Filter, Timestamp};

use crate::client::RuntimeClient;
use crate::error::Result;
use crate::names::SESSION_LABEL;

/// Each sweep leaves a mark here, whose time is the engine's own.
const SWEEPS: &str = "cairnflow.sweeps";
const SESSIONS_PER_PAGE: usize = 256;

/// `cursor_streams` are streams of which only the last event matters.
pub(crate) async fn sweep_for_good(
    client: RuntimeClient,
    mut cursor_streams: Vec<String>,
    age: Duration,
) {
    cursor_streams.push(SWEEPS.to_owned());
    let pause = (age / 4).clamp(Duration::from_secs(1), Duration::from_secs(24 * 3600));
    loop {
        if let Err(error) = sweep(&client, &cursor_streams, age).await {
            tracing::error!(%error, "retention failed, and will be tried again");
        }
        tokio::time::sleep(pause).await;
    }
}

async fn sweep(client: &RuntimeClient, cursor_streams: &[String], age: Duration) -> Result<()> {
    let engine = client.engine();
    engine.publish(SWEEPS, "sweep", &()).await?;
    let now = engine.latest(SWEEPS).await?.map_or(Timestamp::default(), |mark| mark.at);
    for stream in cursor_streams {
        if let Some(last) = engine.latest(stream).await? {
            engine.delete_events(stream, ..last.cursor).await?;
        }
    }
    let mut after = None;
    loop {
        let page = client.stores().sessions.list(after.as_deref(), SESSIONS_PER_PAGE).await?;
        for session in
            page.items.iter().filter(|session| session.ended_at.is_some_and(|at| at + age <= now))
        {
            let runs =
                engine.list(&Filter::new().label(SESSION_LABEL, &session.id), None, 1).await?;
            if runs.items.is_empty() {
                client.delete_session(&session.id).await?;
            }
        }
        after = page.next;
        if after.is_none() {
            return Ok(());
        }
    }
}
