use async_trait::async_trait;
use cairnflow_engine::{Cursor, Timestamp};
use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};

use super::LogView;
use crate::error::Result;
use crate::events::{Hook, HookEvent, ToolEnd, ToolStart};
use crate::model::{Message, Part, Role, Thinking};

/// Something that an agent remembers of a run. What a failed attempt streamed is never among these.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MemoryEvent {
    /// The hook event that it comes from, and its place among those that do. They identify it.
    pub id: (Cursor, u32),
    /// When it was recorded.
    pub timestamp: Timestamp,
    /// What is remembered.
    #[serde(flatten)]
    pub memory: Memory,
}

/// What a [`MemoryEvent`] holds.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", content = "data", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Memory {
    /// A message from the user or the application.
    UserMessage(Message),
    /// What the assistant said.
    AssistantMessage(String),
    /// A block of its reasoning.
    Thinking(Thinking),
    /// A planner's annotation.
    PlannerNote(String),
    /// A tool call.
    ToolCall(ToolStart),
    /// Its result.
    ToolResult(ToolEnd),
}

impl MemoryEvent {
    pub(crate) fn all_of(event: HookEvent) -> Vec<Self> {
        let memories = match event.hook {
            Hook::RunStarted { messages, .. } => {
                messages.into_iter().flat_map(of_message).collect()
            }
            Hook::MemoryAppended { message } => of_message(message),
            Hook::PlannerNote { note } => vec![Memory::PlannerNote(note)],
            Hook::ToolCallScheduled(start) => vec![Memory::ToolCall(start)],
            Hook::ToolResultReceived(end) => vec![Memory::ToolResult(end)],
            _ => Vec::new(),
        };
        memories
            .into_iter()
            .zip(0..)
            .map(|(memory, index)| Self {
                id: (event.id, index),
                timestamp: event.timestamp,
                memory,
            })
            .collect()
    }
}

fn of_message(message: Message) -> Vec<Memory> {
    if message.role != Role::Assistant {
        return vec![Memory::UserMessage(message)];
    }
    let of_part = |part| match part {
        Part::Thinking(thinking) => Some(Memory::Thinking(thinking)),
        Part::Text(text) | Part::Citations { text, .. } => Some(Memory::AssistantMessage(text)),
        _ => None,
    };
    message.parts.into_iter().filter_map(of_part).collect()
}

/// Keeps what agents remember, by agent and run.
#[async_trait]
pub trait MemoryStore: Send + Sync + 'static {
    /// Adds an event, unless one with its id is there.
    async fn append(&self, agent_id: &str, run_id: &str, event: &MemoryEvent) -> Result<()>;

    /// The run's events, oldest first. An unknown run, or another agent's, has none.
    async fn load(&self, agent_id: &str, run_id: &str) -> Result<Vec<MemoryEvent>>;

    /// Deletes the run's events, if it has any.
    async fn delete(&self, agent_id: &str, run_id: &str) -> Result<()>;
}

#[async_trait]
impl MemoryStore for LogView {
    async fn append(&self, _: &str, _: &str, _: &MemoryEvent) -> Result<()> {
        Err(super::read_only())
    }

    async fn delete(&self, _: &str, _: &str) -> Result<()> {
        // The view has nothing of its own: the run goes from the log next.
        Ok(())
    }

    async fn load(&self, agent_id: &str, run_id: &str) -> Result<Vec<MemoryEvent>> {
        let hooks = self.stored_hooks(run_id, Cursor::START).await?;
        hooks
            .map_ok(|event| {
                if event.agent_id == agent_id { MemoryEvent::all_of(event) } else { Vec::new() }
            })
            .try_concat()
            .await
    }
}
