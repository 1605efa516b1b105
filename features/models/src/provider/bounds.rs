//! How much of a response a client reads and keeps.

use std::fmt::Display;

use cairnflow_runtime::ErrorKind;
use cairnflow_runtime::model::ModelError;

/// For a response's text, reasoning and calls together, and for a body or event that is read whole.
pub(crate) const MAX_CONTENT_BYTES: usize = 32 << 20;
/// A stream spends hundreds of bytes on each token.
pub(crate) const MAX_STREAM_BYTES: usize = 256 << 20;
pub(crate) const MAX_CALLS: usize = 16_384;

/// It is not retried, since a model that has run away once is likely to do so again.
pub(crate) fn too_large(limit: usize, unit: impl Display) -> ModelError {
    ModelError::new(ErrorKind::Unknown, format_args!("the response has more than {limit} {unit}"))
}
