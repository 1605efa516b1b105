//! The embedded engine's side of an attempt.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use async_trait::async_trait;

use super::core::Core;
use super::launch::AttemptId;
use super::link::{Access, Link, UNRECORDED_EVENT_BYTES};
use super::local::Local;
use crate::activity::{ActivityHost, AttemptControl, Derived};
use crate::error::Error;
use crate::history::record::RunKey;
use crate::history::{Note, OpId, Published, Uid};
use crate::{Client, Failure, Limits, Name, Payload};

pub(super) struct LocalHost {
    pub link: Arc<Link>,
    pub attempt: LocalAttempt,
}

pub(super) struct LocalAttempt {
    pub id: AttemptId,
    pub run_id: Name,
    pub uid: Uid,
    pub progress: Option<Payload>,
    pub derived: Option<Derived>,
    pub control: Arc<AttemptControl>,
}

pub(super) fn idempotency_key(run: Uid, op: OpId) -> String {
    format!("{run}-{op}")
}

#[async_trait]
impl ActivityHost for LocalHost {
    fn run_id(&self) -> &str {
        &self.attempt.run_id
    }

    fn attempt(&self) -> u32 {
        self.attempt.id.attempt
    }

    fn idempotency_key(&self) -> String {
        idempotency_key(self.attempt.uid, self.attempt.id.op)
    }

    fn token(&self) -> String {
        let AttemptId { run, op, attempt } = self.attempt.id;
        Token { run, uid: self.attempt.uid, op, attempt }.to_string()
    }

    fn limits(&self) -> Limits {
        self.link.setup.limits
    }

    fn progress(&self) -> Option<&Payload> {
        self.attempt.progress.as_ref()
    }

    fn derived(&self) -> Option<Derived> {
        self.attempt.derived.clone()
    }

    fn client(&self) -> Client {
        Client::new(Arc::new(Local(self.link.clone())))
    }

    fn keep_alive(&self) {
        self.attempt.control.keep_alive();
    }

    fn is_canceled(&self) -> bool {
        self.attempt.control.is_canceled()
    }

    async fn canceled(&self) {
        self.attempt.control.canceled().await;
    }

    async fn heartbeat(&self, progress: Payload) -> Result<(), Failure> {
        self.keep_alive();
        let (id, note) = (self.attempt.id, Note::Heartbeat { op: self.attempt.id.op, progress });
        let recorded =
            self.link.ask(Access::Change, move |core| Ok(core.note_for_attempt(id, note))).await?;
        self.keep_alive();
        if recorded && !self.is_canceled() { Ok(()) } else { Err(Failure::canceled()) }
    }

    async fn publish(&self, event: Published) -> Result<(), Failure> {
        if self.attempt.control.is_over() {
            return Err(Failure::canceled());
        }
        let bytes = event.payload.size().min(UNRECORDED_EVENT_BYTES) as u32;
        let room = self.link.event_room.clone().acquire_many_owned(bytes).await?;
        let id = self.attempt.id;
        let note = Note::Published { op: id.op, attempt: id.attempt, event };
        let record = move |core: &mut Core| {
            core.note_for_attempt(id, note);
            drop(room);
        };
        Ok(self.link.tell(record).await?)
    }
}

pub(super) struct Token {
    pub run: RunKey,
    pub uid: Uid,
    pub op: OpId,
    pub attempt: u32,
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}-{}-{}", self.run, self.uid, self.op, self.attempt)
    }
}

impl FromStr for Token {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            let [run, uid, op, attempt] = text.splitn(4, '-').collect::<Vec<_>>()[..] else {
                return None;
            };
            Some(Self {
                run: run.parse().ok()?,
                uid: uid.parse().ok()?,
                op: op.parse().ok()?,
                attempt: attempt.parse().ok()?,
            })
        };
        parse().ok_or_else(|| {
            Error::invalid("activity token", "it is not one that an activity was given")
        })
    }
}
