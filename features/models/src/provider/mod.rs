//! What the providers' clients share.

pub(crate) mod assembly;
pub(crate) mod bounds;
#[cfg(any(feature = "anthropic", feature = "bedrock"))]
pub(crate) mod claude;
pub(crate) mod conversation;
pub(crate) mod faults;
#[cfg(any(feature = "openai", feature = "anthropic"))]
pub(crate) mod http;
pub(crate) mod names;
pub(crate) mod settings;
pub(crate) mod sockets;
pub(crate) mod window;
