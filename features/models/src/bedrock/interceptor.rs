//! A last look at each request on its way out.

use std::sync::Arc;

use aws_sdk_bedrockruntime::config::interceptors::{
    BeforeTransmitInterceptorContextMut, BeforeTransmitInterceptorContextRef,
};
use aws_sdk_bedrockruntime::config::{ConfigBag, Intercept, RuntimeComponents};
use aws_sdk_bedrockruntime::error::BoxError;
use parking_lot::Mutex;
use serde_json::Value;

use crate::provider::faults::Secrets;

#[derive(Debug, Clone, Default)]
pub(super) struct Outgoing(Arc<Mutex<Secrets>>);

impl Outgoing {
    /// The credentials that were sent. AWS quotes them when a signature does not match.
    pub fn secrets(&self) -> Secrets {
        self.0.lock().clone()
    }
}

impl Intercept for Outgoing {
    fn name(&self) -> &'static str {
        "cairnflow"
    }

    /// The SDK writes the keys of schemas and arguments in a random order, and a prompt that
    /// differs each time is never found in the cache.
    fn modify_before_retry_loop(
        &self,
        context: &mut BeforeTransmitInterceptorContextMut<'_>,
        _: &RuntimeComponents,
        _: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        let request = context.request_mut();
        let parsed = request.body().bytes().map(serde_json::from_slice::<Value>);
        if let Some(Ok(mut body)) = parsed {
            body.sort_all_objects();
            let body = body.to_string();
            request.headers_mut().insert("content-length", body.len().to_string());
            *request.body_mut() = body.into();
        }
        Ok(())
    }

    fn read_before_transmit(
        &self,
        context: &BeforeTransmitInterceptorContextRef<'_>,
        _: &RuntimeComponents,
        _: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        let header = |name| context.request().headers().get(name);
        let bearer = header("authorization").and_then(|value| value.strip_prefix("Bearer "));
        let sent = bearer.into_iter().chain(header("x-amz-security-token"));
        *self.0.lock() = Secrets::new(sent.map(str::to_owned));
        Ok(())
    }
}
