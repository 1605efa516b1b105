//! The worker process of the `session` workload. It takes a command a line, and answers each with
//! its cost.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use cairnflow_engine::{Filter, Status};
use cairnflow_runtime::model::{ModelClient, ModelError, Part, Request, Response, Role, Usage};
use cairnflow_runtime::{Agent, ModelPlanner, Runtime, Tool, ToolCall, async_trait};

use crate::Fallible;
use crate::measure::memory_mb;

const AGENT: &str = "load.chat";
const FETCH: &str = "load.tools.fetch";
const BYTES_PER_TOKEN: usize = 4;

/// Calls a tool and then answers. It refuses what is too long, which is how its window is learned.
struct Model {
    window_tokens: u64,
    summaries: Arc<AtomicU64>,
}

fn bytes_of(part: &Part) -> usize {
    match part {
        Part::Text(text) => text.len(),
        Part::ToolUse { id, name, .. } => id.len() + name.len(),
        Part::ToolResult { content, .. } => content.to_string().len(),
        _ => 0,
    }
}

fn answer_to(prompt: &str) -> String {
    format!("{prompt:a<300}")
}

#[async_trait]
impl ModelClient for Model {
    async fn complete(&self, request: Request) -> Result<Response, ModelError> {
        let parts = request.messages.iter().flat_map(|message| &message.parts);
        let tokens = (parts.map(bytes_of).sum::<usize>() / BYTES_PER_TOKEN) as u64;
        let window = self.window_tokens;
        if tokens > window {
            let words = format!("prompt is too long: {tokens} tokens > {window} maximum");
            return Err(ModelError::http(400, words));
        }
        let of_user = request.messages.iter().filter(|message| message.role == Role::User);
        let mut newest_first = of_user.rev().map(|message| message.text());
        let mut response = if request.tools.is_empty() {
            self.summaries.fetch_add(1, Ordering::Relaxed);
            Response::text("s".repeat(window as usize / 8))
        } else if newest_first.next().is_some_and(|text| !text.is_empty()) {
            Response::calls([ToolCall::new(FETCH, ())])
        } else {
            let prompt = newest_first.find(|text| text.starts_with("turn "));
            Response::text(answer_to(&prompt.unwrap_or_default()))
        };
        response.usage = Usage::new(tokens, 75);
        Ok(response)
    }
}

/// What the process has got from `read` and its kin, whether from the disk or the page cache. The
/// second number is what asking adds to that.
fn bytes_read() -> Fallible<(u64, u64)> {
    let counts = std::fs::read_to_string("/proc/self/io")
        .map_err(|error| format!("counting reads needs Linux's /proc: {error}"))?;
    let count = counts.lines().find_map(|line| line.strip_prefix("rchar: "));
    Ok((count.ok_or("/proc/self/io has no rchar")?.parse()?, counts.len() as u64))
}

async fn report_cost<T>(
    summaries: &AtomicU64,
    work: impl Future<Output = Fallible<T>>,
) -> Fallible<T> {
    let (read_before, read_by_asking) = bytes_read()?;
    let began = Instant::now();
    let value = work.await?;
    let ms = began.elapsed().as_secs_f64() * 1000.0;
    let read = bytes_read()?.0 - read_before - read_by_asking;
    // Without the program's own pages, which would draw every ratio towards 1.
    let memory = memory_mb("RssAnon")?;
    say!("{ms} {} {memory} {}", read as f64 / 1000.0, summaries.swap(0, Ordering::Relaxed));
    Ok(value)
}

fn run_id(session: &str, turn: &str) -> String {
    format!("{session}-{turn}")
}

async fn obey(runtime: &Runtime, command: &str) -> Fallible {
    match command.split(' ').collect::<Vec<_>>()[..] {
        ["create", session] => drop(runtime.create_session(session).await?),
        ["compact"] => drop(runtime.compact().await?),
        ["await-index"] => {
            runtime.engine().list(&Filter::new().status(Status::Completed), None, 1).await?;
        }
        ["turn", session, turn] => {
            let prompt = format!("turn {turn:q<195}");
            let start = runtime.agent(AGENT).start(session, prompt.as_str()).continue_session();
            let run = start.id(run_id(session, turn)).await?;
            let outcome = run.result().await?;
            if !run.is_new() || outcome.text() != Some(&answer_to(&prompt)) {
                return Err(format!("turn {turn} gave {outcome:?}; was the folder empty?").into());
            }
        }
        ["delete", session, turn] => runtime.delete_run(&run_id(session, turn)).await?,
        _ => return Err(format!("there is no command {command:?}").into()),
    }
    Ok(())
}

/// Reports the cost of opening, and then that of each command until its input ends.
pub async fn serve(dir: &Path, window_tokens: u64) -> Fallible {
    let summaries = Arc::new(AtomicU64::new(0));
    let model = Model { window_tokens, summaries: summaries.clone() };
    let fetch = Tool::new(FETCH, async |_, (): ()| Ok("r".repeat(1024)));
    let agent = Agent::new(AGENT, ModelPlanner::new(model).system("Be brief.")).tool(fetch);
    let opening = async { Ok(Runtime::builder().agent(agent).open(dir).await?) };
    let runtime = report_cost(&summaries, opening).await?;
    for command in std::io::stdin().lines() {
        report_cost(&summaries, obey(&runtime, &command?)).await?;
    }
    Ok(runtime.shutdown().await?)
}
