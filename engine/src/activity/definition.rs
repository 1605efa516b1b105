use std::future::ready;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{ActivityContext, AttemptControl, Ending, Output, TimeLimits, supervise};
use crate::error::{Error, Result};
use crate::history::{ActivityRequest, Outcome};
use crate::registry::{Check, Registry, check_of};
use crate::telemetry::{TraceExtras, TraceParent, activity_span_with};
use crate::{Activity, Failure, Name, Payload, Subject};

type Attempt = BoxFuture<'static, Result<Output, Failure>>;
type Body = dyn Fn(ActivityContext, Payload) -> Attempt + Send + Sync;

#[derive(Clone)]
pub(crate) struct Definition {
    body: Arc<Body>,
    pub check_output: Check,
}

/// Activity functions by name.
#[derive(Debug, Clone, Default)]
pub struct Activities(pub(crate) Registry<Definition>);

impl Activities {
    /// An empty set.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds an activity. A name that is given twice is an error when the set is used.
    #[must_use]
    pub fn activity<I, O, F>(
        mut self,
        activity: impl Into<Activity<I, O>>,
        function: impl Fn(ActivityContext, I) -> F + Send + Sync + 'static,
    ) -> Self
    where
        I: DeserializeOwned + Send + 'static,
        O: Serialize + DeserializeOwned + Send + 'static,
        F: Future<Output = Result<O, Failure>> + Send + 'static,
    {
        let function = Arc::new(function);
        let body = move |ctx: ActivityContext, input: Payload| -> Attempt {
            let (function, limits) = (function.clone(), ctx.limits());
            Box::pin(async move {
                let input = input.decode_as("activity input")?;
                Ok(Output::of(&function(ctx, input).await?, &limits)?)
            })
        };
        self.0.add(
            activity.into().name,
            Definition { body: Arc::new(body), check_output: check_of::<O>() },
        );
        self
    }

    /// Adds all the activities of another set.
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
        self.0.validate(Subject::Activity)
    }

    pub(crate) fn begin(&self, name: &str, ctx: ActivityContext, input: Payload) -> Attempt {
        match self.0.get(name) {
            Some(definition) => (definition.body)(ctx, input),
            None => Box::pin(ready(Err(Failure::new(Error::not_found(Subject::Activity, name))))),
        }
    }

    /// Runs one attempt within its timeouts, under the span of its run. Retries are the caller's to
    /// deal with.
    pub async fn run(
        &self,
        request: &ActivityRequest,
        ctx: ActivityContext,
        control: &Arc<AttemptControl>,
        run_span: TraceParent,
    ) -> Outcome {
        self.run_with(request, ctx, control, run_span, &TraceExtras::default()).await
    }

    /// The same as [`Activities::run`], for an engine that records more than a trace's ids.
    #[doc(hidden)]
    pub async fn run_with(
        &self,
        request: &ActivityRequest,
        ctx: ActivityContext,
        control: &Arc<AttemptControl>,
        run_span: TraceParent,
        extras: &TraceExtras,
    ) -> Outcome {
        let ActivityRequest { name, input, options, .. } = request;
        let span = activity_span_with(name, ctx.run_id(), ctx.attempt(), run_span, extras);
        match supervise(
            || self.begin(name, ctx, input.clone()),
            control,
            TimeLimits::of(options),
            span,
        )
        .await
        {
            Ending::Returned(returned) => returned.map(|output| output.payload),
            Ending::CutOff(failure) => Err(options.cut_off(failure)),
        }
    }
}
