//! Calls: checked, sent to a provider, and waited for.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use cairnflow_redis::leads_to_replica;
use jsonschema::Validator;
use parking_lot::Mutex;
use prost::Message;
use redis::AsyncCommands;
use redis::streams::{StreamReadOptions, StreamReadReply};
use serde_json::Value;
use tokio::sync::oneshot;
use tokio::time::Instant;
use tokio_util::task::TaskTracker;

use super::Node;
use super::cluster::Cluster;
use crate::RegistryError;
use crate::wire::pb::CallToolResponse;
use crate::wire::{Origin, Request, random_id};

/// A node gives up this much before its caller's deadline. At the deadline itself gRPC cancels the
/// call, and the caller cannot tell that from a lost connection.
const MAX_DEADLINE_MARGIN: Duration = Duration::from_secs(1);
const MOST_WAITING_CALLS: usize = 10_000;
const MOST_FAULTS: usize = 8;
const BLOCK: Duration = Duration::from_secs(10);
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);

type Validators = Arc<BTreeMap<String, Validator>>;

#[derive(Default)]
pub(super) struct Gateway {
    waiting: Arc<Mutex<HashMap<String, oneshot::Sender<CallToolResponse>>>>,
    calls: TaskTracker,
    /// By toolset, with the digest that they were compiled for.
    pub validators: Mutex<HashMap<String, (String, Validators)>>,
}

impl Gateway {
    /// Refuses calls from now on. The future ends when those under way have.
    pub fn close(&self) -> impl Future<Output = ()> + '_ {
        self.calls.close();
        self.calls.wait()
    }

    pub fn is_closed(&self) -> bool {
        self.calls.is_closed()
    }
}

/// Cleans up after a call, also one whose caller has gone.
struct Waiting {
    waiting: Arc<Mutex<HashMap<String, oneshot::Sender<CallToolResponse>>>>,
    cluster: Cluster,
    toolset: String,
    id: String,
    entry: Option<String>,
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.waiting.lock().remove(&self.id);
        if let (Some(entry), Ok(runtime)) =
            (self.entry.take(), tokio::runtime::Handle::try_current())
        {
            let (cluster, toolset, id) =
                (self.cluster.clone(), self.toolset.clone(), self.id.clone());
            // If this fails, both expire by themselves.
            runtime.spawn(async move { drop(cluster.withdraw(&toolset, &id, &entry).await) });
        }
    }
}

pub(super) fn no_toolset(name: &str) -> RegistryError {
    RegistryError::NotFound(format!(
        "there is no toolset {:?}",
        name.chars().take(256).collect::<String>()
    ))
}

impl Node {
    pub(super) async fn call(
        &self,
        toolset: String,
        tool: String,
        payload: Value,
        origin: Origin,
        callers_limit: Option<Duration>,
    ) -> Result<CallToolResponse, RegistryError> {
        let arrived_at = Instant::now();
        let _under_way = self.gateway.calls.token();
        if self.gateway.is_closed() {
            return Err(RegistryError::unreachable("the node is shutting down"));
        }
        let (digest, silence) =
            self.cluster.standing(&toolset).await?.ok_or_else(|| no_toolset(&toolset))?;
        let validators = self.validators(&toolset, digest).await?;
        let no_tool =
            || RegistryError::NotFound(format!("the toolset {toolset:?} has no such tool"));
        validate(validators.get(&tool).ok_or_else(no_tool)?, &payload)?;
        if silence > self.settings.staleness() {
            return Err(RegistryError::Unhealthy(format!(
                "no provider of {toolset:?} answers pings"
            )));
        }

        let callers_rest = callers_limit.map_or(Duration::MAX, |limit| {
            let margin = (limit / 10).min(MAX_DEADLINE_MARGIN);
            limit.saturating_sub(arrived_at.elapsed() + margin)
        });
        let limit = self.settings.call_timeout.min(callers_rest);
        let deadline = tokio::time::Instant::now() + limit;
        let (sender, answer) = oneshot::channel();
        let id = random_id()?;
        {
            let mut waiting = self.gateway.waiting.lock();
            if waiting.len() >= MOST_WAITING_CALLS {
                return Err(RegistryError::unreachable("the node has too many calls under way"));
            }
            waiting.insert(id.clone(), sender);
        }
        let request = Request::Call {
            tool_use_id: id.clone(),
            tool,
            payload,
            timeout_ms: Some(limit.as_millis() as u64),
            origin,
        };
        let mut call = Waiting {
            waiting: self.gateway.waiting.clone(),
            cluster: self.cluster.clone(),
            toolset,
            id,
            entry: None,
        };
        let sent = self
            .cluster
            .send(
                &call.toolset,
                &request,
                &self.cluster.inbox_key(&self.id),
                self.settings.mapping_ttl,
            )
            .await;
        call.entry =
            Some(sent.map_err(|error| RegistryError::OutcomeUnknown(format!("Redis: {error}")))?);
        let answer = tokio::time::timeout_at(deadline, answer).await.ok().and_then(Result::ok);
        answer.ok_or_else(|| RegistryError::Timeout(format!("no result came within {limit:?}")))
    }

    async fn validators(&self, toolset: &str, digest: String) -> Result<Validators, RegistryError> {
        if let Some((_, known)) =
            self.gateway.validators.lock().get(toolset).filter(|(known, _)| *known == digest)
        {
            return Ok(known.clone());
        }
        let compiled = Arc::new(
            self.cluster.get(toolset).await?.ok_or_else(|| no_toolset(toolset))?.compile()?,
        );
        self.gateway.validators.lock().insert(toolset.to_owned(), (digest, compiled.clone()));
        Ok(compiled)
    }

    /// Follows this node's inbox, to which any node adds the results of this one's calls.
    pub(super) async fn receive_results(self: Arc<Self>) {
        loop {
            if let Err(error) = self.follow_inbox().await {
                tracing::debug!(%error, "results cannot be received just now");
            }
            tokio::time::sleep(RECONNECT_PAUSE).await;
        }
    }

    async fn follow_inbox(&self) -> Result<(), RegistryError> {
        let (inbox, mut redis) = (
            self.cluster.inbox_key(&self.id),
            self.cluster.redis.blocking_connection(BLOCK).await?,
        );
        let options = StreamReadOptions::default().count(256).block(BLOCK.as_millis() as usize);
        loop {
            let read: Option<StreamReadReply> =
                redis.xread_options(&[&inbox], &["0"], &options).await?;
            if read.is_none() && leads_to_replica(&mut redis).await {
                return Ok(());
            }
            let entries: Vec<_> =
                read.into_iter().flat_map(|reply| reply.keys).flat_map(|key| key.ids).collect();
            for answer in entries
                .iter()
                .filter_map(|entry| CallToolResponse::decode(&entry.get::<Vec<u8>>("p")?[..]).ok())
            {
                if let Some(caller) = self.gateway.waiting.lock().remove(&answer.tool_use_id) {
                    drop(caller.send(answer));
                }
            }
            if !entries.is_empty() {
                let _: u64 = redis
                    .xdel(&inbox, &entries.iter().map(|entry| &entry.id).collect::<Vec<_>>())
                    .await?;
            }
        }
    }
}

fn validate(validator: &Validator, payload: &Value) -> Result<(), RegistryError> {
    let describe = |fault: jsonschema::ValidationError<'_>| {
        format!("payload{}: {}", fault.instance_path(), fault.masked()).chars().take(300).collect()
    };
    let faults: Vec<String> =
        validator.iter_errors(payload).take(MOST_FAULTS).map(describe).collect();
    if faults.is_empty() { Ok(()) } else { Err(RegistryError::Invalid(faults.join("; "))) }
}
