//! The planner's activity. It gives a plan, or an edit after which the planner is called again.

use std::sync::Arc;

use cairnflow_engine::{ActivityContext, Failure};
use tracing::Instrument;

use super::Services;
use super::conversations::{Reach, Successor};
use super::doubts::{guarded_tools, open_doubts};
use super::fitting::Fitting;
use super::routing::Router;
use super::views::{Loaded, Viewer};
use crate::agent::RegisteredAgent;
use crate::agent_loop::{Edit, PlanOutput, PlanRequest, plan_call};
use crate::context::RunContext;
use crate::conversation::{Conversation, Draft, Earlier, RunPart};
use crate::error::Error;
use crate::events::{ContextEdited, EditReason, Publisher};
use crate::model::{Message, ModelError, Role, ToolDefinition, Transcript};
use crate::names::with_headroom;
use crate::outage::outlast_outage;
use crate::outcome::ErrorKind;
use crate::planner::{
    Crowding, EMPTY_RESPONSE, Outgoing, Plan, PlanInput, PlanView, PlannerContext, Sent,
    too_many_calls,
};
use crate::policy::ToolFilter;
use crate::telemetry::{planner_span, record_planner_failure};

const DEFAULT_MAX_CALLS_PER_RESPONSE: u32 = 1024;

/// What a planner call comes to.
#[allow(clippy::large_enum_variant, reason = "it is nearly always a plan, and is never stored")]
enum Verdict {
    Plan(Plan),
    /// The model had nothing to add to what it said before its last calls.
    EarlierText(String),
    Crowded(Box<Crowding>),
}

pub(super) async fn plan(
    services: Arc<Services>,
    agent: Arc<RegisteredAgent>,
    ctx: ActivityContext,
    request: PlanRequest,
) -> Result<Box<PlanOutput>, Failure> {
    let PlanRequest { run, turn, finalizing, tools: filter, continues } = request;
    let run = Arc::new(run.restore(ctx.run_id(), &agent.id));
    let view = ctx
        .derived::<PlanView>()
        .ok_or_else(|| Failure::permanent("the engine did not hand over the planner's input"))?;
    let (earlier, loaded) =
        read(&services, &agent, &ctx, &run, &view, continues.as_deref()).await?;
    let outgoing = match loaded {
        Some(Loaded { conversation, has_lost_summary: true }) => {
            return Ok(without_summary(conversation));
        }
        Some(loaded) => {
            Some(outgoing(&agent, loaded.conversation, turn, finalizing.is_some(), &view))
        }
        None => None,
    };

    let tools: Arc<[_]> = if filter == ToolFilter::new() {
        agent.definitions.clone()
    } else {
        agent.definitions.iter().filter(|tool| filter.allows(tool)).cloned().collect()
    };
    let mut results = view.results.clone();
    if view.notes.takes_over.is_some() {
        if earlier.runs.is_empty() {
            return Err(Failure::permanent("the run that this one retries has been deleted"));
        }
        results = Arc::new([earlier.retried_results(), results.to_vec()].concat());
    }
    let limits = with_headroom(ctx.limits());
    let earlier_attempts = view.state.as_ref().map_or(0, |state| state.earlier_attempts);
    let max_calls = view.max_calls_per_response.unwrap_or(DEFAULT_MAX_CALLS_PER_RESPONSE);
    let context = PlannerContext {
        resources: services.resources.clone(),
        publisher: Publisher::begin(ctx, &run, &plan_call(turn), earlier_attempts).await?,
        run: run.clone(),
        captured: Arc::default(),
        reminder_changes: Arc::default(),
        max_calls_per_response: max_calls as usize,
        outgoing: outgoing.clone(),
    };
    let transcript =
        Transcript { earlier_runs: earlier.messages.clone(), this_run: view.messages.clone() };
    let input = PlanInput {
        run,
        turn,
        finalizing,
        transcript: transcript.clone(),
        tools: tools.clone(),
        view: view.clone(),
        results,
        outgoing: outgoing.clone(),
    };

    let mut output = Box::<PlanOutput>::default();
    let planned = call_planner(&agent, &context, input).await;
    let verdict = match &outgoing {
        Some(outgoing) => judge(planned, outgoing, &transcript, &tools)?,
        None => Verdict::Plan(planned.map_err(as_first_version)?),
    };
    match (verdict, &outgoing, &view.state) {
        (Verdict::Plan(plan), ..) => {
            let router = Router {
                services: &services,
                agent: &agent,
                filter: &filter,
                offered: &tools,
                limits,
            };
            add_plan(&mut output, plan, &context, &router)?;
        }
        (Verdict::EarlierText(text), ..) => {
            output.text = text;
            output.repeats_text = true;
        }
        (Verdict::Crowded(crowding), Some(outgoing), Some(state)) => {
            // Boxed whole, so that the future of a call which needs no edit stays small.
            let edit = Box::pin(async {
                let fitting = Fitting {
                    policy: &agent.context,
                    summaries: &services.conversations.summaries,
                    context: &context,
                    conversation: &outgoing.conversation,
                    state,
                    crowding: *crowding,
                };
                fitting.edit().await.map(Box::new)
            });
            output.edit = Some(edit.await?);
            output.only_edits = true;
            output.text_was_streamed = context.captured.lock().has_shown_anything;
        }
        (Verdict::Crowded(_), ..) => unreachable!("only a request of the view can be crowded"),
    }
    output.usage = std::mem::take(&mut context.captured.lock().usage);
    if let Some(outgoing) = outgoing.filter(|_| !output.only_edits) {
        if let Some(sent) = outgoing.take_sent() {
            add_sent(&mut output, sent, &outgoing.conversation);
        }
        if !view.notes.has_inherited {
            output.unsettled = earlier.unsettled.clone();
        }
        let guarded = guarded_tools(&output.calls);
        if !guarded.is_empty() {
            let client = context.publisher.activity.client();
            let read = || open_doubts(&client, &context.run.session_id, &guarded);
            let doubts = Box::pin(outlast_outage(read)).await.map_err(Error::into_failure)?;
            output.unsettled.extend(doubts);
        }
    }
    Ok(output)
}

/// The earlier runs, and the view's makings unless the run's version sends the whole transcript.
async fn read(
    services: &Services,
    agent: &RegisteredAgent,
    ctx: &ActivityContext,
    run: &RunContext,
    view: &PlanView,
    continues: Option<&str>,
) -> Result<(Arc<Earlier>, Option<Loaded>), Failure> {
    let state = view.state.as_ref();
    let own = RunPart {
        messages: view.messages.clone(),
        asides: state.map(|state| state.asides.clone()).unwrap_or_default(),
        notes: view.notes.clone(),
    };
    let viewer = Viewer {
        successor: Successor {
            run_id: &run.run_id,
            agent_id: &run.agent_id,
            session_id: &run.session_id,
            continues,
            notes: &view.notes,
            info: None,
        },
        own: &own,
        due: state.map_or(&[], |state| &state.due),
        edits: state.and_then(|state| state.edits.as_deref()),
        needs_whole_transcript: agent.planner.needs_whole_transcript(),
        retention: services.retention.map(|age| (age, view.began)),
    };
    let (conversations, client) = (&services.conversations, ctx.client());
    if continues.is_none() && viewer.edits.is_none() {
        let earlier = Earlier::none();
        let conversation = state.map(|state| Conversation {
            earlier: earlier.clone(),
            due: state.due.clone(),
            edits: Default::default(),
            summary: None,
            own: own.clone(),
        });
        let loaded =
            conversation.map(|conversation| Loaded { conversation, has_lost_summary: false });
        return Ok((earlier, loaded));
    }
    // Boxed, since it is large, and a session's first turn does without it.
    let read = Box::pin(outlast_outage(|| async {
        if state.is_none() {
            return Ok((conversations.unexpired(&client, viewer, Reach::Whole).await?, None));
        }
        let loaded = conversations.load(&client, viewer).await?;
        Ok((loaded.conversation.earlier.clone(), Some(loaded)))
    }));
    read.await.map_err(Error::into_failure)
}

fn without_summary(conversation: Conversation) -> Box<PlanOutput> {
    let bytes_before = conversation.last_request().map_or(0, |last| last.bytes);
    let bytes_after = Draft::of(&conversation).bytes();
    let report = ContextEdited::new(EditReason::SummaryVoided, bytes_before, bytes_after);
    let edit = Edit::new(conversation.edits, Some(report));
    Box::new(PlanOutput { edit: Some(Box::new(edit)), only_edits: true, ..PlanOutput::default() })
}

fn outgoing(
    agent: &RegisteredAgent,
    conversation: Conversation,
    turn: u32,
    is_final: bool,
    view: &PlanView,
) -> Arc<Outgoing> {
    let state = view.state.as_ref();
    Arc::new(Outgoing {
        conversation,
        turn,
        edit_count: state.map_or(0, |state| state.edit_count),
        // A final call has little time, and no later one would gain from the edit.
        edits_ahead: agent.context.strategy.is_some()
            && !is_final
            && state.is_some_and(|state| state.edits_this_turn == 0),
        context_window: agent.context.context_window,
        registered_tools: agent.definitions.clone(),
        is_of_model_planner: agent.planner.is_model_planner(),
        seen: Default::default(),
        held_back: Default::default(),
    })
}

async fn call_planner(
    agent: &RegisteredAgent,
    context: &PlannerContext,
    input: PlanInput,
) -> Result<Plan, Failure> {
    let span = planner_span(&context.run, input.turn);
    let planning = if input.turn == 1 {
        agent.planner.start(context.clone(), input)
    } else {
        agent.planner.resume(context.clone(), input)
    };
    let held_back = async {
        match &context.outgoing {
            Some(outgoing) => outgoing.held_back.notified().await,
            None => std::future::pending().await,
        }
    };
    tokio::select! {
        biased;
        () = held_back => Err(Failure::new("the request was held back")),
        planned = planning.instrument(span.clone()) => {
            planned.inspect_err(|failure| record_planner_failure(&span, failure))
        }
    }
}

fn model_error_of(failure: &Failure) -> Option<ModelError> {
    let mut error = failure.details::<ModelError>()?;
    error.message = failure.message().to_owned();
    Some(error.recognized())
}

fn judge(
    planned: Result<Plan, Failure>,
    outgoing: &Outgoing,
    transcript: &Transcript,
    tools: &[ToolDefinition],
) -> Result<Verdict, Failure> {
    let failure = match planned {
        Ok(plan) => return Ok(Verdict::Plan(plan)),
        Err(failure) => failure,
    };
    if failure.code() == Some(EMPTY_RESPONSE) {
        return earlier_text(transcript).map(Verdict::EarlierText).ok_or(failure);
    }
    let error = model_error_of(&failure);
    let Some(crowding) = outgoing.crowding_behind(error.clone(), tools) else {
        return Err(match error.filter(|error| error.kind == ErrorKind::ContextOverflow) {
            Some(mut error) => {
                error.message += " (only a request from `PlanInput::request` is shortened to fit)";
                error.into()
            }
            None => failure,
        });
    };
    Ok(Verdict::Crowded(crowding))
}

/// The last that the model has said since the user spoke, if it has had results since.
fn earlier_text(transcript: &Transcript) -> Option<String> {
    let is_of_turn = |message: &&Message| {
        message.role == Role::Assistant || message.tool_result_ids().next().is_some()
    };
    transcript.last()?.tool_result_ids().next()?;
    let mut texts = transcript.iter().rev().take_while(is_of_turn).map(|message| message.text());
    texts.find(|text| !text.trim().is_empty())
}

/// The first release, which may replay the run, has no kind for an overflow.
fn as_first_version(failure: Failure) -> Failure {
    match model_error_of(&failure) {
        Some(error) if error.kind == ErrorKind::ContextOverflow => {
            ModelError { kind: ErrorKind::InvalidRequest, ..error }.into()
        }
        _ => failure,
    }
}

fn add_plan(
    output: &mut PlanOutput,
    plan: Plan,
    context: &PlannerContext,
    router: &Router,
) -> Result<(), Failure> {
    if plan.is_of_model && plan.wishes.len() > context.max_calls_per_response {
        return Err(too_many_calls(context.max_calls_per_response).into());
    }
    {
        let captured = context.captured.lock();
        output.thinking_was_streamed = captured.thinking_blocks > 0;
        output.text_was_streamed = !plan.text.is_empty() && captured.text.ends_with(&plan.text);
    }
    output.calls = router.route_all(plan.wishes)?;
    output.thinking = plan.thinking;
    output.text = plan.text;
    output.order = plan.order;
    output.is_of_model = plan.is_of_model;
    output.clarifications = plan.clarifications;
    output.notes = plan.notes;
    output.retry_hint = plan.retry_hint;
    output.reminders = std::mem::take(&mut *context.reminder_changes.lock());
    output.needs_policy = router.services.policy_engine.is_some();
    Ok(())
}

fn add_sent(output: &mut PlanOutput, sent: Sent, conversation: &Conversation) {
    output.request = Some(sent.request);
    output.copies = sent.copies;
    if let Some((before, after)) = sent.dropped_thinking {
        let mut edits = conversation.edits.clone();
        edits.thinking_from = Some(conversation.end());
        let report = ContextEdited::new(EditReason::PrefixChanged, before, after);
        output.edit = Some(Box::new(Edit::new(edits, Some(report))));
    }
}
