//! `show --at`.

use cairnflow_engine::Result;
use cairnflow_engine::inspect::LogReader;
use cairnflow_runtime::awaits::{Await, AwaitUnknownOutcome};
use cairnflow_runtime::inspect::{Moment, PlannerView};
use cairnflow_runtime::spell_out_hidden;
use serde_json::json;

use crate::describe::{self, UNCONFIRMED, fact, name_of};
use crate::output::{Output, counted};
use crate::style::{BUSY, Cell, DIM, plain, styled};
use crate::{Exit, reading, request, show};

pub(crate) fn run(
    log: LogReader,
    run: &str,
    step: u64,
    shows_whole_request: bool,
    output: &mut Output<'_>,
) -> Result<Exit> {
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
    output.section("PENDING", pending);
    for open in &moment.awaits {
        if let Await::UnknownOutcome(call) = open {
            output.section("UNKNOWN OUTCOME", unknown_outcome(call));
        }
    }
    output.section("THE PLANNER SAW", moment.planner.iter().flat_map(planner));
    match (&moment.request, shows_whole_request) {
        (Some(sent), true) => request::print_whole(sent, output),
        (None, true) => {
            output.line("");
            output.line("no request to a model is recorded for this step's turn");
        }
        (sent, false) => {
            if let Some(sent) = sent {
                request::print_outline(sent, output);
            }
            output.section("TRANSCRIPT", transcript(&moment));
        }
    }
    if !is_confirmed {
        output.line(UNCONFIRMED);
    }
    Ok(Exit::Sound)
}

fn unknown_outcome(call: &AwaitUnknownOutcome) -> Vec<[Cell; 2]> {
    let mut facts = vec![
        fact("tool", &call.tool_name),
        fact("arguments", spell_out_hidden(&call.payload.to_string())),
        fact("reason", &call.reason),
    ];
    facts.extend(call.idempotency_key.iter().map(|key| fact("idempotency key", key)));
    facts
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

fn transcript(moment: &Moment) -> Vec<[Cell; 3]> {
    let mut rows = describe::conversation(&moment.transcript);
    if !moment.draft.is_empty() {
        rows.extend(describe::speech("", "(streaming)", &moment.draft));
    }
    rows
}
