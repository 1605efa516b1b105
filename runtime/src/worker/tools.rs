//! The activities that run a tool's call, or look into one.

use std::sync::Arc;

use cairnflow_engine::client::RunRef;
use cairnflow_engine::{ActivityContext, Failure, FailureKind, Name, Payload};

use crate::agent::RegisteredAgent;
use crate::agent_loop::{CallOrigin, CheckOutput, CheckRequest, ToolOutput, ToolRequest};
use crate::error::Error;
use crate::events::Publisher;
use crate::json::{SMALL_DEPTH, is_small};
use crate::names::with_headroom;
use crate::outage::outlast_outage;
use crate::tool::{CallSource, DEFAULT_TIMEOUT, Finding, RegisteredTool, ToolCallMeta};

pub(super) async fn execute(
    agent_id: Name,
    tool: Arc<RegisteredTool>,
    ctx: ActivityContext,
    mut request: ToolRequest,
    trace_content: bool,
) -> Result<ToolOutput, Failure> {
    let payload = request.payload.take();
    if let Some(terms) = request.terms {
        let has_begun = ctx.attempt() > 1 || request.repeats.is_some();
        if has_begun && tool.execution.at_most_once && !terms.at_most_once {
            let message = "the call was cut off, and its tool has become at-most-once since";
            return Err(Failure::of(FailureKind::OutcomeUnknown, message));
        }
        if let Err(changed) = tool.vet_again(&payload, terms) {
            // An earlier attempt may have had its effect, so "it did not run" would be untrue.
            if has_begun {
                let message = "the call was cut off, and its tool has changed since";
                return Err(Failure::of(FailureKind::OutcomeUnknown, message));
            }
            return Err(changed);
        }
    }
    let limits = with_headroom(ctx.limits());
    let inherited_key = match &request.repeats {
        Some(origin) => Some(Box::pin(key_of(&ctx, origin)).await?),
        None => None,
    };
    let meta = meta_of(&agent_id, &tool, ctx, request, inherited_key).await?;
    let result = tool.execute(meta, payload, trace_content).await?;
    if !is_small(&result, limits.most_payload_bytes()) || limits.most_json_depth() < SMALL_DEPTH {
        Payload::encode_within(&result, &limits, "the tool's result")?;
    }
    Ok(ToolOutput { preview: tool.preview(&result), result })
}

pub(super) async fn check(
    agent: Arc<RegisteredAgent>,
    ctx: ActivityContext,
    request: CheckRequest,
) -> Result<CheckOutput, Failure> {
    let CheckRequest { tool, mut call, runs_tools_check } = request;
    let mut output =
        CheckOutput { finding: Finding::Unknown, idempotency_key: None, stand_in: None };
    let Some(tool) = agent.tools.get(&tool) else { return Ok(output) };
    let payload = call.payload.take();
    if let Some(terms) = call.terms {
        tool.vet_again(&payload, terms)?;
    }
    output.stand_in = tool.smallest_result();
    if let Some(origin) = &call.repeats {
        let key = key_of(&ctx, origin).await?;
        output.idempotency_key = Some(key.clone());
        if runs_tools_check {
            let meta = meta_of(&agent.id, tool, ctx, call, Some(key)).await?;
            output.finding = tool.check_outcome(meta, payload).await?;
        }
    }
    Ok(output)
}

async fn key_of(ctx: &ActivityContext, origin: &CallOrigin) -> Result<String, Failure> {
    let (client, run) = (ctx.client(), RunRef::latest(origin.run_id.clone()));
    let read = || async { Ok(client.backend().idempotency_key(&run, origin.op).await?) };
    outlast_outage(read).await.map_err(Error::into_failure)
}

async fn meta_of(
    agent_id: &str,
    tool: &RegisteredTool,
    ctx: ActivityContext,
    request: ToolRequest,
    inherited_key: Option<String>,
) -> Result<ToolCallMeta, Failure> {
    let run = Arc::new(request.run.restore(ctx.run_id(), agent_id));
    let publisher = Publisher::begin(ctx, &run, &request.tool_call_id, 0).await?;
    Ok(ToolCallMeta {
        run,
        tool_call_id: request.tool_call_id,
        tool_name: tool.definition.name.clone(),
        timeout: tool.execution.timeout.unwrap_or(DEFAULT_TIMEOUT),
        source: CallSource::Run(publisher),
        inherited_key,
    })
}
