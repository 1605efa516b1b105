use std::collections::BTreeMap;
use std::sync::Arc;

use cairnflow_engine::Failure;
use parking_lot::Mutex;
use serde::Serialize;

use super::capture::{Captured, Capturing, quietly};
use super::{Outgoing, Reminder, ReminderChange, SharedHeads};
use crate::context::RunContext;
use crate::error::Error;
use crate::events::{Hook, PromptRendered, Publisher};
use crate::model::ModelClient;
use crate::outage::outlast_outage;
use crate::prompt::{Baselines, RenderedPrompt};
use crate::store::{MemoryEvent, StoreSetup, Stores};

/// What all planners of a runtime share.
pub(crate) struct Resources {
    pub models: BTreeMap<String, Arc<dyn ModelClient>>,
    pub prompts: Baselines,
    pub stores: StoreSetup,
    pub trace_content: bool,
    pub shared_heads: SharedHeads,
}

/// The runtime's services, for one planner call. It is cheap to clone.
#[derive(Clone)]
pub struct PlannerContext {
    pub(crate) resources: Arc<Resources>,
    pub(crate) run: Arc<RunContext>,
    pub(crate) publisher: Publisher,
    pub(crate) captured: Arc<Mutex<Captured>>,
    pub(crate) reminder_changes: Arc<Mutex<Vec<ReminderChange>>>,
    pub(crate) max_calls_per_response: usize,
    /// Absent if the run's version of the loop sends the whole transcript.
    pub(crate) outgoing: Option<Arc<Outgoing>>,
}

impl PlannerContext {
    /// The model that is registered under this id, [captured](PlannerContext::capture).
    pub fn model(&self, id: &str) -> Result<impl ModelClient + use<>, Failure> {
        Ok(self.capture(self.registered_model(id)?))
    }

    /// The same for a call that the user is not to see, such as to route or to summarise. It is
    /// traced, and only its usage is published.
    pub fn quiet_model(&self, id: &str) -> Result<impl ModelClient + use<>, Failure> {
        Ok(quietly(self, self.registered_model(id)?))
    }

    fn registered_model(&self, id: &str) -> Result<Arc<dyn ModelClient>, Failure> {
        let unknown = || Failure::permanent(format_args!("no model {id:?} is registered"));
        self.resources.models.get(id).cloned().ok_or_else(unknown)
    }

    /// Wraps a client so that its text, reasoning and usage are published as they arrive, and its
    /// calls are traced. Wrapping a client twice does so once.
    pub fn capture<M: ModelClient>(&self, model: M) -> impl ModelClient + use<M> {
        Capturing { model: Arc::new(model), planner: self.clone(), is_quiet: false }
    }

    /// Says that this text holds nothing of one session, so that all runs can share its record.
    pub(super) fn note_registered_prompt(&self, text: &str) {
        if let Some(outgoing) = &self.outgoing {
            outgoing.note_registered_prompt(text);
        }
    }

    /// Renders a registered prompt, or the override of it that applies to this run, and publishes
    /// `prompt_rendered`.
    pub async fn render_prompt(
        &self,
        id: &str,
        data: &(impl Serialize + Sync),
    ) -> Result<RenderedPrompt, Failure> {
        let (data, stores) =
            (serde_json::to_value(data).map_err(Failure::permanent)?, self.stores());
        let render = || self.resources.prompts.render(&*stores.prompts, &self.run, id, &data);
        let prompt = outlast_outage(render).await.map_err(Error::into_failure)?;
        let (prompt_id, version) =
            (prompt.reference.prompt_id.clone(), prompt.reference.version.clone());
        self.publisher
            .publish(Hook::PromptRendered(PromptRendered {
                prompt_id,
                version,
                scope: prompt.scope.clone(),
            }))
            .await?;
        Ok(prompt)
    }

    /// Adds a reminder from the next turn on, if this call succeeds. Adding an id again replaces
    /// the reminder and keeps its counts.
    pub fn add_reminder(&self, reminder: Reminder) {
        self.reminder_changes.lock().push(ReminderChange::Add(reminder));
    }

    /// Removes a reminder and forgets its counts, if this call succeeds.
    pub fn remove_reminder(&self, id: impl Into<String>) {
        self.reminder_changes.lock().push(ReminderChange::Remove(id.into()));
    }

    /// What the memory store holds of this run. It reads the whole run, which
    /// [`PlanInput::transcript`](super::PlanInput::transcript) does not.
    pub async fn memory(&self) -> Result<Vec<MemoryEvent>, Failure> {
        self.stores()
            .memory
            .load(&self.run.agent_id, &self.run.run_id)
            .await
            .map_err(Error::into_failure)
    }

    fn stores(&self) -> Stores {
        self.resources.stores.on(self.publisher.activity.client())
    }
}

impl std::fmt::Debug for PlannerContext {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("PlannerContext").field("run_id", &self.run.run_id).finish_non_exhaustive()
    }
}
