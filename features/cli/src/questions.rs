//! Asking the person at the terminal. Agents from a file ask only for approvals, clarifications
//! and unknown outcomes.

use std::io::{self, IsTerminal};

use cairnflow_runtime::awaits::{Await, AwaitConfirmation, AwaitUnknownOutcome};
use cairnflow_runtime::events::StreamPayload;
use cairnflow_runtime::{AgentRun, Decision, Error, Refusal, Resolution, spell_out_hidden};
use serde_json::Value;

use crate::problem::{Exit, Problem, Result};
use crate::terminal::{ask, remark};

pub(crate) fn await_of(event: &StreamPayload) -> Option<&str> {
    match event {
        StreamPayload::AwaitConfirmation(request) => Some(&request.id),
        StreamPayload::AwaitClarification(request) => Some(&request.id),
        StreamPayload::AwaitUnknownOutcome(request) => Some(&request.id),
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
        Some(Await::Confirmation(request)) if approves_all && !request.may_repeat => {
            run.provide_confirmation(await_id, Decision::approve("--yes")).await
        }
        Some(Await::Confirmation(request)) => {
            run.provide_confirmation(await_id, decide(&request).await?).await
        }
        Some(Await::Clarification(request)) => {
            run.provide_clarification(await_id, read(&request.question).await?).await
        }
        Some(Await::UnknownOutcome(request)) => {
            run.provide_resolution(await_id, resolve(&request).await?).await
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
    show_arguments(&request.payload);
    if request.may_repeat {
        require_terminal(&request.prompt)?;
    }
    loop {
        match read(&format!("{} [y/n]", request.prompt)).await?.to_lowercase().as_str() {
            "y" | "yes" => return Ok(Decision::approve(&*user())),
            "n" | "no" => return Ok(Decision::deny(&*user())),
            _ => {}
        }
    }
}

async fn resolve(request: &AwaitUnknownOutcome) -> Result<Resolution> {
    remark(format_args!("The outcome is unknown of a call of {} with", request.tool_name));
    show_arguments(&request.payload);
    remark(format_args!("Reason: {}", request.reason));
    if let Some(key) = &request.idempotency_key {
        remark(format_args!("Idempotency key: {key}"));
    }
    require_terminal(&request.prompt)?;
    // Whole words, so that a `y` that was meant for an approval answers nothing.
    let prompt = format!("{} [happened/did not happen]", request.prompt);
    loop {
        match read(&prompt).await?.to_lowercase().as_str() {
            "happened" => return Ok(Resolution::happened_with(&*user(), read_result().await?)),
            "did not happen" => return Ok(Resolution::did_not_happen(&*user())),
            _ => {}
        }
    }
}

async fn read_result() -> Result<Value> {
    loop {
        let text = read("Its result as JSON, or nothing if you do not have it:").await?;
        if text.is_empty() {
            return Ok(Value::Null);
        }
        match serde_json::from_str(&text) {
            Ok(result) => return Ok(result),
            Err(error) => remark(format_args!("That is not JSON: {error}.")),
        }
    }
}

fn show_arguments(payload: &Value) {
    for line in spell_out_hidden(&format!("{payload:#}")).lines() {
        remark(format_args!("  {line}"));
    }
}

/// Piped input, such as that of `yes`, was written before the question was known.
fn require_terminal(question: &str) -> Result<()> {
    if io::stdin().is_terminal() {
        return Ok(());
    }
    remark(question);
    Err(Problem::new(
        Exit::Waiting,
        "the run waits for a person's answer; give it to the same command on a terminal, or in the console of `cairnflow serve`",
    ))
}

fn user() -> String {
    let name = ["USER", "USERNAME"].iter().find_map(|name| std::env::var(name).ok());
    name.filter(|name| !name.trim().is_empty()).unwrap_or_else(|| "terminal".to_owned())
}

async fn read(prompt: &str) -> Result<String> {
    let no_input =
        "the run waits for an answer, and there is no more input; the same command asks again";
    ask(prompt).await.ok_or_else(|| Problem::new(Exit::Waiting, no_input))
}
