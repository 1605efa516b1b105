//! What a model was sent, for `show --at`.

use cairnflow_runtime::inspect::SentRequest;
use serde_json::{Value, json};

use crate::describe::{self, brief, fact, name_of};
use crate::output::{Output, counted};
use crate::style::{BOLD, Cell, DIM, WAITING, plain, styled};

/// An outline has a line for so many messages at each end. A summary stands at the start.
const FIRST_MESSAGES: usize = 3;
const LAST_MESSAGES: usize = 5;

/// A line for each part, however long the request is.
pub(crate) fn print_outline(request: &SentRequest, output: &mut Output<'_>) {
    let mut rows = facts(request);
    if let Some(system) = &request.system {
        rows.push(fact("system prompt", brief(system)));
    }
    if !request.tools.is_empty() {
        let names = Vec::from_iter(request.tools.iter().map(|tool| tool.name.as_str()));
        rows.push(fact("tools", brief(names.join(", "))));
    }
    let count = request.messages.len();
    let omitted = FIRST_MESSAGES..count.saturating_sub(LAST_MESSAGES);
    for (index, message) in request.messages.iter().enumerate() {
        if !omitted.contains(&index) {
            let text = brief(describe::message(message));
            let line = format_args!("{}: {text}", name_of(message.role));
            rows.push(fact(&format!("message {}", index + 1), line));
        } else if index == omitted.start {
            rows.push(fact("…", counted(omitted.len() as u64, "more message")));
        }
    }
    rows.push([plain(""), styled(DIM, "--request shows all of it")]);
    output.section("THE MODEL WAS SENT", rows);
}

pub(crate) fn print_whole(request: &SentRequest, output: &mut Output<'_>) {
    output.section("THE MODEL WAS SENT", facts(request));
    // The margin keeps a line of the prompt from passing for a heading.
    let system = request.system.iter().flat_map(|text| text.split('\n'));
    output.section("SYSTEM PROMPT", system.map(|line| [plain(""), plain(line)]));
    let mut tools = Vec::new();
    for tool in &request.tools {
        tools.push([styled(BOLD, &tool.name), plain(&tool.input_schema)]);
        tools.extend(tool.description.lines().map(|line| [plain(""), plain(line)]));
    }
    output.section("TOOLS", tools);
    output.section("MESSAGES", describe::conversation(&request.messages));
}

fn facts(request: &SentRequest) -> Vec<[Cell; 2]> {
    let summary = &request.summary;
    let mut facts =
        vec![fact("request", format_args!("{}, in turn {}", summary.number, summary.turn))];
    // As JSON, the settings are only those that were set.
    if let Value::Object(settings) = json!(summary.settings) {
        for (name, value) in settings {
            // A temperature is an f32, which JSON would show with digits that nobody gave.
            let text = match (value, summary.settings.temperature) {
                (_, Some(temperature)) if name == "temperature" => temperature.to_string(),
                (Value::String(text), _) => text,
                (other, _) => other.to_string(),
            };
            facts.push(fact(&name.replace('_', " "), text));
        }
    }
    facts.push(if request.is_exact {
        fact("exact", "yes")
    } else {
        [styled(DIM, "exact"), styled(WAITING, "no: some of what was sent can no longer be read")]
    });
    facts.push(match &request.prefix_break {
        Some(change) => {
            [styled(DIM, "cached prefix"), styled(WAITING, format_args!("broken: {change}"))]
        }
        None => fact("cached prefix", "unbroken"),
    });
    facts
}
