//! Adding a fork to a log, and naming what it may do a second time.

use std::path::Path;

use cairnflow_engine::client::{RepeatedEffect, Repeats};
use cairnflow_engine::history::Uid;
use cairnflow_engine::{Name, Payload, Result, storage};
use serde::{Deserialize, Serialize};

use crate::output::{Output, counted};
use crate::{Exit, reading};

#[derive(Serialize)]
struct Report<'a> {
    run_id: &'a str,
    repeats: Vec<Repeat<'a>>,
    omitted_repeats: u64,
    unread_children: &'a [Name],
}

#[derive(Serialize)]
struct Repeat<'a> {
    #[serde(flatten)]
    effect: &'a RepeatedEffect,
    #[serde(flatten)]
    call: Option<ToolCall<'a>>,
}

#[derive(Serialize)]
struct ToolCall<'a> {
    tool: &'a str,
    tool_call_id: String,
    arguments: Payload,
}

impl<'a> ToolCall<'a> {
    /// An agent runs a tool as the activity `AGENT:TOOL`.
    fn of(effect: &'a RepeatedEffect) -> Option<Self> {
        #[derive(Deserialize)]
        struct Input {
            tool_call_id: String,
            payload: Payload,
        }
        let (_, tool) = effect.activity.split_once(':')?;
        let Input { tool_call_id, payload } = effect.input.decode().ok()?;
        Some(Self { tool, tool_call_id, arguments: payload })
    }
}

pub(crate) fn fork(
    folder: &Path,
    run: &str,
    step: u64,
    id: Option<String>,
    output: &mut Output<'_>,
) -> Result<Exit> {
    let log = reading::open(folder, output)?;
    let original = reading::find(&log, run)?;
    let repeats = reading::ask(log, async |client| {
        Ok(client.engine().attach_listed(&original).repeats_after(step).await?)
    })?;
    let id = id.map_or_else(|| Uid::random().map(|uid| format!("fork-{uid}")), Ok)?;
    storage::fork(folder, &original.run_id, step, &id)?;
    if output.is_json {
        let effects = repeats.effects.iter();
        output.json(&Report {
            run_id: &id,
            repeats: effects.map(|effect| Repeat { effect, call: ToolCall::of(effect) }).collect(),
            omitted_repeats: repeats.omitted,
            unread_children: &repeats.unread_children,
        });
    } else {
        output.line(format_args!(
            "{id} goes on from step {step} of {} when a worker next opens the log",
            original.run_id
        ));
        print_repeats(&repeats, output);
    }
    Ok(Exit::Sound)
}

fn print_repeats(repeats: &Repeats, output: &mut Output<'_>) {
    if !repeats.effects.is_empty() {
        let calls = counted(repeats.effects.len() as u64 + repeats.omitted, "at-most-once call");
        output.line(format_args!("it may repeat {calls} that the original began after that step:"));
    }
    for effect in &repeats.effects {
        let what = match ToolCall::of(effect) {
            Some(call) => format!("tool {} with {}", call.tool, call.arguments.as_json()),
            None => format!("activity {} with {}", effect.activity, effect.input.as_json()),
        };
        output.line(format_args!("  step {} of {}: {what}", effect.step, effect.run_id));
    }
    if repeats.omitted > 0 {
        output.line(format_args!("  and {} more", repeats.omitted));
    }
    for child in &repeats.unread_children {
        output.line(format_args!("the child {child} is not in the log, so its calls are unknown"));
    }
}
