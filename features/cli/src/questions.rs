//! Asking the person at the terminal. Agents from a file ask only for approvals and clarifications.

use cairnflow_runtime::awaits::{Await, AwaitConfirmation};
use cairnflow_runtime::events::StreamPayload;
use cairnflow_runtime::{AgentRun, Decision, Error, Refusal, spell_out_hidden};

use crate::problem::{Exit, Problem, Result};
use crate::terminal::{ask, remark};

pub(crate) fn await_of(event: &StreamPayload) -> Option<&str> {
    match event {
        StreamPayload::AwaitConfirmation(request) => Some(&request.id),
        StreamPayload::AwaitClarification(request) => Some(&request.id),
        _ => None,
    }
}

/// Does nothing if the await was answered before an interruption.
pub(crate) async fn answer(run: &AgentRun, await_id: &str, approves_all: bool) -> Result<()> {
    let open = run
        .awaits()
        .await?
        .into_iter()
        .find(|pending| pending.run_id == run.id() && pending.request.id() == await_id);
    let answered = match open.map(|pending| pending.request) {
        Some(Await::Confirmation(_)) if approves_all => {
            run.provide_confirmation(await_id, Decision::approve("--yes")).await
        }
        Some(Await::Confirmation(request)) => {
            run.provide_confirmation(await_id, decide(&request).await?).await
        }
        Some(Await::Clarification(request)) => {
            run.provide_clarification(await_id, read(&request.question).await?).await
        }
        _ => Ok(()),
    };
    match answered {
        // Its time budget has run out meanwhile, as the stream will tell.
        Err(Error::Refused { kind: Refusal::AwaitNotFound, .. } | Error::Finished(_)) => Ok(()),
        answered => Ok(answered?),
    }
}

async fn decide(request: &AwaitConfirmation) -> Result<Decision> {
    remark(format_args!("The agent wants to call {} with", request.tool_name));
    for line in spell_out_hidden(&format!("{:#}", request.payload)).lines() {
        remark(format_args!("  {line}"));
    }
    let user = ["USER", "USERNAME"]
        .iter()
        .find_map(|name| std::env::var(name).ok())
        .filter(|name| !name.trim().is_empty());
    let user = user.as_deref().unwrap_or("terminal");
    loop {
        match read(&format!("{} [y/n]", request.prompt)).await?.to_lowercase().as_str() {
            "y" | "yes" => return Ok(Decision::approve(user)),
            "n" | "no" => return Ok(Decision::deny(user)),
            _ => {}
        }
    }
}

async fn read(prompt: &str) -> Result<String> {
    let no_input =
        "the run waits for an answer, and there is no more input; the same command asks again";
    ask(prompt).await.ok_or_else(|| Problem::new(Exit::Waiting, no_input))
}
