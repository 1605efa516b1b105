use std::sync::Arc;

use cairnflow_models::{Anthropic, OpenAi, RateLimiter, SetupError};
use cairnflow_runtime::ModelPlanner;
use cairnflow_runtime::model::{ModelClient, ThinkingOptions};

use crate::config::Source;
use crate::config::schema::{Model, Provider, Text};
use crate::problem::Result;

/// The providers' builders have methods of the same names, but no trait in common.
macro_rules! with_settings {
    ($builder:expr, $model:expr) => {{
        let builder =
            $model.max_tokens.into_iter().fold($builder, |it, tokens| it.max_tokens(tokens));
        let mut builder =
            $model.temperature.into_iter().fold(builder, |it, value| it.temperature(value));
        if let Some(tokens) = &$model.context_window {
            builder = builder.context_window(*tokens.get_ref());
        }
        builder.extra_fields($model.extra_fields.clone().into())
    }};
}

macro_rules! over_http {
    ($builder:expr, $model:expr, $source:expr) => {{
        let mut builder = with_settings!($builder, $model);
        if let Some(url) = &$model.base_url {
            builder = builder.base_url($source.expand(url)?);
        }
        if let Some(key) = &$model.api_key {
            builder = builder.api_key($source.secret(key)?);
        }
        for (name, value) in &$model.headers {
            builder = builder.header(name, $source.expand(value)?);
        }
        builder.build().map(shared)
    }};
}

fn shared(model: impl ModelClient) -> Arc<dyn ModelClient> {
    Arc::new(model)
}

/// A model that agents may plan with, or have their summaries written by.
pub(super) struct Connected {
    pub client: Arc<dyn ModelClient>,
    /// It has no system prompt.
    pub planner: ModelPlanner,
}

pub(super) async fn build(source: &Source, name: &Text, model: &Model) -> Result<Connected> {
    if let Some(tokens) = &model.context_window
        && *tokens.get_ref() == 0
    {
        return Err(source.at(tokens, "`context_window` is a number of tokens, and cannot be 0"));
    }
    let misplaced = match model.provider {
        Provider::Bedrock => {
            model.base_url.iter().chain(&model.api_key).chain(model.headers.values()).next()
        }
        _ => model.region.as_ref(),
    };
    if let Some(value) = misplaced {
        return Err(source.at(value, "this provider does not take this key"));
    }
    let id = source.expand(&model.model)?;
    let client = match model.provider {
        Provider::Openai => over_http!(OpenAi::builder(id), model, source),
        Provider::Anthropic => over_http!(Anthropic::builder(id), model, source),
        #[cfg(feature = "bedrock")]
        Provider::Bedrock => {
            let region = model.region.as_ref().map(|region| source.expand(region)).transpose()?;
            let builder = with_settings!(cairnflow_models::Bedrock::builder(id), model);
            region
                .into_iter()
                .fold(builder, |it, region| it.region(region))
                .build()
                .await
                .map(shared)
        }
        #[cfg(not(feature = "bedrock"))]
        Provider::Bedrock => return Err(source.at(name, "this build lacks the feature `bedrock`")),
    };
    let limited = |client| -> std::result::Result<_, SetupError> {
        let Some(tokens) = model.tokens_per_minute else { return Ok(client) };
        Ok(shared(RateLimiter::builder(tokens).build()?.wrap(client)))
    };
    let client = client
        .and_then(limited)
        .map_err(|error| source.at(name, format_args!("the model `{name}`: {error}")))?;
    let (thinking, caches) = (model.thinking, model.cache);
    let planner = ModelPlanner::new(client.clone()).adjust(move |request| {
        request.thinking = thinking.map(ThinkingOptions::effort);
        (request.cache.after_system, request.cache.after_tools) = (caches, caches);
    });
    Ok(Connected { client, planner })
}
