use async_trait::async_trait;

use super::Derived;
use crate::history::Published;
use crate::{Client, Failure, Limits, Payload};

/// An engine's side of one attempt. Each method does what the
/// [`ActivityContext`](super::ActivityContext) method of the same name documents.
#[async_trait]
#[allow(missing_docs, reason = "ActivityContext documents these")]
pub trait ActivityHost: Send + Sync + 'static {
    fn run_id(&self) -> &str;
    fn attempt(&self) -> u32;
    fn idempotency_key(&self) -> String;
    fn token(&self) -> String;
    fn limits(&self) -> Limits;
    fn progress(&self) -> Option<&Payload>;
    fn derived(&self) -> Option<Derived>;
    fn client(&self) -> Client;
    fn keep_alive(&self);
    fn is_canceled(&self) -> bool;
    async fn canceled(&self);
    async fn heartbeat(&self, progress: Payload) -> Result<(), Failure>;
    async fn publish(&self, event: Published) -> Result<(), Failure>;
}
