//! The eight gRPC methods.

use cairnflow_runtime::engine::telemetry::{TraceExtras, TraceParent};
use cairnflow_runtime::engine::time::{Clock, SystemClock};
use prost::Message;
use tonic::{Request, Response, Status};

use super::Node;
use super::gateway::no_toolset;
use crate::catalog::check_length;
use crate::wire::{IDEMPOTENCY_KEY, Origin, pb, timeout_in, value_in};
use crate::{RegistryError, ToolsetSpec, ToolsetSummary};

const LONGEST_QUERY_CHARS: usize = 1024;

type Answer<T> = Result<Response<T>, Status>;

async fn respond<T>(work: impl Future<Output = Result<T, RegistryError>>) -> Answer<T> {
    work.await.map(Response::new).map_err(RegistryError::into_status)
}

impl Node {
    async fn toolsets(
        &self,
        admits: impl Fn(&ToolsetSummary) -> bool,
    ) -> Result<Vec<pb::ToolsetInfo>, RegistryError> {
        Ok(self
            .cluster
            .all()
            .await?
            .into_iter()
            .map(|toolset| toolset.summary)
            .filter(admits)
            .map(Into::into)
            .collect())
    }
}

#[tonic::async_trait]
impl pb::registry_server::Registry for Node {
    async fn register(
        &self,
        request: Request<pb::RegisterRequest>,
    ) -> Answer<pb::RegisterResponse> {
        let pb::RegisterRequest { name, description, version, tags, tools } = request.into_inner();
        let (stream_id, registered_at) =
            (self.cluster.stream_id(&name), SystemClock.now().to_string());
        let summary = ToolsetSummary {
            name,
            description,
            version,
            tags,
            tool_count: 0,
            registered_at: registered_at.clone(),
        };
        respond(async {
            let toolset = ToolsetSpec::of(summary, tools)?;
            toolset.compile()?;
            let _changing = self.changing.lock().await;
            self.store.put(&toolset).await?;
            self.cluster.put(&toolset, false).await?;
            Ok(pb::RegisterResponse { stream_id, registered_at })
        })
        .await
    }

    async fn unregister(
        &self,
        request: Request<pb::UnregisterRequest>,
    ) -> Answer<pb::UnregisterResponse> {
        let name = request.into_inner().name;
        respond(async {
            let _changing = self.changing.lock().await;
            self.store.delete(&name).await?;
            self.cluster
                .delete(&name)
                .await?
                .then_some(pb::UnregisterResponse {})
                .ok_or_else(|| no_toolset(&name))
        })
        .await
    }

    async fn emit_tool_result(
        &self,
        request: Request<pb::EmitToolResultRequest>,
    ) -> Answer<pb::EmitToolResultResponse> {
        let pb::EmitToolResultRequest { tool_use_id, result, error } = request.into_inner();
        let answer =
            pb::CallToolResponse { tool_use_id, result: result.filter(|_| error.is_none()), error };
        respond(async {
            let is_awaited = self
                .cluster
                .answer(&answer.tool_use_id, &answer.encode_to_vec(), self.settings.mapping_ttl)
                .await?;
            let unknown =
                || RegistryError::NotFound("nobody waits for a call with this id".to_owned());
            is_awaited.then_some(pb::EmitToolResultResponse {}).ok_or_else(unknown)
        })
        .await
    }

    async fn pong(&self, request: Request<pb::PongRequest>) -> Answer<pb::PongResponse> {
        respond(async {
            self.cluster.pong(&request.get_ref().toolset).await.map(|()| pb::PongResponse {})
        })
        .await
    }

    async fn list_toolsets(
        &self,
        request: Request<pb::ListToolsetsRequest>,
    ) -> Answer<pb::ListToolsetsResponse> {
        let has_all = |toolset: &ToolsetSummary| {
            request.get_ref().tags.iter().all(|tag| toolset.tags.contains(tag))
        };
        respond(async { Ok(pb::ListToolsetsResponse { toolsets: self.toolsets(has_all).await? }) })
            .await
    }

    async fn get_toolset(
        &self,
        request: Request<pb::GetToolsetRequest>,
    ) -> Answer<pb::GetToolsetResponse> {
        let name = request.into_inner().name;
        respond(async {
            let ToolsetSpec { summary, tools } =
                self.cluster.get(&name).await?.ok_or_else(|| no_toolset(&name))?;
            let ToolsetSummary { name, description, version, tags, registered_at, .. } = summary;
            let (stream_id, tools) =
                (self.cluster.stream_id(&name), tools.into_iter().map(Into::into).collect());
            let silence = self.cluster.standing(&name).await?.map(|(_, silence)| silence);
            Ok(pb::GetToolsetResponse {
                healthy: silence.map(|silence| silence <= self.settings.staleness()),
                name,
                description,
                version,
                tags,
                tools,
                stream_id,
                registered_at,
            })
        })
        .await
    }

    async fn search(&self, request: Request<pb::SearchRequest>) -> Answer<pb::SearchResponse> {
        let query = request.into_inner().query;
        respond(async {
            check_length("the query", &query, LONGEST_QUERY_CHARS)?;
            let query = query.to_lowercase();
            Ok(pb::SearchResponse {
                toolsets: self.toolsets(|toolset| toolset.mentions(&query)).await?,
            })
        })
        .await
    }

    async fn call_tool(
        &self,
        request: Request<pb::CallToolRequest>,
    ) -> Answer<pb::CallToolResponse> {
        let said = |name| request.metadata().get(name).and_then(|value| value.to_str().ok());
        let span = said("traceparent").and_then(|text| text.parse::<TraceParent>().ok());
        let (traceparent, idempotency_key) =
            (span.map(|span| span.to_string()), said(IDEMPOTENCY_KEY).map(str::to_owned));
        let text_of = |name| said(name).map(str::to_owned);
        let trace_extras = TraceExtras::new(text_of("tracestate"), text_of("baggage"));
        let limit = said("grpc-timeout").and_then(timeout_in);
        let pb::CallToolRequest { toolset, tool, payload, run } = request.into_inner();
        respond(async {
            let run = run.as_deref().map(serde_json::from_str).transpose();
            let run = run.map_err(|error| RegistryError::invalid(format_args!("run: {error}")))?;
            let origin = Origin { traceparent, trace_extras, idempotency_key, run };
            self.call(toolset, tool, value_in(payload), origin, limit).await
        })
        .await
    }
}
