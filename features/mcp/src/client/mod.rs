//! The client: one server, connected to again whenever the connection is lost.

mod builder;
mod connection;
mod elicitation;
mod faults;
mod tools;
mod transport;

use std::collections::BTreeSet;
use std::sync::Arc;

use cairnflow_runtime::engine::activity::off_the_clock;
use cairnflow_runtime::engine::telemetry;
use cairnflow_runtime::open_files::{SocketPermit, Sockets};
use cairnflow_runtime::{Tool, ToolCallMeta, Toolset};
use rmcp::model::{
    CallToolRequest, CallToolRequestParams, ClientRequest, ListToolsRequest,
    PaginatedRequestParams, RequestMetaObject, ServerResult,
};
use serde_json::{Value, json};
use tracing::Instrument;
use tracing::field::Empty;

use self::builder::Settings;
use self::connection::{Connection, Handshake};
use self::faults::Fault;
use crate::{IDEMPOTENCY_KEY, McpError};
pub use builder::McpClientBuilder;
pub use elicitation::{Elicitation, Reply};
pub use tools::ToolInfo;

const MOST_TOOLS: usize = 10_000;
/// How often a server may come back for more input in one call.
const MOST_ROUNDS: usize = 16;

/// A connection to an MCP server. Clones share it, and so do the tools made from it; when the last
/// of them is dropped, it is closed.
///
/// A lost connection fails the calls that wait on it. The next call connects again, and for stdio
/// starts the server again. A request is sent twice only if the server refused it unread.
#[derive(Clone)]
pub struct McpClient(Arc<Shared>);

struct Shared {
    settings: Settings,
    state: tokio::sync::Mutex<State>,
    /// Over HTTP each request under way has a socket.
    sockets: Option<Sockets>,
}

#[derive(Default)]
struct State {
    connection: Option<Arc<Connection>>,
    /// The one that last worked.
    handshake: Handshake,
    /// When and why the last try to connect failed, for those who waited behind it.
    failure: Option<(tokio::time::Instant, McpError)>,
    is_closed: bool,
}

impl McpClient {
    /// All the server's tools, as it lists them now.
    pub async fn tools(&self) -> Result<Vec<ToolInfo>, McpError> {
        let (mut tools, mut cursor, mut cursors) = (Vec::new(), None, BTreeSet::new());
        while self.connection().await?.has_tools() {
            let page =
                ListToolsRequest::with_param(PaginatedRequestParams::default().with_cursor(cursor));
            // As JSON, since rmcp gives up on a whole page for one tool that it cannot read.
            let page = json!(self.ask(page.into(), None).await?);
            let not_a_list = || McpError::Malformed("it is not a list of tools".to_owned());
            tools.extend(
                page["tools"].as_array().ok_or_else(not_a_list)?.iter().filter_map(ToolInfo::of),
            );
            cursor = page["nextCursor"].as_str().filter(|next| !next.is_empty()).map(str::to_owned);
            let Some(next) = cursor.clone() else { break };
            if !cursors.insert(next) || tools.len().max(cursors.len()) > MOST_TOOLS {
                return Err(McpError::Malformed("the list of tools has no end".to_owned()));
            }
        }
        Ok(tools)
    }

    /// The server's tools as a toolset, whose `id` has the form `service.toolset`.
    ///
    /// Each has the tag `mcp`, and `read_only`, `destructive`, `idempotent` and `open_world` as the
    /// server describes it. A tool whose name or schema cannot be used is left out, with a warning.
    pub async fn toolset(&self, id: impl Into<String>) -> Result<Toolset, McpError> {
        let tool_of = |info: &ToolInfo| {
            let (client, name) = (self.clone(), Arc::<str>::from(info.name.as_str()));
            let call = move |meta, arguments| {
                let (client, name) = (client.clone(), name.clone());
                async move {
                    client
                        .call_for(&name, arguments, Some(&meta))
                        .await
                        .map_err(McpError::into_failure)
                }
            };
            Tool::dynamic(&info.name, info.input_schema.clone(), call)
                .timeout(self.0.settings.call_timeout)
        };
        tools::toolset(id.into(), &self.tools().await?, tool_of)
    }

    /// Calls a tool directly, outside any run. Nothing is validated or recorded.
    ///
    /// The result is the structured content if there is any. Otherwise it is the text, or
    /// `{"content": [...]}` with the protocol's own blocks if some of them are not text.
    pub async fn call(&self, tool: &str, arguments: Value) -> Result<Value, McpError> {
        let limit = self.0.settings.call_timeout;
        let call = tokio::time::timeout(limit, self.call_for(tool, arguments, None));
        call.await.unwrap_or(Err(McpError::Timeout(limit)))
    }

    /// What the server says about how to use its tools, for a system prompt.
    pub async fn instructions(&self) -> Result<Option<String>, McpError> {
        Ok(self.connection().await?.instructions())
    }

    /// Ends the session, or stops the server's process. Calls under way, and all later ones, fail.
    pub async fn close(&self) {
        let mut state = self.0.state.lock().await;
        state.is_closed = true;
        let connection = state.connection.take();
        drop(state);
        if let Some(connection) = connection {
            connection.close().await;
        }
    }

    async fn call_for(
        &self,
        tool: &str,
        arguments: Value,
        meta: Option<&ToolCallMeta>,
    ) -> Result<Value, McpError> {
        let Value::Object(arguments) = arguments else {
            return Err(McpError::invalid("arguments", "they are not a JSON object"));
        };
        let span = tracing::info_span!(
            "mcp",
            otel.name = format_args!("tools/call {tool}"),
            otel.kind = "client",
            otel.status_code = Empty,
            mcp.method.name = "tools/call",
            gen_ai.tool.name = tool,
            "error.type" = Empty,
        );
        let params = CallToolRequestParams::new(tool.to_owned()).with_arguments(arguments);
        let outcome = self.call_in_rounds(params, meta).instrument(span.clone()).await;
        if let Err(error) = &outcome {
            span.record("otel.status_code", "error").record("error.type", error.kind());
        }
        outcome
    }

    async fn call_in_rounds(
        &self,
        mut params: CallToolRequestParams,
        meta: Option<&ToolCallMeta>,
    ) -> Result<Value, McpError> {
        let connection = self.connection().await?;
        if connection.is_modern() {
            // rmcp learns from the list which arguments it must repeat in headers.
            connection.listed.get_or_try_init(async || self.tools().await.map(drop)).await?;
        }
        for _ in 0..MOST_ROUNDS {
            match self.ask(CallToolRequest::new(params.clone()).into(), meta).await? {
                ServerResult::CallToolResult(result) => {
                    return tools::value_of(result).map_err(|error| self.0.settings.scrub(error));
                }
                ServerResult::EmptyResult(_) => return Ok("".into()),
                ServerResult::InputRequiredResult(wanted) => {
                    params.input_responses =
                        self.0.settings.elicitor.answer_all(wanted.input_requests).await?;
                    params.request_state = wanted.request_state;
                }
                _ => return Err(McpError::Malformed("it is not a tool's result".to_owned())),
            }
        }
        Err(McpError::Malformed(format!("the server asked for more input {MOST_ROUNDS} times")))
    }

    async fn ask(
        &self,
        request: ClientRequest,
        call: Option<&ToolCallMeta>,
    ) -> Result<ServerResult, McpError> {
        let mut meta = RequestMetaObject::new();
        telemetry::current().into_iter().for_each(|span| meta.set_traceparent(span.to_string()));
        meta.0
            .0
            .extend(call.map(|call| (IDEMPOTENCY_KEY.to_owned(), call.idempotency_key().into())));
        let send = async || {
            let socket = self.reserve_socket().await;
            let connection = self.connection().await.map_err(Fault::Other)?;
            connection.ask(request.clone(), meta.clone(), call, &self.0.settings, socket).await
        };
        let answer = match send().await {
            Err(Fault::SessionGone) => send().await,
            answer => answer,
        };
        answer.map_err(|fault| self.0.settings.scrub(fault.into()))
    }

    /// The server has not been asked yet, so a tool's timeout does not run meanwhile.
    async fn reserve_socket(&self) -> Option<SocketPermit> {
        let sockets = self.0.sockets.as_ref()?;
        match sockets.try_reserve() {
            Some(permit) => Some(permit),
            None => Some(off_the_clock(sockets.reserve()).await),
        }
    }

    async fn connection(&self) -> Result<Arc<Connection>, McpError> {
        let asked_at = tokio::time::Instant::now();
        let mut state = self.0.state.lock().await;
        match (&state.connection, &state.failure) {
            _ if state.is_closed => return Err(McpError::Closed),
            (Some(connection), _) if !connection.is_lost() => return Ok(connection.clone()),
            (_, Some((failed_at, error))) if *failed_at > asked_at => return Err(error.clone()),
            _ => state.connection = None,
        }
        match Connection::open(&self.0.settings, state.handshake).await {
            Ok((connection, handshake)) => {
                state.handshake = handshake;
                Ok(state.connection.insert(Arc::new(connection)).clone())
            }
            Err(error) => {
                let error = self.0.settings.scrub(error);
                state.failure = Some((tokio::time::Instant::now(), error.clone()));
                Err(error)
            }
        }
    }
}

impl std::fmt::Debug for McpClient {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("McpClient").field(&self.0.settings).finish()
    }
}
