//! AWS Bedrock's Converse API, through the official SDK.

mod body_limit;
mod document;
mod faults;
mod interceptor;
mod ordering;
mod request;
mod response;

use async_trait::async_trait;
use aws_config::retry::RetryConfig;
use aws_config::timeout::TimeoutConfig;
use aws_config::{BehaviorVersion, Region, SdkConfig};
use aws_sdk_bedrockruntime::Client;
use aws_sdk_bedrockruntime::config::StalledStreamProtectionConfig;
use cairnflow_runtime::engine::telemetry::quietly;
use cairnflow_runtime::model::{
    ChunkStream, ModelClient, ModelError, Request, Response, Target, drain,
};
use cairnflow_runtime::open_files::{SocketPermit, Sockets};
use futures_util::stream;

use self::body_limit::BodyLimit;
use self::interceptor::Outgoing;
use self::request::Input;
use self::response::{Decoding, Event};
use crate::SetupError;
use crate::provider::assembly::Assembly;
use crate::provider::bounds::{MAX_CONTENT_BYTES, MAX_STREAM_BYTES};
use crate::provider::faults::{Blame, within};
use crate::provider::settings::{Settings, setters};
use crate::provider::sockets;

const PROVIDER: &str = "aws.bedrock";

/// A client of AWS Bedrock's Converse API.
///
/// Its region, endpoint and credentials come from the AWS SDK's usual chain: the environment
/// (`AWS_BEARER_TOKEN_BEDROCK` included), profiles, SSO, and container and instance roles.
#[derive(Clone)]
pub struct Bedrock {
    client: Client,
    settings: Settings,
    sockets: Sockets,
}

/// The two operations have builders of different types, with the same setters.
macro_rules! send {
    ($operation:expr, $input:expr, $outgoing:expr, $max_bytes:expr) => {
        $operation
            .model_id($input.model)
            .set_system($input.system)
            .set_messages(Some($input.messages))
            .set_tool_config($input.tools)
            .inference_config($input.inference)
            .set_additional_model_request_fields($input.own_fields)
            .customize()
            .interceptor($outgoing.clone())
            .interceptor(BodyLimit($max_bytes))
            .send()
    };
}

impl Bedrock {
    /// A client of this model or inference profile, set up by the environment alone.
    pub async fn from_env(model: impl Into<String>) -> Result<Self, SetupError> {
        Self::builder(model).build().await
    }

    /// Begins setting up a client whose usual model is this one.
    pub fn builder(model: impl Into<String>) -> BedrockBuilder {
        BedrockBuilder { settings: Settings::new(model.into()), region: None, config: None }
    }

    async fn ask(&self, request: &Request, streams: bool) -> Result<ChunkStream, ModelError> {
        let outgoing = Outgoing::default();
        let socket = sockets::reserve(&self.sockets).await;
        let opening = untraced(self.open(request, streams, &outgoing, socket));
        let opened = within(self.settings.patience(streams), opening).await;
        let operation = if streams { "converse_stream" } else { "converse" };
        Blame { provider: PROVIDER, operation, secrets: outgoing.secrets() }.over(opened)
    }

    async fn open(
        &self,
        request: &Request,
        streams: bool,
        outgoing: &Outgoing,
        socket: SocketPermit,
    ) -> Result<ChunkStream, ModelError> {
        let input = Input::of(request, &self.settings)?;
        let assembly = Assembly::new(request, &input.model)?;
        if !streams {
            let whole = send!(self.client.converse(), input, outgoing, MAX_CONTENT_BYTES)
                .await
                .map_err(faults::of_call)?;
            let events = stream::iter([Ok(Event::Whole(Box::new(whole)))]);
            return Ok(assembly.chunks(Decoding::default(), events));
        }
        let opened = send!(self.client.converse_stream(), input, outgoing, MAX_STREAM_BYTES).await;
        let (receiver, idle) =
            (opened.map_err(faults::of_call)?.stream, self.settings.idle_timeout);
        let events = stream::try_unfold(receiver, move |mut receiver| async move {
            let next =
                within(idle, async { untraced(receiver.recv()).await.map_err(faults::in_stream) })
                    .await?;
            Ok(next.map(|piece| (Event::Piece(Box::new(piece)), receiver)))
        });
        Ok(assembly.chunks(Decoding::default(), sockets::holding(events, socket)))
    }
}

/// The SDK traces the variables that it reads, and whole responses, which may quote a token.
fn untraced<T>(work: impl Future<Output = T>) -> impl Future<Output = T> {
    let mut work = Box::pin(work);
    std::future::poll_fn(move |task| quietly(|| work.as_mut().poll(task)))
}

#[async_trait]
impl ModelClient for Bedrock {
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

impl std::fmt::Debug for Bedrock {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Bedrock").field("settings", &self.settings).finish_non_exhaustive()
    }
}

/// Sets up a [`Bedrock`] client. Its extra fields go into `additionalModelRequestFields`.
#[derive(Clone)]
#[must_use = "a builder does nothing until it is built"]
pub struct BedrockBuilder {
    settings: Settings,
    region: Option<String>,
    config: Option<SdkConfig>,
}

impl BedrockBuilder {
    setters!();

    /// The region, in place of the environment's.
    pub fn region(self, region: impl Into<String>) -> Self {
        Self { region: Some(region.into()), ..self }
    }

    /// Uses this configuration in place of loading one. Its retries and timeouts are not used.
    pub fn sdk_config(self, config: &SdkConfig) -> Self {
        Self { config: Some(config.clone()), ..self }
    }

    /// Builds the client. Credentials are first looked for when it is called.
    pub async fn build(self) -> Result<Bedrock, SetupError> {
        untraced(self.load()).await
    }

    async fn load(self) -> Result<Bedrock, SetupError> {
        self.settings.check()?;
        let region = self.region.map(Region::new);
        let config = match self.config {
            Some(config) => config,
            None => {
                let loader = aws_config::defaults(BehaviorVersion::latest());
                region.clone().into_iter().fold(loader, |it, region| it.region(region)).load().await
            }
        };
        let missing = SetupError::Missing { what: "region", variable: "AWS_REGION" };
        let region = region.or(config.region().cloned()).ok_or(missing)?;
        let timeouts =
            TimeoutConfig::disabled().into_builder().connect_timeout(self.settings.connect_timeout);
        let config = aws_sdk_bedrockruntime::config::Builder::from(&config)
            .behavior_version(config.behavior_version().unwrap_or_else(BehaviorVersion::latest))
            .region(region)
            .retry_config(RetryConfig::disabled())
            .timeout_config(timeouts.build())
            // It would cut off a model that thinks for a few seconds.
            .stalled_stream_protection(StalledStreamProtectionConfig::disabled());
        Ok(Bedrock {
            client: Client::from_conf(config.build()),
            settings: self.settings,
            sockets: Sockets::for_model(),
        })
    }
}

impl std::fmt::Debug for BedrockBuilder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("BedrockBuilder").field("settings", &self.settings).finish_non_exhaustive()
    }
}
