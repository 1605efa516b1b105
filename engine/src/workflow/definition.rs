use std::sync::Arc;

use futures_util::future::BoxFuture;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tracing::Span;

use super::Context;
use crate::error::Result;
use crate::history::{Closing, Outcome};
use crate::registry::{Check, Registry, check_of};
use crate::telemetry::run_span;
use crate::{Failure, Name, Payload, Subject, Workflow};

type Body = dyn Fn(Context, Payload) -> BoxFuture<'static, Outcome> + Send + Sync;

#[derive(Clone)]
pub(crate) struct Definition {
    pub name: Name,
    pub check_input: Check,
    pub run_span: fn(&Closing, &Outcome) -> Span,
    pub(super) body: Arc<Body>,
}

/// Workflow functions by name. One set can serve a worker, a replay test and a replay tool.
#[derive(Debug, Clone, Default)]
pub struct Workflows(Registry<Definition>);

impl Workflows {
    /// An empty set.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a workflow. A name that is given twice is an error when the set is used.
    #[must_use]
    pub fn workflow<I, O, F>(
        mut self,
        workflow: impl Into<Workflow<I, O>>,
        function: impl Fn(Context, I) -> F + Send + Sync + 'static,
    ) -> Self
    where
        I: DeserializeOwned + Send + 'static,
        O: Serialize + 'static,
        F: Future<Output = Result<O, Failure>> + Send + 'static,
    {
        let function = Arc::new(function);
        let body = move |ctx: Context, input: Payload| -> BoxFuture<'static, Outcome> {
            let function = function.clone();
            Box::pin(async move {
                let decoded = ctx.decode_input(&input, "recorded workflow input").await;
                drop(input);
                let output = function(ctx.clone(), decoded).await?;
                ctx.encode(&output, "the workflow's output")
            })
        };
        let name = workflow.into().name;
        self.0.add(
            name.clone(),
            Definition { name, check_input: check_of::<I>(), run_span, body: Arc::new(body) },
        );
        self
    }

    /// Replaces the span of this workflow's runs, if it is in the set. `span` is called when a run
    /// has ended, and must not enter the span that it makes.
    #[must_use]
    #[doc(hidden)]
    pub fn run_span(mut self, workflow: &str, span: fn(&Closing, &Outcome) -> Span) -> Self {
        self.0.get_mut(workflow).into_iter().for_each(|definition| definition.run_span = span);
        self
    }

    /// Adds all the workflows of another set.
    #[must_use]
    pub fn merge(self, other: Self) -> Self {
        Self(self.0.merge(other.0))
    }

    /// The names in the set.
    pub fn names(&self) -> impl Iterator<Item = &Name> {
        self.0.names()
    }

    /// Checks that no name is given twice.
    pub fn check(&self) -> Result<()> {
        self.0.validate(Subject::Workflow)
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Definition> {
        self.0.get(name)
    }
}
