//! Names the variants that a corpus holds from before its cut, as in `hook:run_paused`.

use std::collections::BTreeSet;
use std::path::Path;

use cairnflow_engine::Filter;
use cairnflow_engine::history::{Command, Entry, Event, Note};
use cairnflow_engine::inspect::LogReader;
use cairnflow_runtime::store::RunFilter;
use serde::Serialize;
use serde_json::{Value, json};

use crate::Expectation;
use crate::player::{Player, list};

/// The name of an enum's variant, from its JSON.
fn variant(value: &impl Serialize) -> String {
    match json!(value) {
        Value::String(name) => name,
        Value::Object(fields) => fields.keys().next().unwrap().clone(),
        other => panic!("{other} is not an enum"),
    }
}

/// Adds what the open runs wait for just now.
pub(crate) async fn add_waits(player: &Player, found: &mut BTreeSet<String>) {
    let engine = player.client.engine();
    for run in list(engine, &Filter::new().open()).await.unwrap() {
        let described = engine.attach_listed(&run).describe().await.unwrap();
        found.insert(format!("status:{}", variant(&described.info.status)));
        found.extend(described.parked.iter().map(|reason| format!("parked:{}", variant(reason))));
        for wait in &described.waiting {
            found.insert(format!("wait:{}", variant(wait)));
            if let Some(phase) = json!(wait).pointer("/activity/phase") {
                found.insert(format!("activity:{}", variant(phase)));
            }
        }
    }
    for pending in player.client.awaits(&RunFilter::new(), None, 1000).await.unwrap().items {
        found.insert(format!("await:{}", variant(&json!(pending.request)["kind"])));
    }
}

/// What clients saw of the runs up to the cut.
pub fn of_runs(expectation: &Expectation) -> BTreeSet<String> {
    const FIELDS: [(&str, &str, &str); 6] = [
        ("run_completed", "/payload/limit", "limit"),
        ("run_completed", "/payload/error_kind", "error"),
        ("run_completed", "/payload/status", "end"),
        ("run_phase_changed", "/payload/phase", "phase"),
        ("run_paused", "/payload/reason", "pause"),
        ("tool_result_received", "/payload/retry_hint/reason", "hint"),
    ];
    let mut found = expectation.waits.clone();
    for run in expectation.runs.values() {
        let events = run["events"].as_array().into_iter().flatten();
        // Only events from before the cut keep their times.
        for event in
            events.filter(|it| it.get("timestamp").is_some() && it.get("agent_id").is_some())
        {
            found.insert(format!("hook:{}", variant(&event["type"])));
            for (hook, pointer, family) in FIELDS {
                if let Some(value) = event.pointer(pointer)
                    && event["type"] == hook
                {
                    found.insert(format!("{family}:{}", variant(value)));
                }
            }
            if let Some(approved) = event.pointer("/payload/approved") {
                found.insert(format!("approved:{approved}"));
            }
        }
    }
    found
}

/// What the records of a log hold.
pub fn of_log(log: &Path) -> BTreeSet<String> {
    let log = LogReader::open(log).unwrap();
    let mut found = BTreeSet::new();
    for run in log.runs() {
        let parked = log.describe(&run).unwrap().parked;
        found.extend(parked.iter().map(|reason| format!("parked:{}", variant(reason))));
        for item in log.history(&run).unwrap().entries() {
            add_entry(&item.entry, &mut found);
        }
    }
    found
}

fn add_entry(entry: &Entry, found: &mut BTreeSet<String>) {
    let mut add = |family: &str, name: String| found.insert(format!("{family}:{name}"));
    add("entry", variant(entry));
    match entry {
        Entry::Event(event) => {
            add("event", variant(event));
            if let Event::ActivityEnded { outcome: Err(failure), .. }
            | Event::ChildEnded { outcome: Err(failure), .. }
            | Event::SignalSent { failure: Some(failure), .. } = event
            {
                add("failure", variant(&failure.kind()));
                if let Some(which) = json!(failure.kind()).get("timeout") {
                    add("timeout", variant(which));
                }
            }
        }
        Entry::Decision(decision) => {
            for command in &decision.commands {
                add("command", variant(command));
                if let Command::StartChild(child) = command {
                    add("parent_close", variant(&child.parent_close));
                }
            }
        }
        Entry::Note(note) => {
            add("note", variant(note));
            if let Note::Parked(reason) = note {
                add("parked", variant(reason));
            }
        }
        Entry::Closed(closing) => {
            add("status", variant(&closing.status));
        }
        _ => {}
    }
}

/// The variants that `found` lacks. Each line of `wanted` is a family, a colon and its variants.
pub fn missing(wanted: &str, found: &BTreeSet<String>) -> Vec<String> {
    let mut missing = Vec::new();
    for line in wanted.lines().filter(|line| !line.trim().is_empty()) {
        let (family, names) = line.trim().split_once(':').unwrap();
        let names = names.split_whitespace().map(|name| format!("{family}:{name}"));
        missing.extend(names.filter(|name| !found.contains(name)));
    }
    missing
}

/// What the first release's agent runs can show on either engine.
pub const FIRST_RELEASE_AGENTS: &str = "
    hook: run_started run_phase_changed run_completed run_paused run_resumed assistant_message
    hook: planner_note thinking_block prompt_rendered usage attempt_reset memory_appended retry_hint
    hook: policy_decision tool_call_scheduled tool_call_updated tool_call_args_delta
    hook: tool_output_delta tool_result_received tool_authorization child_run_linked
    hook: await_confirmation await_clarification await_questions await_external_tools
    await: confirmation clarification questions external_tools
    pause: await_confirmation await_clarification await_questions await_external review
    approved: true false
    phase: prompted planning executing_tools synthesizing
    end: success failed canceled
    limit: tool_cap failure_cap time_budget tools_disabled
    error: rate_limited unavailable invalid_request auth unknown timeout internal terminated
    error: tool_cap failure_cap time_budget tools_disabled
    hint: invalid_arguments missing_fields malformed_response timeout rate_limited tool_unavailable
";
