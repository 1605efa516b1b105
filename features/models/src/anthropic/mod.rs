//! Anthropic's Messages API.

mod request;
mod response;

use async_trait::async_trait;
use cairnflow_runtime::model::{
    ChunkStream, ModelClient, ModelError, Request, Response, Target, drain,
};

use crate::SetupError;
use crate::provider::assembly::Assembly;
use crate::provider::claude::{self, INTERLEAVED_BETA};
use crate::provider::faults::Blame;
use crate::provider::http::{Address, Endpoint, address_setters, variable};
use crate::provider::settings::{Settings, setters};

const PROVIDER: &str = "anthropic";
/// Later versions refuse a temperature, whatever the model.
const VERSION: &str = "2023-06-01";

/// A client of Anthropic's Messages API.
///
/// It reads `ANTHROPIC_API_KEY` or else `ANTHROPIC_AUTH_TOKEN`, and `ANTHROPIC_BASE_URL`.
#[derive(Debug, Clone)]
pub struct Anthropic {
    endpoint: Endpoint,
    settings: Settings,
    sends_version: bool,
}

impl Anthropic {
    /// A client of this model, set up by the environment alone.
    pub fn from_env(model: impl Into<String>) -> Result<Self, SetupError> {
        Self::builder(model).build()
    }

    /// Begins setting up a client whose usual model is this one.
    pub fn builder(model: impl Into<String>) -> AnthropicBuilder {
        AnthropicBuilder { address: Address::default(), settings: Settings::new(model.into()) }
    }

    async fn ask(&self, request: &Request, streams: bool) -> Result<ChunkStream, ModelError> {
        let opened = async {
            let assembly = Assembly::new(request, self.settings.model_for(request))?;
            let (conversation, reasoning) = claude::prepare(request, &self.settings)?;
            let interleaves = reasoning.as_ref().is_some_and(|it| it.needs_interleaving_beta);
            let headers = [
                self.sends_version.then_some(("anthropic-version", VERSION)),
                interleaves.then_some(("anthropic-beta", INTERLEAVED_BETA)),
            ];
            let headers: Vec<_> = headers.into_iter().flatten().collect();
            let body = request::body(request, &self.settings, conversation, reasoning, streams);
            let events = self.endpoint.post(&body, &headers, &self.settings).await?;
            Ok(assembly.chunks(response::Decoding::new(body["max_tokens"].as_u64()), events))
        };
        let secrets = self.endpoint.secrets.clone();
        Blame { provider: PROVIDER, operation: "messages", secrets }.over(opened.await)
    }
}

#[async_trait]
impl ModelClient for Anthropic {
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

/// Sets up an [`Anthropic`] client.
#[derive(Debug, Clone)]
#[must_use = "a builder does nothing until it is built"]
pub struct AnthropicBuilder {
    address: Address,
    settings: Settings,
}

impl AnthropicBuilder {
    address_setters!();
    setters!();

    /// Builds the client. Only Anthropic itself needs a key.
    pub fn build(self) -> Result<Anthropic, SetupError> {
        self.settings.check()?;
        let (url, is_usual) =
            self.address.resolve("ANTHROPIC_BASE_URL", "https://api.anthropic.com")?;
        let usual = |name| variable(name).filter(|_| is_usual);
        let has_header =
            |name| self.address.headers.iter().any(|it| it.0.eq_ignore_ascii_case(name));
        let key = self.address.api_key.clone().or(usual("ANTHROPIC_API_KEY"));
        let key = key.filter(|key| !key.is_empty()).map(|key| ("x-api-key".to_owned(), key));
        let token = usual("ANTHROPIC_AUTH_TOKEN")
            .map(|it| ("authorization".to_owned(), format!("Bearer {it}")));
        let credential = key.or(token);
        if credential.is_none()
            && !has_header("authorization")
            && url.host_str() == Some("api.anthropic.com")
        {
            return Err(SetupError::Missing { what: "API key", variable: "ANTHROPIC_API_KEY" });
        }
        let sends_version = !has_header("anthropic-version");
        // Anthropic's own base URLs leave the version out, and people often write it anyway.
        let has_version = url.path().trim_end_matches('/').ends_with("/v1");
        let path = if has_version { "messages" } else { "v1/messages" };
        let headers = credential.into_iter().chain(self.address.headers).collect();
        let endpoint = Endpoint::new(url, path, headers, &self.settings)?;
        Ok(Anthropic { endpoint, settings: self.settings, sends_version })
    }
}
