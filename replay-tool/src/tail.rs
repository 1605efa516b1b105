use std::collections::VecDeque;
use std::sync::mpsc;

use cairnflow_engine::client::{Content, LogEvent, RunRef, Scope, Source};
use cairnflow_engine::history::Entry;
use cairnflow_engine::inspect::{LiveLog, LogReader};
use cairnflow_engine::{Client, Cursor, Result};
use futures_util::TryStreamExt;
use serde::Serialize;

use crate::describe::{self, UNCONFIRMED};
use crate::output::Output;
use crate::style::{BUSY, plain, styled};
use crate::{Exit, reading};

const EVENTS_AHEAD: usize = 256;

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    event: LogEvent,
    confirmed: bool,
}

pub(crate) fn run(
    log: LogReader,
    run: Option<&str>,
    count: usize,
    follows: bool,
    output: &mut Output<'_>,
) -> Result<Exit> {
    let run = run.map(|run| reading::find(&log, run)).transpose()?;
    let scope = run.map_or(Scope::All, |run| Scope::Run(RunRef::exactly(run.run_id, run.instance)));
    let (end, log, (sender, rows)) =
        (log.end(), reading::live(log), mpsc::sync_channel(EVENTS_AHEAD));
    // It ends with the next event once nobody takes them.
    std::thread::spawn(move || {
        let read = reading::block_on(read(&log, scope, (end, count), follows, &sender));
        if let Err(error) = read.flatten() {
            drop(sender.send(Err(error)));
        }
    });
    let mut has_explained = false;
    while let Some(row) =
        rows.try_recv().ok().or_else(|| output.flush().then(|| rows.recv().ok())?)
    {
        let row: Row = row?;
        if output.is_json {
            output.json_line(&row);
            continue;
        }
        if !row.confirmed && !std::mem::replace(&mut has_explained, true) {
            output.remark(UNCONFIRMED);
        }
        if let (Source::Run(run), Some(what)) = (&row.event.source, in_words(&row.event)) {
            output.cells([
                describe::time(row.event.at, row.confirmed),
                styled(BUSY, &run.run_id),
                plain(what),
            ]);
        }
    }
    // A write that was under way at the start has long since ended.
    output.torn_tail.take_if(|_| follows);
    Ok(Exit::Sound)
}

async fn read(
    log: &LiveLog,
    scope: Scope,
    (end, count): (Cursor, usize),
    follows: bool,
    rows: &mpsc::SyncSender<Result<Row>>,
) -> Result<()> {
    let send = |event: LogEvent| {
        rows.send(Ok(Row { confirmed: log.is_confirmed(event.cursor), event })).is_ok()
    };
    if !latest(&log.client(), &scope, end, count).await?.into_iter().all(send) || !follows {
        return Ok(());
    }
    let mut events = log.client().subscribe(scope).after(end).await?;
    while let Some(event) = events.try_next().await? {
        if in_words(&event).is_some() && !send(event) {
            break;
        }
    }
    Ok(())
}

/// Looks further and further back, until it has enough.
async fn latest(
    client: &Client,
    scope: &Scope,
    end: Cursor,
    count: usize,
) -> Result<VecDeque<LogEvent>> {
    let mut distance = count as u64;
    loop {
        let from = Cursor::new(end.parts().0.saturating_sub(distance), 0);
        let (mut events, mut kept) =
            (client.subscribe(scope.clone()).after(from).stored_only().await?, VecDeque::new());
        while let Some(event) = events.try_next().await?.filter(|event| event.cursor <= end) {
            kept.extend(in_words(&event).map(|_| event));
            kept.drain(..kept.len().saturating_sub(count));
        }
        if kept.len() == count || from == Cursor::START {
            return Ok(kept);
        }
        distance = distance.saturating_mul(8);
    }
}

/// What a decision publishes comes as events of its own, and its other commands show in what follows.
fn in_words(event: &LogEvent) -> Option<String> {
    match &event.content {
        Content::Entry(Entry::Decision(_)) => None,
        Content::Entry(entry) => {
            describe::entry(entry).pop().map(|line| line.trim_start_matches([' ', '-']).to_owned())
        }
        Content::Published { event, .. } => Some(describe::published(event)),
        _ => None,
    }
}
