use async_trait::async_trait;

use super::Derived;
use crate::history::Published;
use crate::{Client, Failure, Limits, Payload};

/// An engine's side of one attempt. Each method does what the
/// [`ActivityContext`](super::ActivityContext) method of the same name documents.
#[async_trait]
pub trait ActivityHost: Send + Sync + 'static {
    /// The run that the activity is part of.
    fn run_id(&self) -> &str;
    /// Which attempt this is, from 1.
    fn attempt(&self) -> u32;
    /// The same for all attempts of this activity, and for no other.
    fn idempotency_key(&self) -> String;
    /// What completes the activity from outside.
    fn token(&self) -> String;
    /// The limits within which values are encoded.
    fn limits(&self) -> Limits;
    /// What an earlier attempt last reported.
    fn progress(&self) -> Option<&Payload>;
    /// The input that the workflow shares without recording it.
    fn derived(&self) -> Option<Derived>;
    /// A client of the engine.
    fn client(&self) -> Client;
    /// Says that the attempt is alive, with no progress to record.
    fn keep_alive(&self);
    /// Whether the attempt has been asked to stop.
    fn is_canceled(&self) -> bool;
    /// Waits until it has been.
    async fn canceled(&self);
    /// Records progress, and says that the attempt is alive.
    async fn heartbeat(&self, progress: Payload) -> Result<(), Failure>;
    /// Records an application event of this attempt.
    async fn publish(&self, event: Published) -> Result<(), Failure>;
}
