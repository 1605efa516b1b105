//! The provider's side: offering a toolset, answering pings and running calls.

use std::sync::Arc;
use std::time::Duration;

use cairnflow_redis::Redis;
use cairnflow_runtime::engine::telemetry;
use cairnflow_runtime::tool::{Accepted, Caller, OfferedTool, ToolError, ToolErrorKind, Toolbox};
use cairnflow_runtime::{RunContext, Toolset, async_trait};
use redis::AsyncCommands;
use redis::aio::MultiplexedConnection;
use redis::streams::{StreamId, StreamReadOptions, StreamReadReply};
use serde_json::{Value, json};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::wire::{Request, any_of, pb, random_id, stream_key};
use crate::{RegistryClient, RegistryError, ToolSpec, ToolsetSpec, ToolsetSummary};

/// All replicas read as this group, so each entry goes to one of them.
const GROUP: &str = "providers";
/// A read is never abandoned, since it may have taken a call. So a shutdown can take this long.
const BLOCK: Duration = Duration::from_millis(500);
const RETRY_PAUSE: Duration = Duration::from_millis(250);
const USUAL_TIMEOUT_MS: u64 = 30_000;

/// Sets up a [`Provider`].
#[derive(Debug)]
#[must_use = "a builder does nothing until it is started"]
pub struct ProviderBuilder {
    client: RegistryClient,
    redis: Redis,
    toolset: Toolset,
    summary: ToolsetSummary,
    max_calls: usize,
}

impl ProviderBuilder {
    /// The toolset's name in the registry. By default it is the toolset's id.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.summary.name = name.into();
        self
    }

    /// Says what the toolset is for.
    pub fn description(mut self, description: impl Into<String>) -> Self {
        self.summary.description = Some(description.into());
        self
    }

    /// Its version, such as `1.2.3`.
    pub fn version(mut self, version: impl Into<String>) -> Self {
        self.summary.version = Some(version.into());
        self
    }

    /// Adds a tag to find it by.
    pub fn tag(mut self, tag: impl Into<String>) -> Self {
        self.summary.tags.push(tag.into());
        self
    }

    /// How many calls this replica runs at once. The default is 256, and the least is 1.
    pub fn max_calls(self, count: usize) -> Self {
        Self { max_calls: count.max(1), ..self }
    }

    /// Registers the toolset, and begins taking calls. No tool may need confirmation, since the
    /// registry has nobody to ask: set that on the consumer's side.
    pub async fn start(self) -> Result<Provider, RegistryError> {
        let toolbox = Toolbox::new(self.toolset)?;
        if let Some(gated) = toolbox.tools().iter().find(|tool| tool.has_confirmation()) {
            return Err(RegistryError::invalid(format_args!(
                "the tool {:?} needs a confirmation, which the registry cannot ask for",
                gated.name()
            )));
        }
        let spec = ToolsetSpec {
            summary: self.summary,
            tools: toolbox.tools().iter().map(describe).collect(),
        };
        let replica = Arc::new(Replica {
            id: random_id()?,
            client: self.client,
            redis: self.redis,
            toolbox,
            spec,
            max_calls: self.max_calls,
        });
        let key = replica.register().await?;
        let (joined, stop, mut task) =
            (replica.join(&key).await?, CancellationToken::new(), JoinSet::new());
        task.spawn(replica.serve(key, joined, stop.clone()));
        Ok(Provider { stop, task })
    }
}

fn describe(tool: &OfferedTool) -> ToolSpec {
    ToolSpec {
        name: tool.name().to_owned(),
        description: Some(tool.definition().description.clone()).filter(|text| !text.is_empty()),
        input_schema: tool.definition().input_schema.to_string(),
        output_schema: Some(tool.output_schema().to_string()),
    }
}

/// One replica of a toolset's provider. Replicas share the calls, and each call is run at most once.
///
/// It registers again whenever it has lost Redis. Dropping it stops it at once, and its callers time
/// out.
#[derive(Debug)]
#[must_use = "dropping it stops the provider"]
pub struct Provider {
    stop: CancellationToken,
    task: JoinSet<()>,
}

impl Provider {
    /// Begins setting up a provider. `redis` must be the cluster's.
    pub fn builder(client: RegistryClient, redis: Redis, toolset: Toolset) -> ProviderBuilder {
        let summary = ToolsetSummary { name: toolset.id().to_owned(), ..ToolsetSummary::default() };
        ProviderBuilder { client, redis, toolset, summary, max_calls: 256 }
    }

    /// Takes no more calls, and finishes those under way. The toolset stays registered, for the
    /// other replicas.
    pub async fn shutdown(mut self) {
        self.stop.cancel();
        self.task.join_next().await;
    }
}

struct Replica {
    id: String,
    client: RegistryClient,
    redis: Redis,
    toolbox: Toolbox,
    spec: ToolsetSpec,
    max_calls: usize,
}

impl Replica {
    /// Gives the key of the toolset's stream.
    async fn register(&self) -> Result<String, RegistryError> {
        let ToolsetSpec { summary: ToolsetSummary { name, description, version, tags, .. }, tools } =
            self.spec.clone();
        let request = pb::RegisterRequest {
            name,
            description,
            version,
            tags,
            tools: tools.into_iter().map(Into::into).collect(),
        };
        let registered =
            self.client.ask(request, true, |mut node, it| async move { node.register(it).await });
        Ok(stream_key(&registered.await?.stream_id))
    }

    async fn keep_registering(self: Arc<Self>) {
        while self.register().await.is_err() {
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn join(&self, key: &str) -> Result<MultiplexedConnection, RegistryError> {
        let mut connection = self.redis.blocking_connection(BLOCK).await?;
        // From the start, since a call may have come already.
        match connection.xgroup_create_mkstream::<_, _, _, ()>(key, GROUP, "0").await {
            Err(error) if error.code() != Some("BUSYGROUP") => Err(error.into()),
            _ => Ok(connection),
        }
    }

    async fn serve(
        self: Arc<Self>,
        key: String,
        first: MultiplexedConnection,
        stop: CancellationToken,
    ) {
        let (mut joined, mut calls) = (Some(first), JoinSet::new());
        let (mut registering, mut last_sign_of_life) = (JoinSet::new(), Instant::now());
        while !stop.is_cancelled() {
            while calls.try_join_next().is_some() {}
            let outcome = match &mut joined {
                // Calls do not wait for the registration, whose store may be down.
                None => self.join(&key).await.map(|again| {
                    (joined, registering) = (Some(again), JoinSet::new());
                    registering.spawn(self.clone().keep_registering());
                }),
                // Pings wait behind the calls meanwhile.
                Some(_) if calls.len() >= self.max_calls => {
                    if last_sign_of_life.elapsed() >= RETRY_PAUSE {
                        self.pong("busy".to_owned()).await;
                        last_sign_of_life = Instant::now();
                    }
                    drop(timeout(RETRY_PAUSE, calls.join_next()).await);
                    Ok(())
                }
                Some(connection) => self.take_next(connection, &key, &mut calls).await,
            };
            if let Err(error) = outcome {
                if joined.take().is_some() {
                    tracing::warn!(%error, "the provider has lost Redis, and will register again");
                }
                sleep(RETRY_PAUSE).await;
            }
        }
        drop(registering);
        if let Some(mut connection) = joined {
            drop(connection.xgroup_delconsumer::<_, _, _, ()>(key, GROUP, &self.id).await);
        }
        while calls.join_next().await.is_some() {}
    }

    /// One entry at a time, which spreads calls evenly over the replicas.
    async fn take_next(
        self: &Arc<Self>,
        connection: &mut MultiplexedConnection,
        key: &str,
        calls: &mut JoinSet<()>,
    ) -> Result<(), RegistryError> {
        let options = StreamReadOptions::default()
            .group(GROUP, &self.id)
            .noack()
            .count(1)
            .block(BLOCK.as_millis() as usize);
        let read: Option<StreamReadReply> =
            connection.xread_options(&[key], &[">"], &options).await?;
        for entry in read.into_iter().flat_map(|reply| reply.keys).flat_map(|key| key.ids) {
            let replica = self.clone();
            match serde_json::from_str(&entry.get::<String>("p").unwrap_or_default()) {
                Ok(Request::Ping { ping_id }) => {
                    drop(calls.spawn(async move { replica.pong(ping_id).await }))
                }
                Ok(Request::Call { tool_use_id, tool, payload, timeout_ms, origin }) => {
                    let left = timeout_ms
                        .unwrap_or(USUAL_TIMEOUT_MS)
                        .saturating_sub(age_ms(&entry, connection).await?);
                    let call = Call {
                        key: origin.idempotency_key.unwrap_or_else(|| tool_use_id.clone()),
                        id: tool_use_id,
                        run: origin.run,
                        deadline: Instant::now() + Duration::from_millis(left.min(u32::MAX.into())),
                    };
                    let span =
                        tracing::info_span!(parent: None, "registry_call", otel.kind = "server");
                    if let Some(parent) = origin.traceparent.and_then(|text| text.parse().ok()) {
                        telemetry::set_parent_with(&span, parent, &origin.trace_extras);
                    }
                    if left > 0 {
                        calls.spawn(replica.run(call, tool, payload).instrument(span));
                    }
                }
                Err(error) => {
                    tracing::warn!(%error, "an entry of the toolset's stream is passed over")
                }
            }
        }
        Ok(())
    }

    async fn pong(&self, ping_id: String) {
        let pong = pb::PongRequest { ping_id, toolset: self.spec.summary.name.clone() };
        if let Err(error) =
            self.client.ask(pong, true, |mut node, it| async move { node.pong(it).await }).await
        {
            tracing::warn!(%error, "a ping was not answered");
        }
    }

    async fn run(self: Arc<Self>, call: Call, tool: String, payload: Value) {
        let fail = |code: &str, message: &str| pb::ToolError {
            code: code.to_owned(),
            message: message.to_owned(),
            retry_hint: None,
        };
        let of_tool = |ToolError { message, kind, code, mut retry_hint, .. }| {
            // The caller has the toolset under another id.
            let prefix = format!("{}.", self.toolbox.id());
            if let Some(tool) = retry_hint.as_mut().and_then(|hint| hint.tool.as_mut()) {
                *tool = tool.strip_prefix(&prefix).unwrap_or(tool).to_owned();
            }
            let reason = json!(retry_hint.as_ref().map(|hint| hint.reason));
            let is_in_doubt = kind == ToolErrorKind::OutcomeUnknown
                || code.as_deref() == Some(ToolError::IN_DOUBT);
            let code = if is_in_doubt { Some(ToolError::IN_DOUBT) } else { reason.as_str() };
            pb::ToolError {
                retry_hint: retry_hint.map(|hint| json!(hint).to_string()),
                ..fail(code.unwrap_or("tool_error"), &message)
            }
        };
        let (tool_use_id, deadline) = (call.id.clone(), call.deadline);
        let outcome = match self.toolbox.get(&tool).map(|tool| tool.accept(payload)) {
            Some(Ok(Accepted::Ready(ready))) => ready.run(call).await.map_err(of_tool),
            Some(Err(error)) => Err(of_tool(error)),
            _ => Err(fail("tool_unavailable", "this provider has no such tool")),
        };
        let mut result = pb::EmitToolResultRequest {
            tool_use_id,
            result: outcome.as_ref().ok().map(any_of),
            error: outcome.err(),
        };
        let emit = async {
            loop {
                match self
                    .client
                    .ask(result.clone(), true, |mut node, it| async move {
                        node.emit_tool_result(it).await
                    })
                    .await
                {
                    Ok(_) | Err(RegistryError::NotFound(_)) => return,
                    Err(RegistryError::Invalid(reason)) if result.result.take().is_some() => {
                        result.error = Some(fail("malformed_response", &reason))
                    }
                    Err(_) => sleep(RETRY_PAUSE).await,
                }
            }
        };
        if timeout_at(deadline, emit).await.is_err() {
            tracing::warn!(tool, "a call's result came too late, or reached no node");
        }
    }
}

/// By Redis's clock, which gave the entry its id.
async fn age_ms(
    entry: &StreamId,
    connection: &mut MultiplexedConnection,
) -> Result<u64, RegistryError> {
    let (seconds, micros): (u64, u64) = redis::cmd("TIME").query_async(connection).await?;
    let added_at = entry.id.split('-').next().and_then(|millis| millis.parse().ok()).unwrap_or(0);
    Ok((seconds * 1000 + micros / 1000).saturating_sub(added_at))
}

struct Call {
    id: String,
    /// The same for each of a run's attempts.
    key: String,
    run: Option<Box<RunContext>>,
    /// When its caller stops waiting.
    deadline: Instant,
}

#[async_trait]
impl Caller for Call {
    fn tool_call_id(&self) -> String {
        self.key.clone()
    }

    fn run(&self) -> Option<RunContext> {
        self.run.as_deref().cloned()
    }

    async fn canceled(&self) {
        sleep_until(self.deadline).await;
    }
}
