//! Getting a person's approval for a call.

use std::collections::{BTreeMap, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use cairnflow_runtime::tool::GatedCall;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use rmcp::model::{
    CallToolRequestParams, ElicitRequest, ElicitRequestParams, ElicitResult, ElicitationAction,
    ElicitationSchema, InputRequest, InputRequiredResult, ProgressNotificationParam,
};
use rmcp::service::RequestContext;
use rmcp::{ErrorData, RoleServer};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::random_id;

const PATIENCE: Duration = Duration::from_secs(600);
/// With more, the oldest are forgotten, and are asked again when their answers come.
const MOST_OPEN_QUESTIONS: usize = 4096;
const FIELD: &str = "approve";

/// A call that waits for a person's approval.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct ConfirmationRequest {
    /// The tool's name within its toolset.
    pub tool: String,
    /// The arguments, as the client sent them.
    pub arguments: Value,
    /// The confirmation's title.
    pub title: String,
    /// What to ask.
    pub prompt: String,
}

#[derive(Clone)]
pub(super) enum Approver {
    Client(Arc<OpenQuestions>),
    Here(Arc<dyn Fn(ConfirmationRequest) -> BoxFuture<'static, bool> + Send + Sync>),
}

impl Default for Approver {
    fn default() -> Self {
        Self::Client(Arc::default())
    }
}

pub(super) enum Verdict {
    Approved,
    Denied,
    /// The client is to ask its user, and call again with the answer.
    Ask(Box<InputRequiredResult>),
}

impl Approver {
    pub fn can_ask(&self, context: &RequestContext<RoleServer>) -> bool {
        let elicitation = context.client_capabilities().and_then(|client| client.elicitation);
        matches!(self, Self::Here(_)) || elicitation.is_some_and(|it| it.supports_form())
    }

    pub async fn decide(
        &self,
        call: &GatedCall,
        request: &CallToolRequestParams,
        context: &RequestContext<RoleServer>,
    ) -> Result<Verdict, ErrorData> {
        let is_approved = match self {
            Self::Here(approves) => {
                let (tool, arguments) = (request.name.to_string(), json!(request.arguments));
                let (title, prompt) = (call.title().to_owned(), call.prompt().to_owned());
                let asked = approves(ConfirmationRequest { tool, arguments, title, prompt });
                tokio::select! {
                    is_approved = asked => is_approved,
                    () = context.ct.cancelled() => false,
                    () = keep_client_waiting(context) => false,
                }
            }
            Self::Client(_) if context.protocol_version().is_none_or(|it| it.has_initialize()) => {
                let asked =
                    context.peer.create_elicitation_with_timeout(form(call)?, Some(PATIENCE));
                matches!(context.ct.run_until_cancelled(asked).await, Some(Ok(answer)) if is_yes(&answer))
            }
            Self::Client(open) if open.take(request) => {
                let answer =
                    request.input_responses.as_ref().and_then(|answers| answers.get(FIELD));
                answer
                    .and_then(|it| ElicitResult::deserialize(it).ok())
                    .is_some_and(|it| is_yes(&it))
            }
            Self::Client(open) => {
                let question = InputRequest::Elicitation(ElicitRequest::new(form(call)?));
                let questions = BTreeMap::from([(FIELD.to_owned(), question)]);
                let state = open.add(request)?;
                return Ok(Verdict::Ask(Box::new(InputRequiredResult::new(
                    Some(questions),
                    Some(state),
                ))));
            }
        };
        Ok(if is_approved { Verdict::Approved } else { Verdict::Denied })
    }
}

/// Sends progress, so that the client does not give up. It ends when the time to answer has passed.
async fn keep_client_waiting(context: &RequestContext<RoleServer>) {
    const NOTES: u32 = 40;
    for note in 1..NOTES {
        tokio::time::sleep(PATIENCE / NOTES).await;
        if let Some(token) = context.meta.get_progress_token() {
            // Below 1, where the tool's own progress begins.
            let progress =
                ProgressNotificationParam::new(token, f64::from(note) / f64::from(NOTES));
            drop(context.peer.notify_progress(progress.with_message("waiting for approval")).await);
        }
    }
}

fn form(call: &GatedCall) -> Result<ElicitRequestParams, ErrorData> {
    let schema = ElicitationSchema::builder().required_bool(FIELD).build();
    Ok(ElicitRequestParams::FormElicitationParams {
        meta: None,
        message: format!("{}: {}", call.title(), call.prompt()),
        requested_schema: schema.map_err(|error| ErrorData::internal_error(error, None))?,
    })
}

fn is_yes(answer: &ElicitResult) -> bool {
    answer.action == ElicitationAction::Accept
        && answer.content.as_ref().is_some_and(|it| it[FIELD] == true)
}

/// An answer counts once, and only for the call that it was asked about.
#[derive(Default)]
pub(super) struct OpenQuestions {
    /// Its key is secret, so nobody can make two calls with one hash.
    hasher: RandomState,
    open: Mutex<VecDeque<(String, u64, Instant)>>,
}

impl OpenQuestions {
    fn hash(&self, request: &CallToolRequestParams) -> u64 {
        self.hasher.hash_one((&request.name, &request.arguments))
    }

    fn add(&self, request: &CallToolRequestParams) -> Result<String, ErrorData> {
        let (id, hash, mut open) = (random_id()?, self.hash(request), self.open.lock());
        if open.len() == MOST_OPEN_QUESTIONS {
            open.pop_front();
        }
        open.push_back((id.clone(), hash, Instant::now()));
        Ok(id)
    }

    fn take(&self, request: &CallToolRequestParams) -> bool {
        let mut open = self.open.lock();
        let place = open.iter().position(|(id, ..)| Some(id) == request.request_state.as_ref());
        let question = place.and_then(|place| open.remove(place));
        question.is_some_and(|(_, hash, asked_at)| {
            hash == self.hash(request) && asked_at.elapsed() < PATIENCE
        })
    }
}
