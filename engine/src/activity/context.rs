use std::any::Any;
use std::fmt;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::ActivityHost;
use crate::history::Published;
use crate::limits::PROGRESS_BYTES;
use crate::{Client, Failure, FailureKind, Limits, Name, Payload};

/// What an activity knows of its attempt, and can do about it. It is cheap to clone.
///
/// ```
/// use cairnflow_engine::{ActivityContext, Failure};
///
/// async fn copy(ctx: ActivityContext, pages: u32) -> Result<(), Failure> {
///     for page in ctx.progress::<u32>()?.unwrap_or(0)..pages {
///         println!("copying page {page} under the key {}", ctx.idempotency_key());
///         ctx.heartbeat(&(page + 1)).await?;
///     }
///     Ok(())
/// }
/// ```
#[derive(Clone)]
pub struct ActivityContext(Arc<dyn ActivityHost>);

impl ActivityContext {
    /// The context of an attempt that `host` runs.
    pub fn new(host: Arc<dyn ActivityHost>) -> Self {
        Self(host)
    }

    /// The id of the run that called the activity.
    pub fn run_id(&self) -> &str {
        self.0.run_id()
    }

    /// Which attempt this is, from 1. Attempts lost to a crash count too.
    pub fn attempt(&self) -> u32 {
        self.0.attempt()
    }

    /// The same for every attempt of this call, and different for every other call of any run.
    /// Give it to whatever must not act twice.
    pub fn idempotency_key(&self) -> String {
        self.0.idempotency_key()
    }

    /// Identifies this attempt to [`Client::complete_activity`] and [`Client::fail_activity`]. A later
    /// attempt can be completed by it, but not failed. It is not a secret.
    pub fn token(&self) -> String {
        self.0.token()
    }

    /// Return this to leave the activity open until someone completes it by its
    /// [token](ActivityContext::token). It then holds no slot and survives restarts; its
    /// start-to-close and schedule-to-close timeouts still apply.
    pub fn complete_later<O>(&self) -> Result<O, Failure> {
        Err(Failure::of(FailureKind::Deferred, "the activity will be completed from outside"))
    }

    /// Records progress of up to 64 KiB for the next attempt, and returns once it is durable. It
    /// also restarts the heartbeat timeout. Fails if the attempt is canceled or over.
    pub async fn heartbeat<T: Serialize + ?Sized>(&self, progress: &T) -> Result<(), Failure> {
        let limits = self.limits().payload_bytes(PROGRESS_BYTES);
        self.0
            .heartbeat(Payload::encode_within(progress, &limits, "the heartbeat's progress")?)
            .await
    }

    /// Restarts the heartbeat timeout without recording anything.
    pub fn keep_alive(&self) {
        self.0.keep_alive();
    }

    /// The progress that earlier attempts last recorded.
    pub fn progress<T: DeserializeOwned>(&self) -> Result<Option<T>, Failure> {
        Ok(self
            .0
            .progress()
            .map(|progress| progress.decode_as("type for the progress"))
            .transpose()?)
    }

    /// The value that the workflow [shared](crate::workflow::ActivityCall::derived), if it is a `T`.
    pub fn derived<T: DeserializeOwned + Any + Send + Sync>(&self) -> Option<Arc<T>> {
        self.0.derived()?.into_value()
    }

    /// Whether the attempt has been asked to stop.
    pub fn is_canceled(&self) -> bool {
        self.0.is_canceled()
    }

    /// Waits until the attempt is asked to stop.
    pub async fn canceled(&self) {
        self.0.canceled().await;
    }

    /// Records an application event for this attempt, without waiting for the sync. It comes
    /// before the attempt's result in the log. Events of an attempt that is over are refused.
    pub fn publish<T: Serialize + ?Sized, N: Into<Name>>(
        &self,
        kind: N,
        payload: &T,
    ) -> impl Future<Output = Result<(), Failure>> + Send + use<'_, T, N> {
        let (kind, payload) =
            (kind.into(), Payload::encode_within(payload, &self.limits(), "the event"));
        async move {
            self.limits().check_id("event kind", &kind)?;
            self.0.publish(Published::new(kind, payload?)).await
        }
    }

    /// A client of the engine that runs the activity.
    pub fn client(&self) -> Client {
        self.0.client()
    }

    /// The limits on what the activity returns and publishes.
    pub fn limits(&self) -> Limits {
        self.0.limits()
    }
}

impl fmt::Debug for ActivityContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = f.debug_struct("ActivityContext");
        out.field("run_id", &self.run_id())
            .field("attempt", &self.attempt())
            .finish_non_exhaustive()
    }
}
