//! `run`: starting a run, or finding the one that was interrupted.

use std::path::Path;

use cairnflow_engine::Timestamp;
use cairnflow_engine::client::Content;
use cairnflow_engine::history::{Entry, Event, Uid};
use cairnflow_runtime::model::Message;
use cairnflow_runtime::store::RunFilter;
use cairnflow_runtime::{AgentRun, Runtime};
use futures_util::TryStreamExt;

use crate::assembly::{START_OVER_HTTP, agent_id};
use crate::config::Config;
use crate::problem::{Exit, Problem, Result, nearest};
use crate::terminal::remark;
use crate::{following, unshown};

const USUAL_SESSION: &str = "terminal";
const RUNS_LOOKED_AT: usize = 1000;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The agent's name in the file
    agent: String,
    /// What to ask. An interrupted run with this prompt goes on; without a prompt, the latest does
    prompt: Option<String>,
    /// Go on from the earlier runs of this session, which is created if need be
    #[arg(short, long)]
    session: Option<String>,
    /// Go on only from this agent's own turns in that session
    #[arg(long, requires = "session")]
    own_turns: bool,
    /// Approve tool calls without asking, unless they may repeat an effect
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
    let find =
        async |runtime: &Runtime, opened_at| find_or_start(runtime, &options, opened_at).await;
    following::attend(&config, START_OVER_HTTP, options.yes, find).await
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
        if !earlier.status.is_finished() && earlier.parent_run_id.is_none() {
            remark(format_args!(
                "The run {} is still open. To go on with it, leave out the prompt.",
                run.id()
            ));
        }
    }
    let nothing_open = || {
        Problem::wrong_use(format_args!(
            "`{}` has no interrupted run in the session {session:?}; name another with --session, or give it a prompt",
            options.agent
        ))
    };
    let start =
        runtime.agent(&*agent).start(session, options.prompt.as_deref().ok_or_else(nothing_open)?);
    runtime.create_session(session).await?;
    let run_id = format!("{:.48}-{}", agent.replace('.', "-"), Uid::random()?);
    unshown::set(runtime.engine(), &run_id, true).await?;
    let start = start.id(run_id);
    let start = if options.own_turns {
        start.continue_agent()
    } else if options.session.is_some() {
        start.continue_session()
    } else {
        start
    };
    Ok(start.await?)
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
