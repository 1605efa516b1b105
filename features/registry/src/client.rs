//! The consumer's side: finding toolsets, and calling their tools.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use cairnflow_runtime::engine::telemetry;
use cairnflow_runtime::tool::{RetryHint, RetryReason, ToolError, Toolbox};
use cairnflow_runtime::{Failure, Tool, ToolCallMeta, Toolset};
use serde_json::{Value, json};
use tokio::time::Instant;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{Channel, ClientTlsConfig, Endpoint};
use tonic::{Request, Response, Status};

use crate::wire::{IDEMPOTENCY_KEY, LONGEST_MESSAGE_BYTES, any_of, pb, value_in};
use crate::{RegistryError, ToolSpec, ToolsetSpec, ToolsetSummary};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const KEEP_ALIVE: Duration = Duration::from_secs(10);
/// Lets a tool's own timeout come first, since its run treats that differently from a failure.
const DEADLINE_MARGIN: Duration = Duration::from_millis(250);
/// No node waits longer, and gRPC's header cannot hold every duration.
const MAX_DEADLINE: Duration = Duration::from_secs(24 * 3600);

pub(crate) type Stub = pb::registry_client::RegistryClient<Channel>;

/// A client of one or more nodes of a cluster. It connects when it is used, and goes on to the next
/// node when one cannot be reached. Clones share its connections.
#[derive(Clone)]
pub struct RegistryClient {
    nodes: Arc<[Stub]>,
    /// The node to try first.
    current: Arc<AtomicUsize>,
    authorization: Option<AsciiMetadataValue>,
}

impl RegistryClient {
    /// A client of the nodes at these addresses: each `HOST:PORT`, or an `http://` or `https://` URL.
    /// It must be made within a tokio runtime.
    pub fn new(
        addresses: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, RegistryError> {
        tokio::runtime::Handle::try_current().map_err(RegistryError::invalid)?;
        let nodes: Arc<[_]> = addresses
            .into_iter()
            .map(|address| stub(address.as_ref()))
            .collect::<Result<_, _>>()?;
        if nodes.is_empty() {
            return Err(RegistryError::invalid("no node's address is given"));
        }
        Ok(Self { nodes, current: Arc::default(), authorization: None })
    }

    /// Sends this bearer token with every call.
    pub fn token(self, token: &str) -> Result<Self, RegistryError> {
        let unfit = |_| RegistryError::invalid("the token is not visible ASCII");
        let mut value: AsciiMetadataValue =
            format!("Bearer {}", token.trim()).parse().map_err(unfit)?;
        value.set_sensitive(true);
        Ok(Self { authorization: Some(value), ..self })
    }

    /// The toolsets that have all these tags, by name.
    pub async fn list(&self, tags: &[&str]) -> Result<Vec<ToolsetSummary>, RegistryError> {
        let request =
            pb::ListToolsetsRequest { tags: tags.iter().map(|tag| tag.to_string()).collect() };
        let listed = self
            .ask(request, true, |mut node, it| async move { node.list_toolsets(it).await })
            .await?;
        Ok(listed.toolsets.into_iter().map(Into::into).collect())
    }

    /// The toolsets with this text in their name, description or tags, in any case.
    pub async fn search(&self, text: &str) -> Result<Vec<ToolsetSummary>, RegistryError> {
        let found = self
            .ask(pb::SearchRequest { query: text.to_owned() }, true, |mut node, it| async move {
                node.search(it).await
            })
            .await?;
        Ok(found.toolsets.into_iter().map(Into::into).collect())
    }

    async fn describe(&self, name: &str) -> Result<pb::GetToolsetResponse, RegistryError> {
        let request = pb::GetToolsetRequest { name: name.to_owned() };
        self.ask(request, true, |mut node, it| async move { node.get_toolset(it).await }).await
    }

    /// Whether a provider of the toolset answers pings, or `None` if the registry does not say.
    pub async fn is_healthy(&self, name: &str) -> Result<Option<bool>, RegistryError> {
        Ok(self.describe(name).await?.healthy)
    }

    /// A toolset with its tools' schemas.
    pub async fn get(&self, name: &str) -> Result<ToolsetSpec, RegistryError> {
        let found = self.describe(name).await?;
        let pb::GetToolsetResponse {
            name, description, version, tags, tools, registered_at, ..
        } = found;
        ToolsetSpec::of(
            ToolsetSummary { name, description, version, tags, tool_count: 0, registered_at },
            tools,
        )
    }

    /// Takes a toolset out of the catalog.
    pub async fn unregister(&self, name: &str) -> Result<(), RegistryError> {
        self.ask(pb::UnregisterRequest { name: name.to_owned() }, true, |mut node, it| async move {
            node.unregister(it).await
        })
        .await
        .map(drop)
    }

    /// Calls a tool directly, outside any run.
    pub async fn call(
        &self,
        toolset: &str,
        tool: &str,
        payload: &Value,
    ) -> Result<Value, RegistryError> {
        self.call_under(None, toolset, tool, payload).await
    }

    async fn call_under(
        &self,
        meta: Option<&ToolCallMeta>,
        toolset: &str,
        tool: &str,
        payload: &Value,
    ) -> Result<Value, RegistryError> {
        let request = pb::CallToolRequest {
            toolset: toolset.to_owned(),
            tool: tool.to_owned(),
            payload: Some(any_of(payload)),
            run: meta.map(|meta| json!(meta.run()).to_string()),
        };
        let key: Option<AsciiMetadataValue> =
            meta.and_then(|meta| meta.idempotency_key().parse().ok());
        let began = Instant::now();
        let limit = meta.map(|meta| meta.timeout().min(MAX_DEADLINE) + DEADLINE_MARGIN);
        let answer = self
            .ask(request, false, |mut node, mut it| {
                key.clone().map(|key| it.metadata_mut().insert(IDEMPOTENCY_KEY, key));
                if let Some(limit) = limit {
                    it.set_timeout(limit.saturating_sub(began.elapsed()));
                }
                async move { node.call_tool(it).await }
            })
            .await?;
        match answer.error {
            Some(pb::ToolError { code, message, retry_hint }) => {
                let whole = retry_hint.and_then(|hint| serde_json::from_str(&hint).ok());
                let by_code =
                    || serde_json::from_value(code.as_str().into()).ok().map(RetryHint::new);
                let retry_hint = whole.or_else(by_code).map(Box::new);
                Err(RegistryError::Tool { code, message, retry_hint })
            }
            None => Ok(value_in(answer.result)),
        }
    }

    /// The registry's toolset `name` as one for an agent, whose `id` has the form `service.toolset`.
    /// Its tools have the toolset's tags, and `registry`.
    pub async fn toolset(
        &self,
        name: &str,
        id: impl Into<String>,
    ) -> Result<Toolset, RegistryError> {
        let ToolsetSpec { summary, tools } = self.get(name).await?;
        let id = id.into();
        let ids = tools.iter().map(|tool| (tool.name.clone(), format!("{id}.{}", tool.name)));
        let ids = Arc::new(BTreeMap::from_iter(ids));
        let mut toolset =
            summary.tags.into_iter().fold(Toolset::new(id).tag("registry"), Toolset::tag);
        for ToolSpec { name: tool, description, input_schema, output_schema } in tools {
            let target = Arc::new((self.clone(), name.to_owned(), tool.clone(), ids.clone()));
            let call = move |meta: ToolCallMeta, payload: Value| {
                let target = target.clone();
                async move {
                    let (client, toolset, tool, ids) = &*target;
                    let called = client.call_under(Some(&meta), toolset, tool, &payload).await;
                    called.map_err(|error| failure_of(error, ids))
                }
            };
            let parse = |schema: String| {
                serde_json::from_str::<Value>(&schema).map_err(RegistryError::invalid)
            };
            let tool = description
                .into_iter()
                .fold(Tool::dynamic(tool, parse(input_schema)?, call), Tool::description);
            toolset = toolset.tool(
                output_schema.map(parse).transpose()?.into_iter().fold(tool, Tool::output_schema),
            );
        }
        Toolbox::new(toolset.clone())?;
        Ok(toolset)
    }

    /// A call that may have got through goes to another node only if it `can_repeat`.
    pub(crate) async fn ask<M: Clone, T, F>(
        &self,
        message: M,
        can_repeat: bool,
        call: impl Fn(Stub, Request<M>) -> F,
    ) -> Result<T, RegistryError>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let (first, mut tried) = (self.current.load(Ordering::Relaxed), 0);
        loop {
            let (place, mut request) =
                ((first + tried) % self.nodes.len(), Request::new(message.clone()));
            let value_of = |text: Option<String>| text?.parse().ok();
            let extras = telemetry::current_extras();
            for (name, value) in [
                ("authorization", self.authorization.clone()),
                ("traceparent", value_of(telemetry::current().map(|span| span.to_string()))),
                ("tracestate", value_of(extras.tracestate)),
                ("baggage", value_of(extras.baggage)),
            ] {
                if let Some(value) = value {
                    request.metadata_mut().insert(name, value);
                }
            }
            let answer = call(self.nodes[place].clone(), request)
                .await
                .map(Response::into_inner)
                .map_err(RegistryError::of_status);
            tried += 1;
            match answer {
                Err(RegistryError::Unreachable(_)) if tried < self.nodes.len() => {}
                Err(RegistryError::OutcomeUnknown(_)) if can_repeat && tried < self.nodes.len() => {
                }
                answer => {
                    let is_in_doubt = matches!(answer, Err(RegistryError::OutcomeUnknown(_)));
                    self.current.store(place + usize::from(is_in_doubt), Ordering::Relaxed);
                    return answer;
                }
            }
        }
    }
}

fn stub(address: &str) -> Result<Stub, RegistryError> {
    let url =
        if address.contains("://") { address.to_owned() } else { format!("http://{address}") };
    let unusable = || {
        RegistryError::invalid(format_args!(
            "{address:?} is not HOST:PORT, or an http:// or https:// URL"
        ))
    };
    let endpoint = Endpoint::from_shared(url).map_err(|_| unusable())?;
    let endpoint = match endpoint.uri().scheme_str() {
        Some("https") => endpoint
            .tls_config(ClientTlsConfig::new().with_native_roots())
            .map_err(RegistryError::invalid)?,
        Some("http") if endpoint.uri().host().is_some_and(|host| !host.is_empty()) => endpoint,
        _ => return Err(unusable()),
    };
    let channel = endpoint
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(KEEP_ALIVE)
        .connect_lazy();
    Ok(Stub::new(channel).max_decoding_message_size(LONGEST_MESSAGE_BYTES + 1024))
}

/// `ids` has the id here of each tool of the toolset.
fn failure_of(error: RegistryError, ids: &BTreeMap<String, String>) -> Failure {
    let hinted = |failure: Failure, reason| failure.with_details(&RetryHint::new(reason));
    match &error {
        RegistryError::Invalid(_) => {
            hinted(Failure::permanent(&error), RetryReason::InvalidArguments)
        }
        RegistryError::NotFound(_) | RegistryError::Unauthenticated(_) => {
            hinted(Failure::permanent(&error), RetryReason::ToolUnavailable)
        }
        RegistryError::Unhealthy(_) => hinted(Failure::new(&error), RetryReason::ToolUnavailable),
        RegistryError::Timeout(_) => hinted(Failure::new(&error), RetryReason::Timeout),
        RegistryError::Unreachable(_) => Failure::new(&error),
        RegistryError::OutcomeUnknown(_) => Failure::new(&error).with_code(ToolError::IN_DOUBT),
        RegistryError::Tool { code, retry_hint, .. } => {
            let mut hint = retry_hint.clone();
            if let Some(tool) = hint.as_mut().and_then(|hint| hint.tool.as_mut()) {
                *tool = ids.get(tool).unwrap_or(tool).clone();
            }
            hint.iter().fold(Failure::permanent(&error).with_code(code), Failure::with_details)
        }
    }
}

impl std::fmt::Debug for RegistryClient {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("RegistryClient").field("nodes", &self.nodes.len()).finish_non_exhaustive()
    }
}
