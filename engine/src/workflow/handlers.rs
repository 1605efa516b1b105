//! Query and update handlers.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Context;
use crate::error::{Error, Result};
use crate::history::{Outcome, ParkReason};
use crate::{Failure, Name, Payload, Query, Update};

type QueryHandler = dyn Fn(&Payload) -> Result<Payload> + Send + Sync;
type Validator = dyn Fn(&Payload) -> Result<()> + Send + Sync;
type UpdateBody = dyn Fn(Payload) -> BoxFuture<'static, Outcome> + Send + Sync;

#[derive(Default)]
pub(super) struct Handlers {
    pub queries: BTreeMap<Name, Arc<QueryHandler>>,
    pub updates: BTreeMap<Name, (Arc<Validator>, Arc<UpdateBody>)>,
}

impl Context {
    /// Answers a query from now on, also after the run has finished. The handler may only read.
    pub fn on_query<I, O>(
        &self,
        query: impl Into<Query<I, O>>,
        handler: impl Fn(I) -> O + Send + Sync + 'static,
    ) where
        I: DeserializeOwned,
        O: Serialize,
    {
        let (name, limits) = (query.into().name, self.shared.limits);
        let handler = move |input: &Payload| {
            Payload::encode_within(
                &handler(input.decode_as("query input")?),
                &limits,
                "the query's answer",
            )
        };
        let replaced = self.shared.change().handlers.queries.insert(name, Arc::new(handler));
        drop(replaced);
    }

    /// Accepts an update from now on.
    ///
    /// `validator` may only read. If it refuses, the caller gets its failure and nothing is
    /// recorded. Otherwise the update is recorded, `handler` runs beside the workflow function
    /// with the same powers, and the caller gets what it returns.
    pub fn on_update<I, O, F>(
        &self,
        update: impl Into<Update<I, O>>,
        validator: impl Fn(&I) -> Result<(), Failure> + Send + Sync + 'static,
        handler: impl Fn(I) -> F + Send + Sync + 'static,
    ) where
        I: DeserializeOwned + Send + 'static,
        O: Serialize + 'static,
        F: Future<Output = Result<O, Failure>> + Send + 'static,
    {
        let (name, ctx, handler) = (update.into().name, self.clone(), Arc::new(handler));
        let validator = move |input: &Payload| {
            validator(&input.decode_as("update input")?).map_err(Error::Refused)
        };
        let body = move |input: Payload| -> BoxFuture<'static, Outcome> {
            let (ctx, handler) = (ctx.clone(), handler.clone());
            Box::pin(async move {
                let input = ctx.decode_input(&input, "recorded update input").await;
                let reply = handler(input).await?;
                ctx.encode(&reply, "the update's reply")
            })
        };
        let replaced = self
            .shared
            .change()
            .handlers
            .updates
            .insert(name, (Arc::new(validator), Arc::new(body)));
        drop(replaced);
    }

    /// Decodes an input that the log holds. One that no longer fits parks the run.
    pub(super) async fn decode_input<I: DeserializeOwned>(&self, input: &Payload, what: &str) -> I {
        let message = match input.decode_as(what) {
            Ok(input) => return input,
            Err(error) => error.to_string(),
        };
        self.shared.change().park(|step| ParkReason::Undecodable { step, message });
        std::future::pending().await
    }
}
