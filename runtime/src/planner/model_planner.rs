use std::sync::Arc;

use async_trait::async_trait;
use cairnflow_engine::Failure;
use serde_json::Value;

use super::{Plan, PlanInput, Planner, PlannerContext};
use crate::model::{ModelClient, Request, drain};

type Adjust = dyn Fn(&mut Request) + Send + Sync;

/// A planner that leaves every decision to a model: it streams one request a turn, and does what
/// the response says.
#[derive(Clone)]
#[must_use = "a planner does nothing until it is given to an agent"]
pub struct ModelPlanner {
    model: Arc<dyn ModelClient>,
    system: Option<SystemPrompt>,
    adjust: Option<Arc<Adjust>>,
}

#[derive(Clone)]
enum SystemPrompt {
    Text(String),
    Registered { id: String, data: Value },
}

impl ModelPlanner {
    /// A planner with no system prompt.
    pub fn new(model: impl ModelClient) -> Self {
        Self { model: Arc::new(model), system: None, adjust: None }
    }

    /// Uses this text as the system prompt.
    pub fn system(self, text: impl Into<String>) -> Self {
        Self { system: Some(SystemPrompt::Text(text.into())), ..self }
    }

    /// Uses a registered prompt as the system prompt, rendered with `data` on every turn.
    pub fn prompt(self, id: impl Into<String>, data: Value) -> Self {
        Self { system: Some(SystemPrompt::Registered { id: id.into(), data }), ..self }
    }

    /// Changes each request before it is sent, such as to set its temperature or model class.
    pub fn adjust(self, adjust: impl Fn(&mut Request) + Send + Sync + 'static) -> Self {
        Self { adjust: Some(Arc::new(adjust)), ..self }
    }
}

#[async_trait]
impl Planner for ModelPlanner {
    async fn start(&self, ctx: PlannerContext, input: PlanInput) -> Result<Plan, Failure> {
        let mut request = match &self.system {
            None => input.request(None),
            Some(SystemPrompt::Text(text)) => {
                ctx.note_registered_prompt(text);
                input.request(Some(text))
            }
            Some(SystemPrompt::Registered { id, data }) => {
                let prompt = ctx.render_prompt(id, data).await?;
                if prompt.scope.as_ref().is_none_or(|scope| scope.session_id.is_none()) {
                    ctx.note_registered_prompt(&prompt.text);
                }
                Request { prompt_refs: vec![prompt.reference], ..input.request(Some(&prompt.text)) }
            }
        };
        self.adjust.iter().for_each(|adjust| adjust(&mut request));
        let stream = ctx.capture(self.model.clone()).stream(request).await?;
        drain(stream).await?.try_into()
    }

    fn needs_whole_transcript(&self) -> bool {
        false
    }

    fn is_model_planner(&self) -> bool {
        true
    }
}

impl std::fmt::Debug for ModelPlanner {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ModelPlanner").finish_non_exhaustive()
    }
}
