//! `run`: one run, in the terminal.

use std::path::Path;
use std::time::Duration;

use cairnflow_engine::Timestamp;
use cairnflow_engine::client::Content;
use cairnflow_engine::history::{Entry, Event, Uid};
use cairnflow_engine::time::{Clock, SystemClock};
use cairnflow_runtime::events::{ChildPolicy, StreamEvent, StreamPayload};
use cairnflow_runtime::model::Message;
use cairnflow_runtime::store::RunFilter;
use cairnflow_runtime::{AgentRun, Cursor, Profile, RunOutcome, Runtime, Stop};
use futures_util::TryStreamExt;

use crate::assembly::{Assembly, agent_id};
use crate::config::Config;
use crate::problem::{Exit, Problem, Result, nearest};
use crate::reply::Reply;
use crate::terminal::{interruption, remark};
use crate::{questions, unshown};

const USUAL_SESSION: &str = "terminal";
const GRACE: Duration = Duration::from_secs(2);
const RUNS_LOOKED_AT: usize = 1000;
const LONGEST_REMARK_CHARS: usize = 200;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The agent's name in the file
    agent: String,
    /// What to ask. An interrupted run with this prompt goes on; without a prompt, the latest does
    prompt: Option<String>,
    /// Go on from the earlier runs of this session, which is created if need be
    #[arg(short, long)]
    session: Option<String>,
    /// Approve every tool call without asking
    #[arg(short, long)]
    yes: bool,
}

pub(crate) async fn run(path: &Path, options: Options) -> Result<Exit> {
    let config = Config::read(path)?;
    let names = || config.settings.agents.keys().map(|name| name.get_ref().as_str());
    if names().all(|name| name != options.agent) {
        let hint = nearest(&options.agent, names());
        return Err(Problem::wrong_use(format_args!(
            "{} has no agent `{}`; {hint}",
            path.display(),
            options.agent
        )));
    }
    let assembly = Assembly::of(&config).await?;
    let (opened_at, interrupted) = (SystemClock.now(), interruption());
    let (runtime, servers) = assembly.open(&config, GRACE).await?;
    let conversing = async {
        let run = find_or_start(&runtime, &options, opened_at).await?;
        tokio::select! {
            outcome = follow(&runtime, &run, options.yes) => outcome,
            problem = stuck(&run) => Err(problem),
        }
    };
    let outcome = tokio::select! {
        outcome = conversing => outcome,
        () = interrupted => Err(Problem::new(Exit::Interrupted, "interrupted; the same command goes on with the run")),
    };
    let stopped = runtime.shutdown().await;
    servers.close().await;
    outcome.and_then(|exit| Ok(stopped.map(|()| exit)?))
}

async fn find_or_start(
    runtime: &Runtime,
    options: &Options,
    opened_at: Timestamp,
) -> Result<AgentRun> {
    let (agent, session) =
        (agent_id(&options.agent), options.session.as_deref().unwrap_or(USUAL_SESSION));
    let filter = RunFilter::new().agent(&agent).session(session);
    let unshown = unshown::run_ids(runtime.engine()).await?;
    for earlier in runtime.list_runs(&filter, None, RUNS_LOOKED_AT).await?.items {
        // Opening the log has let it go on, and it may have ended already.
        let was_open = !earlier.status.is_finished()
            || earlier.updated_at >= opened_at
            || unshown.contains(&earlier.run_id);
        let run = runtime.attach(&earlier.run_id);
        if was_open
            && earlier.parent_run_id.is_none()
            && (options.prompt.is_none() || prompt_of(runtime, run.id()).await? == options.prompt)
        {
            remark(format_args!("Going on with the run {}.", run.id()));
            return Ok(run);
        }
    }
    let nothing_open = || {
        Problem::wrong_use(format_args!(
            "`{}` has no interrupted run; give it a prompt",
            options.agent
        ))
    };
    let start =
        runtime.agent(&*agent).start(session, options.prompt.as_deref().ok_or_else(nothing_open)?);
    runtime.create_session(session).await?;
    let run_id = format!("{:.48}-{}", agent.replace('.', "-"), Uid::random()?);
    unshown::set(runtime.engine(), &run_id, true).await?;
    let start = start.id(run_id);
    Ok(if options.session.is_some() { start.continue_session() } else { start }.await?)
}

/// From the run's input, since it may have been killed before it published anything.
async fn prompt_of(runtime: &Runtime, run_id: &str) -> Result<Option<String>> {
    #[derive(serde::Deserialize)]
    struct Input {
        messages: Vec<Message>,
    }
    let mut events = runtime.engine().attach(run_id).subscribe().stored_only().await?;
    while let Some(event) = events.try_next().await? {
        if let Content::Entry(Entry::Event(Event::Started(beginning))) = event.content {
            return Ok(beginning.input.decode::<Input>()?.messages.last().map(Message::text));
        }
    }
    Ok(None)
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

async fn follow(runtime: &Runtime, run: &AgentRun, approves_all: bool) -> Result<Exit> {
    let mut events =
        run.events(Profile::user_chat().children(ChildPolicy::Flatten), Cursor::START).await?;
    let mut reply = Reply::new();
    while let Some(event) = events.try_next().await? {
        match &event.payload {
            _ if event.run_id != run.id() => {}
            StreamPayload::AssistantReply { text, .. } => reply.add(text),
            StreamPayload::AttemptReset { .. } => reply.withdraw(),
            _ => {}
        }
        let (news, await_id) = (in_words(&event), questions::await_of(&event.payload));
        if news.is_some() || await_id.is_some() {
            reply.end();
        }
        news.iter().for_each(|news| {
            remark(format_args!("{}{news}", if event.run_id == run.id() { "" } else { "  " }))
        });
        if let Some(id) = await_id {
            questions::answer(&runtime.attach(&event.run_id), id, approves_all).await?;
        }
    }
    reply.end();
    unshown::set(runtime.engine(), run.id(), false).await?;
    match run.result().await? {
        RunOutcome::Completed(output) => {
            output.limit.iter().for_each(|limit| {
                remark(format_args!("The agent had to answer early: {}.", serde_json::json!(limit)))
            });
            Ok(Exit::Done)
        }
        _ => Err(Problem::new(Exit::Failed, "the run was canceled")),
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

        _ => return None,
    };
    Some(
        news.char_indices()
            .nth(LONGEST_REMARK_CHARS)
            .map_or_else(|| news.clone(), |(end, _)| format!("{}…", &news[..end])),
    )
}
