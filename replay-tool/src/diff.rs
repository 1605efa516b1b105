use cairnflow_engine::Result;
use cairnflow_engine::history::{Command, Entry, Event, History};
use cairnflow_engine::inspect::LogReader;
use cairnflow_runtime::events::Hook;
use cairnflow_runtime::inspect::RunSummary;
use cairnflow_runtime::model::Message;
use serde::Serialize;
use serde_json::json;
use similar::{Algorithm, ChangeTag, capture_diff_slices, group_diff_ops};

use crate::describe::{self, name_of};
use crate::output::Output;
use crate::style::{BAD, BOLD, DIM, GOOD, plain, styled};
use crate::{Exit, notices, reading};

const LINES_AROUND: usize = 2;

/// A line of either run or of both, with its step in each.
#[derive(Serialize)]
struct Line {
    first: Option<u64>,
    second: Option<u64>,
    text: String,
}

pub(crate) fn run(log: &LogReader, runs: [&str; 2], output: &mut Output<'_>) -> Result<Exit> {
    let (first, second) = (reading::find(log, runs[0])?, reading::find(log, runs[1])?);
    let ((first_steps, one), (second_steps, other)) =
        (story(&log.history(&first)?), story(&log.history(&second)?));
    let lines_of = |group: Vec<similar::DiffOp>| {
        let changes = group.iter().flat_map(|op| op.iter_changes(&one, &other));
        let line = |change: similar::Change<String>| Line {
            first: change
                .old_index()
                .filter(|_| change.tag() != ChangeTag::Insert)
                .map(|at| first_steps[at]),
            second: change
                .new_index()
                .filter(|_| change.tag() != ChangeTag::Delete)
                .map(|at| second_steps[at]),
            text: change.value(),
        };
        changes.map(line).collect::<Vec<_>>()
    };
    let hunks: Vec<_> =
        group_diff_ops(capture_diff_slices(Algorithm::Myers, &one, &other), LINES_AROUND)
            .into_iter()
            .map(lines_of)
            .collect();
    if output.is_json {
        output.json(&json!({"first": first.run_id, "second": second.run_id, "hunks": hunks}));
    } else if hunks.is_empty() {
        output.line("the runs do not differ");
    } else {
        output.cells([styled(BAD, format_args!("- {}", first.run_id))]);
        output.cells([styled(GOOD, format_args!("+ {}", second.run_id))]);
        hunks.iter().for_each(|hunk| print(hunk, output));
    }
    Ok(if hunks.is_empty() { Exit::Sound } else { Exit::Unsound })
}

fn print(hunk: &[Line], output: &mut Output<'_>) {
    let step =
        |step: Option<u64>| styled(DIM, step.map(|step| step.to_string()).unwrap_or_default());
    let cells = |Line { first, second, text }: &Line| {
        let text = match (first, second) {
            (Some(_), None) => styled(BAD, format_args!("- {text}")),
            (None, _) => styled(GOOD, format_args!("+ {text}")),
            _ => plain(format_args!("  {text}")),
        };
        [step(*first), step(*second), text]
    };
    output.line("");
    output.table(
        [[styled(BOLD, "STEP"), styled(BOLD, "STEP"), plain("")]]
            .into_iter()
            .chain(hunk.iter().map(cells)),
    );
}

/// What the run did, without its ids, times and attempts: the step of each line, and the lines.
fn story(history: &History) -> (Vec<u64>, Vec<String>) {
    let is_agent = RunSummary::of(history.describe().info).agent_id.is_some();
    let (mut story, mut events, mut decisions) = ((Vec::new(), Vec::new()), 0, 0);
    for item in history.entries() {
        let (step, lines) = match &item.entry {
            Entry::Event(event) => {
                (events, decisions) = if matches!(event, Event::Started(_)) {
                    (1, 0)
                } else {
                    (events + 1, decisions)
                };
                let is_told = !is_agent
                    && !matches!(event, Event::ChildStarted { .. } | Event::Forked { .. });
                (events, Vec::from_iter(is_told.then(|| format!("{event:#}"))))
            }
            Entry::Decision(decision) => {
                decisions += 1;
                (
                    decisions,
                    decision
                        .commands
                        .iter()
                        .flat_map(|command| of_command(command, is_agent))
                        .collect(),
                )
            }
            Entry::Note(_) => (
                decisions,
                item.published()
                    .filter_map(|(_, event)| of_prompt(Hook::from_published(event)?))
                    .collect(),
            ),
            closed @ Entry::Closed(_) => (decisions, describe::entry(closed)),
            _ => continue,
        };
        story.extend(
            lines.iter().flat_map(|text| text.split('\n')).map(|line| (step, line.to_owned())),
        );
    }
    story
}

fn of_command(command: &Command, is_agent: bool) -> Vec<String> {
    vec![match command {
        Command::Publish(event) if is_agent => {
            return Hook::from_published(event).map_or_else(Vec::new, of_hook);
        }
        _ if is_agent => return Vec::new(),
        Command::ScheduleActivity(call) => {
            format!("activity #{} {:?} with {}", call.op, call.name, call.input.as_json())
        }
        Command::StartChild(call) => {
            format!("child #{} {:?} with {}", call.op, call.workflow, call.input.as_json())
        }
        Command::StartTimer { op, .. } => format!("timer #{op}"),
        Command::Publish(event) => {
            format!("publish {:?} with {}", event.kind, event.payload.as_json())
        }
        Command::Finish(Ok(output)) => format!("complete with {}", output.as_json()),
        other => other.to_string(),
    }]
}

fn of_prompt(hook: Hook) -> Option<String> {
    let Hook::PromptRendered(prompt) = hook else { return None };
    Some(format!("prompt {}, version {}", prompt.prompt_id, prompt.version))
}

fn of_hook(hook: Hook) -> Vec<String> {
    let said = |message: &Message| {
        Vec::from_iter(
            message
                .parts
                .iter()
                .map(|part| format!("{}: {}", name_of(message.role), describe::part(part))),
        )
    };
    vec![match hook {
        Hook::RunStarted { messages, .. } => return messages.iter().flat_map(said).collect(),
        Hook::MemoryAppended { message, .. } => return said(&message),
        Hook::ToolCallScheduled(call) => format!("→ {} {}", call.tool_name, call.payload),
        Hook::ToolResultReceived(end) => match end.error {
            Some(error) => format!("← {} failed: {error}", end.tool_name),
            None => format!("← {} {}", end.tool_name, end.result),
        },
        Hook::AwaitConfirmation(request) => format!("asks: {}", request.prompt),
        Hook::AwaitUnknownOutcome(request) => format!("asks: {}", request.prompt),
        Hook::OutcomeResolved(resolved) => notices::finding(&resolved),
        Hook::ContextEdited(edit) => format!("context: {}", notices::context_edit(&edit)),
        Hook::ToolAuthorization(it) => {
            format!("{} {}", if it.approved { "approved:" } else { "denied:" }, it.tool_name)
        }
        Hook::PolicyDecision(decision) => format!("policy: {}", json!(decision)),
        Hook::RunCompleted(progress) => format!("ended: {}", json!(progress)),
        _ => return Vec::new(),
    }]
}
