//! OpenAI's chat completions, and the servers that imitate them.

mod request;
mod response;

use async_trait::async_trait;
use cairnflow_runtime::model::{
    ChunkStream, ModelClient, ModelError, Request, Response, Target, drain,
};

use crate::SetupError;
use crate::provider::assembly::Assembly;
use crate::provider::faults::Blame;
use crate::provider::http::{Address, Endpoint, address_setters, variable};
use crate::provider::settings::{Settings, setters};

const PROVIDER: &str = "openai";
const HOST: &str = "api.openai.com";

/// A client of OpenAI's chat completions, or of a compatible server such as Ollama, vLLM or
/// llama.cpp.
///
/// It reads `OPENAI_API_KEY`, `OPENAI_BASE_URL`, `OPENAI_ORG_ID` and `OPENAI_PROJECT_ID`.
#[derive(Debug, Clone)]
pub struct OpenAi {
    endpoint: Endpoint,
    settings: Settings,
    /// OpenAI refuses the old name for its reasoning models, and others ignore the new one.
    max_tokens_field: &'static str,
}

impl OpenAi {
    /// A client of this model, set up by the environment alone.
    pub fn from_env(model: impl Into<String>) -> Result<Self, SetupError> {
        Self::builder(model).build()
    }

    /// Begins setting up a client whose usual model is this one.
    pub fn builder(model: impl Into<String>) -> OpenAiBuilder {
        let (address, settings) = (Address::default(), Settings::new(model.into()));
        OpenAiBuilder { address, settings, max_completion_tokens: None }
    }

    async fn ask(&self, request: &Request, streams: bool) -> Result<ChunkStream, ModelError> {
        let opened = async {
            let assembly = Assembly::new(request, self.settings.model_for(request))?;
            let body = request::body(request, &self.settings, self.max_tokens_field, streams);
            let events = self.endpoint.post(&body, &[], &self.settings).await?;
            // The extra fields may set the limit under any of its names.
            let limits = ["max_tokens", "max_completion_tokens", "n_predict"];
            let limit = limits.iter().filter_map(|name| body[name].as_u64()).min();
            Ok(assembly.chunks(response::Decoding::new(limit), events))
        };
        let secrets = self.endpoint.secrets.clone();
        Blame { provider: PROVIDER, operation: "chat_completions", secrets }.over(opened.await)
    }
}

#[async_trait]
impl ModelClient for OpenAi {
    async fn complete(&self, request: Request) -> Result<Response, ModelError> {
        drain(self.ask(&request, false).await?).await
    }

    async fn stream(&self, request: Request) -> Result<ChunkStream, ModelError> {
        self.ask(&request, self.settings.streams).await
    }

    fn target(&self, request: &Request) -> Target {
        self.settings.target(PROVIDER, request)
    }
}

/// Sets up an [`OpenAi`] client.
#[derive(Debug, Clone)]
#[must_use = "a builder does nothing until it is built"]
pub struct OpenAiBuilder {
    address: Address,
    settings: Settings,
    max_completion_tokens: Option<bool>,
}

impl OpenAiBuilder {
    address_setters!();
    setters!();

    /// Whether the token limit is sent as `max_completion_tokens` or as `max_tokens`. By default
    /// OpenAI and Azure get the first, and other servers the second.
    pub fn use_max_completion_tokens(self, is_used: bool) -> Self {
        Self { max_completion_tokens: Some(is_used), ..self }
    }

    /// Builds the client. Only OpenAI itself needs a key.
    pub fn build(self) -> Result<OpenAi, SetupError> {
        self.settings.check()?;
        let (url, is_usual) =
            self.address.resolve("OPENAI_BASE_URL", "https://api.openai.com/v1")?;
        let usual = |name| variable(name).filter(|_| is_usual);
        let (host, key) = (url.host_str(), self.address.api_key.or(usual("OPENAI_API_KEY")));
        let key = key.filter(|key| !key.is_empty());
        if key.is_none() && host == Some(HOST) {
            return Err(SetupError::Missing { what: "API key", variable: "OPENAI_API_KEY" });
        }
        let is_theirs =
            host.is_some_and(|host| host.ends_with(HOST) || host.ends_with(".azure.com"));
        let max_tokens_field = match self.max_completion_tokens.unwrap_or(is_theirs) {
            true => "max_completion_tokens",
            false => "max_tokens",
        };
        let headers = [
            ("authorization", key.map(|key| format!("Bearer {key}"))),
            ("openai-organization", usual("OPENAI_ORG_ID")),
            ("openai-project", usual("OPENAI_PROJECT_ID")),
        ];
        let headers = headers.into_iter().filter_map(|(name, it)| Some((name.to_owned(), it?)));
        let headers = headers.chain(self.address.headers).collect();
        let endpoint = Endpoint::new(url, "chat/completions", headers, &self.settings)?;
        Ok(OpenAi { endpoint, settings: self.settings, max_tokens_field })
    }
}
