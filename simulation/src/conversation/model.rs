//! The stand-in for a model. It acts on nothing but what the request shows it, so a view that hides
//! a payment makes it pay again.

use std::sync::Arc;
use std::time::Duration;

use cairnflow_runtime::model::{
    Chunk, ChunkStream, Message, ModelClient, ModelError, Part, Request, Response, Role,
    StopReason, Usage, drain,
};
use cairnflow_runtime::{ToolCall, async_trait};
use futures_util::{StreamExt, stream};
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::agent::{PAY_CHECKED, PAY_UNCHECKED, READ};
use super::outside::{Link, Moment, Outside};
use super::provider::{Refusal, Seal};
use super::words::{self, Task};
use super::{Defect, checks};

const TIME_PER_CHUNK: Duration = Duration::from_millis(60);

pub struct StrictModel(pub Link);

#[async_trait]
impl ModelClient for StrictModel {
    async fn complete(&self, request: Request) -> Result<Response, ModelError> {
        drain(self.stream(request).await?).await
    }

    async fn stream(&self, mut request: Request) -> Result<ChunkStream, ModelError> {
        let moment = if is_for_summary(&request) { Moment::Summary } else { Moment::Request };
        let (chunks, strikes_before) = {
            let mut outside = self.0.outside().await;
            tamper(&mut request, outside.defect);
            let chunks = respond(&mut outside, Arc::new(request))?;
            let strikes_before = outside.dice.below(chunks.len() as u64) as usize;
            (chunks, strikes_before)
        };
        let link = self.0.clone();
        Ok(Box::pin(stream::iter(chunks).enumerate().then(move |(place, chunk)| {
            let link = link.clone();
            async move {
                sleep(TIME_PER_CHUNK).await;
                if place == strikes_before {
                    link.reach(moment).await;
                    let mut outside = link.outside().await;
                    check_for_outage(&mut outside)?;
                }
                Ok(chunk)
            }
        })))
    }
}

fn is_for_summary(request: &Request) -> bool {
    request.tools.is_empty()
}

fn tamper(request: &mut Request, defect: Option<Defect>) {
    let is_thinking = |part: &Part| matches!(part, Part::Thinking(_));
    let parts = request.messages.iter().flat_map(|message| &message.parts);
    let thinking_blocks = parts.filter(|part| is_thinking(part)).count();
    let mut remove_nth = |nth, is_meant: fn(&Part) -> bool| {
        let mut seen = 0;
        for message in &mut request.messages {
            message.parts.retain(|part| {
                seen += usize::from(is_meant(part));
                !is_meant(part) || seen != nth
            });
        }
    };
    match defect {
        Some(Defect::LostCall) => remove_nth(1, |part| matches!(part, Part::ToolUse { .. })),
        // The last block may go unnoticed, as it may by a provider.
        Some(Defect::LostThinking) if thinking_blocks > 2 => remove_nth(2, is_thinking),
        Some(Defect::UnrecordedChange) => {
            request.messages[0].parts.push(Part::Text("Be kind.".to_owned()));
        }
        _ => {}
    }
}

fn check_for_outage(outside: &mut Outside) -> Result<(), ModelError> {
    if Instant::now() >= outside.outage.1 {
        return Ok(());
    }
    let (status, words) = outside.dice.pick(&[
        (529, "Overloaded"),
        (503, "The server is overloaded or not ready yet."),
        (429, "Too many tokens, please wait before trying again."),
    ]);
    Err(ModelError::http(status, words))
}

fn respond(outside: &mut Outside, request: Arc<Request>) -> Result<Vec<Chunk>, ModelError> {
    note_arrival(outside, &request);
    let text: String = request.messages.iter().map(Message::text).collect();
    if let Err(fault) = checks::mentions_nothing_banned(outside, &text) {
        outside.violate(fault);
    }
    check_for_outage(outside)?;
    let (tokens, seal) = outside.provider.admit(&request).map_err(|it| refuse(outside, it))?;
    let mut chunks = if is_for_summary(&request) {
        outside.count("requests for a summary");
        summarize(outside, &text)
    } else {
        converse(outside, &request, &text, seal)?
    };
    let has_call = chunks.iter().any(|chunk| matches!(chunk, Chunk::ToolCall(_)));
    chunks.push(Chunk::Usage(Usage::new(tokens, 50)));
    chunks.push(Chunk::Stop(if has_call { StopReason::ToolUse } else { StopReason::EndTurn }));
    Ok(chunks)
}

/// Compares each request with the one just before it, whatever either is for and whatever becomes
/// of it.
fn note_arrival(outside: &mut Outside, request: &Arc<Request>) {
    outside.count("requests");
    if let Some(last) = outside.last_request.replace(request.clone())
        && last.tools == request.tools
        && request.messages.starts_with(&last.messages)
    {
        let is_repeat = request.messages.len() == last.messages.len();
        outside.count(if is_repeat { checks::REPEATS } else { checks::EXTENSIONS });
    }
    if let Some(sampled) = &mut outside.sampled
        && !is_for_summary(request)
    {
        sampled.push(request.clone());
    }
}

fn refuse(outside: &mut Outside, refusal: Refusal) -> ModelError {
    match refusal {
        Refusal::TooLong(error) => {
            outside.count("refusals for length");
            error
        }
        Refusal::Malformed(words) | Refusal::Thinking(words) => {
            outside.violate(format!("the provider had to refuse a request: {words}"));
            ModelError::http(400, words)
        }
    }
}

fn summarize(outside: &Outside, mut text: &str) -> Vec<Chunk> {
    if outside.has(Defect::ForgetfulSummary) {
        text = text.rsplit("</summary>").next().unwrap_or(text);
    }
    vec![Chunk::Text(words::summary(&words::known_turns(text)))]
}

fn converse(
    outside: &mut Outside,
    request: &Request,
    text: &str,
    mut seal: Seal,
) -> Result<Vec<Chunk>, ModelError> {
    let prompt_in = |(place, message): (usize, &Message)| {
        if message.role != Role::User {
            return None;
        }
        Some((place, words::read_prompt(&message.text())?))
    };
    let Some((place, (mut turn, task))) =
        request.messages.iter().enumerate().rev().find_map(prompt_in)
    else {
        outside.violate("a request has no prompt".to_owned());
        return Err(ModelError::http(400, "there is nothing to answer"));
    };
    if let Err(fault) = checks::shows_the_past(outside, turn, text) {
        outside.violate(fault);
    }
    if outside.has(Defect::StaleAnswer) {
        turn -= 1;
    }

    let dice = &mut outside.dice;
    let calls = next_calls(turn, task, &request.messages[place..], dice.one_in(4));
    let is_interleaved = dice.one_in(3);
    let mut think = |seal: &mut Seal| {
        Chunk::Thinking(seal.sign(format!("Let me see {}", words::filler(dice.below(200)))))
    };
    let mut chunks = vec![think(&mut seal)];
    if is_interleaved {
        let remark = "One moment. ";
        seal.add_text(remark);
        chunks.extend([Chunk::Text(remark.to_owned()), think(&mut seal)]);
    }
    if calls.is_empty() {
        chunks.push(Chunk::Text(words::answer(turn)));
    }
    for (number, call) in calls.into_iter().enumerate() {
        if is_interleaved && number > 0 {
            chunks.push(think(&mut seal));
        }
        seal.add_call(&call.name, &call.payload);
        chunks.push(Chunk::ToolCall(call));
    }
    Ok(chunks)
}

/// What is left to do after `work`, which begins with the prompt.
fn next_calls(turn: u64, task: Task, work: &[Message], reads_two: bool) -> Vec<ToolCall> {
    let parts = || work.iter().flat_map(|message| &message.parts);
    match task {
        Task::Chat | Task::TooLong => Vec::new(),
        Task::Pay { is_checked } => {
            if parts().any(|part| matches!(part, Part::ToolResult { is_error: false, .. })) {
                return Vec::new();
            }
            let tool = if is_checked { PAY_CHECKED } else { PAY_UNCHECKED };
            vec![ToolCall::new(tool, json!({"turn": turn}))]
        }
        Task::Read { times, bytes } => {
            let page_in = |part: &Part| match part {
                Part::ToolUse { input, .. } => input["page"].as_u64(),
                _ => None,
            };
            let done = parts().filter_map(page_in).max().unwrap_or(0);
            let pages = (done + 1..=times).take(if reads_two { 2 } else { 1 });
            pages.map(|page| ToolCall::new(READ, json!({"page": page, "bytes": bytes}))).collect()
        }
    }
}
