use std::fmt;

/// Why a client or a rate limiter could not be built. It never quotes a key or an address.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SetupError {
    /// A setting is needed, and neither the builder nor the environment has it.
    #[error("no {what} is given: set {variable}, or give one to the builder")]
    #[non_exhaustive]
    Missing {
        /// The setting.
        what: &'static str,
        /// The environment variable that would give it.
        variable: &'static str,
    },
    /// A setting cannot be used.
    #[error("invalid {what}: {reason}")]
    #[non_exhaustive]
    Invalid {
        /// The setting.
        what: String,
        /// What is wrong with it.
        reason: String,
    },
}

impl SetupError {
    pub(crate) fn invalid(what: impl Into<String>, reason: impl fmt::Display) -> Self {
        Self::Invalid { what: what.into(), reason: reason.to_string() }
    }
}
