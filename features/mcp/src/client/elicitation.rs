//! A server's questions for a person.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use rmcp::model::{
    ClientCapabilities, ClientConfig, ElicitRequestParams, ElicitResult, ElicitationAction,
    ElicitationCapability, FormElicitationCapability, InputRequest, ProtocolVersion,
};
use rmcp::service::RequestContext;
use rmcp::{ClientHandler, ErrorData, RoleClient};
use serde_json::{Map, Value, json};
use tokio::sync::RwLock;

use crate::{McpError, implementation};

/// Before going back to a server that wanted nothing but to be asked again.
const PAUSE: Duration = Duration::from_millis(250);

/// A form that a server wants a person to fill in.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Elicitation {
    /// What to tell the person.
    pub message: String,
    /// The JSON Schema of the form: an object of plain fields.
    pub schema: Value,
}

/// A person's answer to an [`Elicitation`].
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Reply {
    /// The fields that they filled in. Those left out get the form's defaults.
    Accept(Map<String, Value>),
    /// They said no.
    Decline,
    /// They gave no answer.
    Cancel,
}

type Ask = dyn Fn(Elicitation) -> BoxFuture<'static, Reply> + Send + Sync;

#[derive(Clone, Default)]
pub(super) struct Elicitor {
    pub ask: Option<Arc<Ask>>,
    /// Read-locked for as long as a form is open.
    pub open_forms: Arc<RwLock<()>>,
}

impl Elicitor {
    /// Waits for `limit`, and again after any form that a person was filling in by then.
    pub async fn idle_for(&self, limit: Duration) {
        tokio::time::sleep(limit).await;
        while self.open_forms.try_write().is_err() {
            tokio::time::sleep(limit).await;
        }
    }

    async fn answer(&self, request: ElicitRequestParams) -> ElicitResult {
        let (
            Some(ask),
            ElicitRequestParams::FormElicitationParams { message, requested_schema, .. },
        ) = (&self.ask, request)
        else {
            return ElicitResult::new(ElicitationAction::Decline);
        };
        let (schema, _open) = (json!(requested_schema), self.open_forms.read().await);
        match ask(Elicitation { message, schema: schema.clone() }).await {
            Reply::Accept(mut given) => {
                for (name, field) in schema["properties"].as_object().into_iter().flatten() {
                    if let Some(default) = field.get("default") {
                        given.entry(name).or_insert_with(|| default.clone());
                    }
                }
                ElicitResult::new(ElicitationAction::Accept).with_content(given.into())
            }
            Reply::Decline => ElicitResult::new(ElicitationAction::Decline),
            Reply::Cancel => ElicitResult::new(ElicitationAction::Cancel),
        }
    }

    /// From the 2026 protocol on, a server ends a call with its questions, and is called again.
    pub async fn answer_all(
        &self,
        requests: Option<BTreeMap<String, InputRequest>>,
    ) -> Result<Option<BTreeMap<String, Value>>, McpError> {
        let mut answers = BTreeMap::new();
        for (key, request) in requests.unwrap_or_default() {
            let InputRequest::Elicitation(request) = request else {
                return Err(McpError::Malformed(
                    "the server asks for what this client does not offer".to_owned(),
                ));
            };
            answers.insert(key, json!(self.answer(request.params).await));
        }
        if answers.is_empty() {
            tokio::time::sleep(PAUSE).await;
        }
        Ok(Some(answers).filter(|answers| !answers.is_empty()))
    }
}

impl ClientHandler for Elicitor {
    fn get_info(&self) -> ClientConfig {
        let mut capabilities = ClientCapabilities::default();
        let forms = ElicitationCapability::new().with_form(FormElicitationCapability::new());
        capabilities.elicitation = self.ask.is_some().then_some(forms);
        // The last version with `initialize`. Later ones are agreed on without it.
        ClientConfig::new(capabilities, implementation("cairnflow"))
            .with_protocol_version(ProtocolVersion::V_2025_11_25)
    }

    async fn create_elicitation(
        &self,
        request: ElicitRequestParams,
        context: RequestContext<RoleClient>,
    ) -> Result<ElicitResult, ErrorData> {
        let answer = context.ct.run_until_cancelled(self.answer(request)).await;
        Ok(answer.unwrap_or_else(|| ElicitResult::new(ElicitationAction::Cancel)))
    }
}
