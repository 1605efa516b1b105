//! The protocol's methods.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use cairnflow_runtime::async_trait;
use cairnflow_runtime::engine::telemetry;
use cairnflow_runtime::tool::{Accepted, Caller, OfferedTool, Toolbox};
use rmcp::model::{
    CallToolRequestParams, CallToolResponse, CallToolResult, ContentBlock, ListToolsResult,
    PaginatedRequestParams, ProgressNotificationParam, ServerCapabilities, ServerConfig, Tool,
    ToolAnnotations,
};
use rmcp::service::RequestContext;
use rmcp::{ErrorData, RoleServer, ServerHandler};
use serde_json::Value;
use tracing::Instrument;

use super::approvals::{Approver, Verdict};
use super::random_id;
use crate::{IDEMPOTENCY_KEY, implementation};

const LONGEST_KEY_BYTES: usize = 256;

#[derive(Clone)]
pub(super) struct Handler {
    pub toolbox: Arc<Toolbox>,
    pub instructions: Option<String>,
    pub approver: Approver,
}

impl Handler {
    fn is_offered(&self, tool: &OfferedTool, context: &RequestContext<RoleServer>) -> bool {
        !tool.has_confirmation() || self.approver.can_ask(context)
    }

    async fn call(
        &self,
        request: CallToolRequestParams,
        context: RequestContext<RoleServer>,
    ) -> Result<CallToolResponse, ErrorData> {
        let unknown =
            || ErrorData::invalid_params(format!("there is no tool {:?}", request.name), None);
        let tool = self.toolbox.get(&request.name).filter(|tool| self.is_offered(tool, &context));
        let arguments = request.arguments.clone().unwrap_or_default().into();
        let call = match tool.ok_or_else(unknown)?.accept(arguments) {
            Ok(Accepted::Ready(call)) => call,
            Ok(Accepted::Gated(call)) => {
                match self.approver.decide(&call, &request, &context).await? {
                    Verdict::Approved => call.approve(),
                    Verdict::Denied => {
                        return Ok(failure("The call was not approved, so it did not run."));
                    }
                    Verdict::Ask(question) => return Ok((*question).into()),
                }
            }
            Err(error) => return Ok(failure(error.message)),
        };
        let key = context.meta.0.0.get(IDEMPOTENCY_KEY).and_then(Value::as_str);
        let key = key.filter(|key| (1..=LONGEST_KEY_BYTES).contains(&key.len()));
        let call_id = key.map_or_else(random_id, |key| Ok(key.to_owned()))?;
        Ok(match call.run(Client { call_id, context, outputs: AtomicU32::new(0) }).await {
            Ok(Value::String(text)) => {
                CallToolResult::success(vec![ContentBlock::text(text)]).into()
            }
            Ok(object @ Value::Object(_)) => CallToolResult::structured(object).into(),
            Ok(other) => {
                CallToolResult::success(vec![ContentBlock::text(other.to_string())]).into()
            }
            Err(error) => failure(error.message),
        })
    }
}

/// As a result, not a protocol error, so that the client's model sees it.
fn failure(message: impl Into<String>) -> CallToolResponse {
    CallToolResult::error(vec![ContentBlock::text(message.into())]).into()
}

fn describe(tool: &OfferedTool) -> Tool {
    let (definition, output) = (tool.definition(), tool.output_schema());
    let mut input = definition.input_schema.as_object().cloned().unwrap_or_default();
    input.insert("type".to_owned(), "object".into());
    let mut described = Tool::new(tool.name().to_owned(), definition.description.clone(), input);
    described.output_schema =
        output.as_object().filter(|_| output["type"] == "object").cloned().map(Arc::new);
    let hint = |tag| definition.tags.iter().any(|it| it == tag).then_some(true);
    let mut hints = ToolAnnotations::new();
    (hints.read_only_hint, hints.idempotent_hint) = (hint("read_only"), hint("idempotent"));
    described.with_annotations(hints)
}

impl ServerHandler for Handler {
    fn get_info(&self) -> ServerConfig {
        let capabilities = ServerCapabilities::builder().enable_tools().build();
        let mut info =
            ServerConfig::new(capabilities).with_server_info(implementation(self.toolbox.id()));
        info.instructions = self.instructions.clone();
        info
    }

    fn get_tool(&self, name: &str) -> Option<Tool> {
        self.toolbox.get(name).map(describe)
    }

    async fn list_tools(
        &self,
        _: Option<PaginatedRequestParams>,
        context: RequestContext<RoleServer>,
    ) -> Result<ListToolsResult, ErrorData> {
        let offered = self.toolbox.tools().iter().filter(|tool| self.is_offered(tool, &context));
        Ok(ListToolsResult::with_all_items(offered.map(describe).collect()))
    }

    async fn call_tool(
        &self,
        request: CallToolRequestParams,
        context: RequestContext<RoleServer>,
    ) -> Result<CallToolResponse, ErrorData> {
        let name = self.toolbox.get(&request.name).map_or("", OfferedTool::name);
        let span = tracing::info_span!(
            parent: None,
            "mcp",
            otel.name = format_args!("tools/call {name}"),
            otel.kind = "server",
            mcp.method.name = "tools/call",
            gen_ai.tool.name = name,
            otel.status_code = tracing::field::Empty,
        );
        if let Some(Ok(parent)) = context.meta.get_traceparent().map(str::parse) {
            telemetry::set_parent(&span, parent);
        }
        let response = self.call(request, context).instrument(span.clone()).await;
        if let Err(_)
        | Ok(CallToolResponse::Complete(CallToolResult { is_error: Some(true), .. })) = &response
        {
            span.record("otel.status_code", "error");
        }
        response
    }
}

struct Client {
    call_id: String,
    context: RequestContext<RoleServer>,
    outputs: AtomicU32,
}

#[async_trait]
impl Caller for Client {
    fn tool_call_id(&self) -> String {
        self.call_id.clone()
    }

    async fn canceled(&self) {
        self.context.ct.cancelled().await;
    }

    async fn output(&self, _stream: String, delta: String) {
        let Some(token) = self.context.meta.get_progress_token() else { return };
        let count = f64::from(self.outputs.fetch_add(1, Ordering::Relaxed)) + 1.0;
        let progress = ProgressNotificationParam::new(token, count).with_message(delta);
        drop(self.context.peer.notify_progress(progress).await);
    }
}
