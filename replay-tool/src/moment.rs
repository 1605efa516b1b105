//! `show --at`.

use cairnflow_engine::Result;
use cairnflow_engine::inspect::LogReader;
use cairnflow_runtime::inspect::{Moment, PlannerView};
use serde_json::json;

use crate::describe::{self, UNCONFIRMED, fact, name_of};
use crate::output::{Output, counted};
use crate::style::{BOLD, BUSY, Cell, DIM, plain, styled};
use crate::{Exit, reading, show};

pub(crate) fn run(log: LogReader, run: &str, step: u64, output: &mut Output<'_>) -> Result<Exit> {
    let info = reading::find(&log, run)?;
    let history = log.history(&info)?.until(step)?;
    let is_confirmed = history.entries().iter().all(|item| log.is_confirmed(item.cursor));
    let moment = reading::ask(log, async |client| client.moment(&info.run_id, Some(step)).await)?;
    if output.is_json {
        output.json(&json!({"moment": moment, "confirmed": is_confirmed}));
        return Ok(Exit::Sound);
    }
    let mut facts = show::facts(&moment.run, is_confirmed);
    facts.extend([
        fact("step", format_args!("{} of {}: {}", moment.step, moment.steps, moment.event)),
        fact("time", moment.at),
    ]);
    facts.extend(moment.phase.map(|phase| fact("phase", name_of(phase))));
    facts.extend(moment.phase.map(|_| {
        fact(
            "tokens",
            format_args!("{} in, {} out", moment.usage.input_tokens, moment.usage.output_tokens),
        )
    }));
    output.table(facts);

    let pending = moment.pending.iter().map(|item| {
        let since = styled(DIM, format_args!("since step {}", item.step));
        [plain(name_of(item.kind)), styled(BUSY, &item.name), since, plain(&item.detail)]
    });
    section("PENDING", pending, output);
    section("THE PLANNER SAW", moment.planner.iter().flat_map(planner), output);
    section("TRANSCRIPT", transcript(&moment), output);
    if !is_confirmed {
        output.line(UNCONFIRMED);
    }
    Ok(Exit::Sound)
}

fn section<const N: usize>(
    title: &str,
    rows: impl IntoIterator<Item = [Cell; N]>,
    output: &mut Output<'_>,
) {
    let mut rows = rows.into_iter().peekable();
    if rows.peek().is_some() {
        output.line("");
        output.cells([styled(BOLD, title)]);
        output.table(rows);
    }
}

fn planner(view: &PlannerView) -> Vec<[Cell; 2]> {
    let mut facts = vec![
        fact("turn", format_args!("{}, begun at step {}", view.turn, view.step)),
        fact(
            "transcript",
            format_args!("its first {}", counted(view.message_count as u64, "message")),
        ),
    ];
    facts.extend(
        view.prompt_refs
            .iter()
            .map(|it| fact("prompt", format_args!("{}, version {}", it.prompt_id, it.version))),
    );
    facts.extend(view.reminders.iter().map(|reminder| fact("reminder", &reminder.text)));
    facts.extend(view.caps.remaining_tool_calls().map(|left| fact("tool calls left", left)));
    facts.extend(view.finalizing.map(|limit| fact("had to answer", name_of(limit))));
    facts
}

/// A row for each line of each part, so that no line of a message can pass for another message.
fn transcript(moment: &Moment) -> Vec<[Cell; 3]> {
    let messages = moment.transcript.iter().zip(1..).map(|(message, number): (_, u64)| {
        (
            number.to_string(),
            name_of(message.role),
            message.parts.iter().map(describe::part).collect::<Vec<_>>().join("\n"),
        )
    });
    let draft = (!moment.draft.is_empty())
        .then(|| (String::new(), "(streaming)".to_owned(), moment.draft.clone()));
    let mut rows = Vec::new();
    for (mut number, mut role, text) in messages.chain(draft) {
        for line in text.split('\n') {
            rows.push([
                styled(DIM, std::mem::take(&mut number)),
                styled(BOLD, std::mem::take(&mut role)),
                plain(line),
            ]);
        }
    }
    rows
}
