//! Following one run in the terminal, for `run` and `retry`.

use std::time::Duration;

use cairnflow_engine::Timestamp;
use cairnflow_engine::time::{Clock, SystemClock};
use cairnflow_replay_tool::notices;
use cairnflow_runtime::events::{ChildPolicy, EventKind, StreamEvent, StreamPayload};
use cairnflow_runtime::{AgentRun, Cursor, Error, ErrorKind, Profile, RunOutcome, Runtime, Stop};
use futures_util::TryStreamExt;

use crate::assembly::Assembly;
use crate::config::Config;
use crate::problem::{Exit, Problem, Result};
use crate::reply::Reply;
use crate::terminal::{interruption, remark};
use crate::{questions, retry, unshown};

const GRACE: Duration = Duration::from_secs(2);
const MAX_REMARK_CHARS: usize = 200;

/// Opens the log, and follows the run that `find` gives. That is told when the log was opened.
pub(crate) async fn attend(
    config: &Config,
    over_http: &str,
    approves_all: bool,
    find: impl AsyncFnOnce(&Runtime, Timestamp) -> Result<AgentRun>,
) -> Result<Exit> {
    let assembly = Assembly::of(config).await?;
    let opened_at = SystemClock.now();
    let interrupted = interruption();
    let (runtime, servers) = assembly.open(config, GRACE, over_http).await?;
    let conversing = async {
        let run = find(&runtime, opened_at).await?;
        tokio::select! {
            followed = follow(&runtime, &run, approves_all) => followed?,
            problem = stuck(&run) => return Err(problem),
        }
        conclude(&run, &retry::command(config.path(), run.id(), approves_all)).await
    };
    let outcome = tokio::select! {
        outcome = conversing => outcome,
        () = interrupted => Err(Problem::new(Exit::Interrupted, "interrupted; the same command goes on with the run")),
    };
    let stopped = runtime.shutdown().await;
    servers.close().await;
    outcome.and_then(|exit| Ok(stopped.map(|()| exit)?))
}

/// Ends if the run cannot go on for a reason that no event tells of.
async fn stuck(run: &AgentRun) -> Problem {
    loop {
        match run.next_stop().await {
            Ok(Stop::Parked { run_id: id, reason, .. }) => {
                let advice = format!("{} {}", reason.likely_cause(), reason.remedy());
                return Problem::new(
                    Exit::Waiting,
                    format_args!("the run {id} is parked: {reason}. {advice}"),
                );
            }
            Ok(Stop::Paused { run_id: id, .. }) => {
                return Problem::new(
                    Exit::Waiting,
                    format_args!(
                        "the run {id} is paused; resume it in the console of `cairnflow serve`"
                    ),
                );
            }
            _ => tokio::time::sleep(Duration::from_millis(500)).await,
        }
    }
}

async fn follow(runtime: &Runtime, run: &AgentRun, approves_all: bool) -> Result<()> {
    // The cause of a retry is among the internals, and this user is the operator too.
    let profile = Profile::user_chat().show(EventKind::Internals).children(ChildPolicy::Flatten);
    let mut events = run.events(profile, Cursor::START).await?;
    let mut reply = Reply::new();
    while let Some(event) = events.try_next().await? {
        let is_own = event.run_id == run.id();
        match &event.payload {
            _ if !is_own => {}
            StreamPayload::AssistantReply { text, .. } => reply.add(text),
            StreamPayload::AttemptReset { .. } => reply.withdraw(),
            _ => {}
        }
        let news = in_words(&event);
        let await_id = questions::await_of(&event.payload);
        if matches!(event.payload, StreamPayload::ContextEdited(_)) {
            // An edit may follow text that counts, and is not the whole reply yet.
            reply.break_line();
        } else if news.is_some() || await_id.is_some() {
            reply.end();
        }
        if let Some(news) = news {
            remark(format_args!("{}{news}", if is_own { "" } else { "  " }));
        }
        if let Some(id) = await_id {
            questions::answer(&runtime.attach(&event.run_id), id, approves_all).await?;
        }
    }
    reply.end();
    unshown::set(runtime.engine(), run.id(), false).await
}

async fn conclude(run: &AgentRun, retry_command: &str) -> Result<Exit> {
    match run.result().await {
        Ok(RunOutcome::Completed(output)) => {
            if let Some(limit) = output.limit {
                remark(format_args!(
                    "The agent had to answer early: {}.",
                    serde_json::json!(limit)
                ));
            }
            Ok(Exit::Done)
        }
        Ok(_) => Err(Problem::new(Exit::Failed, "the run was canceled")),
        Err(Error::Failed(error)) => {
            let advice = if error.kind == ErrorKind::ContextOverflow {
                format!("Send less. If you give it a model with a larger window: {retry_command}")
            } else {
                format!("To go on from its last good step: {retry_command}")
            };
            let failed = Error::Failed(error);
            Err(Problem { advice: Some(advice), ..failed.into() })
        }
        Err(error) => Err(error.into()),
    }
}

fn in_words(event: &StreamEvent) -> Option<String> {
    let news = match &event.payload {
        StreamPayload::ToolStart(call) => format!("→ {} {}", call.tool_name, call.payload),
        StreamPayload::ToolEnd(end) if end.denied => format!("✗ {} was denied", end.tool_name),
        StreamPayload::ToolEnd(end) => match &end.error {
            Some(error) => format!("✗ {}: {error}", end.tool_name),
            None => format!("✓ {}", end.tool_name),
        },
        StreamPayload::RetryScheduled(retry) => format!("↻ {}", notices::retry_wait(retry)),
        StreamPayload::ContextEdited(edit) => format!("✂ {}", notices::context_edit(edit)),
        StreamPayload::OutcomeResolved(resolved) => format!("! {}", notices::resolution(resolved)),
        _ => return None,
    };
    Some(match news.char_indices().nth(MAX_REMARK_CHARS) {
        Some((end, _)) => format!("{}…", &news[..end]),
        None => news,
    })
}
