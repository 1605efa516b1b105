//! Bounds a response's body, of which the SDK would buffer any amount.

use std::error::Error;

use aws_sdk_bedrockruntime::config::interceptors::BeforeDeserializationInterceptorContextMut;
use aws_sdk_bedrockruntime::config::{ConfigBag, Intercept, RuntimeComponents};
use aws_sdk_bedrockruntime::error::BoxError;
use aws_smithy_types::body::SdkBody;
use http_body_util::{BodyExt, LengthLimitError, Limited};

/// In bytes. It is also the error of a body that passes it.
#[derive(Debug, Clone, Copy, thiserror::Error)]
#[error("the body is longer than {0} bytes")]
pub(super) struct BodyLimit(pub usize);

impl BodyLimit {
    /// The limit that has caused this error, if one has.
    pub fn behind(error: &(dyn Error + 'static)) -> Option<Self> {
        let mut causes = std::iter::successors(Some(error), |&error| error.source());
        causes.find_map(|cause| cause.downcast_ref().copied())
    }
}

impl Intercept for BodyLimit {
    fn name(&self) -> &'static str {
        "cairnflow body limit"
    }

    fn modify_before_deserialization(
        &self,
        context: &mut BeforeDeserializationInterceptorContextMut<'_>,
        _: &RuntimeComponents,
        _: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        let limit = *self;
        let name_limit = move |error: BoxError| -> BoxError {
            if error.is::<LengthLimitError>() { Box::new(limit) } else { error }
        };
        let body = context.response_mut().take_body();
        let limited = Limited::new(body, limit.0).map_err(name_limit);
        *context.response_mut().body_mut() = SdkBody::from_body_1_x(limited);
        Ok(())
    }
}
