//! The settings that every client has.

use std::collections::BTreeMap;
use std::time::Duration;

use cairnflow_runtime::model::{ModelClass, Request, Target};
use serde_json::Value;

use crate::SetupError;

#[derive(Clone)]
pub(crate) struct Settings {
    pub model: String,
    pub high_reasoning_model: Option<String>,
    pub small_model: Option<String>,
    pub max_tokens: Option<u32>,
    /// By the model's name.
    pub context_windows: BTreeMap<String, u64>,
    pub temperature: Option<f32>,
    pub connect_timeout: Duration,
    pub idle_timeout: Duration,
    pub response_timeout: Duration,
    pub streams: bool,
    pub extra_fields: Option<Value>,
}

impl Settings {
    pub fn new(model: String) -> Self {
        Self {
            model,
            high_reasoning_model: None,
            small_model: None,
            max_tokens: None,
            context_windows: BTreeMap::new(),
            temperature: None,
            connect_timeout: Duration::from_secs(10),
            idle_timeout: Duration::from_secs(120),
            response_timeout: Duration::from_secs(600),
            streams: true,
            extra_fields: None,
        }
    }

    pub fn check(&self) -> Result<(), SetupError> {
        let mut models =
            [&self.model].into_iter().chain(&self.high_reasoning_model).chain(&self.small_model);
        let timeouts = [self.connect_timeout, self.idle_timeout, self.response_timeout];
        let (what, reason) = if models.any(|model| model.trim().is_empty()) {
            ("model", "its name is blank")
        } else if timeouts.contains(&Duration::ZERO) {
            ("timeout", "it is zero")
        } else if self.max_tokens == Some(0) {
            ("max_tokens", "it is zero")
        } else if self.context_windows.values().any(|tokens| *tokens == 0) {
            ("context_window", "it is zero")
        } else if self.temperature.is_some_and(|it| !it.is_finite() || it < 0.0) {
            ("temperature", "it is not a number of at least 0")
        } else if self.extra_fields.as_ref().is_some_and(|fields| !fields.is_object()) {
            ("extra fields", "they are not a JSON object")
        } else {
            return Ok(());
        };
        Err(SetupError::invalid(what, reason))
    }

    pub fn model_for<'a>(&'a self, request: &'a Request) -> &'a str {
        let of_class = match request.model_class {
            ModelClass::HighReasoning => self.high_reasoning_model.as_ref(),
            ModelClass::Small => self.small_model.as_ref(),
            _ => None,
        };
        request.model.as_ref().or(of_class).unwrap_or(&self.model)
    }

    pub fn target(&self, provider: &str, request: &Request) -> Target {
        let model = self.model_for(request);
        let mut target = Target::new(provider, model);
        target.context_window = self.context_windows.get(model).copied();
        target
    }

    pub fn max_tokens_for(&self, request: &Request) -> Option<u32> {
        request.max_tokens.or(self.max_tokens)
    }

    pub fn temperature_for(&self, request: &Request) -> Option<f32> {
        request.temperature.or(self.temperature)
    }

    /// How long the provider may take to begin its answer.
    pub fn patience(&self, streams: bool) -> Duration {
        if streams { self.idle_timeout } else { self.response_timeout }
    }

    /// Lays the extra fields over `body`, and takes out the fields that are null.
    pub fn finish(&self, mut body: Value) -> Value {
        self.extra_fields.iter().for_each(|fields| merge(&mut body, fields));
        body.as_object_mut().into_iter().for_each(|body| body.retain(|_, it| !it.is_null()));
        body
    }
}

impl std::fmt::Debug for Settings {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Settings").field("model", &self.model).finish_non_exhaustive()
    }
}

fn merge(base: &mut Value, over: &Value) {
    match (base, over) {
        (Value::Object(base), Value::Object(over)) => {
            over.iter().for_each(|(key, it)| merge(base.entry(key).or_insert(Value::Null), it))
        }
        (base, over) => *base = over.clone(),
    }
}

/// As it was written: widened as it is, 0.7 would be sent as 0.699999988.
pub(crate) fn widen(number: f32) -> f64 {
    number.to_string().parse().unwrap_or_default()
}

/// Gives a builder a setter for each of its `settings`.
macro_rules! setters {
    () => {
        /// The model for requests of the high-reasoning class. By default it is the usual one.
        pub fn high_reasoning_model(mut self, model: impl Into<String>) -> Self {
            self.settings.high_reasoning_model = Some(model.into());
            self
        }

        /// The model for requests of the small class. By default it is the usual one.
        pub fn small_model(mut self, model: impl Into<String>) -> Self {
            self.settings.small_model = Some(model.into());
            self
        }

        /// The longest response, for requests that do not say.
        pub fn max_tokens(mut self, tokens: u32) -> Self {
            self.settings.max_tokens = Some(tokens);
            self
        }

        /// The usual model's context window, so that a conversation is shortened before it
        /// overflows. It does not hold for another model that a request picks by name or class.
        pub fn context_window(self, tokens: u64) -> Self {
            let model = self.settings.model.clone();
            self.context_window_of(model, tokens)
        }

        /// The context window of the model with this name, such as the small one.
        pub fn context_window_of(mut self, model: impl Into<String>, tokens: u64) -> Self {
            self.settings.context_windows.insert(model.into(), tokens);
            self
        }

        /// The temperature, for requests that do not say.
        pub fn temperature(mut self, temperature: f32) -> Self {
            self.settings.temperature = Some(temperature);
            self
        }

        /// How long connecting may take. The default is 10 s.
        pub fn connect_timeout(mut self, limit: std::time::Duration) -> Self {
            self.settings.connect_timeout = limit;
            self
        }

        /// How long a stream may be silent, also before it begins. The default is 2 minutes.
        pub fn idle_timeout(mut self, limit: std::time::Duration) -> Self {
            self.settings.idle_timeout = limit;
            self
        }

        /// How long a response that is not streamed may take. The default is 10 minutes.
        pub fn response_timeout(mut self, limit: std::time::Duration) -> Self {
            self.settings.response_timeout = limit;
            self
        }

        /// Never asks for a stream, for models and accounts that cannot give one.
        pub fn without_streaming(mut self) -> Self {
            self.settings.streams = false;
            self
        }

        /// A JSON object of the provider's own fields, which is merged into every request. A
        /// top-level null takes a field out.
        pub fn extra_fields(mut self, fields: serde_json::Value) -> Self {
            self.settings.extra_fields = Some(fields);
            self
        }
    };
}

pub(crate) use setters;
