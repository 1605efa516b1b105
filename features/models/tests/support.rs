use std::sync::Arc;
use std::time::Duration;

use aws_sdk_bedrockruntime::config::{Credentials, SharedCredentialsProvider};
pub use cairnflow_models::*;
pub use cairnflow_runtime::ErrorKind;
pub use cairnflow_runtime::model::*;
pub use cairnflow_testbed::*;
pub use futures_util::{StreamExt, TryStreamExt};
pub use serde_json::{Value, json};

pub use crate::wire::*;

/// The API key, and for Bedrock the session token.
pub const KEY: &str = "key-7f3a9c1e5b2d4680";
pub const AWS_SECRET: &str = "secret-0b1c2d3e4f5a6978";

pub type Model = Arc<dyn ModelClient>;

/// Static credentials and a loopback endpoint, so that the SDK looks nowhere else.
pub fn aws_config(url: &str) -> aws_config::SdkConfig {
    let credentials = Credentials::new("AKIDTEST", AWS_SECRET, Some(KEY.to_owned()), None, "test");
    aws_config::SdkConfig::builder()
        .region(aws_config::Region::new("us-east-1"))
        .credentials_provider(SharedCredentialsProvider::new(credentials))
        .retry_config(aws_config::retry::RetryConfig::standard())
        .endpoint_url(url)
        .build()
}

/// A client in this format, after `$set` has been applied to its builder.
#[macro_export]
macro_rules! client {
    ($format:expr, $url:expr $(, $set:ident($($argument:expr),*))*) => {{
        let model: Model = match $format {
            Format::OpenAi => std::sync::Arc::new(
                OpenAi::builder("usual").base_url(format!("{}/v1", $url)).api_key(KEY)$(.$set($($argument),*))*.build().unwrap(),
            ),
            Format::Anthropic => std::sync::Arc::new(
                Anthropic::builder("usual").base_url($url).api_key(KEY)$(.$set($($argument),*))*.build().unwrap(),
            ),
            Format::Bedrock => std::sync::Arc::new(
                Bedrock::builder("usual").sdk_config(&aws_config($url))$(.$set($($argument),*))*.build().await.unwrap(),
            ),
        };
        model
    }};
}

pub async fn serving(format: Format, replies: impl IntoIterator<Item = Reply>) -> (StandIn, Model) {
    let server = StandIn::replying(replies).await;
    let model = client!(format, &server.url);
    (server, model)
}

pub fn tool(name: &str) -> ToolDefinition {
    let schema = json!({"type": "object", "properties": {"city": {"type": "string"}}});
    ToolDefinition::new(name, "Does it.", schema)
}

pub fn asking(text: &str) -> Request {
    let mut request = Request::new(vec![Message::user(text)]);
    request.tools = vec![tool("w.api.get")];
    request
}

pub async fn streamed(model: &Model, request: Request) -> Result<Response, ModelError> {
    drain(model.stream(request).await?).await
}

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// Keeps a paused clock still while `work` waits for a socket.
pub async fn with_clock_held<T>(work: impl Future<Output = T>) -> T {
    let (_hold, released) = std::sync::mpsc::channel::<()>();
    tokio::task::spawn_blocking(move || released.recv());
    work.await
}

/// A client whose calls take no simulated time.
pub struct ClockHeld(pub Model);

#[cairnflow_runtime::async_trait]
impl ModelClient for ClockHeld {
    async fn complete(&self, request: Request) -> Result<Response, ModelError> {
        drain(self.stream(request).await?).await
    }

    async fn stream(&self, request: Request) -> Result<ChunkStream, ModelError> {
        let read_all =
            async { Ok::<Vec<_>, ModelError>(self.0.stream(request).await?.collect().await) };
        Ok(Box::pin(futures_util::stream::iter(with_clock_held(read_all).await?)))
    }
}
