//! What an activity's context does on Temporal.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use async_trait::async_trait;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use cairnflow_engine::activity::{ActivityHost, Derived};
use cairnflow_engine::history::{OpId, Published};
use cairnflow_engine::{Client, Error, Failure, Limits, Payload, Retry};
use parking_lot::Mutex;

use super::attempt::Steering;
use super::polling::Poller;
use super::progress::{Room, Rooms, charge};
use crate::client::{Link, call, error_of};
use crate::wire::api::common::v1::WorkflowExecution;
use crate::wire::coresdk::activity_task::{ActivityCancelReason, Start};
use crate::wire::protocol::{BATCH_SIGNAL, Batch, Heartbeat, Token};
use crate::wire::{self, payload};

const FULL_BATCH_BYTES: usize = 1 << 20;
const EVENT_BYTES: usize = 64;

pub(super) struct Host {
    pub link: Link,
    pub execution: WorkflowExecution,
    pub op: OpId,
    pub retry: Retry,
    pub heartbeat: Mutex<Heartbeat>,
    pub derived: Mutex<Option<Derived>>,
    task_token: Vec<u8>,
    activity_id: String,
    /// The execution that its idempotency key names, if that is not its own.
    key_scope: Option<String>,
    attempt: u32,
    /// That of earlier attempts.
    progress: Option<Payload>,
    steering: Arc<Steering>,
    /// Held while a heartbeat is on its way. Each replaces the progress, so none may overtake another.
    beating: tokio::sync::Mutex<()>,
    rooms: Arc<Rooms>,
    room: OnceLock<Arc<tokio::sync::Mutex<Room>>>,
    /// Events that are in no batch yet, and their size.
    unsent: Mutex<(Vec<Published>, usize)>,
    /// The batch that is on its way, under its request id. It stays until it has arrived.
    sending: tokio::sync::Mutex<Option<(String, payload::Payload)>>,
}

impl Host {
    pub fn new(
        poller: &Poller,
        task_token: &[u8],
        start: &Start,
        op: OpId,
        key_scope: Option<String>,
        retry: Retry,
        steering: Arc<Steering>,
    ) -> Self {
        let heartbeat: Heartbeat =
            payload::decode(start.heartbeat_details.first()).unwrap_or_default();
        Self {
            link: poller.link.clone(),
            execution: start.workflow_execution.clone().unwrap_or_default(),
            op,
            retry,
            progress: heartbeat.progress.clone(),
            heartbeat: Mutex::new(heartbeat),
            derived: Mutex::default(),
            task_token: task_token.to_vec(),
            activity_id: start.activity_id.clone(),
            key_scope,
            attempt: start.attempt,
            steering,
            beating: tokio::sync::Mutex::default(),
            rooms: poller.rooms.clone(),
            room: OnceLock::new(),
            unsent: Mutex::default(),
            sending: tokio::sync::Mutex::default(),
        }
    }

    /// Sends the newest progress, and returns once Temporal has it or has said that the attempt is over.
    ///
    /// The core would hold a heartbeat back, say nothing of its arrival, and send it after newer ones.
    pub async fn beat(&self) -> Result<(), Failure> {
        let _beating = self.beating.lock().await;
        let details = payload::all([payload::of(&*self.heartbeat.lock())]);
        let recorded = call!(
            self.link,
            record_activity_task_heartbeat,
            RecordActivityTaskHeartbeatRequest {
                task_token: self.task_token.clone(),
                details,
                identity: self.link.identity.to_string(),
            }
        );
        let reason = match recorded.await.map_err(|status| error_of(status, self.run_id())) {
            Ok(answer) if answer.cancel_requested => ActivityCancelReason::Cancelled,
            Ok(answer) if answer.activity_reset => ActivityCancelReason::Reset,
            Ok(answer) if answer.activity_paused => ActivityCancelReason::Paused,
            Ok(_) => return Ok(()),
            Err(Error::NotFound { .. } | Error::Finished { .. }) => ActivityCancelReason::NotFound,
            Err(error) => return Err(Failure::new(error)),
        };
        self.steering.stop(reason);
        Ok(())
    }

    /// How much more of the run's room this progress takes than the present one.
    fn growth(&self, progress: &Payload) -> usize {
        charge(progress.as_json().len()).saturating_sub(charge(self.progress_bytes()))
    }

    pub fn progress_bytes(&self) -> usize {
        self.heartbeat.lock().progress.as_ref().map_or(0, |it| it.as_json().len())
    }

    /// Returns once the run has all that has been published, or will take no more, and says how many
    /// batches that took.
    pub async fn send_events(&self) -> u32 {
        let (mut sending, mut sent) = (self.sending.lock().await, 0);
        // First any that a caller who was dropped has left.
        for _ in 0..=usize::from(sending.is_some()) {
            *sending = sending.take().or_else(|| self.next_batch());
            while let Some((id, batch)) = &*sending {
                match self
                    .link
                    .signal_execution(
                        &self.execution,
                        BATCH_SIGNAL,
                        payload::all([batch.clone()]),
                        id,
                    )
                    .await
                {
                    Err(Error::Unreachable(_) | Error::OutcomeUnknown(_))
                        if !self.is_canceled() =>
                    {
                        tokio::time::sleep(Duration::from_secs(1)).await;
                        continue;
                    }
                    Err(error) => {
                        tracing::warn!(%error, "an activity's events did not reach its run")
                    }
                    Ok(()) => {}
                }
                (*sending, sent) = (None, sent + 1);
            }
        }
        sent
    }

    fn next_batch(&self) -> Option<(String, payload::Payload)> {
        let events =
            Some(std::mem::take(&mut *self.unsent.lock()).0).filter(|events| !events.is_empty())?;
        let batch = Batch { op: self.op, attempt: self.attempt, events };
        Some((wire::random_uuid().unwrap_or_default(), payload::compressed(payload::of(&batch))))
    }
}

#[async_trait]
impl ActivityHost for Host {
    #[allow(clippy::misnamed_getters, reason = "our run id is Temporal's workflow id")]
    fn run_id(&self) -> &str {
        &self.execution.workflow_id
    }

    fn attempt(&self) -> u32 {
        self.attempt
    }

    fn idempotency_key(&self) -> String {
        let scope = self.key_scope.as_ref().unwrap_or(&self.execution.run_id);
        wire::idempotency_key(scope, &self.activity_id)
    }

    fn token(&self) -> String {
        let WorkflowExecution { workflow_id, run_id } = self.execution.clone();
        let (activity_id, retry, failures) =
            (self.activity_id.clone(), self.retry.clone(), self.heartbeat.lock().failures);
        BASE64_URL_SAFE_NO_PAD
            .encode(payload::of(&Token { workflow_id, run_id, activity_id, retry, failures }).data)
    }

    fn limits(&self) -> Limits {
        wire::limits()
    }

    fn progress(&self) -> Option<&Payload> {
        self.progress.as_ref()
    }

    fn derived(&self) -> Option<Derived> {
        self.derived.lock().clone()
    }

    fn client(&self) -> Client {
        self.link.client()
    }

    fn keep_alive(&self) {
        self.steering.control.keep_alive();
    }

    fn is_canceled(&self) -> bool {
        self.steering.control.is_canceled()
    }

    async fn canceled(&self) {
        self.steering.control.canceled().await;
    }

    async fn heartbeat(&self, progress: Payload) -> Result<(), Failure> {
        self.keep_alive();
        let growth = self.growth(&progress);
        let mut locked_room = None;
        if growth > 0 {
            let room = self.room.get_or_init(|| self.rooms.of(&self.execution));
            locked_room.insert(room.lock().await).take(growth, &self.link, &self.execution).await?;
        }
        self.heartbeat.lock().progress = Some(progress);
        self.beat().await?;
        drop(locked_room);
        self.keep_alive();
        if self.is_canceled() { Err(Failure::canceled()) } else { Ok(()) }
    }

    async fn publish(&self, event: Published) -> Result<(), Failure> {
        let bytes = event.payload.as_json().len() + event.kind.len() + EVENT_BYTES;
        loop {
            {
                let mut unsent = self.unsent.lock();
                if unsent.0.is_empty() || unsent.1 + bytes <= FULL_BATCH_BYTES {
                    unsent.0.push(event);
                    unsent.1 += bytes;
                    return Ok(());
                }
            }
            self.send_events().await;
        }
    }
}
