//! Hook events on their way into the log, and out of it.

use std::sync::Arc;

use cairnflow_engine::client::{Content, LogEvent, Source};
use cairnflow_engine::history::{Closing, Entry, Published, Uid};
use cairnflow_engine::{ActivityContext, Cursor, Failure, Name, Status, Timestamp};
use serde::{Deserialize, Serialize};

use super::{Attempt, Hook, HookEvent, LogId, Progress};
use crate::context::RunContext;
use crate::host::AGENT_WORKFLOW;
use crate::names::{AGENT_LABEL, SESSION_LABEL, TURN_LABEL};
use crate::outcome::RunError;

/// The kind under which the engine stores hook events.
pub(crate) const HOOK_KIND: &str = "cairnflow.hook";

/// Stored with every event, so that a reader can begin anywhere.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Origin<Text = String> {
    pub agent: Text,
    pub session: Text,
    pub turn: Text,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parent: Option<Text>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Stored<O, H = Hook> {
    pub origin: O,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub call: Option<String>,
    /// Attempts of the call that earlier activities made. The engine counts only this one's.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub earlier_attempts: u32,
    pub hook: H,
}

fn is_zero(count: &u32) -> bool {
    *count == 0
}

/// Publishes the events of one attempt of a planner or tool call.
#[derive(Clone)]
pub(crate) struct Publisher {
    pub activity: ActivityContext,
    run: Arc<RunContext>,
    call: Name,
    earlier_attempts: u32,
}

impl Publisher {
    /// A repeated attempt first withdraws what the activity's earlier ones published. The loop has
    /// done that for those of earlier activities.
    pub async fn begin(
        activity: ActivityContext,
        run: &Arc<RunContext>,
        call: &str,
        earlier_attempts: u32,
    ) -> Result<Self, Failure> {
        let publisher = Self { activity, run: run.clone(), call: call.into(), earlier_attempts };
        if publisher.activity.attempt() > 1 {
            publisher.publish(Hook::AttemptReset { call: call.to_owned() }).await?;
        }
        Ok(publisher)
    }

    pub async fn publish(&self, hook: Hook) -> Result<(), Failure> {
        let run = &self.run;
        let parent = run.parent.as_ref().map(|parent| &parent.run_id);
        let origin =
            Origin { agent: &run.agent_id, session: &run.session_id, turn: &run.turn_id, parent };
        let call = Some(self.call.to_string());
        let stored = Stored { origin, call, earlier_attempts: self.earlier_attempts, hook };
        self.activity.publish(Name::new(HOOK_KIND), &stored).await
    }
}

/// What the log says about agent runs.
#[derive(Debug, Clone)]
pub(crate) enum RunNews {
    Hook(HookEvent),
    /// The run has closed. Of the event, only the envelope counts.
    StreamEnd(HookEvent),
}

impl RunNews {
    pub fn event(&self) -> &HookEvent {
        let (Self::Hook(event) | Self::StreamEnd(event)) = self;
        event
    }

    pub fn set_log_id(&mut self, log_id: Option<Uid>) {
        let (Self::Hook(event) | Self::StreamEnd(event)) = self;
        event.log_id = LogId(log_id);
    }

    /// The news in one event of the log, in order. Most have none or one.
    pub fn of(event: &LogEvent) -> Vec<Self> {
        let (Source::Run(run), id, at) = (&event.source, event.cursor, event.at) else {
            return Vec::new();
        };
        match &event.content {
            Content::Published { event, attempt, .. } if event.kind == HOOK_KIND => {
                let Stored::<Origin> { origin, call, earlier_attempts, hook } = match event
                    .payload
                    .decode()
                {
                    Ok(stored) => stored,
                    // Failing would keep every reader from all that follows it.
                    Err(error) => {
                        tracing::warn!(cursor = %id, %error, "skipping a hook event that this release does not know");
                        return Vec::new();
                    }
                };
                let attempt = call.zip(*attempt).map(|(call, (_, number))| Attempt {
                    call,
                    number: number.saturating_add(earlier_attempts),
                });
                vec![Self::Hook(HookEvent {
                    attempt,
                    ..envelope(id, at, &run.run_id, origin, hook)
                })]
            }
            Content::Entry(Entry::Closed(closing)) if closing.workflow == AGENT_WORKFLOW => {
                Self::of_closing(id, at, closing)
            }
            _ => Vec::new(),
        }
    }

    /// A run that was stopped from outside never got to publish its end, so that is made up for.
    fn of_closing(id: Cursor, at: Timestamp, closing: &Closing) -> Vec<Self> {
        let label = |name| closing.labels.get(name).cloned().unwrap_or_default();
        let parent = closing.parent_run_id.as_ref().map(ToString::to_string);
        let origin = Origin {
            agent: label(AGENT_LABEL),
            session: label(SESSION_LABEL),
            turn: label(TURN_LABEL),
            parent,
        };
        let failure = closing.stopped_by.as_ref().filter(|_| closing.status != Status::Canceled);
        let progress = failure
            .map_or_else(Progress::canceled, |failure| Progress::failed(RunError::of(failure)));
        let end = envelope(id, at, &closing.run_id, origin, Hook::RunCompleted(Box::new(progress)));
        let made_up = closing
            .stopped_by
            .is_some()
            .then(|| Self::Hook(HookEvent { id: id.before_close(), ..end.clone() }));
        made_up.into_iter().chain([Self::StreamEnd(end)]).collect()
    }
}

impl Hook {
    /// What an application event of the engine's log says, if it is a hook event.
    #[doc(hidden)]
    pub fn from_published(event: &Published) -> Option<Self> {
        (event.kind == HOOK_KIND)
            .then(|| event.payload.decode::<Stored<Origin>>().ok())?
            .map(|stored| stored.hook)
    }
}

fn envelope(
    id: Cursor,
    timestamp: Timestamp,
    run_id: &str,
    origin: Origin,
    hook: Hook,
) -> HookEvent {
    let Origin { agent: agent_id, session: session_id, turn: turn_id, parent: parent_run_id } =
        origin;
    HookEvent {
        id,
        timestamp,
        run_id: run_id.to_owned(),
        agent_id,
        session_id,
        turn_id,
        parent_run_id,
        attempt: None,
        hook,
        log_id: LogId::default(),
    }
}
