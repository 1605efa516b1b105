use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use serde::Serialize;

use crate::model::{Chunk, ChunkStream, ModelClient, ModelError, Request, Response, Role, drain};
use crate::outcome::ErrorKind;
use crate::tool::ToolCall;

/// A model that follows a script. Clones share it.
///
/// A request with N assistant messages gets reply N, so the script holds through retries and
/// restarts, and any number of runs can follow it at once. Text is streamed word by word.
#[derive(Debug, Clone, Default)]
#[must_use = "a model does nothing until a planner uses it"]
pub struct ScriptedModel(Arc<Mutex<Script>>);

#[derive(Debug, Default)]
struct Script {
    replies: Vec<Response>,
    /// By reply, the errors that are still to come, last first.
    faults: BTreeMap<usize, Vec<ModelError>>,
    requests: Vec<Request>,
}

impl ScriptedModel {
    /// An empty script.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a reply.
    pub fn reply(self, response: Response) -> Self {
        self.0.lock().replies.push(response);
        self
    }

    /// Adds a reply of text.
    pub fn answer(self, text: impl Into<String>) -> Self {
        self.reply(Response::text(text))
    }

    /// Adds a reply of one tool call.
    pub fn call(self, tool: impl Into<String>, payload: impl Serialize) -> Self {
        self.reply(Response::calls([ToolCall::new(tool, payload)]))
    }

    /// Makes one try at the next reply break off half-way with this error.
    pub fn fail_once(self, error: ModelError) -> Self {
        let mut script = self.0.lock();
        let next = script.replies.len();
        script.faults.entry(next).or_default().insert(0, error);
        drop(script);
        self
    }

    /// All the requests that it has had, oldest first.
    pub fn requests(&self) -> Vec<Request> {
        self.0.lock().requests.clone()
    }
}

#[async_trait]
impl ModelClient for ScriptedModel {
    async fn complete(&self, request: Request) -> Result<Response, ModelError> {
        drain(self.stream(request).await?).await
    }

    async fn stream(&self, request: Request) -> Result<ChunkStream, ModelError> {
        let mut script = self.0.lock();
        let index =
            request.messages.iter().filter(|message| message.role == Role::Assistant).count();
        script.requests.push(request);
        let (reply, fault) =
            (script.replies.get(index).cloned(), script.faults.get_mut(&index).and_then(Vec::pop));
        let by_word = |chunk| match chunk {
            Chunk::Text(text) => {
                text.split_inclusive(' ').map(|word| Chunk::Text(word.to_owned())).collect()
            }
            other => vec![other],
        };
        let mut chunks: Vec<_> =
            reply.into_iter().flat_map(Response::into_chunks).flat_map(by_word).map(Ok).collect();
        let exhausted = || {
            ModelError::new(
                ErrorKind::InvalidRequest,
                format_args!("the script has no reply {}", index + 1),
            )
        };
        if let Some(error) = fault.or_else(|| chunks.is_empty().then(exhausted)) {
            chunks.truncate(chunks.len() / 2);
            chunks.push(Err(error));
        }
        Ok(Box::pin(futures_util::stream::iter(chunks)))
    }
}
